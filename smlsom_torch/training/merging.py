"""Joining nodes that are pieces of one cluster."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from smlsom_torch._numerics import group_sum
from smlsom_torch.data.rows import Rows
from smlsom_torch.families import Family
from smlsom_torch.training.assignment import assign, cross_scores, given, statistics
from smlsom_torch.training.deletion import xlogx
from smlsom_torch.training.links import weakness
from smlsom_torch.training.neighbours import nearest, smooth
from smlsom_torch.training.state import Map
from smlsom_torch.tree import build_tree

DEBUG = {}
P = dict(ks=8, steps=3, refit=5, norm=True, renorm=True, kf=4)


def divergence_tree(state: Map, rows: Rows) -> np.ndarray:
    """Join nodes by average linkage on their estimated KL divergence."""
    held = assign(state.family, rows)
    size = len(state)
    sizes = rows.add(group_sum(part.weights, part.owner, size) for part in held)
    table = rows.ranks.read(
        torch.cat([sizes[:, None], cross_scores(state.family, held, size, rows)], 1)
    )
    sizes = np.maximum(table[:, 0].astype(float), 1e-9)
    closeness = 1 / (1 + np.nan_to_num(weakness(table[:, 1:] / sizes[:, None])).clip(0))
    return build_tree(closeness * np.outer(sizes, sizes), sizes, np.multiply)


def join_by_neighbours(state: Map, blank: Family, rows: Rows) -> tuple[Map, np.ndarray, int]:
    ranks = rows.ranks
    z = rows.dense()
    owner = torch.cat([part.owner for part in assign(state.family, rows)])
    parts = ranks.gather(_directions(z))
    first = sum(len(part) for part in parts[: ranks.rank])
    mine = slice(first, first + len(z))
    points = torch.cat(parts)
    k = min(len(points) - 1, max(P["ks"], round(len(points) ** 0.5 / P["kf"])))
    neighbours = nearest(points[mine], points, k + 1)[:, 1:]
    near = ranks.concatenate(neighbours[:, : P["ks"]].contiguous())
    sm = points
    for _ in range(P["steps"]):
        sm = smooth(sm, near, 1)
        sm = _directions(sm) if P["renorm"] else sm
    smoothed = rows.over(sm[mine], rows.weights)
    family = type(blank)()._prepared(smoothed.sum(blank._totals), rows.dtype, True)
    size = len(state)
    for _ in range(P["refit"]):
        stats = statistics(family, given(smoothed, owner), size, smoothed)
        family = family._fitted(stats)
        lw = stats[:, 0].log().to(rows.dtype)
        owner = torch.cat([(family.score(x) + lw).max(1).indices for x in sm[mine].split(2048)])
    stats = statistics(state.family, given(rows, owner), size, rows)
    empty = ranks.read(stats[:, 0]) <= 0
    state = state.without(empty, stats)
    state = state.refitted(state.stats)
    owner = torch.as_tensor(np.cumsum(~empty) - 1, device=rows.device)[owner]
    size = len(state)
    pairs = owner[:, None] * size + ranks.concatenate(owner)[neighbours]
    weights = torch.cat([w for _, w in rows])
    flow = ranks.read(
        rows.add([group_sum(weights.repeat_interleave(k), pairs.flatten(), size**2)])
    ).reshape(size, size)
    DEBUG.update(flow=flow, owner=owner, neighbours=neighbours, z=z, state=state)
    flow = (flow + flow.T) / (2 * flow.sum())
    sizes = flow.sum(1)
    tree = build_tree(
        flow + 1e-14, sizes, lambda a, b: xlogx(a + b) - xlogx(a) - xlogx(b) + 16 * a * b
    )
    return state, tree, best_level(flow, tree)


def best_level(flow, tree):
    flow = flow.copy()
    sizes = flow.sum(1)
    leak = 1 - flow.trace()
    merits = []
    for a, b in [*tree, (0, 0)]:
        merits.append(
            0.38 * np.exp(-0.15 * xlogx(sizes).sum()) - max(leak, 0) ** 0.5 - 0.5 * (sizes**2).sum()
        )
        leak -= 2 * flow[a, b]
        flow[a] += flow[b]
        flow[:, a] += flow[:, b]
        sizes[a] += sizes[b]
        sizes[b] = 0
    return len(flow) - int(np.argmax(merits))


def _directions(z: Tensor) -> Tensor:
    if z.shape[1] <= 16 or not P["norm"]:
        return z
    return z / z.norm(dim=1, keepdim=True).clamp(min=1e-12)
