"""The graph of nearest neighbours among the sampled rows."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from smlsom_torch._numerics import blocks


def nearest(queries: Tensor, points: Tensor, k: int) -> Tensor:
    """Return each query's ``k`` nearest points, closest first, as (Q, k) positions.

    Selecting among N points costs more than measuring them. So the points are dealt into many
    small bins, and only the best of each bin competes; two neighbours seldom share a bin.
    """
    depth = max(1, min(16, len(points) // (32 * k)))
    n_bins = -(-len(points) // depth)
    # q·p − |p|²/2 ranks points as distance does. Padding scores too low to be chosen.
    keys = torch.cat([points, points.square().sum(1, keepdim=True) / -2], 1)
    filler = pad(
        points.new_zeros(depth * n_bins - len(points), points.shape[1]), (0, 1), value=-1e30
    )
    keys = torch.cat([keys, filler]).T.contiguous()
    found = []
    for (part,) in blocks(keys.shape[1] // 4, pad(queries, (0, 1), value=1.0)):
        closeness = (part @ keys).view(-1, depth, n_bins)
        bins = closeness.amax(1).topk(k, 1).indices
        level = closeness.gather(2, bins[:, None].expand(-1, depth, -1)).max(1).indices
        found.append(level * n_bins + bins)
    return torch.cat(found)


def smooth(points: Tensor, neighbours: Tensor, steps: int) -> Tensor:
    """Replace each row, ``steps`` times, by the mean of those it chose and that chose it."""
    n, k = neighbours.shape
    chosen = neighbours.flatten()
    degree = points.new_full((n,), k).index_add_(0, chosen, points.new_ones(n * k))[:, None]
    for _ in range(steps):
        total = embedding_bag(neighbours, points, mode="sum")
        for column in neighbours.unbind(1):
            total.index_add_(0, column, points)
        points = total / degree
    return points
