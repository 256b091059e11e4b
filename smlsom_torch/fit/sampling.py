"""Adding to a sample the rows that show what it has missed."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from smlsom_torch.data.rows import Rows
from smlsom_torch.data.sources import Dense
from smlsom_torch.neighbours.products import best_keys, keys_of, lift
from smlsom_torch.prepare.scaling import COMPANIONS

#: The most rows that each rank adds to the sample, or seeks companions for.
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
    return _enlarged(sample, rows, index[:: 1 + len(index) // _MOST])


def with_companions(sample: Rows, rows: Rows) -> Rows | None:
    """Add to the sample the nearest, among all of a rank's rows, of a few of its own.

    A sample parts most rows of small groups from their companions, and then shows no groups.
    """
    if sample.count == rows.count or not isinstance(sample.source, Dense):
        return None
    probes = sample.dense()[:: 1 + len(sample) // _MOST]
    center, unit = probes.mean(0), sample.magnitude or 1.0
    queries, start = lift((probes - center) / unit), 0
    best, index = probes[:, :0], probes[:, :0].long()
    for x, weights in rows if len(probes) else ():
        keys = keys_of((x - center) / unit, 1e30 * (weights == 0))
        closeness, found = best_keys(queries, keys, min(COMPANIONS, len(x)))
        closeness, found = torch.cat([best, closeness], 1), torch.cat([index, found + start], 1)
        best, places = closeness.topk(min(COMPANIONS, closeness.shape[1]), 1)
        index, start = found.gather(1, places), start + len(x)
    return _enlarged(sample, rows, index[:, 1:].cpu().unique())  # The nearest is the row itself.


def _enlarged(sample: Rows, rows: Rows, index: Tensor) -> Rows:
    with rows.ranks.fail_together():
        extra = rows.subset(index)
    weights = sample.weights
    if weights is not None:
        weights = torch.cat([weights, weights.new_ones(len(extra))])
    return replace(
        sample, source=Dense(torch.cat([sample.dense(), extra.dense()])), weights=weights
    )
