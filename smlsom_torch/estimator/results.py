"""The fitted attributes, and the evidence from which they follow at any level."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.core.chunks import scaled_rows
from smlsom_torch.core.numerics import group_sum, summed_entries, widest_float
from smlsom_torch.data.broken import filled
from smlsom_torch.data.inputs import open_matrix
from smlsom_torch.data.known import Known
from smlsom_torch.data.rows import Rows
from smlsom_torch.fit.extending import placed_by
from smlsom_torch.fit.pipeline import Fit
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.tree import MOST_LEVELS, linkage_pairs, subtree_sums
from smlsom_torch.som.draft import Draft

#: A tensor on the input's device if the input was one, else a NumPy array.
Output = Any
#: The exemplars of each cluster.
N_EXEMPLARS = 5
#: The marks of a row that was not finite. No other row's are like them.
_NO_MARK = 1e15
#: The attributes that not every fit sets, or that are worked out when they are first read.
OCCASIONAL = ("feature_names_in_", "cluster_centers_", "exemplars_", "linkage_", "_row_tree")


class Evidence(NamedTuple):
    """What a fit saw, by node and by row.

    Attributes:
        sizes, sums, squares: By node; see :class:`Labelling`.
        rivals, odds: By row; see :class:`Placed`.
        weights: (N,) the rows' own, or no elements if none were given. Format 2 has their shares.
        marks, axes: By row and by node; see :class:`Labelling`. Format 2 has no lines of them.
    """

    sizes: Tensor
    sums: Tensor
    squares: Tensor
    rivals: Tensor
    odds: Tensor
    weights: Tensor
    marks: Tensor
    axes: Tensor

    def node_means(self, model: ClusterMap) -> Tensor:
        """Return the (M, D) means of the nodes' rows in the input's space, sparse if they were."""
        return _means(model, self.sums, self.sizes)

    def centers(self, model: ClusterMap) -> Tensor:
        """Return the dense (K, D) means of the clusters' rows in the input's space."""
        sums = group_sum(self.sums, model.clusters, model.n_clusters)
        return _means(model, sums, self.cluster_sizes(model)).to_dense()

    def cluster_sizes(self, model: ClusterMap) -> Tensor:
        """Return the (K,) weights of the clusters' rows."""
        return group_sum(self.sizes, model.clusters, model.n_clusters)

    def weighed(self, values: Tensor) -> Tensor:
        """Multiply (N,) values by their rows' shares of the weight, if any were given."""
        if not self.weights.numel():
            return values
        return values * (self.weights / self.weights.sum()).nan_to_num().to(values)

    def row_weights(self) -> Tensor:
        """Return the rows' (N,) weights as they were given."""
        ones = torch.ones_like(self.marks[:, 0])
        return self.weights.to(ones) if self.weights.numel() else ones

    def padded(self, n_nodes: int) -> Evidence:
        """Append some nodes that have no rows."""
        sums = self.sums
        if sums.is_sparse:
            sums = summed_entries(
                sums.indices(), sums.values(), (len(sums) + n_nodes, sums.shape[1])
            )
        return self._replace(
            sizes=pad(self.sizes, (0, n_nodes)),
            sums=sums if sums.is_sparse else pad(sums, (0, 0, 0, n_nodes)),
            squares=pad(self.squares, (0, n_nodes)),
            axes=pad(self.axes, (0, 0, 0, n_nodes)) if len(self.axes) else self.axes,
        )

    def added(self, node: Tensor, sizes: Tensor, sums: Tensor, squares: Tensor) -> Evidence:
        """Add (A,) weights, (A, D) sums and (A,) sums of squares to some nodes."""
        if self.sums.is_sparse:
            sums = (self.sums + group_sum(sums.to_sparse(), node, len(self.sums))).coalesce()
        else:
            sums = self.sums.index_add(0, node, sums.to(self.sums.dtype))
        return self._replace(
            sizes=self.sizes.index_add(0, node, sizes.to(self.sizes.dtype)).clamp(min=0),
            sums=sums,
            squares=self.squares.index_add(0, node, squares.to(self.squares.dtype)),
        )

    def sure_of(self, rows: Tensor, node: Tensor) -> Evidence:
        """Leave some rows no rival but their new (A,) nodes."""
        rivals = node[:, None].int().expand(-1, self.rivals.shape[1])
        return self._replace(rivals=self.rivals.index_put((rows,), rivals))

    def shares(self, clusters: Tensor, asked: Tensor) -> Tensor:
        """Return each row's posterior of its (N,) ``asked`` cluster, among its best nodes."""
        odds = self.odds.float()
        return (odds * (clusters[self.rivals.long()] == asked[:, None])).sum(1) / odds.sum(1)


