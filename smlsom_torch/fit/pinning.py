"""Holding a map to the known rows: one cluster for each class, whatever their nodes say."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from smlsom_torch.auto.leaves import projected
from smlsom_torch.core.groups import cheapest, renumbered
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.data.known import Known
from smlsom_torch.fit.finishing import with_best_nodes
from smlsom_torch.som.draft import Draft


def honouring(draft: Draft, known: Known, pin_all: bool, n_settled: int = 0) -> Draft:
    """Pin each known row that would go to another cluster than most of its class do.

    A class whose cluster holds more of another class gets a new one.

    Args:
        pin_all: Pin the others too, which keeps them from being noise.
        n_settled: The first so many stay where a correction has left them, and their classes too.
    """
    z = projected(known, draft.projection)
    classes, size = known.classes.to(z.device), max(len(known.names), draft.n_clusters)
    (node, has_pin), rows = _nodes(draft, z), torch.arange(len(z), device=z.device)
    cluster, is_settled = draft.clusters()[node], rows < n_settled
    cell, n_cells = renumbered(classes * size + cluster)
    votes = group_sum(torch.ones_like(z[:, 0]), cell, n_cells)[cell] + len(z) * is_settled
    # Each class is led by one row of its fullest cell, and each cluster goes to one leader.
    leaders = cheapest(-votes, size, classes)
    has_home = is_settled[leaders].index_fill(
        0, cheapest(-votes[leaders], size, cluster[leaders]), True
    )
    founders, leader = leaders[~has_home], leaders[classes[leaders].argsort()][classes]
    is_founder = torch.zeros_like(is_settled).index_fill(0, founders, True)
    is_astray = is_founder[leader] | (cluster != cluster[leader])
    is_pinned = (is_astray | (~has_pin & pin_all)) & ~is_settled
    pinned = torch.cat([founders, rows[is_pinned & ~is_founder]])
    home = node.scatter(0, founders, len(draft) + rows[: len(founders)])
    own = node.scatter(0, pinned, len(draft) + rows[: len(pinned)])
    draft = replace(draft, vouched=tuple(own[leaders].tolist()))
    if not len(pinned):
        return draft
    beside = torch.cat([node[founders], home[leader[pinned[len(founders) :]]]])
    log_weights = z.new_full(pinned.shape, -math.log(len(z) + len(draft)))
    return with_best_nodes(draft.with_pins(z[pinned], beside, log_weights, len(founders)))


def _nodes(draft: Draft, z: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (A,) nodes of projected rows, and whether those are their pins."""
    node = draft.best_nodes(z)
    if draft.pins is None:
        return node, torch.zeros_like(node, dtype=torch.bool)
    pin, has_pin = draft.pins.match(z)
    return torch.where(has_pin, draft.pins.nodes[pin], node), has_pin
