"""The row-by-row sweep of full Gaussians, by rank-one updates of their inverse covariances.

``batch_size=1`` factorises every covariance after every row, which is too slow for MNIST.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch

from smlsom_torch.data.rows import Rows
from smlsom_torch.som.lattice import hop_distances
from smlsom_torch.som.state import Map
from smlsom_torch.som.sweep import Batch


def sequential_sweep(state: Map, batches: Iterator[Batch], rows: Rows) -> Map:
    """Stand in for :func:`smlsom_torch.som.sweep.sweep` on batches of one row."""
    whitener = state.family.get_buffer("whitener").cpu().double()
    mean = state.family.get_buffer("mean").cpu().double().numpy().copy()
    precision = whitener.mT @ whitener
    # Any asymmetry would grow by 1 / (1 − α) at every update.
    precision = ((precision + precision.mT) / 2).numpy()
    log_det, hops = -np.linalg.slogdet(precision)[1], hop_distances(state.links)
    for batch in batches:
        residual, rate = batch.x.cpu().numpy() - mean, float(batch.rate)
        pulled = (precision @ residual[:, :, None])[:, :, 0]
        distance = (pulled * residual).sum(1)
        for m in np.flatnonzero(hops[(distance + log_det).argmin()] <= float(batch.radius)):
            # Sherman and Morrison's formula, for Σ ← (1 − α)(Σ + α r rᵀ).
            gain = 1 + rate * distance[m]
            step = pulled[m] * (rate / gain) ** 0.5
            precision[m] -= step[:, None] * step
            precision[m] *= 1 / (1 - rate)
            log_det[m] += len(step) * np.log1p(-rate) + np.log(gain)
            mean[m] += rate * residual[m]
    lifted = np.pad(mean, ((0, 0), (1, 0)), constant_values=1)
    moments = lifted[:, :, None] * lifted[:, None]
    moments[:, 1:, 1:] += np.linalg.inv(precision)
    stats = torch.from_numpy(moments).flatten(1).to(state.stats) * state.stats[:, :1]
    return Map(state.family.moved_to(stats), stats, state.links)
