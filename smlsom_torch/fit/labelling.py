"""The one pass over all rows that ends a fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from smlsom_torch._numerics import blocks, group_sum, log_sum, to_host
from smlsom_torch.data.rows import Rows
from smlsom_torch.model import ClusterMap
from smlsom_torch.som.deletion import classification_penalty, mixture_penalty


@dataclass(frozen=True)
class Labelling:
    """This rank's (N,) nodes and log densities, with what all ranks' rows say of the map.

    Attributes:
        wins: (M,) on the host, the weight of each node's rows.
        centers: (K, D) means of the clusters' rows, in the input's space.
    """

    nodes: Tensor
    densities: Tensor
    wins: np.ndarray
    centers: Tensor
    mdl: float


def label(model: ClusterMap, rows: Rows, as_mixture: bool) -> Labelling:
    """Give every row its node, and measure the map on all of them."""
    projection, nodes, densities = model.projection, [], []
    wins = torch.zeros(model.n_nodes, dtype=rows.wide, device=rows.device)
    sums = wins.new_zeros(model.n_clusters, rows.source.shape[1])
    likelihood = wins.new_zeros(1)
    for x, weights in model_blocks(model, rows):
        scaled, z = model._embed(x)
        joint = model._joint(scaled, z)
        cluster, node = model._decide(joint)
        nodes.append(node)
        # The paper codes a row with its own node alone, and its label at log M.
        density = (
            log_sum(joint)
            if as_mixture
            else joint.gather(1, node[:, None])[:, 0] - model.log_weights[node]
        )
        densities.append(density + model._log_base(scaled, z))
        likelihood += (densities[-1] * weights).sum(dtype=rows.wide)
        wins += group_sum(weights, node, model.n_nodes)
        weighted = scaled if rows.weights is None else scaled * weights[:, None]
        sums += group_sum(weighted, cluster, model.n_clusters)
    tally, sums = rows.ranks.sum_each(torch.cat([likelihood, wins]), sums)
    sizes = tally[1:] @ model.membership.to(rows.wide)
    centers = (sums / sizes.clamp(min=1e-30)[:, None]).to(rows.dtype)
    if projection.center.numel():
        centers = (centers * projection.scale + projection.center).nan_to_num()
    read = to_host(tally)
    penalty = mixture_penalty if as_mixture else classification_penalty
    mdl = penalty(model.family, model.n_nodes, rows.total) - float(read[0])
    return Labelling(torch.cat(nodes), torch.cat(densities), read[1:], centers, mdl)


def model_blocks(model: ClusterMap, rows: Rows) -> Iterator[tuple[Tensor, ...]]:
    """Split rows alike for a fit and a prediction, so that both round alike."""
    for chunk in rows:
        yield from blocks(model._row_width(), *chunk)
