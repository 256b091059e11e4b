"""From points to a tree of nodes: link them, climb the ladder, choose levels, make them nest."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from smlsom_torch._numerics import group_sum, uploaded
from smlsom_torch.auto import constants, ladder, levels
from smlsom_torch.auto.groups import statistics_of
from smlsom_torch.auto.levels import Rung
from smlsom_torch.auto.linking import first_nodes
from smlsom_torch.auto.moving import move
from smlsom_torch.neighbours.graph import Graph
from smlsom_torch.settings import Settings


@dataclass(frozen=True)
class Hierarchy:
    """The clusters of N points at every granularity.

    Attributes:
        node, neighbours: The (N,) first node of each point, and its (N, k) nearest points.
        graph, tree: The first nodes' links, and the order in which they join.
        rungs, chosen: The ladder, finest first, and the rung that is the answer.
        n_clusters, levels: The cut of the tree that is the answer, and all those worth a look.
    """

    node: np.ndarray
    neighbours: Tensor
    graph: Graph
    tree: np.ndarray
    rungs: list[Rung]
    chosen: Rung
    n_clusters: int
    levels: tuple[int, ...]


def build_hierarchy(
    points: Tensor, settings: Settings, generator: torch.Generator, gather: bool = True
) -> Hierarchy:
    """Shrink the map of at least two (N, d) points, in random order.

    Args:
        gather: Whether points are rows, which first gather into nodes, or nodes already.
    """
    k, fewest = constants.NEIGHBOURS, 2 * settings.least
    if not gather:
        k, fewest = constants.GATHERING_LINKS, len(points)
    node, graph, neighbours = first_nodes(points, k, generator, fewest)
    random = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
    stop = settings.least if settings.least > 1 else settings.most
    steps = ladder.climb(graph, stop if stop < len(graph) else None, random)

    singles = statistics_of(points, torch.ones_like(points[:, 0]))
    stats = group_sum(singles, uploaded(node, points), len(graph)).cpu()
    probes = points[: constants.PROBES].cpu(), node[: constants.PROBES]
    rungs = [levels.measure(*step, stats, *probes) for step in steps]
    merit = levels.merits(rungs, points.shape[1])
    best, chosen = int(merit.argmax()), _best_allowed(rungs, merit, settings)
    if rungs[best].size > settings.most and points.shape[1] > constants.THIN_DIMENSIONS:
        # Fewer clusters than the rows form are best made of those, by giving up the smallest.
        joined, coarse, *_ = ladder.join(rungs[best].graph, settings.most, balanced=True)
        group = joined[rungs[best].group]
        moved = move(graph, group, coarse, 0, random)
        group = moved if moved.max() == group.max() else group
        rungs[chosen] = levels.measure(group, graph.contracted(group), stats, *probes)

    offered = levels.worth_a_look(rungs, merit, chosen, constants.MOST_LEVELS)
    anchor = offered.index(chosen)
    partitions = ladder.nested(graph, [rungs[i].group for i in offered], anchor, random)
    sizes = tuple(int(partition.max()) + 1 for partition in partitions)
    tree = ladder.nested_tree(graph, partitions)
    return Hierarchy(node, neighbours, graph, tree, rungs, rungs[chosen], sizes[anchor], sizes)


def _best_allowed(rungs: list[Rung], merit: np.ndarray, settings: Settings) -> int:
    """Return the best rung within the user's bounds, or else the nearest to them."""
    sizes = np.log([rung.size for rung in rungs])
    outside = np.maximum(math.log(settings.least) - sizes, sizes - math.log(settings.most)).clip(0)
    return int(np.argmax(merit - 1e6 * outside))
