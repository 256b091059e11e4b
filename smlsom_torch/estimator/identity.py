"""``cluster_ids_``: recognising the last fit's clusters in a new one, from the two maps alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.data.inputs import open_matrix
from smlsom_torch.data.rows import Rows
from smlsom_torch.estimator.matching import inherit_ids
from smlsom_torch.estimator.results import deliver, home_of, on_host
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.placing import Placer

#: A fit's attributes by name.
Fitted = Mapping[str, Any]


class Landmarks(NamedTuple):
    """A map and, on the host, (L, D) points like the rows, with their clusters and weights."""

    model: ClusterMap
    points: Tensor
    clusters: Tensor
    weights: Tensor

    @classmethod
    def of(cls, fitted: Fitted) -> Landmarks:
        """Take the means of the nodes' rows or, where a file lacks those, of the clusters'."""
        model, evidence = fitted["model_"], fitted["_evidence"]
        if evidence is None:
            centers, sizes = on_host(fitted["cluster_centers_"]), on_host(fitted["cluster_sizes_"])
            return cls(model, centers, torch.arange(len(sizes)), sizes.double())
        points, sizes = evidence.node_means(model).cpu(), evidence.sizes.cpu().double()
        return cls(model, points, model.clusters.cpu(), sizes)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the (D,) mean of dense landmarks, and their root mean square distance from it."""
        points, shares = self.points.double(), self.weights / self.weights.sum()
        mean = shares @ points
        return mean, (shares @ squared_lengths(points - mean)).sqrt().clamp(min=1e-30)

    def moved_onto(self, other: Landmarks) -> Landmarks:
        """Shift and scale the points to the mean and the spread of the other's."""
        (mean, spread), (other_mean, other_spread) = self.moments(), other.moments()
        return self._replace(points=(self.points - mean) * (other_spread / spread) + other_mean)

    def under(self, model: ClusterMap) -> tuple[Tensor, Tensor]:
        """Return the points' (L,) clusters in another map, and whether they are no outliers."""
        like, placer = model.log_weights, Placer(model)
        rows = Rows(open_matrix(self.points), None, like.device, like.dtype)
        parts = [placer.place(scaled, z)[:2] for scaled, z, _ in placer.chunks(rows)]
        node, misfit = map(torch.cat, zip(*parts, strict=True))
        fence = torch.inf if model.fence is None else model.fence.misfit
        return model.clusters[node].cpu(), (misfit <= fence).cpu()


def lasting_ids(old: Fitted, new: Fitted, followed: bool, may_drift: bool) -> dict[str, Any]:
    """Return the attributes by which the new fit's clusters carry on the old one's ids.

    Args:
        followed: Whether the new fit kept the old one's map.
        may_drift: Whether the rows may have been shifted and scaled as a whole.
    """
    if "cluster_ids_" not in old:
        return {}
    ids, next_id = on_host(old["cluster_ids_"]), old["_next_id"]
    if not followed:
        before, after = Landmarks.of(old), Landmarks.of(new)
        there, weights = _correspond(before, after)
        is_lost = 2 * weights.sum() < before.weights.sum()
        if is_lost and may_drift and _can_move(before) and _can_move(after):
            moved = _correspond(before.moved_onto(after), after.moved_onto(before))
            there, weights = max((there, weights), moved, key=lambda pair: float(pair[1].sum()))
        ids = inherit_ids(before.clusters, there, ids, after.model.n_clusters, next_id, weights)
    return {
        "cluster_ids_": deliver(ids, home_of(new["labels_"])),
        "_next_id": max(next_id, int(ids.max()) + 1),
    }


def carried_ids(old: Fitted, new: Fitted, like: Tensor | None = None) -> dict[str, Any]:
    """Do as :func:`lasting_ids`, for a map whose first nodes are those of the old one.

    Args:
        like: (M,) the old node from which each node took its rows, if any did.
    """
    before, after = old["model_"].clusters.cpu(), new["model_"].clusters.cpu()
    sizes = new["_evidence"].sizes.cpu().double() + 1e-9
    like = torch.arange(len(before)) if like is None else like.cpu()
    if (fence := old["model_"].fence) is not None and fence.noise is not None:
        before = before.masked_fill(fence.noise.cpu() == -torch.inf, -1)  # Noise has no id.
    ids, next_id = on_host(old["cluster_ids_"]), old["_next_id"]
    parts = before[like], after[: len(like)], ids, new["n_clusters_"]
    ids = inherit_ids(*parts, next_id, sizes[: len(like)])
    return {
        "cluster_ids_": deliver(ids, home_of(new["labels_"])),
        "_next_id": max(next_id, int(ids.max()) + 1),
    }


def _correspond(old: Landmarks, new: Landmarks) -> tuple[Tensor, Tensor]:
    """Return the new cluster of each old landmark, and its weight if that is to be believed.

    A map has an answer for any point, even one of a cluster that has gone. So a landmark counts
    only if it is no outlier there, and if some of the cluster that it lands in leads back.
    """
    (there, is_near), (back, _) = old.under(new.model), new.under(old.model)
    size = old.model.n_clusters
    returns = torch.isin(there * size + old.clusters, (new.clusters * size + back)[new.weights > 0])
    return there, old.weights * (is_near & returns)


def _can_move(landmarks: Landmarks) -> bool:
    return landmarks.model.family.is_euclidean and not landmarks.points.is_sparse
