"""Recording some levels of the tree as cycles, for ``history_`` and the plots."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.clusters import Clusters
from smlsom_torch.auto.links import Graph
from smlsom_torch.auto.metric import Space
from smlsom_torch.auto.nodes import strongest
from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.groups import Moments, sizes_and_means
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.neighbours.products import best_keys, keys_of, lift
from smlsom_torch.run.progress import Progress, Snapshot
from smlsom_torch.som.draft import Draft


def record_levels(
    progress: Progress, space: Space, z: Tensor, graph: Graph, clusters: Clusters
) -> None:
    """Record the chosen level, and each one with twice as many nodes as the next."""
    n, tree = len(z), clusters.tree
    doubled = (clusters.n_clusters << i for i in reversed(range(1, n.bit_length())))
    sizes = [*(size for size in doubled if size < n), clusters.n_clusters]
    labels = [tree.cut(size) for size in sizes]
    close = graph.found[:, : constants.CLOSE]
    n_links = torch.stack([(label[close] != label[:, None]).sum() for label in labels]).tolist()
    scatters = torch.stack(list(map(partial(_scatter, graph.points), labels, sizes))).tolist()

    def links(size: int) -> np.ndarray:
        return strongest(graph.links().of(tree.cut(size)), size)

    def nodes_of(size: int, x: Tensor) -> Tensor:
        _, means = sizes_and_means(z @ space.whitener.T, tree.cut(size), size)
        return _nearest(space, means, x)

    for size, scatter, count in zip(sizes, scatters, n_links, strict=True):
        mdl = _spherical_length(n, z.shape[1], size, scatter)
        progress.cycle(Snapshot(size, count, mdl, partial(links, size), partial(nodes_of, size)))


def record_groups(
    progress: Progress, draft: Draft, space: Space, nodes: Moments, n_rows: float
) -> None:
    """Record a map of groups."""
    scatter = float(draft.log_weights.exp() @ nodes.spread)
    mdl = _spherical_length(n_rows, nodes.mean.shape[1], len(draft), scatter)
    nodes_of = partial(_nearest, space, nodes.mean)
    progress.cycle(Snapshot(len(draft), len(draft.links), mdl, lambda: draft.links, nodes_of))


def _scatter(points: Tensor, label: Tensor, size: int) -> Tensor:
    """Return the points' mean squared distance from the means of their (N,) clusters."""
    counts = group_sum(torch.ones_like(label), label, size)
    explained = (squared_lengths(group_sum(points, label, size)) / counts).sum()
    return (points.norm().square() - explained) / len(points)


def _nearest(space: Space, means: Tensor, x: Tensor) -> Tensor:
    return best_keys(lift(space.whitened(x)), keys_of(means))[1][:, 0]


def _spherical_length(n_rows: float, width: int, n_nodes: int, scatter: float) -> float:
    """Return the paper's MDL for nodes that share one spherical covariance."""
    rows = n_rows * width / 2 * math.log(2 * math.pi * math.e * max(scatter, 1e-30) / width)
    return rows + n_nodes * width / 2 * math.log(n_rows) + n_rows * math.log(n_nodes)
