"""Nearest neighbours by matrix products: exact for few points, else through a coarse map."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch._numerics import BLOCK, blocks, group_sum, group_tiles, rows_within

#: The fewest points that a query of :func:`nearest` is measured against.
SHORTLIST = 2048
#: The queries of one cell that are scored together.
_TILE = 64
#: The most cells in which a node is sought. The first holds six in seven, and five nearly all.
_PROBED = 5
#: Up to this many of a line's largest values are quickest found one after another.
_ONE_BY_ONE = 8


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
        return cls.of(means, min(len(means), 5 * math.isqrt(len(means))))

    def search(self, queries: Tensor, keys: Tensor, k: int = 1) -> tuple[Tensor, Tensor]:
        """Approximate :func:`best_keys` for :func:`lift`-ed queries."""
        cell = best_keys(queries, keys_of(self.cells))[1][:, 0]
        return (self._by_cell if queries.is_cpu else self._by_tile)(queries, keys, cell, k)

    def find(
        self, queries: Tensor, keys: Tensor, is_sure: Callable[[Tensor, Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return each query's (Q,) best product and key, trying more cells while in doubt.

        Args:
            is_sure: Tells from those two which queries need look no further.
        """
        best, found = (part[:, 0] for part in self.search(queries, keys))
        doubtful = is_sure(best, found).logical_not_().nonzero()[:, 0]
        if len(doubtful):
            asking = queries[doubtful]
            cells = best_keys(asking, keys_of(self.cells), min(_PROBED, len(self.cells)))[1][:, 1:]
            values, places = (self._by_cell if queries.is_cpu else self._by_tile)(
                asking.repeat_interleave(cells.shape[1], 0), keys, cells.flatten(), 1
            )
            values = torch.cat([best[doubtful, None], values.view(cells.shape)], 1)
            places = torch.cat([found[doubtful, None], places.view(cells.shape)], 1)
            best[doubtful], which = values.max(1)
            found[doubtful] = places.gather(1, which[:, None])[:, 0]
        return best, found

    def _by_cell(
        self, queries: Tensor, keys: Tensor, cell: Tensor, k: int
    ) -> tuple[Tensor, Tensor]:
        """Make one product for each cell. On a CPU that costs less than padding does."""
        values, found = queries.new_empty(len(cell), k), cell.new_empty(len(cell), k)
        members = cell.argsort(stable=True).split(cell.bincount(minlength=len(self.cells)).tolist())
        for member, shortlist in zip(members, self.shortlists, strict=True):
            if len(member):
                asking, asked = queries.index_select(0, member), keys.index_select(0, shortlist)
                best, places = best_keys(asking, asked, k)
                values[member], found[member] = best, shortlist[places]
        return values, found

    def _by_tile(
        self, queries: Tensor, keys: Tensor, cell: Tensor, k: int
    ) -> tuple[Tensor, Tensor]:
        """Make a few batched products of padded tiles, for which the host never waits."""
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


class Neighbours(NamedTuple):
    """(Q, k) positions and squared distances, closest first."""

    found: Tensor
    squared: Tensor


def nearest(points: Tensor, k: int, n_queries: int | None = None) -> Neighbours:
    """Find the ``k`` nearest other points of each of the first ``n_queries``, or of all."""
    queries, keys = points[:n_queries], keys_of(points)
    length = max(SHORTLIST, 16 * math.isqrt(len(points)))
    # An index costs about as much to build as so many exact searches.
    few = max(10 * math.isqrt(len(points)), 16 * rows_within(BLOCK, len(keys), keys.device))
    if len(points) <= 3 * length or len(queries) <= few:
        closeness, found = best_keys(lift(queries), keys, k + 1)
    else:
        closeness, found = Index.of(points, length).search(lift(queries), keys, k + 1)
    # Rounding can put a point behind its near copy, so it is sought rather than taken as first.
    itself = found == torch.arange(len(found), device=found.device)[:, None]
    passed = itself.cumsum(1)[:, :-1] > 0
    found = torch.where(passed, found[:, 1:], found[:, :-1])
    closeness = torch.where(passed, closeness[:, 1:], closeness[:, :-1])
    return Neighbours(found, (queries.square().sum(1, keepdim=True) - 2 * closeness).clamp_(min=0))


def lift(queries: Tensor) -> Tensor:
    """Append a column of ones, for the product with :func:`keys_of`."""
    return pad(queries, (0, 1), value=1.0)


def keys_of(points: Tensor, handicaps: Tensor | float = 0.0) -> Tensor:
    """Return keys whose product with (q, 1) is (|q|² − |q − p|² − handicap) / 2."""
    return torch.cat([points, (points.square().sum(1) + handicaps)[:, None] / -2], 1)


def best_keys(queries: Tensor, keys: Tensor, k: int = 1) -> tuple[Tensor, Tensor]:
    """Return the (Q, k) largest products of each query with any key, and their positions."""
    parts = queries.split(max(128, rows_within(BLOCK, len(keys), keys.device)))
    if len(parts) == 1:
        return largest_along(queries @ keys.T, k)
    values, places = zip(*(largest_along(part @ keys.T, k) for part in parts), strict=True)
    return torch.cat(values), torch.cat(places)


def largest_along(values: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Find the ``k`` largest of each line, at a fraction of the cost of ``topk`` on a CPU.

    Many are found by dealing the values into bins, of which only the ``k`` best compete.
    """
    if not values.is_cpu or values.element_size() < 4 or values.stride(1) > 1:
        return values.topk(k, 1) if k > 1 else values.max(1, keepdim=True)
    if k <= _ONE_BY_ONE:
        return _largest_one_by_one(values, k)
    width = values.shape[1]
    n_bins = 32 * -(-math.isqrt(width * k) // 32)  # Whole vectors of the processor.
    depth = width // n_bins
    if depth < 4:
        return values.topk(k, 1)
    peaks = values[:, : depth * n_bins].unflatten(1, (depth, n_bins)).amax(1)
    bins = peaks.topk(k, 1, sorted=False).indices
    places = (bins[:, None] + n_bins * torch.arange(depth)[:, None]).flatten(1)
    places = torch.cat([places, torch.arange(depth * n_bins, width).expand(len(values), -1)], 1)
    best, chosen = values.gather(1, places).topk(k, 1)
    return best, places.gather(1, chosen)


def _largest_one_by_one(values: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Use NumPy's ``argmax``, which unlike torch's is vectorised. ``values`` ends as it began."""
    table, lines = values.numpy(), np.arange(len(values))
    best, places = np.empty((len(table), k), table.dtype), np.empty((len(table), k), np.int64)
    for rank in range(k):
        places[:, rank] = place = table.argmax(1)
        best[:, rank], table[lines, place] = table[lines, place], -np.inf
    for rank in reversed(range(k)):
        table[lines, places[:, rank]] = best[:, rank]
    return torch.from_numpy(best), torch.from_numpy(places)
