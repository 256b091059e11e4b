"""Shrink the map: in each round, all nodes that are each other's cheapest link join at once.

The price of joining nodes of volumes u and v, whose links weigh w, is

    log(mean squared distance between their rows) + (2 / d) · log(u · v / w)

Times d / 2, both terms are nats: to code a row from the other node, and to code the link. With a
high intrinsic dimension d this is average linkage. With a low one, it follows the links. A row's
volume is the root of the weight of all its links, so that a hub's links count for less.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.links import FAINT, Graph, Links
from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.groups import Moments, cheapest, squared_distances
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.model.dendrogram import Dendrogram
from smlsom_torch.neighbours.index import nearest

#: Added to the price of joining different known classes, which puts those joins last.
FORBIDDEN = 1e3


class Joins(NamedTuple):
    """J joins, each of a second node into a first.

    Attributes:
        ends, counts, spreads: (J, 2) the nodes, their rows, and the variance of those.
        price, distance: (J,) the price, and the mean squared distance between the nodes' rows.
    """

    ends: Tensor
    counts: Tensor
    spreads: Tensor
    price: Tensor
    distance: Tensor


class Forest:
    """Nodes in the course of joining. A joined pair lives on in the place of its first node.

    Args:
        graph: The leaves' links, if the price goes by them. Otherwise it is average linkage.
    """

    def __init__(self, leaves: Moments, graph: Graph | None = None) -> None:
        self.nodes = Moments(*(part.clone() for part in leaves))
        self.dimension = math.inf if graph is None else graph.dimension
        self.volume = leaves.count.clone() if graph is None else graph.degrees().sqrt_()
        self.parent = torch.arange(len(leaves.count), device=leaves.count.device)
        self.height = torch.full_like(leaves.count, -torch.inf)
        self.joins: list[Joins] = []
        #: The known class of each node or −1, and the most that joining one class may cost.
        self.classes: Tensor | None = None
        self.ceiling = 0.0

    def roots(self) -> Tensor:
        """Return the nodes that are left."""
        itself = torch.arange(len(self.parent), device=self.parent.device)
        return (self.parent == itself).nonzero()[:, 0]

    def shrink(self, links: Links, limit: float = math.inf) -> None:
        """Join along the links for as long as any costs less than ``limit``."""
        size = len(self.parent)
        links, price = self._priced(links, limit)
        while len(price):
            mutual = cheapest(price, size, links.a, links.b).nonzero()[:, 0]
            first, second = links.a[mutual], links.b[mutual]
            self._join(first, second, price[mutual])
            # Only the links of nodes that grew have a new price.
            grew = torch.zeros_like(self.parent, dtype=torch.bool)
            grew.index_fill_(0, torch.cat([first, second]), True)
            is_stale = grew.index_select(0, links.a) | grew.index_select(0, links.b)
            stale, kept = is_stale.nonzero()[:, 0], (~is_stale).nonzero()[:, 0]
            moved, links, price = links.at(stale).of(self.parent), links.at(kept), price[kept]
            moved, new_price = self._priced(moved, limit)
            links, price = links.followed_by(moved), torch.cat([price, new_price])

    def nearest_links(self, nodes: Tensor, n_asking: int | None, ranks: Ranks) -> Links:
        """Link the first ``n_asking`` of some nodes, faintly, to the nearest among them all."""
        k = min(constants.CLOSE, len(nodes) - 1)
        found = nearest(self.nodes.mean[nodes], k, n_asking, ranks).found
        a, b = nodes[: len(found), None].expand_as(found).flatten(), nodes[found.flatten()]
        return Links(a, b, self.height.new_full(a.shape, FAINT))

    def _priced(self, links: Links, limit: float) -> tuple[Links, Tensor]:
        _, mean, spread = self.nodes
        a, b, weight = links = links.undirected(len(mean))
        distance = squared_distances(mean, a, mean, b) + spread[a] + spread[b]
        surprise = (self.volume[a] * self.volume[b] / weight).log_()
        price = distance.add_(1e-30).log_().add_(surprise, alpha=2 / self.dimension)
        if self.classes is not None:
            one, other = self.classes[a], self.classes[b]
            ruled = torch.where(one == other, price.clamp(max=self.ceiling), price + FORBIDDEN)
            price = torch.where((one >= 0) & (other >= 0), ruled, price)
        if limit == math.inf:
            return links, price
        payable = (price < limit).nonzero()[:, 0]
        return links.at(payable), price[payable]

    def _join(self, first: Tensor, second: Tensor, price: Tensor) -> None:
        (count, mean, spread), ends = self.nodes, torch.stack([first, second], 1)
        counts, spreads, step = count[ends], spread[ends], mean[second] - mean[first]
        share, apart = counts[:, 1] / counts.sum(1), squared_lengths(step)
        # No join ranks below one that it builds on.
        price = torch.maximum(price, self.height[ends].amax(1))
        self.joins.append(Joins(ends, counts, spreads, price, apart + spreads.sum(1)))
        self.height[first], self.parent[second] = price, first
        count[first], self.volume[first] = counts.sum(1), self.volume[ends].sum(1)
        mean.index_add_(0, first, step.mul_(share[:, None]))
        spread[first] = (
            torch.lerp(spreads[:, 0], spreads[:, 1], share) + share * (1 - share) * apart
        )
        if self.classes is not None:
            self.classes[first] = self.classes[ends].amax(1)


def grow_tree(forest: Forest, links: Links) -> tuple[Dendrogram, Joins]:
    """Shrink a forest of single rows to one node. Return the tree, and its joins by price."""
    forest.shrink(links)
    while len(roots := forest.roots()) > 1:
        forest.shrink(forest.nearest_links(roots, None, Ranks()))
    joins = Joins(*map(torch.cat, zip(*forest.joins, strict=True)))
    order = joins.price.argsort(stable=True)
    joins = Joins(*(part[order] for part in joins))
    return Dendrogram.of(joins.ends, joins.counts[:, 0].long()), joins


def tree_of(graph: Graph) -> tuple[Dendrogram, Joins]:
    """Start with a node for each point, and shrink along the graph's links."""
    return grow_tree(Forest(Moments.of_rows(graph.points), graph), graph.links())
