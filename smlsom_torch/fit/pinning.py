"""Holding a map to the known rows: one cluster for each class, whatever their nodes say."""

from __future__ import annotations

import math

import torch

from smlsom_torch.auto.leaves import projected
from smlsom_torch.core.groups import cheapest, renumbered
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.data.known import Known
from smlsom_torch.fit.finishing import with_best_nodes
from smlsom_torch.som.draft import Draft


def honouring(draft: Draft, known: Known, pin_all: bool) -> Draft:
    """Pin each known row that would go to another cluster than most of its class do.

    A class whose cluster holds more of another class gets a new one.

    Args:
        pin_all: Pin the others too, which keeps them from being noise.
    """
    z = projected(known, draft.projection)
    classes, size = known.classes.to(z.device), max(len(known.names), draft.n_clusters)
    node, rows = draft.best_nodes(z), torch.arange(len(z), device=z.device)
    cluster = draft.clusters()[node]
    cell, n_cells = renumbered(classes * size + cluster)
    votes = group_sum(torch.ones_like(z[:, 0]), cell, n_cells)[cell]
    # Each class is led by one row of its fullest cell, and each cluster goes to one leader.
    leaders = cheapest(-votes, size, classes).nonzero()[:, 0]
    has_home = cheapest(-votes[leaders], size, cluster[leaders])
    founders, leader = leaders[~has_home], leaders[classes[leaders].argsort()][classes]
    is_founder = torch.zeros_like(rows, dtype=torch.bool).index_fill(0, founders, True)
    is_pinned = is_founder[leader] | (cluster != cluster[leader]) | pin_all
    pinned = torch.cat([founders, rows[is_pinned & ~is_founder]])
    if not len(pinned):
        return draft
    home = node.scatter(0, founders, len(draft) + rows[: len(founders)])
    beside = torch.cat([node[founders], home[leader[pinned[len(founders) :]]]])
    log_weights = z.new_full(pinned.shape, -math.log(len(z) + len(draft)))
    return with_best_nodes(draft.with_pins(z[pinned], beside, log_weights, len(founders)))
