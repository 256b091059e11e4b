"""Does ``callback.loss`` help? The recipe of examples/cluster_loss.py on real data.

    python -m benchmarks.training --data DIR [--seeds 5] [--sets stackoverflow digits texts]

Each figure is the ARI of a fresh default fit, which is not told K. "Warm-up" is the encoder before
the term starts, and so shows how much of a gain is only damage that the control does to itself.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor

from benchmarks.common import load, parser, table
from examples.cluster_loss import EPOCHS, WARM_UP_EPOCHS, drop_columns, make_texts, score, train

N_TITLES = 3000
#: Rows, their classes, and the augmentation.
Task = tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]


def titles(folder: Path | None, seed: int) -> Task:
    """A sample of the embedded StackOverflow titles, scaled so that a column is of order one."""
    arrays = load("stackoverflow", folder)
    chosen = np.random.default_rng(seed).permutation(len(arrays["X"]))[:N_TITLES]
    x = torch.from_numpy(arrays["X"][chosen])
    return x / (2 * x.std()), torch.from_numpy(arrays["y"][chosen]), drop_columns


def digits(folder: Path | None, seed: int) -> Task:
    """scikit-learn's 8 × 8 handwritten digits."""
    pixels, classes = load_digits(return_X_y=True)
    return torch.tensor(pixels / 16, dtype=torch.float32), torch.from_numpy(classes), warp


def texts(folder: Path | None, seed: int) -> Task:
    """The example's generated texts."""
    return (*make_texts(seed), drop_columns)


def warp(images: Tensor) -> Tensor:
    """Shift, shear and stretch (B, 64) images a little, and add noise."""
    grids = images.view(-1, 1, 8, 8)
    affine = torch.eye(2, 3) + torch.empty(len(images), 2, 3).uniform_(-0.15, 0.15)
    points = F.affine_grid(affine.to(images.device), list(grids.shape), align_corners=False)
    moved = F.grid_sample(grids, points, align_corners=False).flatten(1)
    return moved + 0.1 * torch.randn_like(moved)


TASKS = {"stackoverflow": titles, "digits": digits, "texts": texts}


def compare(name: str, folder: Path | None, n_seeds: int, device: str) -> Iterator[list[object]]:
    """Yield a line for each seed, and one of means."""
    results = []
    for seed in range(n_seeds):
        x, classes, augment = TASKS[name](folder, seed)
        runs = (False, WARM_UP_EPOCHS), (False, EPOCHS), (True, EPOCHS)
        scores = [score(train(x.to(device), augment, seed, *run), classes, seed) for run in runs]
        (start, _), (control, control_k), (ours, our_k) = scores
        results.append([start, control, ours, ours - control])
        yield [name, seed, *results[-1], f"{control_k}, {our_k}"]
    wins = sum(result[-1] > 0 for result in results)
    yield [name, "mean", *np.mean(results, 0), f"higher in {wins} of {n_seeds}"]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=5)
    options.add_argument("--sets", nargs="+", choices=TASKS, default=["stackoverflow", "digits"])
    args = options.parse_args()
    lines = (row for name in args.sets for row in compare(name, args.data, args.seeds, args.device))
    table(["Data", "Seed", "Warm-up", "Control", "With the term", "Gain", "K of each"], lines)


if __name__ == "__main__":
    main()
