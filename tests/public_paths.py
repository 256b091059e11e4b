"""Walks every public path with the simulated device as torch's default. Returns the ops it met.

The device has no float64, like MPS, and needs a process of its own.
"""

import tempfile
from unittest.mock import patch

import matplotlib
import numpy as np
import scipy.sparse
import sim_device
import torch
from samples import COUNT_FAMILIES, COVARIANCES, ari, blobs, counts, curved, tight_groups
from torch.utils._python_dispatch import TorchDispatchMode

from smlsom_torch import MLSOM, ClusterMap, SMLSOMTorch, plot
from smlsom_torch.callbacks import ClusterCallback

matplotlib.use("Agg")
SMALL = blobs((60,) * 3, d=3)
QUICK = {"map_size": 4, "sweep_samples": 60, "batch_size": 30}
PAPER = {"method": "paper", "map_size": (2, 2), "beta": 5, "batch_size": 60}


def describe(func, args):
    """Return a call's overload, its reduction if it has one, and the type of its first input."""
    op = func.name().removeprefix("aten::")
    first = args[0] if args and op != "_to_copy" else None
    dtype = str(getattr(first, "dtype", "")).removeprefix("torch.")
    return op, args[4] if op.startswith("scatter_reduce") else "", dtype


def on_device(seen):
    """Note each op on the simulated device. A second dispatch mode would double the time."""
    check = sim_device._check

    def noting(func, args, *rest):
        seen.add(describe(func, args))
        check(func, args, *rest)

    return patch.object(sim_device, "_check", noting)


class OnHost(TorchDispatchMode):
    def __init__(self, seen):
        super().__init__()
        self.seen = seen

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.seen.add(describe(func, args))
        return func(*args, **(kwargs or {}))


class Batches:
    """A user's loader, which counts on the default device that the user has set."""

    def __init__(self, x):
        self.x = x

    def __iter__(self):
        return (torch.tensor(part.tolist()) for part in np.array_split(self.x, 3))


def use(model, x, device, folder):
    """Call every method of a fitted estimator."""
    for method in (model.predict, model.predict_proba, model.score_samples):
        assert method(x).device == device
    assert np.isfinite(model.score(x, sample_weight=torch.ones(len(x))))
    model.save(f"{folder}/model.pt")
    model = type(model).load(f"{folder}/model.pt", device=device)
    layer = ClusterMap()
    layer.load_state_dict(model.model_.state_dict())
    assert layer(x).device == layer.log_density(x).device == device
    if isinstance(model, SMLSOMTorch):
        assert model.cut(2).device == model.cut(2, x).device == device


def estimators(device, folder):
    with_block = np.concatenate([SMALL[0], np.full((60, 3), 50, np.float32)])
    runs = [
        (SMLSOMTorch(), curved(3, 100, 80)[0]),
        (SMLSOMTorch(**QUICK, n_clusters=2, em_steps=1), with_block),
        (SMLSOMTorch(**PAPER), SMALL[0]),
        (SMLSOMTorch(**PAPER, init="random", em_steps=1, reduce=2, n_init=2), SMALL[0]),
        (MLSOM(map_size=(2, 2), batch_size=60), SMALL[0]),
        *((SMLSOMTorch(covariance_type=kind, **QUICK), SMALL[0]) for kind in COVARIANCES),
        *((SMLSOMTorch(family=name, **QUICK), counts(name, 90)[0]) for name in COUNT_FAMILIES),
    ]
    for model, x in runs:
        x = torch.tensor(x.tolist(), dtype=torch.float32)
        use(model.set_params(random_state=0).fit(x), x, device, folder)
    for model, x in (runs[0], runs[2], runs[-1]):
        assert model.partial_fit(torch.tensor(x[:40].tolist())).labels_.device == device


def steering(device, folder):
    x, y = tight_groups([1, 4] * 20, d=16)
    x, known = torch.tensor(x.tolist()), torch.tensor(np.where(y < 6, y // 2, -1).tolist())
    failed = torch.cat([x, torch.full_like(x[:1], torch.nan)])
    model = SMLSOMTorch(granularity="identities", noise=True, warm_start=True).fit(failed)
    assert model.predict(failed).tolist()[-1] == -1
    assert model.cut(90).device == model.recut(90).labels_.device == device
    assert model.recut(granularity="topics").summary()["size"].sum() <= len(x)
    model = model.merge_clusters([0, 1]).move_rows(x[:2], 2)
    model = model.split_cluster(model.cluster_sizes_.argmax())
    use(model.partial_fit(x[:50], known=known[:50]).fit(x), x, device, folder)
    model = SMLSOMTorch(min_cluster_size=2, noise=True).fit(x, known=known)
    assert len(set(model.known_clusters_.values())) == 3
    assert ari(y, SMLSOMTorch(distance_threshold=2.2).fit_predict(x)) > 0.95


def inputs(device, folder):
    x, y = SMALL
    model = SMLSOMTorch(device=device, warm_start=True, random_state=0)
    assert ari(y, model.fit_predict(x.astype(float), sample_weight=1 + y)) == 1
    assert model.fit(Batches(x)).labels_.device == device
    assert ari(y, model.predict(x.tolist())) == 1
    x, y = counts("poisson", 90)
    model = SMLSOMTorch(family="poisson", device=device, random_state=0)
    assert ari(y, model.fit_predict(scipy.sparse.csr_matrix(x))) == 1
    x, y = blobs((60,) * 3, d=200)
    model = SMLSOMTorch(device=device, random_state=0)
    assert ari(y, model.fit_predict(scipy.sparse.csr_matrix(x * (abs(x) > 1)))) == 1


def callbacks(device, folder):
    x, indices = torch.tensor(SMALL[0].tolist()), torch.arange(180)
    callback, resumed = (ClusterCallback(max_samples=150) for _ in "ab")
    for given in (None, None, indices, indices):
        for part in (slice(0, 160), slice(160, 180)):
            callback.collect(x[part], None if given is None else given[part])
        last = callback.end_epoch()
    assert (last.n_clusters, last.agreement) == (3, 1)
    resumed.load_state_dict(callback.state_dict())
    assert resumed.pseudo_labels(indices).device == resumed.predict(x).device == device


def plots(device, folder):
    x = torch.tensor(SMALL[0].tolist())
    model = SMLSOMTorch(random_state=0, **PAPER).fit(x)
    plot.node_map(model, x), plot.shrinking(model, x)
    plot.mdl_path(model), plot.cluster_tree(model), plot.overview(model, x)
    x = torch.tensor(counts("poisson", 90)[0].tolist())
    plot.count_profiles(SMLSOMTorch(family="poisson", **QUICK, random_state=0).fit(x))


def gradients(seen):
    """The simulated device has no autograd, so the layer's backward pass runs on the host."""
    x = torch.from_numpy(SMALL[0]).requires_grad_()
    for kind in COVARIANCES:
        layer = (
            SMLSOMTorch(covariance_type=kind, n_clusters=2, random_state=0, **QUICK).fit(x).model_
        )
        with OnHost(seen):
            (layer(x).sum() + layer.log_density(x).sum()).backward()


def main():
    calls = {"gradients": set()}
    gradients(calls["gradients"])
    with (
        tempfile.TemporaryDirectory() as folder,
        sim_device.simulated_device(float64=False) as (device, _),
    ):
        torch.set_default_device(device)
        for path in (estimators, steering, inputs, callbacks, plots):
            with on_device(calls.setdefault(path.__name__, set())):
                path(device, folder)
            assert torch.get_default_device() == device
    return {name: sorted(seen) for name, seen in calls.items()}
