"""Mean ARI on the labelled sets after what users often do to embeddings.

Each set is thinned to 3,000 rows. Those are clustered as they are, after a projection to few
columns, as the output of a small head that a contrastive loss has trained on them, and beside many
near copies of a few of them, which are not scored.
"""

from __future__ import annotations

import warnings

import numpy as np
import torch
from torch import Tensor

from benchmarks.common import parser, table
from benchmarks.constants import score
from benchmarks.sets import kind_of, labelled, labelled_names
from examples.cluster_loss import drop_columns, train

N_ROWS, N_COLUMNS = 3000, 24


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
    scores = []
    for name in labelled_names(args.data):
        kind = kind_of(name)
        x, y = thinned(*labelled(name, args.data), kind)
        if x.shape[1] > N_COLUMNS:
            scores.append([score_of_first(change(x), y, kind) for change in CHANGES.values()])
    lines = ([name, *means] for name, means in zip(CHANGES, np.mean(scores, 0), strict=True))
    table([f"{len(scores)} sets", "Default", "Named", "Best level"], lines)


if __name__ == "__main__":
    main()
