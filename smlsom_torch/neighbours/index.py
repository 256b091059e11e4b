"""Nearest neighbours by matrix products: exact for few points, else through a coarse map."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch._numerics import BLOCK, blocks, group_sum, group_tiles, rows_within

#: The fewest points that a query of :func:`nearest` is measured against.
SHORTLIST = 2048
#: The queries of one cell that are scored together.
_TILE = 64


class Index(NamedTuple):
    """A coarse map of points. A query is measured against the shortlist of its own cell.

    Attributes:
        cells: (C, d) k-means centres.
        shortlists: (C, L) the points to which a cell is nearly as close as their own.
    """

    cells: Tensor
    shortlists: Tensor

    @classmethod
    def of(cls, points: Tensor, length: int) -> Index:
        """Cover (N, d) points with √N cells, each with a shortlist of ``length``."""
        stride = math.isqrt(len(points))
        cells, thinned = points[::stride], lift(points[:: 1 + stride // 256])
        for _ in range(3):
            sums = group_sum(thinned, best_keys(thinned, keys_of(cells))[1][:, 0], len(cells))
            cells = sums[:, :-1] / sums[:, -1:].clamp(min=1)
        lifted, keys = lift(points), keys_of(cells)
        own = best_keys(lifted, keys)[0].T
        lists = [
            (part @ lifted.T).sub_(own).topk(length, 1, sorted=False).indices
            for part in keys.split(max(32, rows_within(BLOCK, len(points), points.device)))
        ]
        return cls(cells, torch.cat(lists))

    @classmethod
    def for_nodes(cls, means: Tensor) -> Index:
        """Index nodes, whose rows lie close to them, so that short lists find most."""
        return cls.of(means, min(len(means), 10 * math.isqrt(len(means))))

    def search(self, queries: Tensor, keys: Tensor, k: int = 1) -> tuple[Tensor, Tensor]:
        """Approximate :func:`best_keys` for :func:`lift`-ed queries. The host never waits."""
        cell = best_keys(queries, keys_of(self.cells))[1][:, 0]
        members, slot, owners = group_tiles(cell, len(self.cells), _TILE)
        values, found = [], []
        length = self.shortlists.shape[1]
        for member, owner in blocks(length * _TILE // 2, members, owners):
            shortlist = self.shortlists.index_select(0, owner)
            asking = queries.index_select(0, member.flatten()).view(len(owner), _TILE, -1)
            asked = keys.index_select(0, shortlist.flatten()).view(len(owner), length, -1)
            best, places = largest_along((asking @ asked.mT).flatten(0, 1), k)
            values.append(best)
            found.append(shortlist.gather(1, places.view(len(owner), -1)).view(-1, k))
        return torch.cat(values)[slot], torch.cat(found)[slot]


def nearest(points: Tensor, k: int, n_queries: int | None = None) -> tuple[Tensor, Tensor]:
    """Find the ``k`` nearest other points of each of the first ``n_queries``, or of all.

    Returns:
        (Q, k) positions and squared distances, closest first.
    """
    queries, keys = points[:n_queries], keys_of(points)
    length = max(SHORTLIST, 16 * math.isqrt(len(points)))
    if len(points) <= 3 * length or len(queries) <= 16 * rows_within(BLOCK, len(keys), keys.device):
        closeness, found = best_keys(lift(queries), keys, k + 1)
    else:
        closeness, found = Index.of(points, length).search(lift(queries), keys, k + 1)
    # Rounding can put a point behind its near copy, so it is sought rather than taken as first.
    itself = found == torch.arange(len(found), device=found.device)[:, None]
    passed = itself.cumsum(1)[:, :-1] > 0
    found = torch.where(passed, found[:, 1:], found[:, :-1])
    closeness = torch.where(passed, closeness[:, 1:], closeness[:, :-1])
    return found, (queries.square().sum(1, keepdim=True) - 2 * closeness).clamp_(min=0)


def lift(queries: Tensor) -> Tensor:
    """Append a column of ones, for the product with :func:`keys_of`."""
    return pad(queries, (0, 1), value=1.0)


def keys_of(points: Tensor, handicaps: Tensor | float = 0.0) -> Tensor:
    """Return keys whose product with (q, 1) is (|q|² − |q − p|² − handicap) / 2."""
    return torch.cat([points, (points.square().sum(1) + handicaps)[:, None] / -2], 1)


def best_keys(queries: Tensor, keys: Tensor, k: int = 1) -> tuple[Tensor, Tensor]:
    """Return the (Q, k) largest products of each query with any key, and their positions."""
    parts = queries.split(max(128, rows_within(BLOCK, len(keys), keys.device)))
    values, places = zip(*(largest_along(part @ keys.T, k) for part in parts), strict=True)
    return torch.cat(values), torch.cat(places)


def largest_along(values: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Find the ``k`` largest of each line, at a fraction of the cost of ``topk`` on a CPU.

    The values are dealt into bins, and only the members of the ``k`` best bins compete.
    """
    width = values.shape[1]
    depth = math.isqrt(width // k)
    if depth < 4 or not values.is_cpu:
        return values.topk(k, 1) if k > 1 else values.max(1, keepdim=True)
    n_bins = width // depth
    peaks = values[:, : depth * n_bins].unflatten(1, (depth, n_bins)).amax(1)
    bins = peaks.topk(k, 1, sorted=False).indices if k > 1 else peaks.max(1, keepdim=True).indices
    places = (bins[:, None] + n_bins * torch.arange(depth)[:, None]).flatten(1)
    places = torch.cat([places, torch.arange(depth * n_bins, width).expand(len(values), -1)], 1)
    finalists = values.gather(1, places)
    best, chosen = finalists.topk(k, 1) if k > 1 else finalists.max(1, keepdim=True)
    return best, places.gather(1, chosen)
