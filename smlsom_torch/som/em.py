"""Refining a found mixture by expectation-maximisation."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.numerics import blocks, to_host
from smlsom_torch.data.rows import Rows
from smlsom_torch.families import Family


def refine(family: Family, log_weights: Tensor, rows: Rows, steps: int) -> tuple[Family, Tensor]:
    """Take up to ``steps`` EM steps.

    An update by moments, or under a prior, can lower the likelihood. That ends the refinement
    and is undone.
    """
    best, highest = (family, log_weights), -math.inf
    for _ in range(steps + 1):
        stats, _, likelihood = expect(family, log_weights, rows)
        if not likelihood >= highest:
            break
        best, highest = (family, log_weights), likelihood
        family = family.maximised_for(stats)
        log_weights = (stats[:, 0] / stats[:, 0].sum()).clamp(min=1e-30).log().to(rows.dtype)
    return best


def expect(family: Family, log_weights: Tensor, rows: Rows) -> tuple[Tensor, np.ndarray, float]:
    """Share every row among the nodes by its posteriors.

    Returns:
        The statistics and, on the host, the nodes' weights and the rows' summed score.
    """

    def terms(x: Tensor, weights: Tensor) -> Tensor:
        joint = family.score(x).add_(log_weights)
        peak = joint.amax(1, keepdim=True)
        odds = joint.sub_(peak).clamp_(min=-40).exp_()  # Smaller terms would be slow denormals.
        mass = odds.sum(1, keepdim=True)
        shares = odds.mul_(weights[:, None] / mass)
        stats = family.sum_weighted_rows(x.to(rows.wide), shares.to(rows.wide))
        likelihood = ((peak + mass.log())[:, 0] * weights).sum(dtype=rows.wide)
        return torch.cat([stats.flatten(), likelihood[None]])

    sums = rows.add(
        terms(*part) for chunk in rows for part in blocks(family.count_temporaries(), *chunk)
    )
    stats = sums[:-1].view(len(log_weights), -1)
    read = to_host(torch.cat([stats[:, 0], sums[-1:]]))
    return stats, read[:-1], float(read[-1])
