"""From the top of the tree to a map: Gaussian nodes that share the covariance of the metric."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.absorb import threshold_of
from smlsom_torch.auto.clusters import Clusters
from smlsom_torch.auto.leaves import Leaves
from smlsom_torch.auto.links import Graph, Links
from smlsom_torch.auto.metric import Space
from smlsom_torch.core.groups import Moments, renumbered
from smlsom_torch.core.numerics import group_sum, to_host
from smlsom_torch.families import COVARIANCES, TiedGaussian
from smlsom_torch.model.parts import Groups
from smlsom_torch.neighbours.products import best_keys, keys_of, lift
from smlsom_torch.prepare.preparation import Prepared
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.assignment import Held, statistics
from smlsom_torch.som.draft import Draft


def map_of(
    space: Space,
    leaves: Leaves,
    graph: Graph,
    clusters: Clusters,
    settings: Settings,
    is_whole: bool,
) -> Draft:
    """Estimate the nodes at the top of the tree, and add those that keep rows in their clusters.

    A sample's map has ``groups`` only if the other rows must pass through it.
    """
    node, size, n_rows = clusters.node, len(clusters.of_nodes), len(leaves.z)
    rows = Moments.of_rows(leaves.z @ space.whitener.T, leaves.weights)
    nodes, label = rows.pooled(node, size), clusters.of_nodes[node]
    draft = replace(
        draft_of(space, nodes, n_rows, graph.links().of(node), clusters.tree.top(size)),
        n_clusters=min(clusters.n_clusters, size),
        levels=clusters.offered,
        named=clusters.named,
        agreement=_agreement(graph, label, clusters.n_clusters),
    )
    if clusters.n_clusters > size:
        advice = f"The rows form {clusters.n_clusters} clusters, but the map has {size} nodes."
        draft = replace(draft, advice=(f"{advice} Raise map_size.",))
    if settings.map_size or settings.covariance_type:
        return _only_winners(draft, draft.best_nodes(leaves.z))
    are_groups = clusters.are_small and clusters.are_real and settings.least == 1
    if are_groups and (is_whole or not clusters.are_all_seen):
        distinct = Moments.of_rows(rows.mean).pooled(label, clusters.n_clusters)
        draft = with_threshold(
            draft, space, nodes, threshold_of(rows.mean, label, distinct), n_rows
        )
        if not is_whole:
            return draft
    return _only_winners(*_with_nodes_for_strays(draft, leaves, node))


def _agreement(graph: Graph, label: Tensor, n_clusters: int) -> float:
    """Return the share of near neighbours in a row's own cluster, of those that could be."""
    # A row's very nearest are often its paraphrases, so large clusters are asked for more.
    close = graph.found[:, : max(constants.CLOSE, len(label) // n_clusters // 10)]
    others = group_sum(torch.ones_like(label), label, n_clusters)[label] - 1
    possible = others.clamp(max=close.shape[1]).sum()
    return float(((label[close] == label[:, None]).sum() + 1) / (possible + 1))


def with_threshold(
    draft: Draft, space: Space, nodes: Moments, threshold: float, n_rows: float
) -> Draft:
    """Note what lets more rows pass through the map, in the units of its own whitener."""
    gain = (draft.family.get_buffer("whitener")[0, 0] / space.whitener[0, 0]).square()
    groups = Groups(
        threshold=threshold * gain,
        n_rows=torch.full_like(gain, n_rows),
        spreads=nodes.spread * gain,
        tallies=nodes.count,
    )
    return replace(draft, groups=groups)


def with_own_covariances(draft: Draft, prepared: Prepared, kind: str) -> Draft:
    """Estimate the nodes anew, as Gaussians of the kind that the user asks for."""
    rows = prepared.rows
    family = COVARIANCES[kind]().prepared_for(rows, True, prepared.noise)
    held = (Held(z, weights, draft.best_nodes(z)) for z, weights in rows)
    return replace(draft, family=family.fitted_to(statistics(family, held, len(draft), rows)))


def draft_of(space: Space, nodes: Moments, n_rows: float, links: Links, tree: Tensor) -> Draft:
    """Make each of the whitened nodes, which ``n_rows`` estimated, a cluster."""
    shares, size = nodes.count / nodes.count.sum(), len(nodes.count)
    within = shares @ nodes.spread * n_rows / max(n_rows - size, 1)
    # Were every row alone, only the spread of all of them would give a scale.
    whole = nodes.pooled(torch.zeros_like(shares, dtype=torch.int64), 1).spread[0]
    variance = (within + 1e-4 * whole / math.sqrt(n_rows) + 1e-20) / nodes.mean.shape[1]
    parameters = {
        "mean": space.unwhitened(nodes.mean),
        "whitener": space.whitener * variance.rsqrt(),
    }
    family = TiedGaussian().to(shares.dtype).to(shares.device).with_parameters(parameters)
    log_weights = shares.clamp(min=1e-30).log()
    return Draft(space.projection, family, log_weights, strongest(links, size), to_host(tree), size)


def strongest(links: Links, size: int) -> np.ndarray:
    """Return, as (E, 2), the links that carry a twentieth of either end's weight."""
    ends, weight = links.undirected(size)
    total = group_sum(weight.repeat(2), ends.flatten(), size)
    return to_host(ends.T[20 * weight >= total[ends].amin(0)])


def _with_nodes_for_strays(draft: Draft, leaves: Leaves, node: Tensor) -> tuple[Draft, Tensor]:
    """Give the leaves of each (N,) node that another cluster would win a node of their own.

    Returns:
        The larger map, and the node that wins each leaf there.
    """
    whitener, clusters = draft.family.get_buffer("whitener"), draft.clusters()
    queries = lift(leaves.z @ whitener.T)

    def best(means: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        score, winner = best_keys(queries, keys_of(means @ whitener.T, -2 * log_weights))
        return score[:, 0], winner[:, 0]

    score, winner = best(draft.family.get_buffer("mean"), draft.log_weights)
    astray = (clusters[winner] != clusters[node]).nonzero()[:, 0]
    if not len(astray):
        return draft, winner
    group, size = renumbered(node[astray] * len(draft) + clusters[winner[astray]])
    means = Moments.of_rows(leaves.z, leaves.weights).at(astray).pooled(group, size).mean
    beside = group.new_zeros(size).scatter(0, group, node[astray])
    # Each weighs as much as the node beside it, or the lighter would lose its rows again.
    log_weights = draft.log_weights[beside]
    new_score, new_winner = best(means, log_weights)
    winner = winner.where(score >= new_score, len(draft) + new_winner)
    return draft.with_nodes(beside, log_weights, {"mean": means}), winner


def with_pins_for_strays(draft: Draft, z: Tensor, node: Tensor) -> Draft:
    """Pin each projected row that would not go to the cluster of its (N,) node."""
    clusters = draft.clusters()
    astray = (clusters[draft.best_nodes(z)] != clusters[node]).nonzero()[:, 0]
    if not len(astray):
        return draft
    return draft.with_pins(z[astray], node[astray], z.new_full(astray.shape, -math.log(len(z))))


def _only_winners(draft: Draft, winner: Tensor) -> Draft:
    """Delete the nodes that win none of the (N,) rows."""
    is_used = to_host(group_sum(torch.ones_like(winner), winner, len(draft))) > 0
    return draft if is_used.all() else draft.keeping(is_used)
