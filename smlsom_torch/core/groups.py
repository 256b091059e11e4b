"""Arithmetic on groups of rows, which never holds a table of rows by groups."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.numerics import group_sum, rows_within

#: The elements in a block of differences between rows.
_DIFFERENCES = {"cpu": 2**20, "accelerator": 2**22}


class Moments(NamedTuple):
    """Groups' (M,) weights, (M, d) means, and (M,) mean squared distances from those."""

    count: Tensor  # type: ignore[assignment]
    mean: Tensor
    spread: Tensor

    @classmethod
    def of_rows(cls, rows: Tensor, weights: Tensor | None = None) -> Moments:
        """Make each of (N, d) rows a group."""
        zeros = rows.new_zeros(len(rows))
        return cls(zeros + (1 if weights is None else weights), rows, zeros)

    @classmethod
    def of_sums(cls, sums: Tensor) -> Moments:
        """Undo :meth:`sums`."""
        count = sums[:, 0].clamp(min=1e-30)
        mean = sums[:, 2:] / count[:, None]
        return cls(sums[:, 0], mean, (sums[:, 1] / count - squared_lengths(mean)).clamp(min=0))

    def sums(self) -> Tensor:
        """Return (M, 2 + d) statistics, which add: weight, sum of squares, and sum of rows."""
        squares = squared_lengths(self.mean) + self.spread
        columns = [torch.ones_like(squares)[:, None], squares[:, None], self.mean]
        return torch.cat(columns, 1).mul_(self.count[:, None])

    def pooled(self, group: Tensor, size: int) -> Moments:
        """Unite those of the same (M,) group."""
        return Moments.of_sums(group_sum(self.sums(), group, size))

    def at(self, index: Tensor) -> Moments:
        return Moments(*(part[index] for part in self))


def sizes_and_means(rows: Tensor, group: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return the (M, 1) sizes and (M, d) means of the (N,) groups of (N, d) rows."""
    sizes = group_sum(torch.ones_like(rows[:, :1]), group, size)
    return sizes, group_sum(rows, group, size) / sizes.clamp(min=1)


def squared_distances(points: Tensor, ends: Tensor) -> Tensor:
    """Return the (E,) squared distances between the points at (2, E) ``ends``."""
    size = rows_within(_DIFFERENCES, points.shape[1], ends.device)
    if 4 * ends.shape[1] <= size:  # So few pairs take less time than setting up the bags would.
        return squared_lengths(torch.sub(*points[ends]))
    # A bag gathers and subtracts in one pass, which takes less than half the time of three.
    lengths, size = points.new_empty(ends.shape[1]), min(size, ends.shape[1])
    pairs = torch.stack(ends.unbind(), 1).flatten()
    starts = torch.arange(0, 2 * size, 2, device=ends.device)
    signs = torch.arange(1, -2, -2, dtype=points.dtype, device=ends.device).repeat(size)
    for bags, out in zip(pairs.split(2 * size), lengths.split(size), strict=True):
        if len(out) < size:
            starts, signs = starts[: len(out)], signs[: len(bags)]
        differences = embedding_bag(bags, points, starts, mode="sum", per_sample_weights=signs)
        torch.linalg.vector_norm(differences, dim=1, out=out)
        del differences  # So that the next block takes its place.
    return lengths.square_()


def looked_up(table: Tensor, index: Tensor) -> Tensor:
    """Return ``table[index]`` for an (N,) table, in half the time on a CPU."""
    return table.index_select(0, index.flatten()).view_as(index) if table.is_cpu else table[index]


def cheapest(price: Tensor, size: int, owners: Tensor) -> Tensor:
    """Return the positions of the (E,) items that are the cheapest of each of their owners.

    Args:
        owners: (E,) or (k, E), all below ``size``.
    """

    def winners(values: Tensor, owners: Tensor) -> Tensor:
        least = values.new_full((size,), torch.inf if values.is_floating_point() else 2**31 - 1)
        for owner in owners:
            least.scatter_reduce_(0, owner, values, "amin")
        return (values <= looked_up(least, owners).amin(0)).nonzero()[:, 0]

    owners = torch.atleast_2d(owners)
    chosen = winners(price, owners)
    owners = owners[:, chosen]
    if len(owners.unique()) == owners.numel():
        return chosen
    # Ties go in a fixed scrambled order. In their own order, a chain of them would yield one item.
    return chosen[winners((chosen * 0x9E3779B1 % 2**30).int(), owners)]


def roots_of(parent: Tensor) -> Tensor:
    """Follow each item's (N,) parent, which is itself at a root, all the way."""
    for _ in range(len(parent).bit_length()):
        parent = parent[parent]
    return parent


def renumbered(group: Tensor) -> tuple[Tensor, int]:
    """Close the gaps in the numbering of (N,) groups, and count them."""
    used, group = group.unique(return_inverse=True)
    return group, len(used)
