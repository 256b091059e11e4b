"""Grow the tree, and choose the level that the arguments and the known rows mean."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from smlsom_torch.auto import counted, levels, steering
from smlsom_torch.auto.bursts import Above, above_bursts, count_bursts
from smlsom_torch.auto.joins import Joins
from smlsom_torch.auto.leaves import Leaves
from smlsom_torch.auto.links import Graph
from smlsom_torch.auto.measures import Levels, are_distinct, are_small, measure
from smlsom_torch.auto.shrink import tree_of
from smlsom_torch.model.dendrogram import Dendrogram
from smlsom_torch.run.settings import GRANULARITIES, Settings


class Choice(NamedTuple):
    """A tree, and its level that is the answer.

    Attributes:
        joins, measured: Those of the tree that was grown from single rows.
        deciding: The levels among which it was chosen: ``measured``, or those above bursts.
        named: The level for each granularity.
        above: The bursts, if each cluster is made of whole ones.
    """

    tree: Dendrogram
    joins: Joins
    measured: Levels
    deciding: Levels
    named: dict[str, int]
    n_clusters: int
    above: Above | None


def choose(graph: Graph, leaves: Leaves, settings: Settings, is_whole: bool) -> Choice:
    """Choose by the rows alone, which are all that there are or else a sample."""
    tree, joins = tree_of(graph)
    measured, granularity = measure(graph, tree, joins), settings.granularity

    # The granularities that look past bursts choose among the levels above them.
    deciding = dict.fromkeys(GRANULARITIES, measured)
    named, above = levels.choose(measured, noise=settings.noise), None
    if n_bursts := count_bursts(graph, tree, measured, most=named["identities"]):
        above = above_bursts(leaves.z, graph, tree, measured, n_bursts)
        if settings.least < n_bursts:
            deciding.update(dict.fromkeys(above.named, above.measured))
            named.update(above.named)
        if leaves.classes is None or granularity in above.named:
            tree = above.tree

    if not is_whole and deciding["auto"] is measured and _shows_groups(measured, named, graph):
        named["auto"] = named["identities"]
        granularity = "identities" if granularity == "auto" else granularity

    n_clusters = shown = named[granularity]
    if not settings.least <= shown <= settings.most:
        within = levels.choose(deciding[granularity], settings.least, settings.most, settings.noise)
        n_clusters = within[granularity]
    n_parts = n_clusters
    if n_clusters < shown <= 3 * n_clusters:  # A far finer level says nothing about this count.
        tree, n_parts = counted.for_fewer(graph, tree, shown), shown
    elif n_clusters > shown and not n_bursts:
        tree = counted.for_more(joins, shown, measured.collision[shown - 1])
    return Choice(
        tree=tree,
        joins=joins,
        measured=measured,
        deciding=deciding[granularity],
        named=named,
        n_clusters=n_clusters,
        above=above if n_bursts and n_parts < n_bursts else None,
    )


def steered(
    choice: Choice, graph: Graph, classes: Tensor, settings: Settings
) -> tuple[Choice, Tensor]:
    """Choose again, by the (N,) known classes. Return those that are trusted, too."""
    tree, level, n = choice.tree, choice.n_clusters, len(classes)

    def merits(measured: Levels) -> Tensor:
        # Known rows may turn topics into identities. Pairs are too few to argue the other way.
        as_identities = levels.merits(measured, "identities")
        if level > choice.named["topics"]:
            return as_identities
        as_topics = levels.merits(measured, "topics")
        return as_topics if settings.granularity == "topics" else as_topics.maximum(as_identities)

    merit = merits(choice.measured)
    merit[: len(choice.deciding.collision)] = merits(choice.deciding)
    merit[level - 1] = merit.max() + 1e-3  # It stands unless the known rows say otherwise.
    level = steering.agreeing_level(tree, merit, steering.trusted(graph, tree.cut(level), classes))
    classes = steering.trusted(graph, tree.cut(level), classes)
    if choice.deciding is choice.measured:  # A tree above bursts has no one height to grow up to.
        ceiling = float(choice.joins.height[max(0, n - level - 1)])
        tree, level = steering.steered_tree(graph, classes, ceiling)
    level = min(max(level, settings.least), settings.most, n)
    return choice._replace(tree=tree, n_clusters=level, above=None), classes


def _shows_groups(measured: Levels, named: dict[str, int], graph: Graph) -> bool:
    """Tell that small groups are clear even in a sample, which parts most rows from their own."""
    fine, silhouette = named["identities"], measured.silhouette
    return (
        are_small(fine, len(silhouette))
        and are_distinct(measured, fine, graph.dimension)
        and bool(silhouette[fine - 1] >= silhouette[named["auto"] - 1] / 2)
    )
