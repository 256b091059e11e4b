"""Compare the layout of ``plot.overview`` with UMAP's, on one thread and in CPU time."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.manifold import trustworthiness
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits
from umap import UMAP

from benchmarks.common import load, parser, table
from smlsom_torch import SMLSOMTorch, plot


def cpu_timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*args), time.process_time() - start


def share_alike(points: np.ndarray, *labellings: np.ndarray) -> list[float]:
    """Return, for each labelling, the share of a row's ten nearest that have its label."""
    nearest = NearestNeighbors(n_neighbors=10).fit(points).kneighbors()[1]
    return [(labels[nearest] == labels[:, None]).mean() for labels in labellings]


def trust(x: np.ndarray, places: np.ndarray) -> float:
    some = np.random.default_rng(0).permutation(len(x))[:5000]
    return trustworthiness(x[some], places[some], n_neighbors=10)


def umap(x: np.ndarray) -> np.ndarray:
    return UMAP(random_state=0, n_jobs=1).fit_transform(x)


def sets(folder: Path | None) -> Iterator[tuple[str, np.ndarray, np.ndarray | None]]:
    """Yield texts, images, faces and noise, with any classes. The faces have no stand-in."""
    for name in ["stackoverflow", "fashion_dino"] + ["lfw_facenet"] * (folder is not None):
        data = load(name, folder)
        yield name, data["X"], data["y"]
    yield "noise", np.random.default_rng(0).standard_normal((3000, 64), dtype=np.float32), None


def lines(folder: Path | None, device: str) -> Iterator[list[Any]]:
    for i, (name, x, y) in enumerate(sets(folder)):
        if not i:  # Numba compiles on first use, and takes another path above 4,096 rows.
            umap(x[:4200])
            umap(x[:300])
        n_clusters = 10 if y is None else None
        model = SMLSOMTorch(n_clusters=n_clusters, random_state=0, device=device).fit(x)
        labellings = [model.labels_] if y is None else [model.labels_, y]
        no_class = [""] * (y is None)
        name = f"{name}, {model.n_clusters_} clusters"
        yield [name, "the data", *share_alike(x, *labellings), *no_class, "", ""]
        ax, seconds = cpu_timed(plot.overview, model, x)
        ours = np.asarray(ax.collections[0].get_offsets()), seconds
        for layout, (places, seconds) in {"overview": ours, "UMAP": cpu_timed(umap, x)}.items():
            shares = share_alike(places, *labellings)
            yield ["", layout, *shares, *no_class, trust(x, places), f"{seconds:.1f}"]


def main() -> None:
    options = parser(__doc__).parse_args()
    torch.set_num_threads(1)
    header = ["Set", "Layout", "Same cluster", "Same class", "Trustworthiness", "Seconds"]
    with threadpool_limits(1):
        table(header, lines(options.data, options.device))


if __name__ == "__main__":
    main()
