"""Going on from the last fit's map."""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from smlsom_torch._numerics import group_sum, to_host
from smlsom_torch._rows import squared_lengths
from smlsom_torch.data.rows import Rows
from smlsom_torch.families import Family
from smlsom_torch.fit.labelling import Labelling
from smlsom_torch.model import ClusterMap
from smlsom_torch.placing import Placer
from smlsom_torch.settings import Settings
from smlsom_torch.som.assignment import given, statistics
from smlsom_torch.som.state import Map

#: A map is kept while the rows pull its nodes by less than this share of their own variance
#: beyond what they did in its fit, and while they are no more than this many times as many.
_DRIFT, _GROWTH = 0.02, 1.25


def carry_over(previous: ClusterMap, sample: Rows, projected: Rows, family: Family) -> Map:
    """Let the last model share out the sample, and move its nodes to the new rows' space."""
    placer = Placer(previous)
    owner = torch.cat([placer.place(scaled, z).node for scaled, z, _ in placer.chunks(sample)])
    stats = statistics(family, given(projected, owner), previous.n_nodes, projected)
    return Map(family, stats, to_host(previous.links)).without(to_host(stats[:, 0]) <= 0)


def footing(model: ClusterMap, labelling: Labelling, n_rows: int) -> Tensor:
    """Measure how a map of tied nodes rests on its rows.

    Returns:
        The rows' number; their variance; and the mean squared distance from a node to its rows'
        mean, over the variance within nodes. Then follows the (D,) mean of the standardised rows.
    """
    sizes, sums = labelling.sizes.to(labelling.sums.dtype), labelling.sums
    total, whitener = sizes.sum(), model.family.get_buffer("whitener")
    means = model.projection.reduce(sums) / sizes.clamp(min=1e-30)[:, None]
    pulls = squared_lengths((means - model.family.get_buffer("mean")) @ whitener.T)
    # Rows that leave a node empty, or crowd into one, have changed as much as if they moved it.
    shifted = (sizes / total - model.log_weights.exp()).abs().sum() / 4
    pull = sizes @ pulls / total / len(whitener) + shifted
    mean = sums.sum(0) / total
    variance = labelling.squares.sum().to(total.dtype) / total - mean.square().sum()
    return torch.cat([torch.stack([torch.full_like(total, n_rows), variance, pull]), mean])


def realigned(previous: ClusterMap, rows: Rows) -> ClusterMap | None:
    """Shift and scale the last map onto the new rows, if it may still serve them."""
    if not previous.footing.numel() or rows.source.sparse:
        return None
    n_rows, variance = previous.footing[:2].tolist()
    if not (n_rows / _GROWTH <= rows.count <= n_rows * _GROWTH and variance > 0):
        return None
    projection, width = previous.projection, rows.source.shape[1]

    def totals(x: Tensor, weights: Tensor) -> Tensor:
        scaled = projection.standardise(x)
        return torch.cat([weights @ scaled, weights[None] @ squared_lengths(scaled)])

    mean, second = (rows.sum(totals) / rows.total).to(rows.dtype).split([width, 1])
    factor = ((second - mean.square().sum()).clamp(min=1e-12) / variance).sqrt()
    model = copy.deepcopy(previous)
    model.projection.center = projection.center + projection.scale * (
        mean - factor * previous.footing[3:]
    )
    model.projection.scale = projection.scale * factor
    return model


def still_serves(model: ClusterMap, labelling: Labelling, rows: Rows) -> bool:
    """Tell that the rows sit on the map as those of its fit did, and that each cluster has some."""
    drift = footing(model, labelling, rows.count)[2] - model.footing[2]
    filled = group_sum(labelling.sizes, model.clusters, model.n_clusters).min() > 0
    return bool(rows.ranks.read(((drift < _DRIFT) & filled).int()))


def suits(previous: ClusterMap, settings: Settings) -> bool:
    """Tell that the last map is of the kind that the arguments ask for now."""
    same_metric = bool(previous.projection.cosine.numel()) == settings.cosine
    same_noise = bool(previous.noise_fences.numel()) == settings.noise
    tied = settings.family is None and settings.covariance_type in (None, "tied")
    joinable = settings.merge or previous.n_nodes == previous.n_clusters
    allowed = settings.least <= previous.n_clusters <= settings.most
    return (
        same_metric
        and same_noise
        and tied
        and joinable
        and allowed
        and settings.min_cluster_size == 1
    )
