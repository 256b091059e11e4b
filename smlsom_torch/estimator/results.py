"""The fitted attributes, and the evidence from which they follow at any level."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from smlsom_torch._numerics import group_sum, widest_float
from smlsom_torch._rows import scaled_rows, squared_lengths
from smlsom_torch.fit.labelling import Labelling
from smlsom_torch.model import ClusterMap

#: A tensor on the input's device if the input was one, else a NumPy array.
Output = Any
#: The exemplars of each cluster.
N_EXEMPLARS = 5


class Evidence(NamedTuple):
    """What a fit saw, by node and by row. See :class:`Labelling` and :class:`Placed`."""

    sizes: Tensor
    sums: Tensor
    squares: Tensor
    rivals: Tensor
    odds: Tensor

    @classmethod
    def of(cls, labelling: Labelling) -> Evidence:
        placed = labelling.placed
        return cls(labelling.sizes, labelling.sums, labelling.squares, placed.rivals, placed.odds)

    def of_all_streamed(self, model: ClusterMap) -> Evidence:
        """Describe all the rows that a map of tight groups sums up, as far as it projects them."""
        sizes, means = model.log_weights.exp() * model.gap[1], model.family.get_buffer("mean")
        squares = sizes * (squared_lengths(means) + model.spreads)
        sums = scaled_rows(model.projection.expand(means), sizes)
        return self._replace(sizes=sizes.round(), sums=sums, squares=squares)

    def centers(self, model: ClusterMap, group: Tensor, n_groups: int) -> Tensor:
        """Return the means of groups of nodes, in the input's space."""
        sums = group_sum(self.sums, group, n_groups)
        sums = sums.to_dense() if sums.is_sparse else sums
        centers = (
            sums / group_sum(self.sizes, group, n_groups).clamp(min=1e-30).to(sums.dtype)[:, None]
        )
        projection = model.projection
        if not projection.center.numel():
            return centers
        return centers.mul_(projection.scale).add_(projection.center).nan_to_num_()

    def shares(self, clusters: Tensor, asked: Tensor) -> Tensor:
        """Return each row's posterior of its (N,) ``asked`` cluster, among its best nodes."""
        odds = self.odds.float()
        return (odds * (clusters[self.rivals.long()] == asked[:, None])).sum(1) / odds.sum(1)


def cluster_results(
    model: ClusterMap, evidence: Evidence, nodes: Tensor, noise: Tensor, home: torch.device | None
) -> dict[str, Any]:
    """Return the attributes that depend on the level at which the model is cut."""
    size = model.n_clusters
    sizes = group_sum(evidence.sizes, model.clusters, size)
    whole = (sizes == sizes.round()).all()
    return {
        "model_": model,
        "labels_": deliver(model.clusters[nodes].masked_fill(noise, -1), home),
        "cluster_centers_": deliver(evidence.centers(model, model.clusters, size), home),
        "cluster_sizes_": deliver(sizes.long() if whole else sizes, home),
        "n_clusters_": size,
        "levels_": model.levels.tolist(),
    }


def outlier_scores(model: ClusterMap, misfit: Tensor) -> Tensor:
    """Map misfits to 0 … 1, with the fence at a half. The curve is slow, so that far rows differ."""
    beyond = (misfit - model.fence[0]) / model.fence[1]
    return (beyond.atan() / torch.pi + 0.5).nan_to_num(1.0).clamp(0, 1)


def exemplars(labels: Tensor, typicality: Tensor, n_clusters: int) -> Tensor:
    """Return, as (K, 5) on the host, each cluster's most typical rows, and −1 where it has fewer."""
    order = typicality.argsort(descending=True, stable=True)
    grouped, by_cluster = labels[order].sort(stable=True)
    rank = torch.arange(len(labels)) - torch.searchsorted(grouped, grouped)
    kept = (rank < N_EXEMPLARS) & (grouped >= 0)
    table = torch.full((n_clusters, N_EXEMPLARS), -1)
    table[grouped[kept], rank[kept]] = order[by_cluster][kept]
    return table


def on_host(output: Output) -> Tensor:
    """Undo :func:`deliver`."""
    return output.cpu() if isinstance(output, Tensor) else torch.tensor(output, device="cpu")


def home_of(output: Output) -> torch.device | None:
    return output.device if isinstance(output, Tensor) else None


def deliver(result: Tensor, home: torch.device | None) -> Output:
    """Return a result in the form of the input that it answers."""
    if home is None:
        return result.cpu().numpy()
    return result.to(widest_float(home) if result.dtype == torch.float64 else result.dtype).to(home)
