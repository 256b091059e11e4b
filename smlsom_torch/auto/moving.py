"""Letting single nodes change group, which mends the joins that a greedy tree would keep."""

from __future__ import annotations

import numpy as np

from smlsom_torch.auto import constants
from smlsom_torch.neighbours.graph import Graph, best_of_each, renumbered, sum_by_code
from smlsom_torch.neighbours.products import keys_of, lift


def move(
    graph: Graph, group: np.ndarray, groups: Graph, resolution: float, random: np.random.Generator
) -> np.ndarray:
    """Move nodes among the ``groups`` in a few parallel rounds, and return their (M,) groups.

    A node gains the weight of its links into a group, less ``resolution`` times the weight that
    chance would give them. That raises the modularity.
    """
    if len(groups) < constants.FEWEST_UNITS:
        return renumbered(_among_few(graph, group, groups, resolution, random))
    for _ in range(constants.MOVES // 2):
        group = np.where(movable(graph, random), best_groups(graph, group, resolution), group)
    return renumbered(group)


def movable(graph: Graph, random: np.random.Generator) -> np.ndarray:
    """Draw the nodes that may move, by their volumes, so that their numbering does not matter."""
    return (np.log(graph.volume) * random.uniform(20, 40) + random.random()) % 1 < constants.MOVABLE


def best_groups(graph: Graph, group: np.ndarray, resolution: float) -> np.ndarray:
    """Return the group in which each node would gain most, among its own and its neighbours'."""
    nodes, size = np.arange(len(graph)), int(group.max()) + 1
    codes = np.concatenate([graph.source * size + group[graph.target], nodes * size + group])
    weights = np.concatenate([graph.weight, np.full(len(graph), 1e-30)])
    codes, votes = sum_by_code(codes, weights, len(graph) * size)
    node, candidate = np.divmod(codes, size)
    own = graph.volume[node]
    others = np.bincount(group, graph.volume)[candidate] - own * (candidate == group[node])
    return candidate[best_of_each(node, votes - resolution * own * others)]


def _among_few(
    graph: Graph, group: np.ndarray, groups: Graph, resolution: float, random: np.random.Generator
) -> np.ndarray:
    """Move nodes by a table of gains, which heeds the groups' means and is updated in place."""
    nodes, size, volume = np.arange(len(graph)), len(groups), graph.volume
    pull = np.zeros((1, 1), dtype=np.float32)
    if graph.means.shape[1] > constants.THIN_DIMENSIONS:
        leakage = float(groups.weight.sum())
        pull = constants.PULL * leakage * _closeness(graph, group, groups)
        group = _to_nearest_means(graph, group, pull, leakage)
    codes = graph.source * size + group[graph.target]
    votes = np.bincount(codes, graph.weight, len(graph) * size).reshape(-1, size)
    # Gains are per unit of a node's volume, so that a group's own terms are the same for all.
    gains = votes.astype(np.float32) / volume.astype(np.float32)[:, None]
    is_candidate = votes > 0
    is_candidate[nodes, group] = True
    gains = np.where(is_candidate, gains + pull, -np.inf)

    for _ in range(constants.MOVES):
        net = gains - (resolution * np.bincount(group, volume, size)).astype(np.float32)
        net[nodes, group] += resolution * volume  # A node does not crowd itself.
        best = net.argmax(1)
        if (best == group).all():
            break
        moved = np.where(movable(graph, random), best, group)
        links = np.flatnonzero((moved != group)[graph.source])
        mover, other = graph.source[links], graph.target[links]
        change = (graph.weight[links] / volume[other]).astype(np.float32)
        np.subtract.at(gains.reshape(-1), other * size + group[mover], change)
        np.add.at(gains.reshape(-1), other * size + moved[mover], change)
        group = moved
    return group


def _to_nearest_means(
    graph: Graph, group: np.ndarray, pull: np.ndarray, leakage: float
) -> np.ndarray:
    """Move all nodes at once, if that pays. A stretch of a chain cannot move node by node."""
    nodes, nearest = np.arange(len(graph)), pull.argmax(1)
    gain = (graph.volume * (pull[nodes, nearest] - pull[nodes, group])).sum()
    severed = (graph.weight * (nearest[graph.source] != nearest[graph.target])).sum()
    pays = 2 * gain > severed - leakage and len(np.unique(nearest)) == pull.shape[1]
    return nearest if pays else group


def _closeness(graph: Graph, group: np.ndarray, groups: Graph) -> np.ndarray:
    """Return (M, K) negated squared distances, up to a constant a node, in means of their own."""
    products = (lift(graph.means) @ keys_of(groups.means).T).float().numpy()
    own = graph.means.square().sum(1).numpy() - 2 * products[np.arange(len(graph)), group]
    products *= 2 / max(float((graph.volume * own).sum()), 1e-12)
    return products
