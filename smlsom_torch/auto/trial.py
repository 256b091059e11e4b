"""Whether a mixture that fits its rows is to be believed before the tree."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.clusters import Clusters
from smlsom_torch.auto.leaves import Leaves
from smlsom_torch.auto.one_cloud import are_lopsided
from smlsom_torch.core.numerics import blocks, log_sum
from smlsom_torch.data.rows import Rows
from smlsom_torch.families import COVARIANCES, Family, TiedGaussian
from smlsom_torch.prepare.preparation import Prepared
from smlsom_torch.som.assignment import given, owners, statistics
from smlsom_torch.som.draft import Draft


def stands(mixture: Draft, prepared: Prepared, leaves: Leaves, clusters: Clusters) -> bool:
    """Tell that the mixture has neither missed clusters of the tree, nor tiled them."""
    rows, n = prepared.rows, len(leaves.z)
    # The penalty can outweigh a small cluster in many columns, or a light one in any.
    may_miss = not leaves.is_flat or rows.total < n / 2
    if may_miss and clusters.are_distinct and mixture.n_clusters < clusters.n_clusters:
        return False
    if leaves.is_flat:
        return not _are_tiles(mixture, rows, n)
    if not clusters.are_real:
        return len(mixture) == 1 or not _are_tiles(*_between_means(mixture, rows), n)
    if mixture.n_clusters > clusters.n_clusters:
        return _beats_own_covariances(mixture, prepared, leaves, clusters)
    return 2 * mixture.n_clusters >= clusters.n_clusters or not _hides_groups(mixture, rows, leaves)


def _beats_own_covariances(
    mixture: Draft, prepared: Prepared, leaves: Leaves, clusters: Clusters
) -> bool:
    """Tell that the mixture predicts rows better than one full Gaussian for each cluster does.

    Nodes that share a covariance would otherwise tile any cluster that has one of its own.
    """
    rows, label = prepared.rows, clusters.of_nodes[clusters.node[leaves.mine]]
    if rows.count < 2 * rows.source.shape[1] * clusters.n_clusters:  # Too few to estimate those.
        return True
    family = COVARIANCES["full"]().prepared_for(rows, True, prepared.noise)
    stats = statistics(family, given(rows, label), clusters.n_clusters, rows)
    log_weights = (stats[:, 0] / rows.total).log().to(rows.dtype)
    rival = _akaike(family.fitted_to(stats), log_weights, rows)
    return _akaike(mixture.family, mixture.log_weights, rows) < rival


def _akaike(family: Family, log_weights: Tensor, rows: Rows) -> float:
    """Return the nats that as many new rows would take: their own, and one for each parameter."""
    parts = (part for chunk in rows for part in blocks(family.count_temporaries(), *chunk))
    total = rows.add(w @ log_sum(family.score(x) + log_weights) for x, w in parts)
    return family.degrees_of_freedom(len(log_weights)) - float(total)


def _hides_groups(mixture: Draft, rows: Rows, leaves: Leaves) -> bool:
    """Tell that rows clump within the nodes. Hundreds of classes can add up to a Gaussian."""
    ranks = rows.ranks
    node = ranks.concatenate(owners(mixture.family, rows, mixture.log_weights))
    node = node.new_zeros(len(leaves.z)).scatter(0, ranks.concatenate(leaves.mine), node)
    return ranks.from_first(lambda: are_lopsided(leaves.z, node, len(mixture)), rows.device)


def _are_tiles(mixture: Draft, rows: Rows, n_distinct: int) -> bool:
    """Tell that Gaussian nodes tile a curve or a plateau.

    Rows then have lighter tails than their nodes do. Each counts for several nodes, by their
    posteriors, as overlap would otherwise hide the tails of true Gaussians too.
    """
    family, most = mixture.family, 3.0  # Scattered noise must not outweigh the tails.

    def total(x: Tensor, weights: Tensor) -> Tensor:
        posteriors = (family.score(x) + mixture.log_weights).softmax(1)
        shares, nodes = posteriors.topk(min(len(mixture), constants.CLOSE + 1), 1)
        each = torch.stack([family.measure_dispersion(x, node) for node in nodes.T], 1)
        return weights @ (shares * each.clamp(max=most)).sum(1)

    parts = (part for chunk in rows for part in blocks(family.count_temporaries(), *chunk))
    found = float(rows.add(total(*part) for part in parts)) / rows.total

    # What Gaussian rows would give, from the χ distribution of their distances.
    d, radius = rows.source.shape[1], torch.linspace(0.005, 10, 1000)
    chances = ((d - 1) * radius.log() - radius.square() / 2).softmax(0)
    values = ((radius.square() - d).square() / (2 * d)).clamp(max=most)
    mean = float(chances @ values)
    error = math.sqrt(float(chances @ (values - mean).square()) / n_distinct)
    mean *= 1 - len(mixture) / n_distinct  # A node that m rows have fitted hugs them, by 1 / m.
    return mean - found > 1.5 * error


def _between_means(mixture: Draft, rows: Rows) -> tuple[Draft, Rows]:
    """Project nodes of one covariance, and their rows, on the directions in which means differ.

    The other directions say nothing about the nodes, and would drown those that do.
    """
    family = mixture.family
    if not isinstance(family, TiedGaussian):
        return mixture, rows
    differences = (family.mean.diff(dim=0) @ family.whitener.T).cpu()
    axes = family.whitener.T @ torch.linalg.qr(differences.T).Q.to(rows.device)
    identity = torch.eye(axes.shape[1], dtype=axes.dtype, device=axes.device)
    family = family.with_parameters({"mean": family.mean @ axes, "whitener": identity})
    z = torch.cat([x @ axes for x, _ in rows])
    return replace(mixture, family=family), rows.over(z, rows.weights)
