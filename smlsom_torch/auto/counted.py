"""Reach a number of clusters that the user states, from the level that the rows show."""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch.auto.joins import Joins
from smlsom_torch.auto.links import Graph
from smlsom_torch.auto.shrink import LinkedForest, Pairs
from smlsom_torch.core.groups import Moments
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.model.dendrogram import Dendrogram


class _WardForest(LinkedForest):
    """Charges a join for the volume that it moves, as Ward's method does."""

    def price(self, pairs: Pairs, weight: Tensor) -> Tensor:
        volumes = self.volume[pairs.ends]
        moved = volumes.prod(0) / volumes.sum(0)
        # Were it to fade with the dimension, as the links do, far small groups would outlast it.
        return super().price(pairs, weight) + (1 / 2 + 2 / self.dimension) * moved.log()


def for_fewer(graph: Graph, tree: Dendrogram, level: int) -> Dendrogram:
    """Join a level's clusters anew, the small ones first, or they would use up the number."""
    node = tree.cut(level)
    clusters = Moments.of_rows(graph.points).pooled(node, level)
    clusters = clusters._replace(count=torch.ones_like(clusters.count))  # Each is one leaf.
    forest = _WardForest(clusters, group_sum(graph.volumes(), node, level), graph.dimension)
    forest.shrink(graph.links().of(node))
    joins = forest.finish()
    return tree.topped(joins.sorted_by(joins.price)[0])


def for_more(joins: Joins, level: int, collision: Tensor) -> Dendrogram:
    """Let a level's clusters part, into such clusters as their own sizes lead one to expect.

    Even ones part by height. Along a long tail, those that are missing are small, so clusters part
    where rows lie furthest apart, as strangers do.
    """
    evenness = 1 / (level * collision)
    key = torch.lerp(joins.distance.log(), joins.height, evenness)
    is_above = torch.arange(len(key), 0, -1, device=key.device) < level
    return joins.sorted_by(key.masked_fill(is_above, torch.inf))[0]
