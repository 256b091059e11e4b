"""The sharpness of the tree's levels, which speaks for thin clusters where the silhouette cannot.

A level of K clusters lies at a bottleneck if the next K splits cut far more link weight than the
last K did.
"""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.links import Graph


def sharpness_of(graph: Graph, severed: Tensor, compactness: Tensor) -> Tensor:
    """Weigh each level's bottleneck: the thinner the clusters, the more it counts.

    Args:
        severed: (N,) the link weight that is cut by the split which makes each level.
        compactness: (N,) each level's silhouette times its modularity.
    """
    n, k = graph.found.shape
    if k == n - 1:  # Every row is linked to all others, so there is no bottleneck.
        return torch.zeros_like(severed)
    # Along a curve, chance alone leaves sharp gaps, which a real one must be able to outdo.
    sharpest = constants.SHARPEST * max(1, 2 / graph.dimension)
    weight = (constants.THIN / max(graph.dimension, 2)) ** 4
    sharpness = weight * _bottleneck(severed).clamp(max=sharpest)

    # If the most compact level is cut cleanly, its clusters are islands, and no pieces of a thin
    # shape. Any coarser level then lumps some, however sharp it is.
    at = int(compactness.argmax())
    if severed[: at + 1].mean() < constants.CLEAN * graph.weights.sum() / n:
        sharpness[at] = sharpness[: at + 1].max()
        sharpness[:at].zero_()
    return sharpness


def _bottleneck(severed: Tensor) -> Tensor:
    """Compare the (N,) link weights cut after and before each level, in nats beyond the first."""
    n, cut = len(severed), severed.cumsum(0)
    made = torch.arange(n, device=severed.device)
    further = (2 * made + 1).clamp(max=n - 1)
    before = cut / made.clamp(min=1)
    after = (cut[further] - cut) / (further - made).clamp(min=1)
    return ((after / (before + 1e-30)).log() - 1).clamp(min=0)
