"""``cluster_ids_``: recognising the last fit's clusters in a new one, from the two maps alone."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.estimator.results import Evidence
from smlsom_torch.matching import inherit_ids
from smlsom_torch.model import ClusterMap
from smlsom_torch.placing import Placer


class Landmarks(NamedTuple):
    """A map, and (L, D) points of the input's space with their (L,) clusters and weights."""

    model: ClusterMap
    points: Tensor
    clusters: Tensor
    weights: Tensor

    @classmethod
    def of(cls, model: ClusterMap, evidence: Evidence) -> Landmarks:
        """Take the means of the nodes' rows or, where those would be vast, of the clusters'."""
        size, group = model.n_nodes, torch.arange(model.n_nodes, device=model.clusters.device)
        clusters = model.clusters
        if evidence.sums.is_sparse:
            size, group, clusters = model.n_clusters, clusters, group[: model.n_clusters]
        weights = evidence.sizes.new_zeros(size).index_add_(0, group, evidence.sizes)
        return cls(model, evidence.centers(model, group, size), clusters, weights)


def lasting_ids(old: Landmarks, new: Landmarks, old_ids: Tensor, next_id: int) -> Tensor:
    """Return the (K,) ids of the new clusters, on the host."""
    there = _clusters_of(old.points, new.model)
    back = _clusters_of(new.points, old.model)
    # A map has an answer for any point, even one of a cluster that has gone. So a landmark
    # counts only if some of the cluster that it lands in leads back to its own.
    size = old.model.n_clusters
    before = old.clusters.cpu()
    returns = torch.isin(there * size + before, new.clusters.cpu() * size + back)
    weights = old.weights.cpu() * returns
    return inherit_ids(before, there, old_ids, new.model.n_clusters, next_id, weights)


def _clusters_of(points: Tensor, model: ClusterMap) -> Tensor:
    like = model.log_weights
    placed = Placer(model).place(*model._embed(points.to(like.dtype).to(like.device)))
    return model.clusters[placed.node].cpu()
