"""Real Lightning runs."""

import csv

import pytest
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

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


def fit(callbacks, epochs=3, checkpoint=None, **options):
    x = torch.randn(303, 16, generator=torch.Generator().manual_seed(1))
    data = TensorDataset(x + 20 * torch.eye(3, 16).repeat(101, 1), torch.arange(303))
    model = Autoencoder()
    trainer = Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        callbacks=callbacks,
        enable_checkpointing=any(isinstance(c, ModelCheckpoint) for c in callbacks),
        enable_progress_bar=False,
        enable_model_summary=False,
        **{"logger": False, **options},
    )
    loaders = DataLoader(data, 76, shuffle=True), DataLoader(data, 303)
    trainer.fit(model, *loaders, ckpt_path=checkpoint)
    return model


@pytest.mark.parametrize("source", [{"module": "encoder"}, {"output": "z"}])
def test_each_training_epoch_is_clustered_and_logged(source, tmp_path):
    callback, logger = LightningClusterCallback(indices=1, **source), CSVLogger(tmp_path)
    watched = fit([callback], logger=logger, precision="bf16-mixed")
    assert callback.last.epoch == 2  # The sanity check was not one.
    assert callback.last.sizes == {0: 101, 1: 101, 2: 101}
    with open(logger.experiment.metrics_file_path) as file:
        rows = list(csv.DictReader(file))
    assert [row["clusters/n_clusters"] for row in rows] == ["3.0"] * 3
    assert [row["clusters/agreement"] for row in rows] == ["", "1.0", "1.0"]
    plain = fit([], precision="bf16-mixed")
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
def test_a_resumed_run_keeps_the_ids(when, step, tmp_path):
    first, resumed = (LightningClusterCallback(module="encoder", indices=1) for _ in range(2))
    first.collect(torch.ones(9, 8), 1000 + torch.arange(9))
    first.end_epoch()  # A collapsed epoch, which a run that starts afresh would not count.
    fit([first, ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **when)], epochs=2)
    fit([resumed], checkpoint=tmp_path / f"step={step}.ckpt")
    assert resumed.last.epoch == first.last.epoch + 1
    assert torch.equal(resumed.last.labels, first.last.labels)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "one of module= and output="),
        ({"module": "trunk"}, "not a submodule of Autoencoder"),
        ({"output": "embeddings"}, "returned no 'embeddings'"),
        ({"output": "z", "indices": "index"}, "not in the batch"),
    ],
)
def test_a_wrong_source_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit([LightningClusterCallback(**arguments)])
