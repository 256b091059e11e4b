"""Shrinking a graph of nodes in parallel rounds, through a ladder of ever coarser partitions."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smlsom_torch.auto import constants
from smlsom_torch.auto.moving import best_groups, movable, move
from smlsom_torch.model.tree import components
from smlsom_torch.neighbours.graph import Graph, renumbered
from smlsom_torch.neighbours.index import nearest


def climb(
    graph: Graph, stop: int, random: np.random.Generator
) -> Iterator[tuple[np.ndarray, Graph]]:
    """Yield ever coarser (M,) partitions with their groups' graphs, from M groups to two or one.

    Each rung joins the strongest links, and then lets single nodes change group. So rungs need not
    nest.

    Args:
        stop: A number of groups that should be one of the rungs.
    """
    unit = group = np.arange(len(graph))  # Each node's unit, which moves whole; each unit's group.
    groups, rungs = graph, [unit]
    yield unit, groups
    while len(groups) > 2:
        step = constants.RUNG if len(groups) < constants.FEWEST_UNITS else constants.FINE_RUNG
        size = max(2, min(len(groups) - 1, round(len(groups) / step)))
        if len(groups) > stop >= size / math.sqrt(step):
            size = stop
        joined, coarser_groups, _, costs = join(groups, size)
        # A rung must not step over a level at which joins suddenly cost far more.
        leaps = costs[1:] / costs[:-1]
        if leaps.max(initial=0) > constants.LEAP:
            size = len(groups) - 1 - int(leaps.argmax())
            joined, coarser_groups, *_ = join(groups, size)
        groups = coarser_groups
        # Nodes move at the resolution at which no further join would pay.
        moved = move(graph, joined[group], groups, groups.strengths().max(initial=0), random)
        group = joined[group] if moved.max() + 1 < stop <= size else moved
        rungs.append(group[unit])
        groups = graph.contracted(group)
        yield rungs[-1], groups
        # Units far finer than the groups only cost time, so an earlier rung takes their place.
        enough = max(constants.FEWEST_UNITS, constants.UNITS_A_GROUP * size)
        if coarser := [rung for rung in rungs if enough <= rung.max() < rungs[0].max() / 1.5]:
            new = np.unique(majority(coarser[-1], unit) * size + group, return_inverse=True)[1]
            graph, group, unit = graph.contracted(new), majority(group, new), new[unit]
            rungs = [rung for rung in rungs if rung.max() <= coarser[-1].max()]


class Joined(NamedTuple):
    """Each node's group, the groups' graph, and the joins as a tree lists them, with costs."""

    group: np.ndarray
    graph: Graph
    joins: np.ndarray
    costs: np.ndarray


def join(
    graph: Graph, size: int, parent: np.ndarray | None = None, balanced: bool = False
) -> Joined:
    """Join the nodes into ``size`` groups, never across the (M,) ``parent`` groups.

    In each round, all nodes that are each other's strongest link join at once.

    Args:
        balanced: Join small groups first, near ones too. Above the rows' own clusters, links
            alone would join the large ones into a giant, and leave small pockets.
    """
    group = delegate = np.arange(len(graph))
    parent = np.zeros_like(group) if parent is None else parent
    joins, costs = [np.empty((0, 2), dtype=np.int64)], [np.empty(0)]
    formed = np.zeros(len(graph))  # The cost of the join that made each group.
    while len(graph) > size:
        allowed, surcharge = graph.within(parent[delegate]), 1.0
        if not len(allowed.weight):
            allowed, surcharge = _bridges(graph, parent[delegate]), 1e100
        elif balanced:
            allowed = _smallest_first(allowed, _bridges(graph, parent[delegate]))
        pairs, strengths = allowed.best_pairs(len(graph) - size)
        joins.append(delegate[pairs])
        costs.append(np.maximum(surcharge / strengths, formed[pairs].max(1)))
        formed[pairs] = costs[-1][:, None]
        merged = components(len(graph), pairs)
        first = np.unique(merged, return_index=True)[1]
        group, delegate, formed = merged[group], delegate[first], formed[first]
        graph = graph.contracted(merged)
    order = np.argsort(np.concatenate(costs), kind="stable")
    return Joined(group, graph, np.concatenate(joins)[order], np.concatenate(costs)[order])


def _bridges(graph: Graph, parent: np.ndarray) -> Graph:
    """Link groups that share no neighbours to the nearest of their parent, by Ward's criterion."""
    means = graph.means
    found, _ = nearest(means, min(len(means) - 1, constants.METRIC_NEIGHBOURS))
    order = np.argsort(parent, kind="stable")  # A chain, in case the nearest are not siblings.
    a = np.concatenate([np.arange(len(means)).repeat(found.shape[1]), order[:-1]])
    b = np.concatenate([found.flatten().numpy(), order[1:]])
    links = Graph.of(a, b, np.ones(len(a)), graph.volume, means).within(parent)
    a, b, volume = links.source, links.target, graph.volume
    distance = (means[a] - means[b]).square().sum(1).double().numpy()
    return replace(links, weight=(volume[a] + volume[b]) / (distance + 1e-20))