def describe(fit: Fit, rows: Rows, seed: int, known: Known | None = None) -> dict[str, Any]:
    """Return the attributes of a fit, in the form in which its rows came."""
    model, labelling, _, draft = fit.result
    placed, source, home = labelling.placed, rows.source, rows.source.home
    noise, misfit = filled(labelling.noise, source, True), filled(placed.misfit, source, torch.inf)
    weights = torch.empty(0) if rows.weights is None else rows.weights.clone()
    evidence = Evidence(
        sizes=labelling.sizes,
        sums=labelling.sums,
        squares=labelling.squares,
        rivals=placed.rivals,
        odds=placed.odds,
        weights=weights,
        marks=filled(labelling.marks, source, _NO_MARK),
        axes=labelling.axes,
    )
    results = {
        **at_level(model, evidence, placed.node, noise, placed.confidence, home),
        "node_labels_": deliver(placed.node, home),
        "outlier_scores_": deliver(_outlier_scores(model, misfit), home),
        "n_nodes_": model.n_nodes,
        "n_features_in_": source.shape[1],
        "mdl_": labelling.mdl,
        "history_": fit.history,
        "_seed": seed,
        "_evidence": evidence,
        "_known": known,
        "_known_nodes": {} if known is None else _nodes_of_classes(model, known, rows),
        **limits_of(draft),
    }
    if source.names:
        results["feature_names_in_"] = np.array(source.names, dtype=object)
    return results


def limits_of(draft: Draft) -> dict[str, Any]:
    """Return the attributes that say at which levels a map can be cut."""
    finest, coarsest = len(draft) - draft.n_bonds, draft.n_barriers + 1
    return {"_finest": int(finest), "_coarsest": int(coarsest), "_named": draft.named}


def capped(levels: list[int], finest: int) -> list[int]:
    """Put the finest level that can be reached in the place of those beyond it."""
    return sorted({min(level, finest) for level in levels})


def draft_of(fitted: Mapping[str, Any]) -> Draft:
    """Open a fit's map for changes."""
    draft = Draft.of_model(fitted["model_"])
    n_bonds, n_barriers = len(draft) - fitted["_finest"], fitted["_coarsest"] - 1
    return replace(draft, named=fitted["_named"], n_bonds=n_bonds, n_barriers=n_barriers)


def _nodes_of_classes(model: ClusterMap, known: Known, like: Rows) -> dict[Any, int]:
    """Return, for each known class, the node of one of its rows."""
    first = torch.from_numpy(np.unique(known.classes.numpy(), return_index=True)[1])
    x = known.x.index_select(0, first)
    node = placed_by(model, Rows(open_matrix(x), None, like.device, like.dtype)).node
    return dict(zip(known.names, node.tolist(), strict=True))


def recut(fitted: Mapping[str, Any], n_clusters: int) -> dict[str, Any]:
    """Return the attributes that change when a fit is cut at another level."""
    model, evidence = copy.deepcopy(fitted["model_"]), fitted["_evidence"]
    device = model.tree.device
    model._recut(n_clusters)
    others = sorted(
        set(fitted["levels_"]) - {n_clusters}, key=lambda level: abs(math.log(level / n_clusters))
    )
    # If there is no room for the new level, it takes the place of the one most like it.
    model.levels = torch.tensor(sorted([n_clusters, *others[1 - MOST_LEVELS :]])).to(device)
    nodes, labels = (on_host(fitted[name]).to(device) for name in ("node_labels_", "labels_"))
    confidence = evidence.shares(model.clusters, model.clusters[nodes]).to(model.log_weights.dtype)
    return at_level(model, evidence, nodes, labels < 0, confidence, home_of(fitted["labels_"]))


