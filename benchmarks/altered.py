"""Mean ARI on the labelled sets after what users often do to embeddings.

Each set is thinned to 3,000 rows. Those are clustered as they are, after a projection to few
columns, as the output of a small head that a contrastive loss has trained on them, and beside many
near copies of a few of them, which are not scored. Sets with a large class are also drawn so that
it holds most of the rows.
"""

from __future__ import annotations

import warnings
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from benchmarks.common import parser, table
from benchmarks.constants import score
from benchmarks.sets import kind_of, labelled, labelled_names
from examples.cluster_loss import drop_columns, train

N_ROWS, N_COLUMNS = 3000, 24
#: The rows of a giant class, and of each of the nine next largest beside it.
N_GIANT, N_BESIDE = 500, 20


def thinned(x: np.ndarray, y: np.ndarray, kind: str) -> tuple[Tensor, np.ndarray]:
    """Draw rows, and centre them. Identities are drawn whole, as most have few rows."""
    rng, group = np.random.default_rng(0), y if kind == "identities" else np.arange(len(y))
    chosen = rng.permutation(len(y))[group].argsort(kind="stable")[:N_ROWS]
    rows = torch.from_numpy(x[chosen]).float()
    return rows - rows.mean(0), y[chosen]


def projected(x: Tensor) -> Tensor:
    return x @ torch.linalg.svd(x, full_matrices=False).Vh[:N_COLUMNS].T


def through_a_head(x: Tensor) -> Tensor:
    return train(x / (2 * x.std()), drop_columns, seed=0, with_clusters=False)


def with_near_copies(x: Tensor) -> Tensor:
    """Add 30 variants of one row in a hundred. They differ in the ways that all rows do."""
    repeated = x[::100].repeat_interleave(30, 0)
    blends = torch.randn(len(repeated), len(x), generator=torch.Generator().manual_seed(0))
    return torch.cat([x, repeated + 0.2 * blends @ x / len(x) ** 0.5])


def with_a_giant(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rng, classes = np.random.default_rng(0), np.argsort(-np.bincount(y), kind="stable")[:10]
    giant, *others = (rng.permutation(np.flatnonzero(y == each)) for each in classes)
    chosen = np.concatenate([giant[:N_GIANT], *(rows[:N_BESIDE] for rows in others)])
    return x[chosen], y[chosen]


CHANGES = {
    "thinned": torch.clone,
    "and projected": projected,
    "through a head": through_a_head,
    "with near copies": with_near_copies,
}


def score_of_first(x: Tensor, y: np.ndarray, kind: str) -> list[float]:
    return score(x.numpy(), np.pad(y, (0, len(x) - len(y)), constant_values=-1), kind)


def main() -> None:
    args = parser(__doc__, needs_data=True).parse_args()
    warnings.simplefilter("ignore")
    scores = defaultdict(list)
    for name in labelled_names(args.data):
        (rows, classes), kind = labelled(name, args.data), kind_of(name)
        if rows.shape[1] <= N_COLUMNS:
            continue
        x, y = thinned(rows, classes, kind)
        for title, change in CHANGES.items():
            scores[title].append(score_of_first(change(x), y, kind))
        if kind == "topics" and np.bincount(classes).max() >= N_GIANT:
            scores["with one giant class"].append(score(*with_a_giant(rows, classes), kind))
    lines = ([title, len(found), *np.mean(found, 0)] for title, found in scores.items())
    table(["Rows", "Sets", "Default", "Named", "Best level"], lines)


if __name__ == "__main__":
    main()
