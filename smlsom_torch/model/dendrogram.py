"""A tree laid out as it is drawn, so that every cut and every subtree is a run of leaves."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Dendrogram(NamedTuple):
    """N leaves in a line, and the N − 1 joins between adjacent ones.

    Attributes:
        position: (N,) each leaf's place in the line.
        times: (N,) by place: the number, from 1 up, of the join that unites it with the place
            before. The first place has 0.
    """

    position: Tensor
    times: Tensor

    @classmethod
    def of(cls, ends: Tensor, first_sizes: Tensor) -> Dendrogram:
        """Lay out (2, N − 1) joins, in their order, each of a second node into a first.

        A node is named by its first leaf, and the first nodes hold (N − 1,) numbers of leaves.
        """
        first, second = ends
        leaves = torch.arange(len(first) + 1, device=ends.device)
        parent = leaves.scatter(0, second, first)
        position = torch.zeros_like(leaves).scatter(0, second, first_sizes)
        for _ in range(len(leaves).bit_length()):
            position, parent = position + position[parent], parent[parent]
        return cls(position, torch.zeros_like(leaves).scatter(0, position[second], leaves[1:]))

    def cut(self, n_clusters: int) -> Tensor:
        """Return each leaf's cluster, numbered along the line."""
        return (self.times > len(self.times) - n_clusters).cumsum(0)[self.position]

    def top(self, n_clusters: int) -> Tensor:
        """Return, as (K − 1, 2) in their order, the joins among the clusters of a cut."""
        times = self.times[self.times > len(self.times) - n_clusters]
        before = times.argsort()
        return torch.stack([before, before + 1], 1)

    def joined_at(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the numbers of the joins that unite leaves ``a`` with other leaves ``b``."""
        size, a, b = len(self.times), self.position[a], self.position[b]
        # Line j of the table holds the latest of the 2^j times from each place on.
        lines = [self.times]
        while (width := 2 ** (len(lines) - 1)) * 2 <= size:
            lines.append(torch.maximum(lines[-1], pad(lines[-1][width:], (0, width))))
        table, widths = torch.cat(lines), 2 ** torch.arange(len(lines), device=a.device)
        line = torch.searchsorted(widths[1:].contiguous(), (a - b).abs_(), right=True)
        low, high = torch.minimum(a, b) + 1, torch.maximum(a, b) + 1 - widths[line]
        return torch.maximum(table[line * size + low], table[line * size + high])

    def companion_times(self, k: int) -> Tensor:
        """Return, as (N, k), the joins by which each leaf has 1, 2, … k others in its cluster."""
        never = len(self.times)
        around = pad(self.times[1:], (k, k), value=never).unfold(0, 2 * k, 1)
        sides = around[:, :k].flip(1), around[:, k:]
        reached = torch.cat([side.int().cummax(1).values for side in sides], 1)
        return reached.sort(1).values[:, :k].long()[self.position]

    def topped(self, top: Dendrogram) -> Dendrogram:
        """Join the clusters of a cut anew, by a tree that has those as its leaves."""
        size, first = len(self.times), len(self.times) - len(top.times)
        cluster = top.position[self.cut(len(top.times))]
        order = (cluster * size + self.position).argsort()
        cluster, times = cluster[order], self.times[self.position[order]]
        is_first = pad(cluster.diff() != 0, (1, 0), value=True)
        times = torch.where(is_first, (first + top.times[cluster]) * (cluster > 0), times)
        return Dendrogram(order.argsort(), times)

    def parted(self, group: Tensor, n_parts: int) -> Tensor:
        """Split the leaves' (N,) groups into so many parts, undoing the latest joins first."""
        order = (group * len(group) + self.position).argsort()
        times = self.joined_at(order[:-1], order[1:])
        times = times.masked_fill(group[order].diff() != 0, len(group))
        starts = 1 + times.argsort(descending=True, stable=True)[: n_parts - 1]
        parts = torch.zeros_like(order).index_fill(0, starts, 1).cumsum(0)
        return torch.empty_like(order).scatter(0, order, parts)
