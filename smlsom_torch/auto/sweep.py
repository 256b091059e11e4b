"""Sweeps, which mend the early joins that a greedy tree would have to keep.

Each row moves to the cheapest cluster that it is linked to. For a cluster of m other rows, to
which its links weigh w, the price is

    log(squared distance to their mean) + (2 / d) · log(√m / w)
"""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.links import Graph, Links, summed
from smlsom_torch.core.groups import cheapest, squared_distances
from smlsom_torch.core.numerics import group_sum


def sweep(graph: Graph, node: Tensor, clusters: Tensor, is_fixed: Tensor | None = None) -> Tensor:
    """Return the rows' (N,) new nodes, given their present ones and the nodes' (M,) clusters.

    A row that moves takes the node of its strongest link into its new cluster.
    """
    links = graph.links()
    for _ in range(constants.SWEEPS):
        label = clusters[node]
        is_abroad = torch.ne(*links.of(label).ends)
        inner = links.weight * ~is_abroad
        home = group_sum(inner, links.ends[0], len(node)).index_add_(0, links.ends[1], inner)
        abroad = links.at(is_abroad.nonzero()[:, 0])
        abroad = abroad.followed_by(Links(abroad.ends.flip(0), abroad.weight))
        target = _targets(graph, label, len(clusters), home, abroad)
        if is_fixed is not None:
            target = target.masked_fill(is_fixed, -1)
        leading = abroad.at((target[abroad.ends[0]] == label[abroad.ends[1]]).nonzero()[:, 0])
        if not len(leading.weight):
            break
        row, leader = leading.ends[:, cheapest(-leading.weight, len(node), leading.ends[0])]
        moved = node.scatter(0, row, node[leader])
        # A node that would lose all its rows keeps them, so that the tree stays whole.
        is_emptied = group_sum(torch.ones_like(node), moved, len(clusters)) == 0
        node = torch.where(is_emptied[node], node, moved)
    return node


def _targets(graph: Graph, label: Tensor, size: int, home: Tensor, abroad: Links) -> Tensor:
    """Return the cluster that each row moves to, or −1.

    Args:
        home, abroad: The (N,) weight of each row's links within its cluster, and its other links.
    """
    points = graph.points
    count = group_sum(torch.ones_like(home), label, size)
    mean = group_sum(points, label, size) / count.clamp(min=1)[:, None]
    both = torch.cat([mean, points])

    def price(row: Tensor, cluster: Tensor, weight: Tensor) -> Tensor:
        others = (count[cluster] - (label[row] == cluster).int()).clamp(min=1)
        distance = squared_distances(both, torch.stack([row + size, cluster]))
        distance *= (count[cluster] / others) ** 2
        return (distance + 1e-30).log() + 2 / graph.dimension * (others.sqrt() / weight).log()

    codes = abroad.ends[0] * size + label[abroad.ends[1]]
    (row, cluster), weight = summed(codes, abroad.weight, size)
    offer = price(row, cluster, weight)
    best = cheapest(offer, len(label), row)
    row, own = row[best], label[row[best]]
    # Both rows of a pair could leave at once, and so undo a cluster of the level.
    moves = (offer[best] < price(row, own, home[row])) & (count[own] > 2)
    return torch.full_like(label, -1).scatter(0, row, cluster[best].where(moves, -1))