def _smallest_first(links: Graph, bridges: Graph) -> Graph:
    """Add the bridges to the links, and weigh each by how small its smaller end is."""
    scale = constants.BRIDGING * links.weight.sum() / bridges.weight.sum()
    a, b = np.append(links.source, bridges.source), np.append(links.target, bridges.target)
    smaller = np.minimum(links.volume[a], links.volume[b])
    weight = np.append(links.weight, scale * bridges.weight) / smaller
    return Graph.of(a, b, weight, links.volume, links.means)


def nested_tree(graph: Graph, levels: Sequence[np.ndarray]) -> np.ndarray:
    """Return a tree of the nodes among whose cuts are the nested ``levels``, finest first."""
    group, joins = np.arange(len(graph)), []
    for level in [*levels, np.zeros_like(group)]:
        delegate = np.unique(group, return_index=True)[1]
        joined, graph, pairs, _ = join(
            graph, int(level.max()) + 1, level[delegate], not level.any()
        )
        joins.append(delegate[pairs])
        group = joined[group]
    return np.concatenate(joins)


def nested(
    graph: Graph, levels: Sequence[np.ndarray], anchor: int, random: np.random.Generator
) -> list[np.ndarray]:
    """Make ``levels``, finest first, nest, changing them outward from the one at ``anchor``."""
    levels = list(levels)
    for i in range(anchor + 1, len(levels)):
        levels[i] = renumbered(majority(levels[i], levels[i - 1])[levels[i - 1]])
    for i in range(anchor - 1, -1, -1):
        levels[i] = _under(graph, levels[i], levels[i + 1], random)
    return levels


def _under(
    graph: Graph, fine: np.ndarray, coarse: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Change a fine partition so that each of its groups lies within one coarse group."""
    resolution, inside = graph.contracted(fine).strengths().max(initial=0), graph.within(coarse)
    # A node whose group lies mostly under another parent seeks a new one under its own.
    is_stray = majority(coarse, fine)[fine] != coarse
    fine = np.where(is_stray, fine.max() + 1 + coarse, fine)
    for _ in range(2):
        hosts = inside.keeping(is_stray[inside.source] & ~is_stray[inside.target])
        moved = best_groups(hosts, fine, 0)
        is_stray, fine = is_stray & (moved == fine), moved
    return renumbered(np.where(movable(graph, random), best_groups(inside, fine, resolution), fine))


def majority(labels: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return the most frequent label in each of the groups, which are numbered without gaps."""
    size = int(labels.max()) + 1
    codes, counts = np.unique(group * size + labels, return_counts=True)
    codes = codes[np.argsort(counts, kind="stable")]
    found = np.empty(int(group.max()) + 1, dtype=np.int64)
    found[codes // size] = codes % size
    return found
