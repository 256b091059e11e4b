"""Real Lightning runs."""

import csv
from functools import partial

import pytest
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils import checkpoint as recomputing
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from smlsom_torch.callbacks.lightning import LightningClusterCallback

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Autoencoder(LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.encoder = nn.Linear(16, 8)
        self.decoder = nn.Sequential(nn.Dropout(0.1), nn.Linear(8, 16))

    def training_step(self, batch, batch_idx):
        z = self.encoder(batch[0])
        self.encoder(-batch[0])  # A second view, which must not be collected.
        return {"loss": (self.decoder(z) - batch[0]).square().mean(), "z": z}

    def validation_step(self, batch, batch_idx):
        self.encoder(batch[0] * torch.nan)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-4)


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


def fit_on(accelerator, callbacks, epochs=3, checkpoint=None, model=None, stream=False, **options):
    x = torch.randn(303, 16, generator=torch.Generator().manual_seed(1))
    data = TensorDataset(x + 20 * torch.eye(3, 16).repeat(101, 1), torch.arange(303))
    model = Autoencoder() if model is None else model
    trainer = Trainer(
        accelerator=accelerator,
        max_epochs=epochs,
        callbacks=callbacks,
        enable_checkpointing=any(isinstance(c, ModelCheckpoint) for c in callbacks),
        enable_progress_bar=False,
        enable_model_summary=False,
        **{"logger": False, "devices": 1, **options},
    )
    loader = DataLoader(Stream(data), 76) if stream else DataLoader(data, 76, shuffle=True)
    trainer.fit(model, loader, DataLoader(data, 303), ckpt_path=checkpoint)
    return model


@pytest.fixture
def train(real_device):
    return partial(fit_on, real_device.type)


@pytest.mark.parametrize("source", [{"module": "encoder"}, {"output": "z"}])
def test_each_training_epoch_is_clustered_and_logged(source, tmp_path, train):
    callback, logger = LightningClusterCallback(indices=1, **source), CSVLogger(tmp_path)
    watched = train([callback], logger=logger, precision="bf16-mixed")
    assert callback.last.epoch == 2  # The sanity check was not one.
    assert callback.last.sizes == {0: 101, 1: 101, 2: 101}
    with open(logger.experiment.metrics_file_path) as file:
        rows = list(csv.DictReader(file))
    assert [row["clusters/n_clusters"] for row in rows] == ["3.0"] * 3
    assert [row["clusters/agreement"] for row in rows] == ["", "1.0", "1.0"]
    assert float(rows[-1]["clusters/silhouette"]) == pytest.approx(callback.last.silhouette)
    plain = train([], precision="bf16-mixed")
    assert all(map(torch.equal, plain.parameters(), watched.parameters()))
    assert not watched.encoder._forward_hooks


@pytest.mark.parametrize(
    ("when", "step"),
    [
        ({}, 8),
        ({"save_on_train_epoch_end": False}, 8),
        ({"every_n_train_steps": 1}, 8),
        ({"every_n_train_steps": 1}, 7),
    ],
    ids=["epoch end", "validation end", "last step", "mid-epoch"],
)
@pytest.mark.parametrize("stream", [False, True], ids=["sized", "stream"])
def test_a_resumed_run_keeps_the_ids(when, step, stream, tmp_path, train):
    first, resumed = (LightningClusterCallback(module="encoder", indices=1) for _ in range(2))
    first.collect(torch.ones(9, 8), 1000 + torch.arange(9))
    first.end_epoch()  # A collapsed epoch, which a run that starts afresh would not count.
    train([first, ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **when)], 2, stream=stream)
    train([resumed], checkpoint=tmp_path / f"step={step}.ckpt", stream=stream)
    assert resumed.last.epoch == first.last.epoch + 1
    assert torch.equal(resumed.last.labels, first.last.labels)


