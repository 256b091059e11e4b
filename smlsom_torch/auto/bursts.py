"""Near copies, such as a burst of photos, fill one another's links and hide what lies beyond.

They also teach the metric how copies differ, and not how a class varies. So where they are many,
the metric and the tree above them are learnt again with each burst as one leaf.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.auto import constants, levels
from smlsom_torch.auto.links import Graph
from smlsom_torch.auto.measures import Levels, are_distinct, are_small, are_topics, measure
from smlsom_torch.auto.metric import graph_of, learn_metric
from smlsom_torch.auto.shrink import tree_of
from smlsom_torch.auto.silhouette import silhouettes
from smlsom_torch.core.groups import sizes_and_means
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.model.dendrogram import Dendrogram


class Above(NamedTuple):
    """The new tree, its levels above the bursts, and the one that some granularities mean.

    Attributes:
        burst, graph: Each row's (N,) burst, and the links between bursts.
    """

    burst: Tensor
    graph: Graph
    tree: Dendrogram
    measured: Levels
    named: dict[str, int]


def count_bursts(graph: Graph, tree: Dendrogram, measured: Levels, most: int) -> int | None:
    """Return the level, up to ``most``, at which near copies have joined, if they do harm."""
    n, width = graph.points.shape
    # Bursts grow for as long as the rows that they take in are tight. Other rows stay alone.
    excess = measured.tightness - constants.TIGHT * measured.coverage
    size = 1 + int(excess[:most].argmax())
    are_many = size > 2 * constants.NEIGHBOURS and are_small(size, n)
    # In few dimensions, any small pieces are tight.
    if not are_many or width <= constants.FLAT_DIMENSIONS:
        return None
    burst = tree.cut(size)
    filled = (burst[graph.found[:, : constants.CLOSE]] == burst[:, None]).float().mean()
    # Rows that lie along a chain are near copies too, though no piece of it is far from the next.
    are_copies = (excess[size - 1] > 0) | (graph.dimension < constants.THIN)
    return size if are_copies & (filled > constants.COPIES) else None


def above_bursts(z: Tensor, graph: Graph, tree: Dendrogram, measured: Levels, size: int) -> Above:
    """Grow the tree over (N, d) projected rows again, above its level of ``size`` bursts."""
    burst, place = _in_order_of_rows(tree.cut(size), size)
    counts, means = sizes_and_means(z, burst, size)
    upper = graph_of(means @ learn_metric(means, means[:0], Ranks()).T, Ranks())
    top, joins = tree_of(upper)
    above = measure(upper, top, joins)
    named = levels.choose(above)
    chosen, granularities = named["auto"], ["topics"]
    # A metric that is learnt on a few bursts flatters their clusters, so the rows' own judges.
    _, places = sizes_and_means(graph.points, burst, size)
    is_tight = silhouettes(places, top, joins)[chosen - 1] > constants.TIGHT
    # Overlapping windows form a chain, and its bursts are arbitrary pieces of it.
    is_purer = above.intrusion[chosen - 1] < measured.intrusion[size - 1]
    if (is_tight | is_purer) and are_distinct(above, chosen, upper.dimension):
        granularities.append("auto")
        if are_small(chosen, size):  # Else they are crowds of people.
            granularities.append("identities")
    elif 5 * (counts > 1).sum() < size:  # Any data has a few items that are often repeated.
        if chosen > named["topics"]:
            granularities += ["auto", "identities"]
        elif are_topics(above, chosen):
            granularities.append("auto")
    tree = tree.topped(top._replace(position=top.position[place]))
    return Above(burst, upper, tree, above, {name: named[name] for name in granularities})


def _in_order_of_rows(label: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Renumber (N,) labels as they first occur, so that the first are a fair sample, as rows are.

    Returns:
        The rows' new labels, and the new label for each old one.
    """
    rows = torch.arange(len(label), device=label.device)
    first = label.new_full((size,), len(label)).scatter_reduce(0, label, rows, "amin")
    place = first.argsort().argsort()
    return place[label], place
