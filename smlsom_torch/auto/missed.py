"""Rows of clusters so rare that the sample missed them."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from smlsom_torch.data.rows import Rows
from smlsom_torch.data.sources import Dense
from smlsom_torch.prepare.scaling import COMPANIONS

#: The most rows that each rank adds to the sample.
_MOST = 256


def with_missed_rows(sample: Rows, rows: Rows, density: Tensor) -> Rows | None:
    """Add to the sample the rows that the map all but rules out, if they could be a cluster.

    Args:
        density: (N,) log densities of all of this rank's rows.
    """
    if sample.count == rows.count or not isinstance(sample.source, Dense):
        return None
    density = density.cpu()
    if rows.weights is not None:
        density = density.where(rows.weights > 0, torch.nan)
    index = torch.empty(0, dtype=torch.int64)
    if len(density):
        # Heavy tails are usual, so the fence lies four times as far out as the lowest percentile.
        thinned = density[:: 1 + len(density) // 2**16]
        low, middle = thinned.nanquantile(density.new_tensor([0.01, 0.5]))
        index = (density < middle - 4 * (middle - low)).nonzero()[:, 0]
    if rows.ranks.sum(torch.tensor(len(index))) <= COMPANIONS:
        return None
    with rows.ranks.fail_together():
        extra = rows.subset(index[:: 1 + len(index) // _MOST])
    weights = sample.weights
    if weights is not None:
        weights = torch.cat([weights, weights.new_ones(len(extra))])
    return replace(
        sample, source=Dense(torch.cat([sample.dense(), extra.dense()])), weights=weights
    )
