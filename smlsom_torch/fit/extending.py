"""Keeping a map's clusters as they are, while a new search adds those that have appeared."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import torch
from torch import Tensor

from smlsom_torch.core.groups import cheapest, renumbered
from smlsom_torch.core.numerics import group_sum, uploaded
from smlsom_torch.data.rows import Rows
from smlsom_torch.fit.finishing import Finished, finish
from smlsom_torch.fit.pipeline import Fit
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.placing import Placed, Placer
from smlsom_torch.run.progress import Progress
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.assignment import given, statistics
from smlsom_torch.som.draft import RETIRED, Draft


def placed_by(model: ClusterMap, rows: Rows) -> Placed:
    """Give this rank's rows their nodes under a map."""
    placer = Placer(model)
    parts = [placer.place(scaled, z) for scaled, z, _ in placer.chunks(rows)]
    return Placed(*map(torch.cat, zip(*parts, strict=True)))


def extended(
    old: Draft, node: Tensor, fresh: Fit, rows: Rows, is_recent: Tensor, is_new: Tensor
) -> Draft:
    """Add nodes to the ``old`` map for the clusters of a ``fresh`` fit that recent rows make up.

    Such a cluster continues an old one if it holds most of that one's earlier rows. Only recent
    rows go into the new nodes, which would otherwise draw in the fringes of settled clusters.

    Args:
        node: (N,) the rows' nodes in the old map.
        is_recent, is_new: (N,) whether each row came after the old map's search, and only now.
    """
    model, labelling = fresh.result.model, fresh.result.labelling
    weights = torch.cat([w for _, w in rows]).masked_fill(labelling.noise, 0)
    ranks = rows.ranks
    n_mine = ranks.exchange(len(rows))
    is_dropped = uploaded(old.is_dropped(), node)  # Their rows have yet to find a cluster.
    is_recent, is_new = is_recent | is_dropped[node], is_new | is_dropped[node]
    own = node, labelling.placed.node, is_recent.long(), is_new.long()
    node, part, recent, new = ranks.concatenate(torch.stack(own, 1)).unbind(1)
    weights, size = ranks.concatenate(weights), model.n_clusters
    before, now = old.clusters()[node], model.clusters[part]

    settled = group_sum(weights * (1 - recent), now, size)
    total = group_sum(weights, now, size)
    # A few remembered rows may stand for all settled ones, so their weight has a standard error.
    error = group_sum(weights.square() * (1 - recent), now, size).sqrt()
    is_young = settled + error < total * settled.sum() / total.sum() / 2

    earlier = weights * (1 - new)
    cell, n_cells = renumbered(now * old.n_clusters + before)
    shared = group_sum(earlier, cell, n_cells)[cell]
    holds_most = 2 * shared > group_sum(earlier, before, old.n_clusters)[before]
    heirs = cheapest(-shared * holds_most, size, now)
    heirs = heirs[holds_most[heirs]]
    home = now.new_full((size,), -1).scatter(0, now[heirs], node[heirs])
    target = torch.where(home >= 0, old.clusters()[home], -1)

    is_astray = (before != target[now]) | is_dropped[node]
    moving = ranks.agree((is_young[now] & is_astray & (weights * recent > 0)).long()).bool()
    if not moving.any():
        return old
    # Each node of the fresh map gives one new node, of its rows that have to move.
    group, n_new = renumbered(part[moving])
    cluster = group.new_zeros(n_new).scatter(0, group, now[moving])
    mass = group_sum(weights[moving], group, n_new)
    is_heaviest = torch.zeros_like(cluster).index_fill(0, cheapest(-mass, size, cluster), 1).bool()
    is_founder = is_heaviest & (home[cluster] < 0)
    order = (~is_founder).long().argsort(stable=True)
    founders = order[: int(is_founder.sum())]
    rank, nearest = order.argsort(), group.new_zeros(n_new).scatter(0, group, node[moving])
    home = home.scatter(0, cluster[founders], len(old) + rank[founders])
    beside = torch.where(is_founder, nearest, home[cluster])[order]

    owner = torch.full_like(node, n_new).masked_scatter(moving, rank[group])
    parameters = _estimated(old, rows, owner.split(n_mine)[ranks.rank], n_new)
    shares = (mass[order] / weights.sum()).log()
    # A dropped node gives way if most of its rows move, or it would win them back.
    is_left = is_dropped & (group_sum(2 * moving.long() - 1, node, len(old)) > 0)
    old = replace(old, log_weights=old.log_weights.masked_fill(is_left, RETIRED))
    return old.with_nodes(beside, shares, parameters, len(founders))


def finish_extended(draft: Draft, fresh: Fit, rows: Rows, settings: Settings) -> Finished:
    """Label the rows with an extended map, all of whose nodes stay."""
    if draft.agreement is not None:
        draft = replace(draft, agreement=fresh.result.draft.agreement or 1.0)
    settings = replace(settings, least=1, most=2**62)  # A correction outranks n_clusters.
    with closing(Progress(shown=False)) as progress:
        return finish(draft, rows, fresh.sample, settings, progress, keep_nodes=True)


def _estimated(draft: Draft, rows: Rows, owner: Tensor, size: int) -> dict[str, Tensor]:
    """Estimate nodes of a map's family from the rows whose (N,) owner is below ``size``."""
    keep_sparse = rows.source.sparse and draft.projection.takes_sparse()
    rows = replace(rows, transform=draft.projection, keep_sparse=keep_sparse).resident()
    family = draft.family.prepared_for(rows, True)
    stats = statistics(family, given(rows, owner), size + 1, rows)
    return {name: v[:size] for name, v in family.fitted_to(stats).get_node_parameters().items()}
