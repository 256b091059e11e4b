"""Shrink the map: in each round, all nodes that are each other's cheapest link join at once.

The price of joining nodes of volumes u and v, whose links weigh w, is

    log(mean squared distance between their rows) + (2 / d) · log(u · v / w)

Times d / 2, both terms are nats: to code a row from the other node, and to code the link. With a
high intrinsic dimension d this is average linkage. With a low one, it follows the links. A row's
volume is the root of the weight of all its links, so that a hub's links count for less.

That distance holds both nodes' spreads, so a wide class would pay for its own width at every join,
and lose its border to a tight one. The spread of the smaller node, of m rows, therefore takes the
place of the other's: as far as their sizes differ, and by 1 − 1 / m, as a lone row shows none.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.joins import Joins
from smlsom_torch.auto.links import Graph, Links
from smlsom_torch.core.groups import Moments, cheapest, looked_up, squared_distances
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.model.dendrogram import Dendrogram
from smlsom_torch.neighbours.index import nearest


class Pairs(NamedTuple):
    """E pairs of nodes.

    Attributes:
        ends, counts, spreads: (2, E) the nodes, their weights, and their spreads.
        apart, distance: (E,) the squared distance between their means, and the mean one between
            their rows.
    """

    ends: Tensor
    counts: Tensor
    spreads: Tensor
    apart: Tensor
    distance: Tensor

    @classmethod
    def of(cls, nodes: Moments, ends: Tensor) -> Pairs:
        apart, spreads = squared_distances(nodes.mean, ends), looked_up(nodes.spread, ends)
        own, other = spreads
        return cls(ends, looked_up(nodes.count, ends), spreads, apart, apart + own + other)

    def at(self, index: Tensor) -> Pairs:
        return Pairs(*(part[..., index] for part in self))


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
        pairs = Pairs.of(self.nodes, links.ends)
        price = self.price(pairs, links.weight)
        mutual = cheapest(price, len(self.parent), links.ends)
        if limit < math.inf:
            is_payable = price < limit
            mutual = mutual[is_payable[mutual]]
            links = links.at(is_payable.nonzero()[:, 0])
        self.join(pairs.at(mutual), price[mutual])
        return links

    def price(self, pairs: Pairs, weight: Tensor) -> Tensor:
        """Price joining each pair, whose link has this (E,) weight."""
        return pairs.distance.log()

    def join(self, pairs: Pairs, price: Tensor) -> None:
        """Join pairs that share no node, and record their (J,) prices."""
        self._made.append((pairs.ends, pairs.counts, price, pairs.distance))
        (count, mean, spread), (first, second) = self.nodes, pairs.ends
        count[first] = total = pairs.counts.sum(0)
        share = pairs.counts[1] / total
        (own_mean, other_mean), (own, other) = mean[pairs.ends], pairs.spreads
        mean[first] = own_mean.lerp_(other_mean, share[:, None])
        # With shares p and q, this is p · own + q · other + p q · apart.
        spread[first] = own.addcmul(share, pairs.apart).lerp_(other, share)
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

    def price(self, pairs: Pairs, weight: Tensor) -> Tensor:
        (m, n), (own, other) = pairs.counts, pairs.spreads
        lean = (n - m) / (n + m)
        lean.addcdiv_(lean, m.minimum(n), value=-1)
        distance = pairs.distance.addcmul(lean, own - other)
        surprise = (looked_up(self.volume, pairs.ends).prod(0) / weight).log_()
        return distance.log_().add_(surprise, alpha=2 / self.dimension)

    def join(self, pairs: Pairs, price: Tensor) -> None:
        super().join(pairs, price)
        first, second = pairs.ends
        self.volume.index_add_(0, first, self.volume[second])


def tree_of(graph: Graph) -> tuple[Dendrogram, Joins]:
    """Start with a node for each point, and shrink along the graph's links."""
    forest = LinkedForest(graph.leaves(), graph.volumes(), graph.dimension)
    forest.shrink(graph.links())
    joins = forest.finish()
    return joins.sorted_by(joins.height)
