"""Cutting the links between nodes that have drifted apart."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.numerics import group_sum, to_host
from smlsom_torch.data.rows import Rows
from smlsom_torch.som.assignment import Ranked
from smlsom_torch.som.lattice import Links
from smlsom_torch.som.state import Map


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


def relink(state: Map, ranked: Iterable[Ranked], rows: Rows, beta: float) -> Map:
    """Link the nodes that compete for rows, and cut where one is far behind on those rows.

    This is the default method's rule. Its h is the standard deviation of a Gaussian row's
    log-likelihood, √(D / 2), which does not depend on the data's units.
    """
    size = len(state)

    def margins(part: Ranked) -> Tensor:
        margin = (part.scores[:, 0] - part.scores[:, 1]).clamp(max=1e9)
        values = torch.stack([part.weights, part.weights * margin], 1)
        return group_sum(values, part.nodes[:, 0] * size + part.nodes[:, 1], size**2)

    sums = to_host(rows.add(map(margins, ranked))).reshape(size, size, 2)
    count, margin = sums.transpose(2, 0, 1)
    # The closer side decides: a small node can be redundant though far from its rival's rows.
    weak = np.where(count > 0, margin / count.clip(1e-30), math.inf)
    weak = np.minimum(weak, weak.T)
    rivals = np.isfinite(weak) & ~np.eye(size, dtype=bool)
    height = math.sqrt(max(rows.source.shape[1], 2) / 2)
    return replace(state, links=cut_links(rivals, weak, beta, height))