def test_known_rows_steer_a_run_and_its_resumption(tmp_path, train):
    options = {"module": "encoder", "indices": 1, "known": {0: "pet", 1: "pet", 2: "car"}}
    first, resumed = (LightningClusterCallback(**options) for _ in range(2))
    train([first, ModelCheckpoint(tmp_path, "{epoch}")], 1)
    train([resumed], 2, checkpoint=tmp_path / "epoch=0.ckpt")
    ids = first.last.known_ids
    assert (resumed.last.epoch, resumed.last.known_ids) == (1, ids)
    assert resumed.last.labels.tolist() == [ids["pet"], ids["pet"], ids["car"]] * 101


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "one of module= and output="),
        ({"module": "trunk"}, "not a submodule of Autoencoder"),
        ({"output": "embeddings"}, "returned no 'embeddings'"),
        ({"output": "z", "indices": "index"}, "not in the batch"),
        ({"output": "z", "known": {0: "pet"}}, "indices="),
    ],
)
def test_a_wrong_source_is_named(arguments, message, train):
    with pytest.raises(ValueError, match=message):
        train([LightningClusterCallback(**arguments)])


@pytest.mark.parametrize("every_n_epochs", [1, 2])
def test_a_checkpoint_that_validates_within_epochs_keeps_the_best(every_n_epochs, tmp_path, train):
    callback = LightningClusterCallback(every_n_epochs=every_n_epochs, module="encoder")
    best = ModelCheckpoint(tmp_path, "{step}", monitor="clusters/n_clusters", mode="max")
    train([callback, best], epochs=2, val_check_interval=2)
    assert best.best_model_score == 3
    assert best.best_model_path.endswith(f"step={4 * every_n_epochs}.ckpt")


class CountingBackend:
    n_graphs = 0

    def __call__(self, graph, inputs):
        self.n_graphs += 1
        return graph.forward


@pytest.fixture
def compiled():
    torch.compiler.reset()
    backend = CountingBackend()
    yield backend, lambda: torch.compile(Autoencoder(), backend=backend, fullgraph=True)
    torch.compiler.reset()


def test_a_compiled_model_is_clustered_in_later_epochs_without_recompiling(compiled, train):
    backend, make = compiled
    callback = LightningClusterCallback(every_n_epochs=2, module="encoder", indices=1)
    train([callback], 4, model=make(), limit_val_batches=0, limit_train_batches=3)
    assert (callback.last.epoch, callback.last.n_clusters) == (3, 3)
    assert (len(callback.last.labels), backend.n_graphs) == (3 * 76, 1)


def test_code_compiled_before_the_callback_came_is_compiled_anew(compiled, train):
    backend, make = compiled
    options = {"model": make(), "limit_val_batches": 0, "limit_train_batches": 3}
    train([], 1, **options)
    callback = LightningClusterCallback(module="encoder", indices=1)
    train([callback], 2, **options)
    assert len(callback.last.labels) == 3 * 76
    train([], 1, **options)
    assert backend.n_graphs == 2  # The first graph was kept.


def test_a_checkpointed_module_that_cannot_be_traced_points_to_output(compiled, train):
    class Checkpointed(Autoencoder):
        def training_step(self, batch, batch_idx):
            z = recomputing.checkpoint(self.encoder, batch[0], use_reentrant=False)
            return {"loss": z.square().mean(), "z": z}

    model = torch.compile(Checkpointed(), backend="eager", fullgraph=True)
    options = {"model": model, "limit_val_batches": 0, "limit_train_batches": 3}
    with pytest.raises(RuntimeError, match=r"checkpointing.*output="):
        train([LightningClusterCallback(module="encoder")], 1, **options)
    train([callback := LightningClusterCallback(output="z")], 1, **options)
    assert callback.last.n_clusters == 3


def test_the_key_in_a_checkpoint_is_that_of_earlier_releases():
    key = LightningClusterCallback(module="encoder").state_key
    assert key == "LightningClusterCallback{'name': 'clusters'}"


def test_a_later_layer_that_works_in_place_does_not_change_the_rows(train):
    class Erasing(Autoencoder):
        def training_step(self, batch, batch_idx):
            return self.encoder(batch[0]).zero_().sum()

    callback = LightningClusterCallback(module="encoder")
    train([callback], 1, model=Erasing())
    assert callback.last.n_clusters == 3


def test_a_failed_step_leaves_no_hook(train):
    class Failing(Autoencoder):
        def training_step(self, batch, batch_idx):
            raise MemoryError

    model = Failing()
    with pytest.raises(MemoryError):
        train([LightningClusterCallback(module="encoder")], model=model)
    assert not model.encoder._forward_hooks
