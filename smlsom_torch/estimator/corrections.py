"""Corrections by hand. Each changes a copy of the map and of the evidence, and reads no rows.

A merge becomes joins that no cut undoes, a split a join that no cut makes, and a move a pin.
"""

from __future__ import annotations

import bisect
import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.numerics import blocks, group_sum, to_host, uploaded
from smlsom_torch.estimator import results
from smlsom_torch.estimator.identity import Fitted, carried_ids
from smlsom_torch.estimator.results import Evidence, deliver, home_of, on_host
from smlsom_torch.families.gaussian import Gaussian
from smlsom_torch.fit.building import build
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.parts import are_same, marks_of
from smlsom_torch.model.tree import components, cut_tree
from smlsom_torch.som.draft import Draft

#: A split along the tree must leave this share of the cluster on each side.
_LEAST_SHARE = 0.05
#: The halves of a node lie this share of its rows' whitened length from it: so little that hardly
#: a row of another cluster changes sides, yet enough to outweigh rounding, which grows with it.
_NUDGE = 0.003
#: In standard deviations, they lie no further than this.
_MOST_NUDGE = 0.2
#: A cluster that a move leaves this share of its weight is empty but for rounding.
_TRACE = 1e-5
#: A moved row's node holds one point, so it takes next to nothing from the others' density.
_PIN_WEIGHT = 1e-6


class Change(NamedTuple):
    """A corrected map, its evidence, and the training rows' (N,) nodes and whether they are noise.

    Attributes:
        like: (M,) for each node, the old one whose place in the index and whose fence it takes.
    """

    draft: Draft
    evidence: Evidence
    node: Tensor
    noise: Tensor
    like: Tensor

    @classmethod
    def of(cls, fitted: Fitted) -> Change:
        device, draft = fitted["model_"].tree.device, results.draft_of(fitted)
        node, labels = (on_host(fitted[name]).to(device) for name in ("node_labels_", "labels_"))
        like = torch.arange(len(draft), device=device)
        return cls(draft, fitted["_evidence"], node, labels < 0, like)


def merged(fitted: Fitted, labels: list[int]) -> dict[str, Any]:
    """Return the attributes of a fit in which some clusters are one."""
    change = Change.of(fitted)
    draft, leaders = change.draft, to_host(fitted["model_"].leaders)[labels]
    for leader in leaders[1:]:
        draft = _bonded(draft, leaders[0], leader)
    return _attributes(fitted, change._replace(draft=draft))


