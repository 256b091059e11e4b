"""Joining nodes into clusters: the tree, and the level at which to cut it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from smlsom_torch._numerics import group_sum
from smlsom_torch.data.rows import Rows
from smlsom_torch.graph import hop_distances
from smlsom_torch.training.assignment import (
    assign,
    cross_scores,
    given,
    prepared_family,
    statistics,
)
from smlsom_torch.training.deletion import xlogx
from smlsom_torch.training.links import weakness
from smlsom_torch.training.neighbours import directions, nearest, smooth
from smlsom_torch.training.sizing import default_gaussian
from smlsom_torch.training.state import Map
from smlsom_torch.tree import build_tree

#: Neighbours that a row is averaged with, how often, and the sweeps on the averaged rows.
SMOOTHING_NEIGHBOURS, SMOOTHING_STEPS, REFITS = 8, 4, 5
#: How strongly joins of small groups are preferred to joins of large ones.
BALANCE = 16.0
#: The worth of more clusters, against the neighbours that they separate. See `best_level`.
DETAIL = 0.115
DEBUG = {}


def divergence_tree(state: Map, rows: Rows) -> np.ndarray:
    """Join nodes by average linkage on their estimated KL divergence."""
    held, size = assign(state.family, rows), len(state)
    sizes = rows.ranks.read(rows.add(group_sum(p.weights, p.owner, size) for p in held))
    sizes = sizes.astype(float).clip(1e-9)
    scores = rows.ranks.read(cross_scores(state.family, held, size, rows))
    closeness = 1 / (1 + np.nan_to_num(weakness(scores / sizes[:, None])).clip(0))
    return build_tree(closeness * np.outer(sizes, sizes), sizes, np.multiply)


def join_by_neighbours(state: Map, rows: Rows) -> tuple[Map, np.ndarray, int]:
    """Align the nodes with the rows' neighbourhoods, then join those that share neighbours.

    Returns:
        The aligned map, its tree, and the number of clusters.
    """
    ranks = rows.ranks
    parts = ranks.gather(rows.dense())
    first = sum(len(part) for part in parts[: ranks.rank])
    mine, points = slice(first, first + len(rows)), directions(torch.cat(parts))
    # As many neighbours as a starting node has rows, so that the graph's reach follows the map's.
    k = min(len(points) - 1, max(SMOOTHING_NEIGHBOURS, round(math.sqrt(len(points)) / 2)))
    neighbours = nearest(points[mine], points, k + 1)[:, 1:]

    closest = ranks.concatenate(neighbours[:, :SMOOTHING_NEIGHBOURS].contiguous())
    smoothed = rows.over(smooth(points, closest, SMOOTHING_STEPS)[mine], rows.weights)
    owner = torch.cat([part.owner for part in assign(state.family, rows)])
    owner = _realign(owner, len(state), smoothed)
    stats = statistics(state.family, given(rows, owner), len(state), rows)
    empty = ranks.read(stats[:, 0]) <= 0
    flow = _flow(owner, ranks.concatenate(owner)[neighbours], len(state), rows)[~empty][:, ~empty]
    aligned = state.without(empty, stats)
    aligned = replace(aligned.refitted(aligned.stats), mdl=state.mdl)

    # Neighbours across a gap, where every link has been cut, were chosen for want of others.
    apart = np.isinf(hop_distances(aligned.links))
    np.fill_diagonal(flow, flow.diagonal() + (flow * apart).sum(1))
    DEBUG["flow"] = flow * ~apart
    tree = build_tree(np.where(apart, flow * 1e-9, flow), flow.sum(1), _joining_cost)
    return aligned, tree, best_level(flow * ~apart, tree)


def best_level(flow: np.ndarray, tree: np.ndarray) -> int:
    """Choose the number of clusters, given the (M, M) shares of all neighbour pairs.

    Detail is rewarded: the perplexity of the cluster sizes, less the chance that two rows share
    a cluster. Leakage, the share of neighbours in another cluster, is charged. Its charge is
    concave, so a level with almost no leakage wins over its finer and coarser rivals.
    """
    flow, sizes = flow.copy(), flow.sum(1)
    leakage = 1 - flow.trace()

    def merit() -> float:
        detail = DETAIL * math.exp(-xlogx(sizes).sum()) ** 0.3 - (sizes**2).sum() / 2
        return detail - max(leakage, 0) ** 0.65

    merits = [merit()]
    for kept, lost in tree:
        leakage -= 2 * flow[kept, lost]
        flow[kept] += flow[lost]
        flow[:, kept] += flow[:, lost]
        sizes[kept], sizes[lost] = sizes[kept] + sizes[lost], 0
        merits.append(merit())
    return len(flow) - int(np.argmax(merits))


def _realign(owner: Tensor, size: int, smoothed: Rows) -> Tensor:
    """Sweep on rows averaged with their neighbours, which pulls borders into sparse places."""
    kind = default_gaussian(smoothed.count, smoothed.source.shape[1])
    family = prepared_family(kind, smoothed, regularised=True)
    for _ in range(REFITS):
        stats = statistics(family, given(smoothed, owner), size, smoothed)
        held = assign(family._fitted(stats), smoothed, stats[:, 0].log().to(smoothed.dtype))
        owner = torch.cat([part.owner for part in held])
    return owner


def _flow(owner: Tensor, theirs: Tensor, size: int, rows: Rows) -> np.ndarray:
    """Sum the neighbour pairs between every two nodes, near ones counting more, to a total of 1."""
    closeness = 1 / (3 + torch.arange(theirs.shape[1], dtype=rows.wide, device=rows.device))
    weights = torch.cat([w for _, w in rows])[:, None] * closeness
    pairs = group_sum(weights.flatten(), (owner[:, None] * size + theirs).flatten(), size**2)
    flow = rows.ranks.read(rows.add([pairs])).astype(float).reshape(size, size)
    return (flow + flow.T) / (2 * flow.sum())


def _joining_cost(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the label entropy that a join gives up, plus a charge on the pairs it creates."""
    return xlogx(a + b) - xlogx(a) - xlogx(b) + BALANCE * a * b + 1e-300
