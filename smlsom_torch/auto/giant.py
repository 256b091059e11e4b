"""One class that holds most of the rows, which a ladder of balanced joins never shows whole."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.groups import moments
from smlsom_torch.auto.levels import Rung
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.neighbours.graph import Graph

_ROUNDS = 8


def may_divide_a_giant(rung: Rung) -> bool:
    """Tell that many clusters are neither compact nor apart, like the parts of one class."""
    least_leakage, most_silhouette = constants.PARTS
    return rung.size > 16 and rung.leakage > least_leakage and rung.silhouette < most_silhouette


def find_giant(graph: Graph, stats: Tensor, cluster: np.ndarray) -> np.ndarray | None:
    """Return the (M,) mask of a graph's nodes that form one dense class, if there is one.

    Two spherical Gaussians, the giant and all the rest, share out the (M,) clusters by hard EM.
    The giant then claims single nodes from the others.

    Args:
        stats: (M, 2 + d) the nodes' statistics, on the host. They are of unwhitened rows, as the
            learnt metric is mostly the giant's own, and stretches it as wide as the rest.
    """
    clusters = graph.contracted(cluster)
    sums = group_sum(stats, torch.from_numpy(cluster), len(clusters))
    counts, (least, most) = sums[:, 0].numpy(), constants.GIANT_SHARES
    central = np.argsort(-_scores(sums, counts > 0), kind="stable")
    is_giant = np.empty(len(clusters), dtype=bool)
    is_giant[central] = counts[central].cumsum() < (least + most) / 2 * counts.sum()
    for _ in range(_ROUNDS):
        is_giant = _reassigned(clusters, sums, is_giant)
    if not least < counts[is_giant].sum() / counts.sum() < most:
        return None
    is_giant = is_giant[cluster]
    for _ in range(_ROUNDS // 2):
        is_giant |= _reassigned(graph, stats, is_giant)
    return None if is_giant.all() else is_giant


def _reassigned(graph: Graph, stats: Tensor, is_giant: np.ndarray) -> np.ndarray:
    """Take one step of hard EM, in which links count too."""
    if is_giant.all() or not is_giant.any():
        return is_giant
    linked = np.bincount(graph.source, graph.weight * is_giant[graph.target], len(graph))
    # A small class may lie within the giant, but has fewer links to it than its own parts do.
    usual = linked[is_giant].sum() / graph.volume[is_giant].sum() + 1e-30
    shortfall = constants.GIANT_HOLD - (linked / graph.volume / usual).clip(max=1)
    lead = _scores(stats, is_giant) - _scores(stats, ~is_giant)
    return lead > constants.GIANT_LINKS * shortfall


def _scores(stats: Tensor, members: np.ndarray) -> np.ndarray:
    """Return each node's score under the Gaussian of those in a mask."""
    total = stats[torch.from_numpy(members)].sum(0, True)
    (means, spreads), (centre, variance) = moments(stats), moments(total)
    squared, variance = spreads + (means - centre).square().sum(1), variance.clamp(min=1e-30)
    return (constants.GIANT_PRIOR * total[0, 0].log() - squared / variance - variance.log()).numpy()
