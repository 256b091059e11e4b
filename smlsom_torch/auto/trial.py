"""Whether a mixture is to be believed before the tree."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.clusters import Clusters
from smlsom_torch.auto.deleting import Found
from smlsom_torch.auto.leaves import Leaves
from smlsom_torch.auto.one_cloud import are_lopsided, separations
from smlsom_torch.core.groups import renumbered
from smlsom_torch.core.numerics import blocks, group_sum
from smlsom_torch.data.rows import Rows
from smlsom_torch.families import TiedGaussian
from smlsom_torch.som.assignment import owners
from smlsom_torch.som.draft import Draft

#: The separation of the segments of an even line.
_SEGMENTS_APART = 12.0


def stands(mixture: Draft, found: Found, rows: Rows, leaves: Leaves, clusters: Clusters) -> bool:
    """Tell that the mixture fits, and has neither missed clusters of the tree, nor tiled them."""
    if found.misfit:
        return False
    n, n_added = len(leaves.z), mixture.n_clusters - clusters.n_clusters
    # The penalty can outweigh a small cluster in many columns, or a light one in any.
    may_miss = not leaves.is_flat or rows.total < n / 2
    if clusters.are_distinct and may_miss and n_added < 0:
        return False
    if leaves.is_flat:
        # Tiles are added for as long as they just pay, so their count tells of the price alone.
        is_marginal = n_added > constants.TILES and found.saving < constants.SAVING
        return not (clusters.are_distinct and is_marginal) and not _are_tiles(mixture, rows, n)
    if not clusters.are_real:
        return len(mixture) == 1 or not _are_tiles(*_between_means(mixture, rows), n)
    if n_added > 0:  # Cutting a cluster into m segments adds m − 1, and as many pairs that touch.
        return _count_touching(mixture, rows, leaves) <= n_added / 2
    return 2 * mixture.n_clusters >= clusters.n_clusters or not _hides_groups(mixture, rows, leaves)


def _count_touching(mixture: Draft, rows: Rows, leaves: Leaves) -> int:
    """Count the pairs of clusters that are no further apart than segments of one long cloud.

    A cluster of a few rows counts as one such pair, as any few close rows lie apart from the rest.
    """
    cluster, size = renumbered(mixture.clusters()[_nodes_of_leaves(mixture, rows, leaves)])
    are_touching = separations(leaves.z, cluster, size) <= _SEGMENTS_APART
    are_few = group_sum(torch.ones_like(cluster), cluster, size) <= constants.CLOSE
    return int(rows.ranks.read(are_touching.triu().sum() + are_few.sum()))


def _hides_groups(mixture: Draft, rows: Rows, leaves: Leaves) -> bool:
    """Tell that rows clump within the nodes. Hundreds of classes can add up to a Gaussian."""
    node = _nodes_of_leaves(mixture, rows, leaves)
    return rows.ranks.from_first(lambda: are_lopsided(leaves.z, node, len(mixture)), rows.device)


def _nodes_of_leaves(mixture: Draft, rows: Rows, leaves: Leaves) -> Tensor:
    node = rows.ranks.concatenate(owners(mixture.family, rows, mixture.log_weights))
    return node.new_zeros(len(leaves.z)).scatter(0, rows.ranks.concatenate(leaves.mine), node)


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
