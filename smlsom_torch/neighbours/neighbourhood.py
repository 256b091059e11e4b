"""The graph of nearest neighbours among the sampled rows."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from smlsom_torch._numerics import group_sum, to_host
from smlsom_torch.data.rows import Rows
from smlsom_torch.neighbours.nearest import nearest

#: Above this many dimensions, rows are compared by direction.
_FLAT_DIMENSIONS = 16
#: The neighbours that a row is averaged with, and how often.
SMOOTHING_NEIGHBOURS, SMOOTHING_STEPS = 8, 4


class Neighbourhood:
    """The nearest neighbours, among all ranks' rows, of every ``stride``-th row of this rank."""

    def __init__(self, rows: Rows, stride: int = 1) -> None:
        self._rows, self._stride = rows, stride
        parts = rows.ranks.gather(rows.dense())
        first = sum(len(part) for part in parts[: rows.ranks.rank])
        self._mine = slice(first, first + len(rows), stride)
        self._points = directions(torch.cat(parts))
        # As many neighbours as a starting node has rows, so that their reach follows the map's.
        n = len(self._points)
        k = min(n - 1, max(SMOOTHING_NEIGHBOURS, round(math.sqrt(n) / 2)))
        found = nearest(self._points[self._mine], self._points, k + 1)
        self._neighbours, self._distances = (part[:, 1:] for part in found)

    def smoothed(self) -> Rows:
        """Return the rows averaged with their closest neighbours. Needs a stride of 1."""
        closest = self._neighbours[:, :SMOOTHING_NEIGHBOURS].contiguous()
        points = smooth(self._points, self._rows.ranks.concatenate(closest), SMOOTHING_STEPS)
        return self._rows.over(points[self._mine], self._rows.weights)

    def flow(self, owner: Tensor, size: int) -> np.ndarray:
        """Share out the neighbour pairs among the pairs of the rows' (N,) nodes.

        A row's first neighbours count most. Pairs also count by their length, so that a diffuse
        region weighs by its extent, and does not pass for a small group that is cheap to join.
        """
        rows, asked = self._rows, slice(None, None, self._stride)
        pairs = owner[asked, None] * size + rows.ranks.concatenate(owner)[self._neighbours]
        closeness = 1 / (3 + torch.arange(pairs.shape[1], dtype=rows.wide, device=rows.device))
        weights = (
            torch.cat([w for _, w in rows])[asked, None] * closeness * (self._distances + 1e-6)
        )
        sums = rows.add([group_sum(weights.flatten(), pairs.flatten(), size**2)])
        flow = to_host(sums).astype(float).reshape(size, size)
        return (flow + flow.T) / (2 * flow.sum())


def directions(z: Tensor) -> Tensor:
    """Scale centred rows to unit length, where there are many dimensions.

    There a row's length says how typical it is rather than what it is, and the short rows
    would be everyone's neighbours. Rows very near the centre have no direction, and stay there.
    """
    if z.shape[1] <= _FLAT_DIMENSIONS:
        return z
    lengths = z.norm(dim=1, keepdim=True)
    return z / lengths.clamp(min=lengths.mean() / 3 + 1e-20)


def smooth(points: Tensor, neighbours: Tensor, steps: int) -> Tensor:
    """Replace each row, ``steps`` times, by the mean of those it chose and that chose it."""
    n, k = neighbours.shape
    chosen, order = neighbours.flatten().sort(stable=True)
    starts = torch.searchsorted(chosen, torch.arange(n + 1, device=points.device))
    degree = (k + starts.diff())[:, None]
    for _ in range(steps):
        total = embedding_bag(neighbours, points, mode="sum")
        total += embedding_bag(order // k, points, starts[:-1], mode="sum")
        points = directions(total / degree)
    return points
