"""The joins that shrinking has made, and their order in the tree.

The links of a lone row are as strong for a stranger as for a twin, so they tell whom it should
join, but not when. A join's height in the tree is therefore the log of the plain distance by
1 / √m, where the smaller node has m rows, and the price by the rest.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.model.dendrogram import Dendrogram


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
