"""Whether clusters are plain clouds, which one distribution each can describe, or have parts."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smlsom_torch._numerics import group_sum
from smlsom_torch.auto import constants


def have_parts(points: Tensor, cluster: Tensor, n_clusters: int) -> bool:
    """Tell whether (N, d) points, in random order, clump within their (N,) clusters.

    A Gaussian cloud of any covariance looks the same mirrored through its centre, so a row has
    as many others opposite it as beside it. Where rows clump, the cosines between their residuals
    are skewed toward 1. This is Mardia's test, on directions so that no outlier can sway it.
    """
    sums = group_sum(torch.nn.functional.pad(points, (1, 0), value=1.0), cluster, n_clusters)
    order = cluster[: 4 * constants.PROBES].argsort(stable=True)
    # Sorted by cluster, a run of rows holds mostly pairs that count.
    runs = order[: len(order) // min(len(order), 256) * min(len(order), 256)].view(
        -1, min(len(order), 256)
    )
    own = cluster[runs]
    residuals = normalize(points[runs] - (sums[:, 1:] / sums[:, :1].clamp(min=1))[own], dim=2)
    size = sums[:, 0][own][:, :, None]
    paired = ((own[:, :, None] == own[:, None]) & (size > 3)).triu(1)
    cosines = (residuals @ residuals.mT + 1 / (size - 1).clamp(min=1)) * paired
    squares = cosines.square()
    n, second, third = torch.stack(
        [paired.sum().to(squares.dtype), squares.sum(), (squares * cosines).sum()]
    ).tolist()
    if n < 3 or second <= 0:
        return False
    return third / n / (second / n) ** 1.5 > constants.SKEWED + 3 * math.sqrt(6 / n)