def split(fitted: Fitted, label: int, least_size: float) -> dict[str, Any]:
    """Return the attributes of a fit in which a cluster is two, each of at least a weight."""
    change = Change.of(fitted)
    draft, sizes = change.draft, to_host(change.evidence.sizes)
    is_inside, made = cut_tree(draft.tree, draft.n_clusters) == label, len(draft) - draft.n_clusters
    least = max(least_size, _LEAST_SHARE * sizes[is_inside].sum(), 1e-30)
    for join in np.flatnonzero(is_inside[draft.tree[:made, 0]])[::-1][:16]:
        side = components(len(draft), np.delete(draft.tree[:made], join, 0))
        if np.bincount(side, sizes)[side[draft.tree[join]]].min() >= least:
            return _attributes(fitted, change._replace(draft=_barred(draft, int(join))))
    halved = _halved(change, fitted["model_"], int((sizes * is_inside).argmax()), least_size)
    if halved is None:
        raise ValueError(
            f"Cluster {label} cannot be split: its rows are too few or too alike, or the fit kept "
            "nothing that tells them apart. Move rows with move_rows, or fit on its rows alone."
        )
    return _attributes(fitted, halved._replace(draft=_barred(halved.draft, 0)))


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
    return _attributes(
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


def _clear_plane(heights: Tensor) -> float:
    """Return a height near 0 from which all (n,) others keep clear, or rounding would decide."""
    if len(heights) < 2:
        return 0.0
    tried = heights.abs().median() * torch.linspace(-0.01, 0.01, 9).to(heights)
    return float(tried[(heights[:, None] - tried).abs().amin(0).argmax()])


def _has_twin(draft: Draft, at: Tensor, reach: float) -> bool:
    """Tell that a node is so near this one, as its other half is, that a nudge would rob it."""
    assert isinstance(draft.family, Gaussian)
    means = draft.family.mean
    apart = draft.family._whiten(means - means[at], at.expand(len(means))).norm(dim=1)
    ignored = at if draft.pins is None else torch.cat([at, draft.pins.nodes])
    return bool(apart.index_fill(0, ignored, torch.inf).min() < reach)


def _halved(change: Change, model: ClusterMap, whole: int, least_size: float) -> Change | None:
    """Put two nodes in the place of one, on either side of the plane that its rows were told by."""
    draft, evidence, node, noise, like = change
    if not isinstance(draft.family, Gaussian) or not len(evidence.axes):
        return None
    height, is_member, at = evidence.marks[:, 0], node == whole, like[whole : whole + 1]
    is_counted = is_member & ~noise
    plane = _clear_plane(height[is_counted])
    is_upper, weights = is_member & (height > plane), evidence.row_weights() * is_counted
    upper, total = float((weights * is_upper).sum()), float(weights.sum())
    normal = evidence.axes[whole].cpu().double()
    if min(upper, total - upper) < max(least_size, 1e-30) or not normal.any():
        return None
    identity = torch.eye(len(normal), dtype=draft.log_weights.dtype, device=node.device)
    root = draft.family._whiten(identity, at.expand(len(normal))).cpu().double()
    step = torch.linalg.solve(root @ root.T, normal)
    shift = uploaded((plane * step / (step @ normal)).numpy(), identity)
    mean = draft.family.get_buffer("mean")[whole].cpu().double()
    nudge = min(_NUDGE * (float((mean @ root).norm()) + math.sqrt(len(mean))), _MOST_NUDGE)
    if _has_twin(draft, at, 3 * nudge):
        return None
    step = uploaded((nudge * step / (step @ normal).sqrt()).numpy(), identity)
    means = draft.family.get_buffer("mean").index_add(0, at, shift[None])
    family = draft.family.with_parameters({"mean": means.index_add(0, at, -step[None])})
    log_weights = draft.log_weights
    # Where rows go with their likeliest cluster, the halves share the weight, or it would double.
    # Where they go with their best node, each half needs all of it.
    if model._confidence_for_any_cut().fitted_clusters is not None:
        log_weights = log_weights.index_put((at,), log_weights[at] - math.log(2))
    halves = replace(draft, family=family, log_weights=log_weights)
    halves = halves.with_nodes(at, log_weights[at], {"mean": means[at] + step})
    # The rows are gone, so the halves' sums are known only along the normal.
    share, sizes = upper / total, evidence.sizes[at].to(means.dtype)
    lift = (weights * is_upper) @ height.to(weights.dtype) / upper
    offset = model.projection.expand(evidence.axes[at]) * lift * sizes * share
    sums = evidence.sums.index_select(0, at).to_dense() * share + offset
    taken = sizes * share, sums, evidence.squares[at] * share
    new = at.new_full((1,), len(draft))
    evidence = evidence.padded(1).added(at, *(-part for part in taken)).added(new, *taken)
    rows = is_upper.nonzero()[:, 0]
    evidence = evidence._replace(axes=evidence.axes.index_fill(0, at, 0))
    evidence = evidence.sure_of(rows, new.expand(len(rows)))
    return Change(
        halves, evidence, node.masked_fill(is_upper, len(draft)), noise, torch.cat([like, at])
    )


def _confidence(fitted: Fitted, model: ClusterMap, change: Change) -> Tensor:
    """Estimate the (N,) probabilities anew in the clusters whose size has changed."""
    old, label = fitted["model_"], model.clusters[change.node]
    before = old.clusters[on_host(fitted["node_labels_"]).to(label.device)]
    ones = torch.ones_like(label)
    then = group_sum(ones, before, old.n_clusters)[before]
    rows = (then != group_sum(ones, label, model.n_clusters)[label]).nonzero()[:, 0]
    evidence = change.evidence
    evidence = evidence._replace(rivals=evidence.rivals[rows], odds=evidence.odds[rows])
    sure = on_host(fitted["probabilities_"]).to(label.device)
    return sure.index_put((rows,), evidence.shares(model.clusters, label[rows]).to(sure.dtype))


def _attributes(fitted: Fitted, change: Change) -> dict[str, Any]:
    old, (draft, evidence, node, noise, like) = fitted["model_"], change
    index, n_new = old.index, len(draft) - old.n_nodes
    if index is not None:  # A node with a new one beside it no longer settles any row alone.
        clearance = index.clearance.index_fill(0, like[old.n_nodes :], -1)
        index = index.replace(clearance=pad(clearance, (0, n_new), value=-1))
    model = build(draft, index)
    model.confidence, model.fence = old._confidence_for_any_cut(), copy.deepcopy(old.fence)
    assert model.fence is not None
    if model.confidence.fitted_clusters is not None:
        model.confidence.fitted_clusters = model.confidence.fitted_clusters[like]
    if model.fence.noise is not None:
        model.fence.noise = model.fence.noise[like]
        if model.pins is not None:  # A row that the user has moved is never noise.
            new_pins = model.pins.nodes[model.pins.nodes >= old.n_nodes]
            model.fence.noise.index_fill_(0, new_pins, torch.inf)
    home = home_of(fitted["labels_"])
    attributes = results.at_level(
        model, evidence, node, noise, _confidence(fitted, model, change), home
    )
    attributes.update(
        node_labels_=deliver(node, home),
        n_nodes_=model.n_nodes,
        _evidence=evidence,
        _is_corrected=True,
        **results.limits_of(draft),
    )
    return {**attributes, **carried_ids(fitted, attributes, like)}
