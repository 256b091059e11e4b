"""Seeded data with known clusters, and a way to run code in a process of its own."""

import importlib
import multiprocessing
import pickle
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch

COUNT_FAMILIES = [
    "multinomial",
    "poisson",
    "negative_binomial",
    "zero_inflated_poisson",
    "bernoulli",
]
COVARIANCES = ["full", "tied", "diag", "spherical", "identity"]


def host(values):
    return values.cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


def ari(a, b):
    from sklearn.metrics import adjusted_rand_score  # Child processes may do without its import.

    return adjusted_rand_score(host(a), host(b))


def ids_of(model, x):
    """Return the lasting id of each row's cluster, and −1 for noise."""
    return np.append(host(model.cluster_ids_), -1)[host(model.predict(x))]


def reopened(model, folder):
    """Return an estimator, and its twins from a file and from a pickle."""
    model.save(folder / "model.pt")
    return [model, type(model).load(folder / "model.pt"), pickle.loads(pickle.dumps(model))]


def blobs(sizes=(150,) * 4, d=8, gap=14.0, seed=0):
    """Unit Gaussians, no two of whose centres are closer than ``gap``."""
    rng = np.random.default_rng(seed)
    centers = rng.normal(size=(len(sizes), d))
    if len(sizes) > 1:
        distances = np.linalg.norm(centers[:, None] - centers, axis=2)
        centers *= gap / distances[distances > 0].min()
    y = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    return (centers[y] + rng.normal(size=(len(y), d))).astype(np.float32), y


def curved(k=4, each=500, d=48, seed=0):
    """Classes that each lie on a bent sheet, so that no one Gaussian fits them."""
    rng = np.random.default_rng(seed)
    parts = []
    for _ in range(k):
        sheet = np.sin(rng.normal(size=(each, 4)) @ rng.normal(size=(4, d)) * 0.6)
        noise = rng.normal(size=(each, d)) * rng.uniform(0.05, 0.4, (each, 1))
        parts.append(rng.normal(size=d) * 0.8 + sheet + noise)
    return np.concatenate(parts).astype(np.float32), np.repeat(np.arange(k), each)


def tight_groups(sizes, d=48, seed=0):
    """Groups like one person's faces: far from one another, however few their rows."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x = rng.normal(size=(len(sizes), d))[y] + 0.25 * rng.normal(size=(len(y), d))
    return x.astype(np.float32), y


def bursts(longest=29):
    """People, each of whose photos was shot several times."""
    (x, y), rng = tight_groups([12] * 25, d=96), np.random.default_rng(1)
    shot = np.arange(len(x)).repeat(rng.integers(2, longest + 1, len(x)))
    photos = x + 0.7 * rng.normal(size=x.shape)
    return photos[shot] + 0.1 * rng.normal(size=(len(shot), 96)), y[shot]


def nested(broad=3, narrow=3, each=50, d=32, seed=0):
    """Clusters inside clusters, both clear. Return the rows, and their broad and narrow classes."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.arange(broad * narrow).repeat(each))
    centers = 6 * rng.normal(size=(broad, d)).repeat(narrow, 0)
    centers += 2 * rng.normal(size=centers.shape)
    return (centers[y] + rng.normal(size=(len(y), d))).astype(np.float32), y // narrow, y


def topics(sizes, d=96, apart=0.35, themed=0.25, seed=0):
    """Unit rows like embedded texts: each topic has themes, and all share some ways of varying."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    n_themes = np.maximum(np.array(sizes) // 15, 1)
    theme = (n_themes.cumsum() - n_themes)[y] + rng.integers(n_themes[y])
    spans = rng.normal(size=(len(sizes), 6, d)) / 6**0.5
    themes = np.einsum(
        "ti,tid->td", rng.normal(size=(n_themes.sum(), 6)), spans.repeat(n_themes, 0)
    ) + rng.normal(size=(n_themes.sum(), d))
    x = apart * rng.normal(size=(len(sizes), d))[y] + themed * themes[theme]
    x += 0.7 * rng.normal(size=x.shape) * rng.uniform(0.6, 1.4, (len(y), 1))
    return (x / np.linalg.norm(x, axis=1, keepdims=True)).astype(np.float32), y


def spirals(arms=3, each=250, seed=0):
    """Thin arms that run side by side, closer than a row's last neighbour along its own."""
    rng = np.random.default_rng(seed)
    y, radius = np.repeat(np.arange(arms), each), np.tile(np.linspace(1, 36, each) ** 0.5, arms)
    angle = 2 * radius + 2 * np.pi * y / arms
    x = radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    return (x + 0.02 * rng.normal(size=x.shape)).astype(np.float32), y


def counts(family, n=900, d=20, k=3, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.integers(k, size=n)
    rates = rng.lognormal(1.5, 1.0, (k, d))[y]
    if family == "multinomial":
        return rng.multinomial(rng.integers(40, 90, n), rates / rates.sum(1, keepdims=True)), y
    if family == "bernoulli":
        return (rng.random((n, d)) < rng.choice([0.05, 0.95], (k, d))[y]).astype(int), y
    if family == "negative_binomial":
        return rng.negative_binomial(4, 4 / (4 + rates)), y
    kept = rng.random((n, d)) < (0.75 if family == "zero_inflated_poisson" else 1)
    return rng.poisson(rates) * kept, y


#: What the process has imported from which the others fork.
PRELOADED = ["lightning", "pytest", "sklearn.metrics", "smlsom_torch", "transformers.trainer"]


def run_main(module):
    """Import a module in a process of its own, and return what its ``main`` returns there."""
    multiprocessing.set_forkserver_preload(PRELOADED)
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply_async(_main_of, [module]).get(timeout=240)


def _main_of(module):
    return importlib.import_module(module).main()


def run_ranks(work, n_ranks, *arguments):
    """Call ``work(rank, *arguments)`` in real processes."""
    multiprocessing.set_forkserver_preload(PRELOADED)
    ranks = torch.multiprocessing.start_processes(
        work, arguments, n_ranks, join=False, start_method="forkserver"
    )
    deadline = time.monotonic() + 240
    try:
        while not ranks.join(1):
            assert time.monotonic() < deadline, "The ranks hang."
    finally:
        for process in ranks.processes:
            process.kill()


def run_python(*arguments, timeout=240):
    """Run Python from the repository's root, and return what it printed."""
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=Path(__file__).parent.parent,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert result.returncode == 0, result.stderr[-4000:]
    return result.stdout
