"""The heart of the default method: shrink a graph to a tree, choose a level, and sweep."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.auto import constants, levels, measures
from smlsom_torch.auto.choice import choose, steered
from smlsom_torch.auto.leaves import Leaves
from smlsom_torch.auto.links import Graph
from smlsom_torch.auto.one_cloud import have_parts, is_one_cloud
from smlsom_torch.auto.sweep import sweep
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.model.dendrogram import Dendrogram
from smlsom_torch.run.settings import Settings


class Clusters(NamedTuple):
    """A tree, the level that is the answer, and the nodes at its top.

    Attributes:
        offered, named: The counts worth a look, and the one for each granularity.
        node, of_nodes: Each leaf's (U,) node after the sweeps, and each node's (M,) cluster.
        are_distinct: Whether they lie further apart than pieces of one cloud would.
        have_parts: Whether their rows clump in a way that those of a plain cloud do not.
        are_real: Whether they stand if no mixture does. Else the rows are one cloud.
    """

    tree: Dendrogram
    n_clusters: int
    offered: tuple[int, ...]
    named: dict[str, int]
    node: Tensor
    of_nodes: Tensor
    are_distinct: bool
    have_parts: bool
    are_real: bool

    @property
    def are_small(self) -> bool:
        return measures.are_small(self.n_clusters, len(self.node))

    @property
    def are_all_seen(self) -> bool:
        """Whether other rows would hardly add clusters: lone leaves tell, by Good and Turing."""
        label = self.tree.cut(self.n_clusters)
        sizes = group_sum(torch.ones_like(label), label, self.n_clusters)
        return 100 * int((sizes == 1).sum()) < len(label)


def find_clusters(graph: Graph, leaves: Leaves, settings: Settings, is_whole: bool) -> Clusters:
    """Cluster the ``leaves`` that a graph links, of which some may have known classes.

    Args:
        is_whole: Whether the points are all the rows, so that a cut may be finer than the map.
    """
    points, n = graph.points, len(graph.points)
    choice = choose(graph, leaves, settings, is_whole)
    level, is_fixed = choice.n_clusters, None
    are_distinct = measures.are_distinct(choice.deciding, level, graph.dimension)
    is_sharp = bool(choice.deciding.sharpness[level - 1] > 0)
    are_evident = is_sharp or (are_distinct and measures.are_small(level, n))
    coarse = max(1, min(level, n // constants.NEIGHBOURS))
    has_parts = have_parts(points, choice.tree.cut(coarse), coarse)
    if leaves.classes is not None:
        choice, trusted = steered(choice, graph, leaves.classes, settings)
        are_distinct, are_evident, is_fixed = True, True, trusted >= 0

    tree, n_clusters = choice.tree, choice.n_clusters
    n_nodes = _map_size(points, n_clusters, settings)
    node = tree.cut(n_nodes)
    of_nodes = node.new_zeros(n_nodes).scatter(0, node, tree.cut(min(n_clusters, n_nodes)))
    node = sweep(graph, node, of_nodes, is_fixed, choice.above)
    # At unit length even one long Gaussian has distinct pieces, so a mixture may overrule them.
    is_cloud = not are_evident and is_one_cloud(leaves.z, tree, of_nodes[node])
    are_real = are_distinct or not is_cloud
    finest = n if is_whole else n_nodes
    named = [count for count in choice.named.values() if count <= finest]
    return Clusters(
        tree=tree,
        n_clusters=n_clusters,
        offered=levels.worth_a_look(choice.measured, [n_clusters, *named], finest),
        named=choice.named if are_real else dict.fromkeys(choice.named, 1),
        node=node,
        of_nodes=of_nodes,
        are_distinct=are_distinct and not is_cloud,
        have_parts=has_parts and not is_cloud,
        are_real=are_real,
    )


def _map_size(points: Tensor, n_clusters: int, settings: Settings) -> int:
    n, width = points.shape
    size = min(constants.NODES_A_ROOT * math.isqrt(n), n // 3)
    if settings.covariance_type == "full":
        size = min(size, n // (2 * width))
    return min(max(n_clusters, size), settings.n_nodes or n)
