"""Draw the pictures of the docs.

Those of real embeddings need ``--data``, and are left as they are without it.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from PIL import Image

from benchmarks.common import load
from smlsom_torch import SMLSOMTorch, plot

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def save(ax: Axes, path: Path) -> None:
    """Write the figure that holds ``ax`` as a small PNG, and close it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    plt.figure(ax.figure).savefig(path, dpi=120)
    plt.close()
    with Image.open(path) as image:
        image.convert("RGB").quantize(256, Image.Quantize.MEDIANCUT).save(path)


def ellipses(centers: np.ndarray, n_each: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a Gaussian of random shape and tilt around each point of the plane."""
    parts = []
    for center in centers:
        turn = np.linalg.qr(rng.standard_normal((2, 2))).Q
        spread = rng.uniform((0.8, 0.4), (1.2, 0.7))
        parts.append(center + rng.standard_normal((n_each, 2)) * spread @ turn)
    return np.concatenate(parts)


def daily_counts(n_days: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw 24 hourly counts for days of four kinds, and return them with the kinds."""
    peaks = np.array([[8, 17.5], [12, 15], [7, 9], [18, 21.5]])[:, :, None]
    widths = np.array([1.1, 2.6, 1.2, 1.6])[:, None, None]
    rates = 1 + 30 * np.exp(-0.5 * ((np.arange(24) - peaks) / widths) ** 2).sum(1)
    kinds = rng.choice(4, n_days, p=[0.45, 0.25, 0.15, 0.15])
    return rng.poisson(rates[kinds]), kinds


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--out", type=Path, default=IMAGES)
    options.add_argument("--data", type=Path, help="folder of .npz sets")
    arguments, rng = options.parse_args(), np.random.default_rng(0)
    out = arguments.out

    if arguments.data:
        x = load("stackoverflow", arguments.data)["X"]
        save(plot.overview(SMLSOMTorch(random_state=0).fit(x), x), out / "overview.png")
        x = load("banking77", arguments.data)["X"]
        save(plot.cluster_tree(SMLSOMTorch(random_state=0).fit(x)), out / "cluster_tree.png")

    x = ellipses(np.array([[0, 0], [5.5, -1], [9, 3.5], [4, 4], [-1, 6], [5, 9]]), 300, rng)
    # At this scale the paper's β of 15 keeps links between clusters, and usually loses some.
    model = SMLSOMTorch(method="paper", map_size=(5, 4), beta=5, random_state=0).fit(x)
    save(plot.shrinking(model, x)[0], out / "shrinking.png")
    save(plot.mdl_path(model), out / "mdl_path.png")

    angle = rng.uniform(0, np.pi, (3, 900, 1))
    arcs = np.concatenate([np.cos(angle), np.sin(angle)], 2) * [[[1, 1]], [[1, -1]], [[1, 1]]]
    x = (arcs + np.array([[[0, 0]], [[1.2, 0.3]], [[2.4, 0]]])).reshape(-1, 2)
    x += rng.laplace(scale=0.04, size=x.shape)
    model = SMLSOMTorch(n_clusters=3, random_state=0).fit(x)
    save(plot.node_map(model, x), out / "node_map.png")

    model = SMLSOMTorch(family="poisson", random_state=0).fit(daily_counts(730, rng)[0])
    save(plot.count_profiles(model)[0], out / "count_profiles.png")


if __name__ == "__main__":
    main()
