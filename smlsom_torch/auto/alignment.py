"""Moving the borders between nodes into the sparse places of the neighbour graph."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from smlsom_torch.auto.covariance import default_gaussian
from smlsom_torch.data.rows import Rows
from smlsom_torch.neighbours.neighbourhood import Neighbourhood
from smlsom_torch.som.assignment import given, owners, statistics
from smlsom_torch.som.state import Map

#: Batch sweeps on the smoothed rows.
SWEEPS = 4


def align(state: Map, rows: Rows, neighbourhood: Neighbourhood) -> tuple[Map, np.ndarray]:
    """Refit the nodes so that near neighbours tend to share one.

    Returns:
        The map, estimated from the rows as they are, and the (M, M) flow between its nodes.
    """
    size = len(state)
    owner = _sweep(owners(state.family, rows), size, neighbourhood.smoothed())
    stats = statistics(state.family, given(rows, owner), size, rows)
    aligned, empty = state.occupied(stats)
    return aligned, neighbourhood.flow(owner, size)[np.ix_(~empty, ~empty)]


def _sweep(owner: Tensor, size: int, smoothed: Rows) -> Tensor:
    kind = default_gaussian(smoothed.count, smoothed.source.shape[1])
    family = kind.prepared_for(smoothed, regularised=True)
    for _ in range(SWEEPS):
        stats = statistics(family, given(smoothed, owner), size, smoothed)
        owner = owners(family.fitted_to(stats), smoothed, stats[:, 0].log().to(smoothed.dtype))
    return owner
