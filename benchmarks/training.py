"""Does ``callback.loss`` help? The recipe of examples/cluster_loss.py on real data.

    python -m benchmarks.training --data DIR [--seeds 5] [--sets digits texts] [--known 0 100]

Each figure is the ARI of a fresh default fit, which is not told K. With known rows, the control
learns their classes by a supervised term, the callback is given them as ``known``, and so are the
fits that score both.
"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor

from benchmarks.common import load, parser, table
from examples.cluster_loss import drop_columns, make_texts, score, train

N_TITLES = 3000
#: Rows, their classes, and the augmentation.
Task = tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]


def titles(folder: Path | None, seed: int) -> Task:
    """A sample of the embedded StackOverflow titles, scaled so that a column is of order one."""
    arrays = load("stackoverflow", folder)
    chosen = np.random.default_rng(seed).permutation(len(arrays["X"]))[:N_TITLES]
    x = torch.from_numpy(arrays["X"][chosen])
    return x / (2 * x.std()), torch.from_numpy(arrays["y"][chosen]), drop_columns


def images(folder: Path | None, seed: int) -> Task:
    """Frozen features of CIFAR-100 images, scaled alike, so that the encoder is a head on them."""
    arrays = load("cifar100_dino" if folder else "imagenet50_moco", folder)  # It has no stand-in.
    x = torch.from_numpy(arrays["X"])
    return x / (2 * x.std()), torch.from_numpy(arrays["y"]), drop_columns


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


TASKS = {"texts": texts, "stackoverflow": titles, "digits": digits, "cifar100_dino": images}


def some_known(classes: Tensor, n_known: int, seed: int) -> Tensor | None:
    """Keep the classes of a uniform draw of rows, and give the others −1."""
    order = torch.randperm(len(classes), generator=torch.Generator().manual_seed(seed))
    return classes.long().index_fill(0, order[n_known:], -1) if n_known else None


def compare(name: str, n_known: int, args: Namespace) -> Iterator[list[object]]:
    """Yield a line for each seed, and one of means."""
    results = []
    for seed in range(args.seeds):
        x, classes, augment = TASKS[name](args.data, seed)
        x, known = x.to(args.device), some_known(classes, n_known, seed)
        (control, control_k), (ours, our_k) = (
            score(train(x, augment, seed, with_clusters, known=known), classes, seed, known)
            for with_clusters in (False, True)
        )
        results.append([control, ours, ours - control])
        yield [name, n_known, seed, *results[-1], f"{control_k}, {our_k}"]
    wins = sum(result[-1] > 0 for result in results)
    yield [name, n_known, "mean", *np.mean(results, 0), f"higher in {wins} of {args.seeds}"]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=5)
    options.add_argument("--sets", nargs="+", choices=TASKS, default=list(TASKS))
    options.add_argument("--known", nargs="+", type=int, default=[0, 100], help="labelled rows")
    args = options.parse_args()
    lines = (row for n in args.known for name in args.sets for row in compare(name, n, args))
    table(["Data", "Known", "Seed", "Control", "With the term", "Gain", "K of each"], lines)


if __name__ == "__main__":
    main()
