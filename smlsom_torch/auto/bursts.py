"""Near copies, such as a burst of photos, fill one another's links and hide what lies beyond.

Where the most compact level is many small, tight groups, the tree above it is grown again with
each group as one leaf.
"""

from __future__ import annotations

from smlsom_torch.auto import constants, levels
from smlsom_torch.auto.links import Graph, directions, link
from smlsom_torch.auto.shrink import tree_of
from smlsom_torch.core.groups import Moments
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.model.dendrogram import Dendrogram


def above_bursts(
    graph: Graph, tree: Dendrogram, measured: levels.Levels
) -> tuple[Dendrogram, levels.Levels, bool] | None:
    """Return the new tree, its levels above the bursts, and whether the best is as tight."""
    n, width = graph.points.shape
    size = 1 + int(measured.silhouette.argmax())
    are_many = size > max(2 * constants.NEIGHBOURS, n / constants.NEIGHBOURS)
    # In few dimensions, any small pieces are tight.
    if not are_many or width <= constants.FLAT_DIMENSIONS or not _is_tight(measured, size):
        return None
    means = Moments.of_rows(graph.points).pooled(tree.cut(size), size).mean
    upper = link(directions(means), Ranks())
    top, joins = tree_of(upper)
    above = levels.measure(upper, top, joins)
    chosen = levels.choose(above, "auto")
    is_meant = _is_tight(above, chosen) and levels.are_distinct(above, chosen, upper.dimension)
    return tree.topped(top), above, is_meant


def _is_tight(measured: levels.Levels, size: int) -> bool:
    return bool(measured.silhouette[size - 1] > constants.TIGHT)
