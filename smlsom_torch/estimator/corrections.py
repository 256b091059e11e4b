"""Corrections by hand. Each changes a copy of the map and of the evidence, and reads no rows.

A merge becomes joins that no cut undoes, a split a join that no cut makes, and a move a pin.
"""

from __future__ import annotations

import bisect
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.numerics import blocks, group_sum, to_host
from smlsom_torch.estimator.change import Change, attributes_after
from smlsom_torch.estimator.halving import halved
from smlsom_torch.estimator.identity import Fitted
from smlsom_torch.estimator.results import Evidence
from smlsom_torch.model.parts import are_same, marks_of
from smlsom_torch.model.tree import components, cut_tree
from smlsom_torch.som.draft import Draft

#: A split along the tree must leave this share of the cluster on each side.
_LEAST_SHARE = 0.05
#: A cluster that a move leaves this share of its weight is empty but for rounding.
_TRACE = 1e-5
#: A moved row's node holds one point, so it takes next to nothing from the others' density.
_PIN_WEIGHT = 1e-6


def merged(fitted: Fitted, labels: list[int]) -> dict[str, Any]:
    """Return the attributes of a fit in which some clusters are one."""
    change = Change.of(fitted)
    draft, leaders = change.draft, to_host(fitted["model_"].leaders)[labels]
    for leader in leaders[1:]:
        draft = _bonded(draft, leaders[0], leader)
    return attributes_after(fitted, change._replace(draft=draft))


def split(fitted: Fitted, label: int, least_size: float) -> dict[str, Any]:
    """Return the attributes of a fit in which a cluster is two, each of at least a weight."""
    change = Change.of(fitted)
    draft, sizes = change.draft, to_host(change.evidence.sizes)
    is_inside, made = cut_tree(draft.tree, draft.n_clusters) == label, len(draft) - draft.n_clusters
    least = max(least_size, _LEAST_SHARE * sizes[is_inside].sum(), 1e-30)
    for join in np.flatnonzero(is_inside[draft.tree[:made, 0]])[::-1][:16]:
        side = components(len(draft), np.delete(draft.tree[:made], join, 0))
        if np.bincount(side, sizes)[side[draft.tree[join]]].min() >= least:
            return attributes_after(fitted, change._replace(draft=_barred(draft, int(join))))
    halves = halved(change, fitted["model_"], int((sizes * is_inside).argmax()), least_size)
    if halves is None:
        raise ValueError(
            f"Cluster {label} cannot be split: its rows are too few or too alike, or the fit kept "
            "nothing that tells them apart. Move rows with move_rows, or fit on its rows alone."
        )
    return attributes_after(fitted, halves._replace(draft=_barred(halves.draft, 0)))


def moved(fitted: Fitted, x: Tensor, label: int, has_ranks: bool) -> dict[str, Any]:
    """Return the attributes of a fit in which (A, D) rows belong to a cluster.

    A cluster that loses all its rows follows them.

    Args:
        has_ranks: Whether other processes hold the same sums by node, which must stay the same.
    """
    model, change = fitted["model_"], Change.of(fitted)
    (scaled, z), draft, evidence = model._embed(x), change.draft, change.evidence.padded(len(x))
    outside = (model.clusters != label).to(z.dtype) * -1e30
    beside = (model.family.score(z) + outside).argmax(1)
    pinned = draft.with_pins(z, beside, z.new_full((len(z),), math.log(_PIN_WEIGHT)))

    rows, pin = _recognised(evidence, z)
    old, new = change.node[rows], len(draft) + pin
    evidence = evidence.sure_of(rows, new)
    if not has_ranks:
        weights = evidence.row_weights()[rows]
        taken = weights, scaled[pin] * weights[:, None], squared_lengths(scaled)[pin] * weights
        counted = ~change.noise[rows]  # A row that was noise is in no node's sums.
        evidence = evidence.added(old[counted], *(-part[counted] for part in taken))
        evidence = evidence.added(new, *taken)

    before, leaders = change.evidence.cluster_sizes(model), to_host(model.leaders)
    left = group_sum(evidence.sizes[: len(draft)], model.clusters, model.n_clusters)
    for emptied in np.flatnonzero(to_host(left < _TRACE * before)):
        pinned = pinned if emptied == label else _bonded(pinned, leaders[label], leaders[emptied])
    node, noise = change.node.index_put((rows,), new), change.noise.index_fill(0, rows, False)
    return attributes_after(
        fitted, Change(pinned, evidence, node, noise, torch.cat([change.like, beside]))
    )


def _recognised(evidence: Evidence, z: Tensor) -> tuple[Tensor, Tensor]:
    """Return the training rows that equal one of (A, d) projected rows, and which of those."""
    marks = marks_of(z)
    hits = [are_same(m[:, None], marks).max(1) for (m,) in blocks(len(z), evidence.marks[:, 1:])]
    is_hit, which = map(torch.cat, zip(*hits, strict=True))
    rows = is_hit.nonzero()[:, 0]
    return rows, which[rows]


def _bonded(draft: Draft, a: int, b: int) -> Draft:
    """Join the clusters of two nodes for good, in the place of the join that would have."""
    tree, size, made = draft.tree, len(draft), len(draft) - draft.n_clusters

    def are_joined(n_joins: int) -> bool:
        cluster = components(size, tree[:n_joins])
        return cluster[a] == cluster[b]

    needless = bisect.bisect_left(range(size), True, made, key=are_joined) - 1
    cluster, time = components(size, tree[:made]), np.arange(size - 1)
    is_inside = np.isin(cluster[tree[:, 0]], cluster[[a, b]]) & (time < made)
    is_bond = is_inside | (time < draft.n_bonds)

    def lowered(level: int) -> int:
        return max(1, level - (level >= size - needless))

    return replace(
        draft,
        tree=np.concatenate([tree[is_bond], [[a, b]], tree[~is_bond & (time != needless)]]),
        n_clusters=draft.n_clusters - 1,
        levels=tuple(map(lowered, draft.levels)),
        named={name: lowered(level) for name, level in draft.named.items()},
        n_bonds=int(is_bond.sum()) + 1,
        n_barriers=draft.n_barriers - int(needless >= size - 1 - draft.n_barriers),
    )


def _barred(draft: Draft, join: int) -> Draft:
    """Undo a join for good, by making it the last."""

    def raised(level: int) -> int:
        return level + (level < len(draft) - join)

    return replace(
        draft,
        tree=np.concatenate([np.delete(draft.tree, join, 0), draft.tree[[join]]]),
        n_clusters=draft.n_clusters + 1,
        levels=tuple(map(raised, draft.levels)),
        named={name: raised(level) for name, level in draft.named.items()},
        n_bonds=draft.n_bonds - (join < draft.n_bonds),
        n_barriers=draft.n_barriers + 1,
    )
