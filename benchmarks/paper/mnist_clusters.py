"""What decides the number of clusters on MNIST: the batches, the stopping rule, or the features."""

from __future__ import annotations

from contextlib import nullcontext
from itertools import pairwise
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.common import load, table
from benchmarks.paper import hog
from benchmarks.paper._shared import fit, parser, positive
from benchmarks.paper.sequential import sequential_sweep

#: The set of features, the factor on them, and the arguments that differ from the paper's.
VARIANTS: dict[str, tuple[str, float, dict[str, Any]]] = {
    "blocks": ("blocks", 1.0, {}),
    "blocks, row by row": ("blocks", 1.0, {"batch_size": 1}),
    "blocks, beta 5": ("blocks", 1.0, {"beta": 5.0}),
    "blocks × 0.5": ("blocks", 0.5, {}),
    "blocks × 0.8": ("blocks", 0.8, {}),
    "blocks × 2": ("blocks", 2.0, {}),
    "cells": ("cells", 1.0, {}),
    "cells, row by row": ("cells", 1.0, {"batch_size": 1}),
    "cells / 255": ("cells", 1 / 255, {}),
    "cells / 255, row by row": ("cells", 1 / 255, {"batch_size": 1}),
}


def first_pause(sizes: list[int]) -> int:
    """Return the map's size at the first cycle that deletes no node."""
    return next(after for before, after in pairwise(sizes) if after == before)


def run(sets: dict[str, np.ndarray], name: str, seed: int, device: str) -> tuple[int, int]:
    """Return the last size under the paper's stopping rule, and under its authors' package's."""
    features, factor, arguments = VARIANTS[name]
    x = sets[features] * factor
    quicker = patch("smlsom_torch.som.sweep.sweep", sequential_sweep)
    with quicker if arguments.get("batch_size") == 1 else nullcontext():
        model, _ = fit(x, seed, device, map_size=(8, 8), sweep_samples=10_000, **arguments)
    return model.n_clusters_, first_pause([64, *(cycle["n_nodes"] for cycle in model.history_)])


def main() -> None:
    options = parser(__doc__, draws=False)
    options.add_argument("--runs", type=positive, default=1)
    options.add_argument("--pixels", type=Path, help=".npy of MNIST's (N, 784) pixels in 0…255")
    args = options.parse_args()
    sets = {"blocks": load("mnist_hog", args.data)["X"]}
    if args.pixels:
        sets["cells"] = hog.features(np.load(args.pixels))
    names = [name for name, (features, _, _) in VARIANTS.items() if features in sets]

    def line(name: str) -> list[str]:
        runs = [run(sets, name, seed, args.device) for seed in range(args.runs)]
        return [name, *(", ".join(map(str, sizes)) for sizes in zip(*runs, strict=True))]

    table(["Variant", "K", "K at the first cycle that deletes no node"], map(line, names))


if __name__ == "__main__":
    main()
