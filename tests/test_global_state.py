"""No public path changes what belongs to the user's program, not even for a moment."""

import copy
import itertools
import os
import pickle
import random
import warnings

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch import Trainer as LightningTrainer
from samples import blobs, counts
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader
from torch.utils.serialization import config
from transformers import Trainer, TrainingArguments

from smlsom_torch import MLSOM, ClusterMap, SMLSOMTorch, plot
from smlsom_torch.callbacks import ClusterCallback
from smlsom_torch.callbacks.lightning import LightningClusterCallback
from smlsom_torch.callbacks.transformers import TrainerClusterCallback

X = torch.from_numpy(blobs((40,) * 3, d=4)[0])
PAPER = {"map_size": (2, 2), "batch_size": 60}


def settings():
    backends = torch.backends
    switches = backends, backends.cuda.matmul, backends.mkldnn.matmul, backends.mkldnn.conv
    return {
        "precision": [switch.fp32_precision for switch in switches],
        "dtype": torch.get_default_dtype(),
        "threads": torch.get_num_threads(),
        "deterministic": torch.are_deterministic_algorithms_enabled(),
        "sparse checks": torch.sparse.check_sparse_tensor_invariants.is_enabled(),
        "files": (config.save.compute_crc32, config.load.mmap),
    }


def generators():
    numpy_state = np.random.get_state()  # noqa: NPY002
    return torch.get_rng_state().numpy().tobytes(), pickle.dumps(numpy_state), random.getstate()


def surroundings():
    hooks = {k: len(v) for k, v in vars(nn.modules.module).items() if k.endswith("_hooks")}
    modes = torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"), torch.get_default_device()
    filters = [f for f in warnings.filters if "plotly" not in repr(f)]  # It adds its own on import.
    others = np.geterr(), filters, dict(os.environ), matplotlib.rcParams.copy()
    return settings(), hooks, modes, others


class Onlooker(TorchFunctionMode):
    """Reads the settings in the midst of the work, as another thread would."""

    def __init__(self):
        super().__init__()
        self.calls, self.seen = itertools.count(), set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if next(self.calls) % 7 == 0:
            self.seen.add(repr(settings()))
        return func(*args, **(kwargs or {}))


def estimators(folder):
    sparse = scipy.sparse.csr_matrix(counts("poisson", 90)[0])
    runs = [
        (SMLSOMTorch(warm_start=True), DataLoader(X, 50, shuffle=True)),
        (SMLSOMTorch(method="paper", init="random", **PAPER), X.numpy()),
        (SMLSOMTorch(family="poisson", map_size=4, n_clusters=3), sparse),
        (MLSOM(**PAPER), X),
    ]
    for model, x in runs:
        model.fit_predict(x), model.predict(x), model.predict_proba(x), model.score(x)
        model.save(folder / "model.pt")
        type(model).load(folder / "model.pt"), copy.deepcopy(model), pickle.dumps(model)
    model = runs[0][0].fit(X).partial_fit(X[:30])
    model.recut(2), model.cut(2, X), model.summary(), model.exemplars_, model.linkage_
    steered = SMLSOMTorch(granularity="topics").fit(X, known=[0, 1] + [-1] * 118)
    steered.recut(100), steered.split_cluster(0).merge_clusters([0, 1]).move_rows(X[:2], 0)
    SMLSOMTorch(distance_threshold=3).fit(X)
    layer, x = ClusterMap(), X.clone().requires_grad_()
    layer.load_state_dict(model.model_.state_dict())
    (layer(x).sum() + layer.log_density(x).sum()).backward()


def plots(folder):
    model = SMLSOMTorch(method="paper", random_state=0, **PAPER).fit(X)
    plot.node_map(model, X), plot.shrinking(model, X), plot.mdl_path(model)
    plot.cluster_tree(model), plot.overview(model, X), plot.explore(model, X)
    plot.count_profiles(SMLSOMTorch(family="poisson", n_clusters=3).fit(counts("poisson", 90)[0]))
    plt.close("all")


def plain_loop(folder):
    callback, index = ClusterCallback(SMLSOMTorch(), max_samples=100), torch.arange(len(X))
    for given in (None, index):
        callback.collect(X, given)
        callback.end_epoch()
        callback.loss(X.clone().requires_grad_(), given).backward()
    callback.pseudo_labels(index), callback.predict(X)
    ClusterCallback().load_state_dict(callback.state_dict())


class Model(LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder, self.unused = nn.Linear(4, 4), nn.Identity()

    def forward(self, x):
        return {"loss": self.encoder(x).square().mean()}

    def training_step(self, batch, batch_idx):
        return self(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-4)


def under_lightning(folder, module):
    callbacks = [LightningClusterCallback(module=module)] if module else []
    options = {"max_epochs": 2, "accelerator": "cpu", "barebones": True}
    trainer, model = LightningTrainer(callbacks=callbacks, **options), Model()
    trainer.fit(model, DataLoader(X, 60, shuffle=True))
    return trainer, model


def under_transformers(folder, module):
    options = {"num_train_epochs": 2, "per_device_train_batch_size": 60, "use_cpu": True}
    arguments = TrainingArguments(folder, save_strategy="no", report_to="none", **options)
    trainer = Trainer(Model(), arguments, train_dataset=[{"x": row} for row in X])
    if module:
        trainer.add_callback(TrainerClusterCallback(trainer, module=module))
    trainer.train()
    return trainer, trainer.model


def left_by(train, folder, module):
    """Return the generators after a run, and what its trainer and modules then hold."""
    torch.manual_seed(0)
    trainer, model = train(folder, module)
    hooks = [len(m._forward_hooks) + len(m._forward_pre_hooks) for m in model.modules()]
    return generators(), hooks, [set(vars(owner)) for owner in (trainer, *model.modules())]


@pytest.fixture
def a_users_program():
    """TF32 is on, and a function has been compiled. Yields it, and the graphs compiled so far."""
    plt.switch_backend("Agg")
    torch.set_float32_matmul_precision("high")
    graphs = []
    double = torch.compile(lambda x: 2 * x, backend=lambda graph, _: graphs.append(graph) or graph)
    double(X)
    yield double, graphs
    torch.set_float32_matmul_precision("highest")


@pytest.mark.usefixtures("real_device")  # The Trainer asks the accelerator for its allocator.
@pytest.mark.filterwarnings("ignore:::lightning", "ignore:Epoch . was not clustered")
def test_generators_settings_hooks_and_compiled_code_are_left_alone(a_users_program, tmp_path):
    for path in (estimators, plots, plain_loop):
        before = generators(), surroundings()
        with Onlooker() as onlooker:
            path(tmp_path)
        assert onlooker.seen == {repr(settings())}, path.__name__
        assert (generators(), surroundings()) == before, path.__name__

    # A trainer draws and sets things itself, so a watched run is compared with a plain one.
    for train in (under_lightning, under_transformers):
        plain = left_by(train, tmp_path, None), surroundings()
        for module in ("encoder", "unused"):
            assert (left_by(train, tmp_path, module), surroundings()) == plain, train.__name__

    double, graphs = a_users_program
    double(X)
    assert len(graphs) == 1
