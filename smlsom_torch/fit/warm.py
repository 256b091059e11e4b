"""Carrying the last fit's map over to new rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch._numerics import group_sum, to_host
from smlsom_torch.data.rows import Rows
from smlsom_torch.families import Family
from smlsom_torch.fit.labelling import model_blocks
from smlsom_torch.model import ClusterMap
from smlsom_torch.prepare.preparation import Prepared
from smlsom_torch.projection import Projection
from smlsom_torch.som.assignment import given, statistics
from smlsom_torch.som.state import Map, Warm

#: Standard errors by which a node's share of the rows must change to signal a new cluster.
_SURGE = 8.0
#: The growth of the widest direction within nodes that signals a split, or a rotated space.
_STRETCH = 1.3


def carry_over(previous: ClusterMap, prepared: Prepared, projected: Rows, family: Family) -> Warm:
    """Let the last model share out the sample, and estimate its nodes in the new space."""
    owners, sums = [], []
    for x, weights in model_blocks(previous, prepared.sample):
        scaled, z = previous._embed(x)
        owners.append(previous._joint(scaled, z).max(1).indices)
        if previous.family.shared_buffer_names:
            sums.append(group_sum(z * weights[:, None], owners[-1], previous.n_nodes))
    owner = torch.cat(owners)
    stats = statistics(family, given(projected, owner), previous.n_nodes, projected)
    sizes = to_host(stats[:, 0])
    empty = sizes <= 0
    carried = Map(family, stats, to_host(previous.links))
    state = carried.without(empty)
    if family.is_regularised:  # The published method's sample is not all of its rows.
        state = state.refitted(state.stats)
    owner = ((stats[:, 0] > 0).cumsum(0) - 1)[owner]
    joined = previous.n_nodes > previous.n_clusters
    if not (
        joined
        and sums
        and family.shared_buffer_names
        and _still_serve(previous, state, sizes, projected)
    ):
        return Warm(state, owner, None)
    lags = _lags(previous, projected.add(sums), stats[:, :1], prepared.projection)
    steadied = replace(carried, family=state.family).without(empty, stats + lags)
    clusters = to_host(previous.membership.argmax(1))[~empty]
    return Warm(replace(state, family=steadied.family), owner, clusters)


def _still_serve(previous: ClusterMap, state: Map, sizes: np.ndarray, rows: Rows) -> bool:
    """Tell that no node has swollen, and that the nodes' shared covariance has not stretched."""
    expected = to_host(previous.log_weights.exp()) * sizes.sum()
    surged = (sizes - expected > _SURGE * np.sqrt(expected + 1) + expected / 2).any()
    stretched = _elongation(state.family) > _STRETCH * _elongation(previous.family)
    return not rows.ranks.read(torch.tensor(int(surged or stretched)))


def _lags(previous: ClusterMap, sums: Tensor, sizes: Tensor, projection: Projection) -> Tensor:
    """Return the change of statistics that undoes each node's move, as far as it is noise.

    Re-estimation would shift the borders that alignment chose even if the rows stood still. So a
    node stays put while its rows' mean is within a standard error, and follows beyond that.

    Args:
        sums, sizes: (M, d) sums of the nodes' rows in the last space, and their (M, 1) weights.
    """
    old, family = previous.projection, previous.family
    lag = family.get_buffer("mean") - (sums / sizes.clamp(min=1e-30)).to(old.scale.dtype)
    errors = (lag @ family.get_buffer("whitener").T).square().mean(1, keepdim=True) * sizes
    lag = lag / errors.clamp(min=1).to(lag.dtype)
    lag = projection.reduce(old.expand(lag) * (old.scale / projection.scale))
    return pad(lag * sizes, (1, 0))


def _elongation(family: Family) -> float:
    """Return the largest variance within nodes over the mean one."""
    variances = torch.linalg.svdvals(family.get_buffer("whitener").cpu().double()) ** -2
    return float(variances.max() / variances.mean())
