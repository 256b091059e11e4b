"""Sweeps, which mend the early joins that a greedy tree would have to keep.

Each row moves to the cheapest cluster that it is linked to. For a cluster of m other rows, to
which its links weigh w, the price is

    log(squared distance to their mean) + (2 / d) · log(√m / w)
"""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.links import Graph, Links
from smlsom_torch.core.groups import cheapest, squared_distances
from smlsom_torch.core.numerics import group_sum


def sweep(graph: Graph, node: Tensor, clusters: Tensor, is_fixed: Tensor | None = None) -> Tensor:
    """Return the rows' (N,) new nodes, given their present ones and the nodes' (M,) clusters.

    A row that moves takes the node of its strongest link into its new cluster.
    """
    points, size, (a, b, weight) = graph.points, len(clusters), graph.links()
    links = Links(torch.cat([a, b]), torch.cat([b, a]), weight.repeat(2))
    for _ in range(constants.SWEEPS):
        label = clusters[node]
        count = group_sum(torch.ones_like(points[:, 0]), label, size)
        mean = group_sum(points, label, size) / count.clamp(min=1)[:, None]
        there = label.index_select(0, links.b)
        is_home = there == label.index_select(0, links.a)
        home = group_sum(links.weight * is_home, links.a, len(node))
        abroad = links.at((~is_home).nonzero()[:, 0])
        row, cluster, votes = Links(abroad.a, label[abroad.b], abroad.weight).summed(size)

        def price(row: Tensor, cluster: Tensor, votes: Tensor, own: int) -> Tensor:
            others = (count[cluster] - own).clamp(min=1)  # noqa: B023
            distance = squared_distances(points, row, mean, cluster)  # noqa: B023
            distance *= (count[cluster] / others).square()  # noqa: B023
            return (distance + 1e-30).log() + 2 / graph.dimension * (others.sqrt() / votes).log()

        offer = price(row, cluster, votes, own=0)
        stay = price(torch.arange(len(node), device=node.device), label, home, own=1)
        moves = cheapest(offer, len(node), row) & (offer < stay[row])
        # Both rows of a pair could leave at once, and so undo a cluster of the level.
        moves &= count[label[row]] > 2
        if is_fixed is not None:
            moves &= ~is_fixed[row]
        target = torch.full_like(node, -1).scatter(0, row[moves], cluster[moves])
        leading = abroad.at((label[abroad.b] == target[abroad.a]).nonzero()[:, 0])
        mover, guide, _ = leading.at(
            cheapest(-leading.weight, len(node), leading.a).nonzero()[:, 0]
        )
        moved = node.scatter(0, mover, node[guide])
        # A node that would lose all its rows keeps them, so that the tree stays whole.
        is_emptied = group_sum(torch.ones_like(node), moved, size) == 0
        node = torch.where(is_emptied[node], node, moved)
    return node
