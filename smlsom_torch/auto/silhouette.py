"""The silhouette of the tree's levels.

A row's is (b − a) / max(a, b), where a is its mean squared distance to the others of its cluster,
and b that to the nearest other cluster. A row alone has 0.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.auto.links import PROBES, Graph
from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.groups import Moments, cheapest, squared_distances
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.model.dendrogram import Dendrogram
from smlsom_torch.neighbours.products import best_keys, keys_of, lift

#: The steps of the logarithmic scale of levels, for each factor of e.
_STEPS = 6


def own_and_rival(
    points: Tensor, node: Tensor, nodes: Moments, candidates: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return a and b for (P, d) points in these (P,) nodes. A point alone has NaN for a.

    Args:
        candidates: (P, k) the nodes among which the rival is sought, if not among all.
    """
    count, mean, spread = nodes.at(node)
    own = (squared_lengths(points - mean) + spread) * count / (count - 1)
    if candidates is None:
        candidates = best_keys(lift(points), keys_of(nodes.mean, nodes.spread), 2)[1]
    row = torch.arange(len(points), device=points.device)[:, None].expand_as(candidates)
    distance = squared_distances(points, row.flatten(), nodes.mean, candidates.flatten())
    distance = distance.view_as(candidates) + nodes.spread[candidates]
    rival = distance.masked_fill(candidates == node[:, None], torch.inf).amin(1)
    return own.masked_fill(count < 1.5, torch.nan), rival


def best_of_each_step(merit: Tensor) -> Tensor:
    """Return the level of most (N,) merit in each step of a logarithmic scale, as its count."""
    sizes = torch.arange(1, len(merit) + 1, device=merit.device)
    step = (_STEPS * sizes.log()).long()
    return sizes[cheapest(-merit, _STEPS * len(merit).bit_length(), step)]


def silhouettes(graph: Graph, tree: Dendrogram, leap: Tensor) -> Tensor:
    """Return the (N,) mean silhouettes of the first points, for 1 to N clusters.

    They are measured where the price takes its largest (N,) leaps, and interpolated between.
    """
    points, n, first = graph.points, len(leap), slice(PROBES // 2)
    sizes = [size for size in best_of_each_step(leap).tolist() if size > 1]
    sums, node = Moments.of_rows(points).sums(), torch.arange(n, device=points.device)
    found = []
    for size in reversed(sizes):
        coarser = tree.cut(size)
        sums = group_sum(sums, node.new_zeros(len(sums)).scatter(0, node, coarser), size)
        node = coarser
        linked = node[graph.found[first]] if size > PROBES // 2 else None
        found.append(own_and_rival(points[first], node[first], Moments.of_sums(sums), linked))
    own, rival = (torch.stack(part[::-1]) for part in zip(*found, strict=True))
    rival = rival.cummin(0).values  # One part of a coarser rival is at least as near as it.
    means = ((rival - own) / torch.maximum(own, rival)).nan_to_num().mean(1)
    return _interpolated(points.new_tensor([1, *sizes, n + 1]), pad(means, (1, 1)), n)


def _interpolated(sizes: Tensor, values: Tensor, n: int) -> Tensor:
    wanted = torch.arange(1, n + 1, dtype=sizes.dtype, device=sizes.device)
    below = torch.searchsorted(sizes, wanted, right=True) - 1
    return torch.lerp(
        values[below], values[below + 1], (wanted - sizes[below]) / sizes.diff()[below]
    )
