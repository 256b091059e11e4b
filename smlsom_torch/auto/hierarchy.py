"""From points to a tree of nodes: link them, climb the ladder, choose levels, make them nest."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.auto import constants, giant, ladder, levels
from smlsom_torch.auto.groups import statistics_of
from smlsom_torch.auto.levels import Rung
from smlsom_torch.auto.linking import first_nodes
from smlsom_torch.auto.moving import move
from smlsom_torch.core.numerics import group_sum, uploaded
from smlsom_torch.neighbours.graph import Graph, renumbered
from smlsom_torch.neighbours.index import Neighbours
from smlsom_torch.run.settings import Settings


@dataclass(frozen=True)
class Hierarchy:
    """The clusters of N points at every granularity.

    Attributes:
        node: (N,) the first node of each point.
        graph, tree: The first nodes' links, and the order in which they join.
        rungs, chosen: The ladder, finest first, and the rung that is the answer.
        n_clusters, levels: The cut of the tree that is the answer, and all those worth a look.
    """

    node: np.ndarray
    graph: Graph
    tree: np.ndarray
    rungs: list[Rung]
    chosen: Rung
    n_clusters: int
    levels: tuple[int, ...]


def build_hierarchy(
    points: Tensor,
    neighbours: Neighbours,
    settings: Settings,
    generator: torch.Generator,
    rows: Tensor | None = None,
) -> Hierarchy:
    """Shrink the map of at least two (N, d) points, in random order.

    Args:
        rows: The rows that the points stand for, before whitening. Those first gather into nodes.
            Without them, the points are nodes already.
    """
    fewest = len(points) if rows is None else 2 * settings.least
    node, graph = first_nodes(points, neighbours, generator, fewest)
    random = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
    stats, probes = _statistics(points, node), points[: constants.PROBES].cpu()

    def measured(group: np.ndarray, groups: Graph | None = None) -> Rung:
        groups = graph.contracted(group) if groups is None else groups
        return levels.measure(group, groups, stats, probes, node[: len(probes)])

    stop = settings.least if settings.least > 1 else settings.most
    rungs = [measured(*step) for step in ladder.climb(graph, stop, random)]
    merit = levels.merits(rungs, points.shape[1])
    best, chosen = int(merit.argmax()), _best_allowed(rungs, merit, settings)
    is_thin = points.shape[1] <= constants.THIN_DIMENSIONS
    is_held_down = settings.least == settings.most or rungs[chosen].size >= settings.most
    if rungs[best].size > settings.most and is_held_down and not is_thin:
        rungs[chosen] = measured(_reduced(graph, rungs[best], settings.most, random))

    looks = levels.worth_a_look(rungs, merit, chosen, constants.MOST_LEVELS)
    offered = [_settled(graph, rungs[i].group, random) for i in looks]
    anchor = answer = looks.index(chosen)
    if rows is not None and not is_thin and giant.may_divide_a_giant(rungs[chosen]):
        is_giant = giant.find_giant(graph, _statistics(rows, node), offered[answer])
        if is_giant is not None:
            coarser = next(rung for rung in rungs if 2 * rung.size <= rungs[chosen].size)
            rest = ladder.majority(coarser.group, offered[answer])[offered[answer]]
            whole = renumbered(np.where(is_giant, 0, 1 + rest))
            offered = [*offered[: answer + 1][1 - constants.MOST_LEVELS :], whole]
            # Clusters give up nodes to the giant, unless that might take their count out of bounds.
            answer = len(offered) - 2
            anchor = answer + (settings.least == 1 and not is_held_down)
    partitions = ladder.nested(graph, offered, anchor, random)
    sizes = tuple(int(partition.max()) + 1 for partition in partitions)
    tree = ladder.nested_tree(graph, partitions)
    return Hierarchy(node, graph, tree, rungs, rungs[chosen], sizes[answer], sizes)


def _statistics(points: Tensor, group: np.ndarray) -> Tensor:
    """Return, on the host, the (K, 2 + d) statistics of points in (N,) groups."""
    singles = statistics_of(points, torch.ones_like(points[:, 0]))
    return group_sum(singles, uploaded(group, points), int(group.max()) + 1).cpu()


def _reduced(graph: Graph, rung: Rung, size: int, random: np.random.Generator) -> np.ndarray:
    """Make fewer clusters than the rows form out of those, by giving up the smallest."""
    joined = ladder.join(graph.contracted(rung.group), size, balanced=True).group
    return _settled(graph, joined[rung.group], random)


def _settled(graph: Graph, group: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Let the first nodes move one by one, as on a rung they moved in units. Keep the count."""
    moved = move(graph, group, graph.contracted(group), 0, random)
    return moved if moved.max() == group.max() else group


def _best_allowed(rungs: list[Rung], merit: np.ndarray, settings: Settings) -> int:
    """Return the best rung within the user's bounds, or else the nearest to them."""
    sizes = np.log([rung.size for rung in rungs])
    outside = np.maximum(math.log(settings.least) - sizes, sizes - math.log(settings.most)).clip(0)
    return int(np.argmax(merit - 1e6 * outside))
