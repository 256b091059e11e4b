"""Carrying the last fit's map over to new rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from smlsom_torch._numerics import to_host
from smlsom_torch.data.rows import Rows
from smlsom_torch.families import Family
from smlsom_torch.model import ClusterMap
from smlsom_torch.training.assignment import given, statistics
from smlsom_torch.training.labelling import model_blocks
from smlsom_torch.training.state import Map

#: Standard errors by which a node's share of the rows must change to signal a new cluster.
_SURGE = 8.0
#: The growth of the widest direction within nodes that signals a split, or a rotated space.
_STRETCH = 1.3


@dataclass(frozen=True)
class Warm:
    """The last fit's nodes, estimated from the new rows.

    Attributes:
        owner: (N,) nodes to which the last model gave the new rows.
        clusters: (M,) the nodes' last clusters, if they were joined and the rows have changed
            so little that the same nodes still serve. Else ``None``.
    """

    state: Map
    owner: Tensor
    clusters: np.ndarray | None


def carry_over(previous: ClusterMap, sample: Rows, projected: Rows, family: Family) -> Warm:
    """Let the last model share out the ``sample``, and estimate its nodes in the new space."""
    parts = model_blocks(previous, sample)
    owner = torch.cat([previous._joint(*previous._embed(x)).max(1).indices for x, _ in parts])
    stats = statistics(family, given(projected, owner), previous.n_nodes, projected)
    sizes = to_host(stats[:, 0])
    empty = sizes <= 0
    state = Map(family, stats, previous.links.cpu().numpy()).without(empty)
    if family._regularised:  # The published method's sample is not all of its rows.
        state = state.refitted(state.stats)
    owner = torch.as_tensor(np.cumsum(~empty) - 1, device=owner.device)[owner]
    warm = Warm(state, owner, None)
    tied = family._shared and previous.family._shared
    if previous.n_nodes == previous.n_clusters or not tied:
        return warm
    expected = previous.log_weights.exp().cpu().numpy() * sizes.sum()
    surged = (sizes - expected > _SURGE * np.sqrt(expected + 1) + expected / 2).any()
    stretched = _elongation(state.family) > _STRETCH * _elongation(previous.family)
    if projected.ranks.read(torch.tensor([int(surged or stretched)])).any():
        return warm
    return replace(warm, clusters=previous.membership.argmax(1).cpu().numpy()[~empty])


def _elongation(family: Family) -> float:
    """Return the largest variance within nodes over the mean one."""
    variances = torch.linalg.svdvals(family.get_buffer("whitener").cpu().double()) ** -2
    return float(variances.max() / variances.mean())
