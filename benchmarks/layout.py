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


def scores(x: np.ndarray, places: np.ndarray, *labellings: np.ndarray) -> list[float]:
    """Return the share of ten nearest points with a row's own label, then trustworthiness."""
    nearest = NearestNeighbors(n_neighbors=10).fit(places).kneighbors()[1]
    some = np.random.default_rng(0).permutation(len(x))[:5000]
    shares = [(labels[nearest] == labels[:, None]).mean() for labels in labellings]
    return [*shares, trustworthiness(x[some], places[some], n_neighbors=10)]


def lines(folder: Path | None, device: str) -> Iterator[list[Any]]:
    def umap(x: np.ndarray) -> np.ndarray:
        return UMAP(random_state=0, n_jobs=1).fit_transform(x)

    for i, name in enumerate(["stackoverflow", "fashion_dino"]):
        data = load(name, folder)
        x = data["X"]
        if not i:  # Numba compiles on first use, and takes another path above 4,096 rows.
            umap(x[:4200])
        model, fit = cpu_timed(SMLSOMTorch(random_state=0, device=device).fit, x)
        name = f"{name}, {model.n_clusters_} clusters in {fit:.1f} s"
        ax, seconds = cpu_timed(plot.overview, model, x)
        places = np.asarray(ax.collections[0].get_offsets())
        yield [name, "overview", *scores(x, places, model.labels_, data["y"]), f"{seconds:.1f}"]
        places, seconds = cpu_timed(umap, x)
        yield ["", "UMAP", *scores(x, places, model.labels_, data["y"]), f"{seconds:.1f}"]


def main() -> None:
    options = parser(__doc__).parse_args()
    torch.set_num_threads(1)
    header = ["Set and fit", "Layout", "Same cluster", "Same class", "Trustworthiness", "Seconds"]
    with threadpool_limits(1):
        table(header, lines(options.data, options.device))


if __name__ == "__main__":
    main()