def exemplars(labels: Tensor, typicality: Tensor, n_clusters: int) -> Tensor:
    """Return, as (K, 5) on the host, each cluster's most typical rows; −1 where it has fewer."""
    order = typicality.argsort(descending=True, stable=True)
    grouped, by_cluster = labels[order].sort(stable=True)
    rank = torch.arange(len(labels)) - torch.searchsorted(grouped, grouped)
    kept = (rank < N_EXEMPLARS) & (grouped >= 0)
    table = torch.full((n_clusters, N_EXEMPLARS), -1)
    table[grouped[kept], rank[kept]] = order[by_cluster][kept]
    return table


def linkage(tree: np.ndarray) -> np.ndarray:
    """Write a tree as SciPy does. A join that leaves k of M clusters has the height log(M / k)."""
    sides, size = linkage_pairs(tree), len(tree) + 1
    heights = np.log(size / np.arange(size - 1, 0, -1))
    return np.column_stack([sides, heights, subtree_sums(sides, np.ones(size))[size:]])


def whole_if_possible(sizes: Tensor) -> Tensor:
    """Return sizes on the host, and as integers if they are whole but for rounding."""
    sizes = sizes.cpu()
    is_whole = torch.allclose(sizes, sizes.round(), rtol=1e-6, atol=0)
    return sizes.round().long() if is_whole and sizes.sum() < 2**53 else sizes


def on_host(output: Output) -> Tensor:
    """Undo :func:`deliver`."""
    return output.cpu() if isinstance(output, Tensor) else torch.tensor(output, device="cpu")


def home_of(output: Output) -> torch.device | None:
    """Return what to tell :func:`deliver`, for a result in the form of this one."""
    return output.device if isinstance(output, Tensor) else None


def deliver(result: Tensor, home: torch.device | None) -> Output:
    """Return a result in the form of the input that it answers."""
    if home is None:
        return result.cpu().numpy()
    return result.to(widest_float(home) if result.dtype == torch.float64 else result.dtype).to(home)


def at_level(
    model: ClusterMap,
    evidence: Evidence,
    nodes: Tensor,
    noise: Tensor,
    confidence: Tensor,
    home: torch.device | None,
) -> dict[str, Any]:
    """Return the attributes that depend on the level at which the model is cut."""
    results = {
        "model_": model,
        "labels_": deliver(model.clusters[nodes].masked_fill(noise, -1), home),
        "probabilities_": deliver(confidence.masked_fill(noise, 0), home),
        "cluster_sizes_": deliver(whole_if_possible(evidence.cluster_sizes(model)), home),
        "cluster_ids_": deliver(torch.arange(model.n_clusters, device=nodes.device), home),
        "n_clusters_": model.n_clusters,
        "levels_": model.levels.tolist(),
        "_next_id": model.n_clusters,
    }
    if not evidence.sums.is_sparse:  # Those of sparse rows can be vast, so they wait to be read.
        results["cluster_centers_"] = deliver(evidence.centers(model), home)
    return results


def _means(model: ClusterMap, sums: Tensor, sizes: Tensor) -> Tensor:
    """Turn sums of standardised rows into means in the input's space."""
    projection, divisors = model.projection, sizes.clamp(min=1e-30).to(sums.dtype)
    if sums.is_sparse:
        return scaled_rows(sums.coalesce(), projection.scale[0] / divisors)
    means = sums / divisors[:, None]
    if not projection.center.numel():
        return means
    return means.mul_(projection.scale).add_(projection.center).nan_to_num_()


def _outlier_scores(model: ClusterMap, misfit: Tensor) -> Tensor:
    """Map misfits to 0 … 1, with the fence at a half. The curve is slow, so far rows differ."""
    assert model.fence is not None
    beyond = (misfit - model.fence.misfit) / model.fence.scale
    return (beyond.atan() / torch.pi + 0.5).nan_to_num(1.0).clamp(0, 1)
