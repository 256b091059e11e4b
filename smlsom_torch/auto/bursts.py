"""Near copies, such as a burst of photos, fill one another's links and hide what lies beyond.

Where the most compact level is many small, tight groups, the tree above it is grown again with
each group as one leaf.
"""

from __future__ import annotations

from typing import NamedTuple

from smlsom_torch.auto import constants, levels
from smlsom_torch.auto.links import Graph
from smlsom_torch.auto.measures import Levels, are_distinct, are_small, measure
from smlsom_torch.auto.metric import graph_of
from smlsom_torch.auto.shrink import tree_of
from smlsom_torch.core.groups import Moments
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.model.dendrogram import Dendrogram


class Above(NamedTuple):
    """The new tree, its levels above the bursts, and the one that some granularities mean."""

    tree: Dendrogram
    measured: Levels
    named: dict[str, int]


def above_bursts(graph: Graph, tree: Dendrogram, measured: Levels) -> Above | None:
    """Grow the tree again above the bursts, if there are any."""
    n, width = graph.points.shape
    size = 1 + int(measured.silhouette.argmax())
    are_many = size > 2 * constants.NEIGHBOURS and are_small(size, n)
    # In few dimensions, any small pieces are tight.
    if not are_many or width <= constants.FLAT_DIMENSIONS or not _is_tight(measured, size):
        return None
    means = Moments.of_rows(graph.points).pooled(tree.cut(size), size).mean
    upper = graph_of(means, Ranks())
    top, joins = tree_of(upper)
    above = measure(upper, top, joins)
    named = levels.choose(above)
    chosen, granularities = named["auto"], ["topics"]
    if _is_tight(above, chosen) and are_distinct(above, chosen, upper.dimension):
        granularities.append("auto")
        if are_small(chosen, size):  # Else they are crowds of people.
            granularities.append("identities")
    return Above(tree.topped(top), above, {name: named[name] for name in granularities})


def _is_tight(measured: Levels, size: int) -> bool:
    return bool(measured.tightness[size - 1] > constants.TIGHT)
