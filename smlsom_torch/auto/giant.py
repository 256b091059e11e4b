"""One class that holds most of the rows, which a ladder of balanced joins never shows whole."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.levels import Rung
from smlsom_torch.neighbours.graph import Graph

_ROUNDS = 8


def may_divide_a_giant(rung: Rung) -> bool:
    """Tell that many clusters are neither compact nor apart, like the parts of one class."""
    least_leakage, most_silhouette = constants.PARTS
    return rung.size > 16 and rung.leakage > least_leakage and rung.silhouette < most_silhouette


def find_giant(graph: Graph, stats: Tensor) -> np.ndarray | None:
    """Return the (K,) mask of a graph's clusters that form one dense class, if there is one.

    Two spherical Gaussians share the clusters out by hard EM: the giant, and all the rest.

    Args:
        stats: (K, 2 + d) the clusters' statistics, on the host. They are of unwhitened rows, as
            the learnt metric is mostly the giant's own, and stretches it as wide as the rest.
    """
    table = stats.double().numpy()
    counts, squares, means = table[:, 0], table[:, 1] / table[:, 0], table[:, 2:] / table[:, :1]

    def fit(members: np.ndarray) -> np.ndarray:
        """Return each cluster's score under the members' Gaussian."""
        shares = counts * members / counts[members].sum()
        centre = (shares[:, None] * means).sum(0)
        squared = squares - 2 * (means * centre).sum(1) + np.square(centre).sum()
        variance = max(float((shares * squared).sum()), 1e-30)
        prior = constants.GIANT_PRIOR * np.log(counts[members].sum())
        return prior - squared / variance - np.log(variance)

    central = np.argsort(-fit(counts > 0), kind="stable")
    is_giant = np.empty(len(graph), dtype=bool)
    is_giant[central] = counts[central].cumsum() < np.mean(constants.GIANT_SHARES) * counts.sum()
    for _ in range(_ROUNDS):
        if is_giant.all() or not is_giant.any():
            return None
        linked = np.bincount(graph.source, graph.weight * is_giant[graph.target], len(graph))
        # A small class may lie within the giant, but has fewer links to it than its own parts do.
        usual = linked[is_giant].sum() / graph.volume[is_giant].sum() + 1e-30
        shortfall = constants.GIANT_HOLD - (linked / graph.volume / usual).clip(max=1)
        is_giant = fit(is_giant) - fit(~is_giant) > constants.GIANT_LINKS * shortfall
    least, most = constants.GIANT_SHARES
    return is_giant if least < counts[is_giant].sum() / counts.sum() < most else None
