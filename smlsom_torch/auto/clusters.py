"""The heart of the default method: shrink a graph to a tree, choose a level, and sweep."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.auto import constants, levels, steering
from smlsom_torch.auto.bursts import above_bursts
from smlsom_torch.auto.links import Graph
from smlsom_torch.auto.shape import have_parts
from smlsom_torch.auto.shrink import tree_of
from smlsom_torch.auto.sweep import sweep
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.model.dendrogram import Dendrogram
from smlsom_torch.run.settings import GRANULARITIES, Settings


class Clusters(NamedTuple):
    """A tree, the level that is the answer, and the nodes at its top.

    Attributes:
        offered, named: The counts worth a look, and the one for each granularity.
        node, of_nodes: Each leaf's (U,) node after the sweeps, and each node's (M,) cluster.
        are_distinct: Whether they lie further apart than pieces of one cloud would.
        have_parts: Whether their rows clump in a way that those of a plain cloud do not.
        are_real: Whether they are distinct, or they or all the rows together have parts.
    """

    tree: Dendrogram
    measured: levels.Levels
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
        """Whether a row has more links than companions, so that a sample would part those."""
        return self.n_clusters * constants.NEIGHBOURS > len(self.node)

    @property
    def lone_share(self) -> float:
        """The share of the leaves that are alone in their clusters."""
        sizes = group_sum(
            torch.ones_like(self.node), self.tree.cut(self.n_clusters), self.n_clusters
        )
        return int((sizes == 1).sum()) / len(self.node)


def find_clusters(
    graph: Graph, classes: Tensor | None, settings: Settings, whole: bool
) -> Clusters:
    """Cluster a graph's points, of which some may have known (U,) ``classes``.

    Args:
        whole: Whether the points are all the rows, so that a cut may be finer than the map.
    """
    n = len(graph.points)
    tree, joins = tree_of(graph)
    measured = levels.measure(graph, tree, joins)
    judges = dict.fromkeys(GRANULARITIES, measured)
    if above := above_bursts(graph, tree, measured):
        if settings.least < len(above.measured.collision):
            judges.update(dict.fromkeys(above.granularities, above.measured))
        if classes is None or settings.granularity in above.granularities:
            tree = above.tree
    named = {
        name: levels.choose(judge, name, noise=settings.noise) for name, judge in judges.items()
    }
    granularity, judge = settings.granularity, judges[settings.granularity]
    if not whole and judges["auto"] is measured and _shows_groups(measured, named, graph):
        named["auto"] = named["identities"]
        granularity = "identities" if granularity == "auto" else granularity
    chosen = levels.choose(judge, granularity, settings.least, settings.most, settings.noise)
    are_distinct = levels.are_distinct(judge, chosen, graph.dimension)
    coarse = max(1, min(chosen, n // constants.NEIGHBOURS))
    has_parts = have_parts(graph.points, tree.cut(coarse), coarse)

    if classes is not None:
        merit = levels.merits(measured, settings.granularity)
        merit[: len(judge.collision)] = levels.merits(judge, settings.granularity)
        merit[chosen - 1] = merit.max() + 1e-3  # It stands unless the known rows say otherwise.
        chosen = steering.agreeing_level(tree, merit, steering.trusted(tree.cut(chosen), classes))
        classes = steering.trusted(tree.cut(chosen), classes)
        if judge is measured:  # A tree above bursts has no one price to grow up to.
            ceiling = float(joins.price[max(0, n - chosen - 1)])
            tree, joins = steering.steered_tree(graph, classes, ceiling)
            chosen = 1 + int((joins.price > ceiling).sum())
        chosen, are_distinct = min(max(chosen, settings.least), settings.most, n), True

    n_nodes = max(chosen, min(constants.NODES_A_ROOT * math.isqrt(n), n // 3))
    if settings.covariance_type == "full":
        n_nodes = max(chosen, min(n_nodes, n // (2 * graph.points.shape[1])))
    n_nodes = min(n_nodes, settings.n_nodes or n)
    node, is_fixed = tree.cut(n_nodes), None if classes is None else classes >= 0
    of_nodes = node.new_zeros(n_nodes).scatter(0, node, tree.cut(min(chosen, n_nodes)))
    node = sweep(graph, node, of_nodes, is_fixed)
    offered = tuple(levels.worth_a_look(measured, chosen, n if whole else n_nodes))
    return Clusters(
        tree=tree,
        measured=measured,
        n_clusters=chosen,
        offered=offered,
        named=named,
        node=node,
        of_nodes=of_nodes,
        are_distinct=are_distinct,
        have_parts=has_parts,
        are_real=are_distinct or has_parts or have_parts(graph.points, tree.cut(1), 1),
    )


def _shows_groups(measured: levels.Levels, named: dict[str, int], graph: Graph) -> bool:
    """Tell that small groups are clear even in a sample, which parts most rows from their own."""
    fine, silhouette = named["identities"], measured.silhouette
    return (
        fine * constants.NEIGHBOURS > len(silhouette)
        and levels.are_distinct(measured, fine, graph.dimension)
        and bool(silhouette[fine - 1] >= constants.AS_CLEAR * silhouette[named["auto"] - 1])
    )
