"""The labelled sets on which the default method is scored."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import load

FIVE = ["banking77", "stackoverflow", "fashion_dino", "imagenet50_moco", "mnist_hog"]
UMAP = ["usps_umap", "mnist_umap"]

Labelled = tuple[np.ndarray, np.ndarray]


def labelled(name: str, folder: Path | None) -> Labelled:
    arrays = load(name, folder)
    return arrays["X"], arrays["y"]


def subset(data: Labelled, n_classes: int, smallest: float, seed: int) -> Labelled:
    """Keep random classes, thinned geometrically from whole down to a ``smallest`` share."""
    (x, y), rng = data, np.random.default_rng(seed)
    keep = np.zeros(len(y), dtype=bool)
    classes = rng.permutation(np.unique(y))[:n_classes]
    for label, share in zip(classes, np.geomspace(1, smallest, n_classes), strict=True):
        keep |= (y == label) & (rng.random(len(y)) < share)
    return x[keep], y[keep]


def touching(k: int, seed: int) -> Labelled:
    """Scatter ``k`` 2-d Gaussians of 150 rows, no closer than 3.5 times their mean deviation."""
    rng = np.random.default_rng(seed)
    centers: list[np.ndarray] = []
    while len(centers) < k:
        candidate = rng.uniform(0, 5 * k**0.5, 2)
        if all(np.linalg.norm(candidate - center) > 3.5 for center in centers):
            centers.append(candidate)
    y = np.repeat(np.arange(k), 150)
    noise = rng.normal(size=(len(y), 2)) * rng.uniform(0.7, 1.3, (k, 1))[y]
    return (np.array(centers)[y] + noise).astype(np.float32), y


def heavy_tailed(k: int, seed: int) -> Labelled:
    """Line up ``k`` 3-d Student's t clusters of 2000 rows, with six degrees of freedom."""
    rng = np.random.default_rng(seed)
    y = np.repeat(np.arange(k), 2000)
    noise = rng.normal(size=(len(y), 3)) / np.sqrt(rng.chisquare(6, (len(y), 1)) / 6)
    return (10 * y[:, None] + noise).astype(np.float32), y


def few_classes(folder: Path | None, seed: int) -> Iterator[tuple[str, Labelled]]:
    """Subsets of the five sets, with few or with unequal classes."""
    for name, few, unequal in zip(FIVE, (6, 4, 3, 8, 4), (15, 8, 6, 12, 7), strict=True):
        data = labelled(name, folder)
        yield f"{name}, {few} classes", subset(data, few, 1, seed)
        smallest = 0.3 if name == "imagenet50_moco" else 0.05
        yield f"{name}, {unequal} unequal", subset(data, unequal, smallest, seed + 1)


def made(folder: Path | None, prefix: str) -> Iterator[tuple[str, Labelled]]:
    """The sets that ``benchmarks.make_sets`` wrote to a folder."""
    for path in sorted(folder.glob(f"{prefix}_*.npz")) if folder else []:
        yield path.stem, labelled(path.stem, folder)


def held_out(folder: Path | None, extra: Path | None) -> Iterator[tuple[str, Labelled]]:
    """Sets that no default was chosen on."""
    yield from made(extra, "held")
    yield from few_classes(folder, seed=100)
    for k in (15, 30, 50):
        yield f"{k} touching in 2-d", touching(k, seed=k)
