"""The order in which nodes join when only their distributions are known."""

from __future__ import annotations

import numpy as np

from smlsom_torch.core.numerics import group_sum, to_host
from smlsom_torch.data.rows import Rows
from smlsom_torch.model.tree import average_linkage
from smlsom_torch.som.assignment import assign, cross_scores
from smlsom_torch.som.lattice import Links
from smlsom_torch.som.links import weakness
from smlsom_torch.som.state import Map

#: A level is clear if the next join spans this many times the divergence of the last.
_CLEAR = 3.0


def divergence_tree(
    state: Map, rows: Rows, together: Links | None = None
) -> tuple[np.ndarray, tuple[int, ...]]:
    """Join nodes by average linkage on their estimated KL divergence.

    Args:
        together: (M, M), groups of nodes that are joined before any others.

    Returns:
        The tree, and its clear levels, the clearest first.
    """
    held, size = assign(state.family, rows), len(state)
    sizes = to_host(rows.add(group_sum(p.weights, p.owner, size) for p in held))
    sizes = sizes.astype(float).clip(1e-9)
    scores = to_host(cross_scores(state.family, held, size, rows))
    closeness = 1 / (1 + np.nan_to_num(weakness(scores / sizes[:, None])).clip(0))
    if together is not None:
        closeness += 2 * together
    tree, heights = average_linkage(closeness, sizes)
    divergences = 1 / heights[heights < 1].clip(1e-30) - 1
    leaps = divergences[1:] / divergences[:-1]
    return tree, tuple(len(leaps) + 1 - int(i) for i in np.argsort(-leaps) if leaps[i] > _CLEAR)
