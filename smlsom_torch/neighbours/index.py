"""Nearest neighbours by matrix products: exact for few points, else through a coarse map."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.numerics import BLOCK, CHUNK, group_sum, group_tiles, rows_within
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.neighbours.products import best_keys, keys_of, largest_along, largest_places, lift

#: The fewest points that a query of :func:`nearest` is measured against.
SHORTLIST = 2048
#: The queries of one cell that are scored together.
_TILE = 64
#: A node is sought in the nearest cell, which holds six in seven, and then in these further ones.
_FURTHER_CELLS = slice(1, 2), slice(2, 6)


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
        stride, lifted = math.isqrt(len(points)), lift(points)
        cells, thinned = points[::stride], lifted[:: 1 + stride // 256]
        for _ in range(3):
            sums = group_sum(thinned, best_keys(thinned, keys_of(cells))[1][:, 0], len(cells))
            cells = sums[:, :-1] / sums[:, -1:].clamp(min=1)
        keys = keys_of(cells)
        own = best_keys(lifted, keys)[0].T
        lists = [
            largest_places((part @ lifted.T).sub_(own), length)
            for part in keys.split(max(32, rows_within(BLOCK, len(points), points.device)))
        ]
        return cls(cells, torch.cat(lists))

    @classmethod
    def for_nodes(cls, means: Tensor) -> Index:
        """Index nodes, whose rows lie close to them, so that short lists find most."""
        return cls.of(means, min(len(means), 5 * math.isqrt(len(means))))

    def search(
        self, queries: Tensor, keys: Tensor, k: int = 1, further: slice = slice(0, 1)
    ) -> tuple[Tensor, Tensor]:
        """Approximate :func:`best_keys` for :func:`lift`-ed queries.

        Args:
            further: Which of each query's cells, nearest first, give ``k`` answers each.
        """
        cells = best_keys(queries, keys_of(self.cells), further.stop)[1][:, further]
        if cells.shape[1] > 1:
            queries = queries.repeat_interleave(cells.shape[1], 0)
        within = self._by_cell if queries.is_cpu else self._by_tile
        values, found = within(queries, keys, cells.flatten(), k)
        return values.view(len(cells), -1), found.view(len(cells), -1)

    def find(
        self, queries: Tensor, keys: Tensor, needed: Callable[[Tensor, Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Seek each query's best key, in more cells for as long as its product is too low.

        Args:
            needed: Gives the product that settles the matter, for some queries and their keys.

        Returns:
            The (Q,) products and keys, and the positions of the queries that are still in doubt.
        """
        best, found = (part[:, 0] for part in self.search(queries, keys))

        def unsettled(asked: Tensor) -> Tensor:
            return asked[best[asked] <= needed(asked, found[asked])]

        doubtful = unsettled(torch.arange(len(queries), device=queries.device))
        for further in _FURTHER_CELLS:
            if len(doubtful):
                values, places = self.search(queries[doubtful], keys, 1, further)
                places = torch.cat([found[doubtful, None], places], 1)
                best[doubtful], which = torch.cat([best[doubtful, None], values], 1).max(1)
                found[doubtful] = places.gather(1, which[:, None])[:, 0]
                doubtful = unsettled(doubtful)
        return best, found, doubtful

    def _by_cell(
        self, queries: Tensor, keys: Tensor, cell: Tensor, k: int
    ) -> tuple[Tensor, Tensor]:
        """Make one product for each cell. On a CPU that costs less than padding does."""
        order = cell.argsort(stable=True)
        members = order.split(cell.bincount(minlength=len(self.cells)).tolist())
        # Small answers kept between large temporaries would fragment the heap.
        values, places = queries.new_empty(len(cell), k), cell.new_empty(len(cell), k)
        listed = keys.new_empty(self.shortlists.shape[1], keys.shape[1])
        for member, shortlist in zip(members, self.shortlists, strict=True):
            if len(member):
                torch.index_select(keys, 0, shortlist, out=listed)
                best, found = best_keys(queries.index_select(0, member), listed, k)
                values.index_copy_(0, member, best)
                places.index_copy_(0, member, found)
        return values, self.shortlists[cell[:, None], places]

    def _by_tile(
        self, queries: Tensor, keys: Tensor, cell: Tensor, k: int
    ) -> tuple[Tensor, Tensor]:
        """Make a few batched products of padded tiles, for which the host never waits."""
        members, slot, owners = group_tiles(cell, len(self.cells), _TILE)
        values, found, length = [], [], self.shortlists.shape[1]
        size = min(len(owners), rows_within(CHUNK, 8 * length * keys.shape[1], keys.device))
        listed = keys.new_empty(size * length, keys.shape[1])
        for member, owner in zip(members.split(size), owners.split(size), strict=True):
            shortlist = self.shortlists[owner]
            asked = torch.index_select(
                keys, 0, shortlist.flatten(), out=listed[: shortlist.numel()]
            )
            table = queries[member] @ asked.view(len(owner), length, -1).mT
            best, places = largest_along(table.flatten(0, 1), k)
            values.append(best)
            found.append(shortlist.gather(1, places.view(len(owner), -1)).view(-1, k))
        return torch.cat(values)[slot], torch.cat(found)[slot]


class Neighbours(NamedTuple):
    """(Q, k) positions and squared distances, closest first."""

    found: Tensor
    squared: Tensor


def nearest(
    points: Tensor, k: int, n_queries: int | None = None, ranks: Ranks | None = None
) -> Neighbours:
    """Find the ``k`` nearest other points of each of the first ``n_queries``, or of all.

    Args:
        ranks: Processes that hold the same points. They share the work, and get the same bits.
    """
    ranks, keys, n_asked = ranks or Ranks(), keys_of(points), len(points[:n_queries])
    start, stop = (n_asked * (ranks.rank + end) // ranks.size for end in (0, 1))
    queries, length = points[start:stop], max(SHORTLIST, 16 * math.isqrt(len(points)))
    # An index costs about as much to build as so many exact searches.
    few = max(10 * math.isqrt(len(points)), 16 * rows_within(BLOCK, len(keys), keys.device))
    if len(points) <= 3 * length or n_asked <= few:
        closeness, found = best_keys(lift(queries), keys, k + 1)
    else:
        closeness, found = Index.of(points, length).search(lift(queries), keys, k + 1)
    # Rounding can put a point behind its near copy, so it is sought rather than taken as first.
    itself = found == torch.arange(start, stop, device=found.device)[:, None]
    passed = itself.cumsum(1)[:, :-1] > 0
    found = torch.where(passed, found[:, 1:], found[:, :-1])
    closeness = torch.where(passed, closeness[:, 1:], closeness[:, :-1])
    squared = (squared_lengths(queries)[:, None] - 2 * closeness).clamp_(min=0)
    return Neighbours(ranks.concatenate(found), ranks.concatenate(squared))
