"""Splitting a single node in two, when its rows are gone and only their heights are left."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from smlsom_torch.core.numerics import uploaded
from smlsom_torch.estimator.change import Change
from smlsom_torch.families.gaussian import Gaussian
from smlsom_torch.model import ClusterMap
from smlsom_torch.som.draft import Draft

#: The halves of a node lie this share of its rows' whitened length from it: so little that hardly
#: a row of another cluster changes sides, yet enough to outweigh rounding, which grows with it.
_NUDGE = 0.003
#: In standard deviations, they lie no further than this.
_MOST_NUDGE = 0.2


def halved(change: Change, model: ClusterMap, whole: int, least_size: float) -> Change | None:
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
