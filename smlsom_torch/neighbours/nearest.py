"""Approximate nearest neighbours, by plain matrix products."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch._numerics import blocks, group_sum

#: The least number of points that a query is measured against.
SHORTLIST = 2048
#: The points in a cell, whose queries share a shortlist.
CELL = 128


def nearest(queries: Tensor, points: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the (Q, k) positions and distances of each query's nearest points, closest first."""
    asking, keys = pad(queries, (0, 1), value=1.0), _keys(points)
    found = torch.empty(len(queries), k, dtype=torch.int64, device=points.device)
    closeness = points.new_empty(len(queries), k)
    for members, shortlist in _shortlists(asking, points, max(SHORTLIST, 16 * k)):
        candidates = keys.index_select(0, shortlist)
        for (part,) in blocks(len(shortlist), members):
            values, places = _largest(asking.index_select(0, part) @ candidates.T, k)
            closeness.index_copy_(0, part, values)
            found.index_copy_(0, part, shortlist[places])
    squared = queries.square().sum(1, keepdim=True) - 2 * closeness
    return found, squared.clamp(min=0).sqrt()


def _keys(points: Tensor) -> Tensor:
    """Append −|p|²/2, so that the product with (q, 1) ranks points as their distance does."""
    return torch.cat([points, points.square().sum(1, keepdim=True) / -2], 1)


def _shortlists(asking: Tensor, points: Tensor, length: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the positions of each cell's queries, and of the points that could be near them.

    Those are the points to which the cell's centre is nearly as close as their own cell's.
    """
    if len(points) <= 2 * length:
        every = partial(torch.arange, device=points.device)
        yield every(len(asking)), every(len(points))
        return
    lifted, centres = pad(points, (0, 1), value=1.0), points[::CELL]
    for _ in range(2):
        sums = group_sum(lifted, (lifted @ _keys(centres).T).max(1).indices, len(centres))
        centres = sums[:, :-1] / sums[:, -1:].clamp(min=1)
    closeness = _keys(centres) @ lifted.T
    shortlists = closeness.sub_(closeness.amax(0)).topk(length, 1, sorted=False).indices
    cell = (asking @ _keys(centres).T).max(1).indices
    sizes = group_sum(torch.ones_like(cell), cell, len(centres)).tolist()
    yield from zip(cell.argsort(stable=True).split(sizes), shortlists, strict=True)


def _largest(values: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Approximate ``topk`` along each line, which costs more than the product that fills it.

    The values are dealt into many small bins, and only the best of each bin competes.
    """
    depth = max(1, values.shape[1] // (8 * k))
    n_bins = -(-values.shape[1] // depth)
    if missing := depth * n_bins - values.shape[1]:
        values = pad(values, (0, missing), value=-torch.inf)
    values = values.view(len(values), depth, n_bins)
    best, bins = values.amax(1).topk(k, 1)
    level = values.gather(2, bins[:, None].expand(-1, depth, -1)).max(1).indices
    return best, level * n_bins + bins
