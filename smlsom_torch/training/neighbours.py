"""The graph of nearest neighbours among the sampled rows."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from smlsom_torch._numerics import blocks

#: Above this many dimensions, rows are compared by direction.
_FLAT_DIMENSIONS = 16


def directions(z: Tensor) -> Tensor:
    """Scale centred rows to unit length, where there are many dimensions.

    There a row's length says how typical it is rather than what it is, and the short rows
    would be everyone's neighbours. Rows very near the centre have no direction, and stay there.
    """
    if z.shape[1] <= _FLAT_DIMENSIONS:
        return z
    lengths = z.norm(dim=1, keepdim=True)
    return z / lengths.clamp(min=lengths.mean() / 3 + 1e-20)


def nearest(queries: Tensor, points: Tensor, k: int) -> Tensor:
    """Return each query's ``k`` nearest points, closest first, as (Q, k) positions.

    Selecting among N points costs more than measuring them. So the points are dealt into many
    small bins, and only the best of each bin competes; two neighbours seldom share a bin.
    """
    depth = max(1, min(32, len(points) // (8 * k)))
    n_bins = -(-len(points) // depth)
    # q·p − |p|²/2 ranks points as distance does. Padding scores too low to be chosen.
    keys = torch.cat([points, points.square().sum(1, keepdim=True) / -2], 1)
    filler = points.new_zeros(depth * n_bins - len(points), points.shape[1])
    keys = torch.cat([keys, pad(filler, (0, 1), value=-1e30)]).T.contiguous()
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
    chosen, order = neighbours.flatten().sort(stable=True)
    starts = torch.searchsorted(chosen, torch.arange(n + 1, device=points.device))
    degree = (k + starts.diff())[:, None]
    for _ in range(steps):
        total = embedding_bag(neighbours, points, mode="sum")
        total += embedding_bag(order // k, points, starts[:-1], mode="sum")
        points = directions(total / degree)
    return points
