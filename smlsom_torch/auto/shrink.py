"""Shrink the map: in each round, all nodes that are each other's cheapest link join at once.

The price of joining nodes of volumes u and v, whose links weigh w, is

    log(mean squared distance between their rows) + (2 / d) · log(u · v / w)

Times d / 2, both terms are nats: to code a row from the other node, and to code the link. With a
high intrinsic dimension d this is average linkage. With a low one, it follows the links. A row's
volume is the root of the weight of all its links, so that a hub's links count for less.

That distance holds both nodes' spreads, so a wide class would pay for its own width at every join,
and lose its border to a tight one. The spread of the smaller node, of m rows, therefore takes the
place of the other's: as far as their sizes differ, and by 1 − 1 / m, as a lone row shows none.

The links of a lone row are as strong for a stranger as for a twin, so they tell whom it should
join, but not when. A join's height in the tree is therefore the log of the plain distance by
1 / √m, and the price by the rest.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.links import Graph, Links
from smlsom_torch.core.groups import Moments, cheapest, looked_up, squared_distances
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.model.dendrogram import Dendrogram
from smlsom_torch.neighbours.index import nearest


def height_of(price: Tensor, distance: Tensor, counts: Tensor) -> Tensor:
    """Return the heights of joins, from (J,) prices and distances, and (2, J) numbers of leaves."""
    return torch.lerp(price, distance.log(), counts.amin(0).rsqrt())


class Joins(NamedTuple):
    """J joins, each of a second node into a first.

    Attributes:
        ends, counts: (2, J) the nodes, and their numbers of leaves.
        costs: (3, J) the price, the height, and the mean squared distance between the nodes' rows.
            None is lower than that of a join which it builds on.
    """

    ends: Tensor
    counts: Tensor
    costs: Tensor

    @classmethod
    def of(cls, ends: Tensor, counts: Tensor, price: Tensor, distance: Tensor) -> Joins:
        """Complete joins that are listed in the order in which they were made."""
        costs = torch.stack([price, height_of(price, distance, counts), distance])
        itself = torch.arange(len(price), device=ends.device)
        # A join hands its costs to the next of the same node. Each step doubles their reach.
        node, order = ends.T.flatten().sort(stable=True)
        again = (node.diff() == 0).nonzero()[:, 0]
        heir = itself.scatter(0, order[again] // 2, order[again + 1] // 2)
        for _ in range(len(heir).bit_length()):
            costs, heir = costs.scatter_reduce(1, heir.expand(3, -1), costs, "amax"), heir[heir]
        return cls(ends, counts, costs)

    def sorted_by(self, key: Tensor) -> tuple[Dendrogram, Joins]:
        """Return the tree in which the joins come in the order of a (J,) key, and them in it."""
        order = key.argsort(stable=True)
        joins = Joins(*(part[:, order] for part in self))
        return Dendrogram.of(joins.ends, joins.counts[0].long()), joins

    @property
    def price(self) -> Tensor:
        return self.costs[0]

    @property
    def height(self) -> Tensor:
        return self.costs[1]

    @property
    def distance(self) -> Tensor:
        return self.costs[2]


class Forest:
    """Nodes that join by average linkage. A joined pair lives on in the place of its first node."""

    def __init__(self, leaves: Moments) -> None:
        self.nodes = Moments(*(part.clone() for part in leaves))
        self.nodes.spread.add_(1e-30)  # Else copies would cost log 0.
        self.parent = torch.arange(len(leaves.count), device=leaves.count.device)
        self._made: list[tuple[Tensor, ...]] = []

    def roots(self) -> Tensor:
        """Return the nodes that are left."""
        itself = torch.arange(len(self.parent), device=self.parent.device)
        return (self.parent == itself).nonzero()[:, 0]

    def shrink(self, links: Links, limit: float = math.inf) -> None:
        """Join along the links for as long as any costs less than ``limit``."""
        while len((links := links.undirected(len(self.parent))).weight):
            links = self._round(links, limit).of(self.parent)

    def _round(self, links: Links, limit: float) -> Links:
        """Join all nodes that are each other's cheapest link. Return the links within the limit."""
        apart = squared_distances(self.nodes.mean, links.ends)
        price = self.price(links, apart)
        if limit < math.inf:
            payable = (price < limit).nonzero()[:, 0]
            links, price, apart = links.at(payable), price[payable], apart[payable]
        mutual = cheapest(price, len(self.parent), links.ends)
        self.join(links.ends[:, mutual], price[mutual], apart[mutual])
        return links

    def price(self, links: Links, apart: Tensor) -> Tensor:
        """Price joining along each link, given the (E,) squared distances between the means."""
        return self.distance(links, apart).log_()

    def distance(self, links: Links, apart: Tensor) -> Tensor:
        """Return the (E,) mean squared distances between the rows at the ends of each link."""
        return apart + looked_up(self.nodes.spread, links.ends).sum(0)

    def join(self, ends: Tensor, price: Tensor, apart: Tensor) -> None:
        """Join (2, J) nodes, given the (J,) prices and squared distances between their means."""
        (count, mean, spread), (first, second) = self.nodes, ends
        counts = count[ends]
        count[first] = total = counts.sum(0)
        share = counts[1] / total
        (own_mean, other_mean), (own, other) = mean[ends], spread[ends]
        self._made.append((ends, counts, price, apart + own + other))
        mean[first] = own_mean.lerp_(other_mean, share[:, None])
        # With shares p and q, this is p · own + q · other + p q · apart.
        spread[first] = own.addcmul_(share, apart).lerp_(other, share)
        self.parent[second] = first

    def nearest_links(self, nodes: Tensor, n_asking: int | None, ranks: Ranks) -> Links:
        """Link the first ``n_asking`` of some nodes, faintly, to the nearest among them all."""
        k = min(constants.CLOSE, len(nodes) - 1)
        found = nearest(self.nodes.mean[nodes], k, n_asking, ranks).found
        return Links.between(nodes[: len(found), None], nodes[found])

    def finish(self) -> Joins:
        """Join the nodes that no link has, and return all joins in the order of their rounds."""
        while len(roots := self.roots()) > 1:
            self.shrink(self.nearest_links(roots, None, Ranks()))
        return Joins.of(*(torch.cat(parts, -1) for parts in zip(*self._made, strict=True)))


class LinkedForest(Forest):
    """Nodes of (M,) volumes that join by the price above, in an intrinsic dimension."""

    def __init__(self, leaves: Moments, volume: Tensor, dimension: float) -> None:
        super().__init__(leaves)
        self.volume, self.dimension = volume.clone(), dimension

    def price(self, links: Links, apart: Tensor) -> Tensor:
        m, n = looked_up(self.nodes.count, links.ends)
        own, other = looked_up(self.nodes.spread, links.ends)
        lean = (n - m) / (n + m)
        lean.addcdiv_(lean, m.minimum(n), value=-1)
        distance = (apart + own + other).addcmul_(lean, own - other)
        surprise = (looked_up(self.volume, links.ends).prod(0) / links.weight).log_()
        return distance.log_().add_(surprise, alpha=2 / self.dimension)

    def join(self, ends: Tensor, price: Tensor, apart: Tensor) -> None:
        super().join(ends, price, apart)
        first, second = ends
        self.volume.index_add_(0, first, self.volume[second])


def tree_of(graph: Graph) -> tuple[Dendrogram, Joins]:
    """Start with a node for each point, and shrink along the graph's links."""
    forest = LinkedForest(graph.leaves(), graph.volumes(), graph.dimension)
    forest.shrink(graph.links())
    joins = forest.finish()
    return joins.sorted_by(joins.height)
