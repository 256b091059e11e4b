"""Cutting the links between nodes that have drifted apart."""

from __future__ import annotations

import numpy as np

from smlsom_torch.graph import Links


def weakness(mean_scores: np.ndarray) -> np.ndarray:
    """Estimate the symmetric KL divergence between every two nodes.

    Args:
        mean_scores: (M, M), the mean log-likelihood of node m's rows under node l.
    """
    divergence = mean_scores.diagonal()[:, None] - mean_scores
    return (divergence + divergence.T) / 2


def cut_links(links: Links, weak: np.ndarray, beta: float, height: float) -> Links:
    """Keep the links whose weakness is at most β·h.

    The paper's h is negative where densities exceed 1. Like its authors, we floor it at 0.
    """
    return links if np.isinf(beta) else links & (weak <= beta * max(height, 0.0))
