"""Known classes choose the level, and the tree is grown again so that it keeps them."""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.joins import height_of
from smlsom_torch.auto.links import Graph, Links
from smlsom_torch.auto.shrink import LinkedForest, Pairs
from smlsom_torch.core.groups import looked_up, renumbered
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.model.dendrogram import Dendrogram

#: Added to the price of a join that must wait for all others. Prices are logs, and so far smaller.
_LATER = 1e3


def agreeing_level(tree: Dendrogram, merit: Tensor, classes: Tensor) -> int:
    """Add to the merit the adjusted Rand index on the known rows, times the root of its evidence.

    Args:
        merit, classes: (N,) the merit of each level, and the known class of each leaf or −1.
    """
    known, size = (classes >= 0).nonzero()[: constants.PROBES, 0], len(classes)
    a, b = known[torch.triu_indices(len(known), len(known), 1).to(known.device)]
    is_same = (classes[a] == classes[b]).float()
    pairs = group_sum(torch.stack([is_same, 1 - is_same], 1), tree.joined_at(a, b), size)
    right, wrong = pairs.cumsum(0).flip(0).unbind(1)
    same, different = right[0], wrong[0]
    chance = same * (right + wrong) / max(len(a), 1)
    agreement = (right - chance) / ((same + right + wrong) / 2 - chance).clamp(min=1e-6)
    evidence = torch.minimum(same, different).sqrt()
    return 1 + int((merit + evidence * agreement).argmax())


def trusted(graph: Graph, cluster: Tensor, classes: Tensor) -> Tensor:
    """Forget the class of rows that are few in their (N,) cluster, and few of their class too.

    Those are mistakes or strays, which would take their whole cluster along. A cluster may be of
    a class that nobody has named. So if it touches others, its known rows are also few when a named
    class of that size would have far more.
    """
    known, size = (classes >= 0).nonzero()[:, 0], len(classes)
    own, named = cluster[known], classes[known]
    cell, n_cells = renumbered(own * size + named)
    count = group_sum(torch.ones_like(cell).float(), cell, n_cells)[cell]
    most_in_cluster, most_in_class = _group_max(count, own), _group_max(count, named)

    # The clusters that hold most of a class tell which share of a named class's rows is known.
    is_home = count == most_in_class
    n_rows = group_sum(torch.ones_like(cluster), cluster, size)[own]
    expected = n_rows * is_home.sum() / (is_home * n_rows / count).sum()
    touches = group_sum((cluster[graph.found] != cluster[:, None]).sum(1), cluster, size)[own] > 0

    usual = torch.minimum(most_in_class, torch.maximum(most_in_cluster, expected * touches))
    return classes.index_fill(0, known[2 * count <= usual], -1)


def _group_max(values: Tensor, group: Tensor) -> Tensor:
    """Replace each of (A,) positive values by the largest of its (A,) group."""
    return values.new_zeros(int(group.max()) + 1).scatter_reduce(0, group, values, "amax")[group]


class _SteeredForest(LinkedForest):
    """Joins up to a height and within known classes first, and across known classes last."""

    def __init__(self, graph: Graph, classes: Tensor, ceiling: float) -> None:
        super().__init__(graph.leaves(), graph.volumes(), graph.dimension)
        self.classes, self.ceiling = classes.clone(), ceiling

    def price(self, pairs: Pairs, weight: Tensor) -> Tensor:
        price, (one, other) = super().price(pairs, weight), looked_up(self.classes, pairs.ends)
        height = height_of(price, pairs.distance, pairs.counts)
        free = price.where(height <= self.ceiling, height + _LATER)
        ruled = price.where(one == other, height + 2 * _LATER)
        return ruled.where((one >= 0) & (other >= 0), free)

    def join(self, pairs: Pairs, price: Tensor) -> None:
        super().join(pairs, price)
        self.classes[pairs.ends[0]] = self.classes[pairs.ends].amax(0)


def steered_tree(graph: Graph, classes: Tensor, ceiling: float) -> tuple[Dendrogram, int]:
    """Grow a tree that keeps the (N,) known classes, each of which a chain of links holds.

    Returns:
        The tree, and its level at the height ``ceiling``.
    """
    order = classes.argsort(stable=True)
    chained = ((classes[order].diff() == 0) & (classes[order[1:]] >= 0)).nonzero()[:, 0]
    chain = Links.between(order[chained], order[chained + 1])
    forest = _SteeredForest(graph, classes, ceiling)
    forest.shrink(graph.links().followed_by(chain))
    joins = forest.finish()
    return joins.sorted_by(joins.price)[0], 1 + int((joins.price > _LATER / 2).sum())
