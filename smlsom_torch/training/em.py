"""Refining a found mixture by expectation-maximisation."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from smlsom_torch._numerics import blocks
from smlsom_torch.data.rows import Rows
from smlsom_torch.families import Family


def refine(family: Family, log_weights: Tensor, rows: Rows, steps: int) -> tuple[Family, Tensor]:
    """Take up to ``steps`` EM steps.

    An update by moments, or under a prior, can lower the likelihood. That ends the refinement
    and is undone.
    """
    best, highest = (family, log_weights), -math.inf
    for _ in range(steps + 1):
        sums = rows.add(_expectations(family, log_weights, rows))
        likelihood = float(rows.ranks.read(sums[-1]))
        if not likelihood >= highest:
            break
        best, highest = (family, log_weights), likelihood
        stats = sums[:-1].view(len(log_weights), -1)
        family = family._maximised(stats)
        log_weights = (stats[:, 0] / stats[:, 0].sum()).clamp(min=1e-30).log().to(rows.dtype)
    return best


def _expectations(family: Family, log_weights: Tensor, rows: Rows) -> Iterator[Tensor]:
    """Yield each block's flattened statistics, followed by its log-likelihood."""
    for chunk in rows:
        for x, weights in blocks(family._row_width(), *chunk):
            joint = family.score(x) + log_weights
            density = joint.logsumexp(1)
            shares = (joint - density[:, None]).clamp_(min=-60).exp_() * weights[:, None]
            stats = family._statistics(x.to(rows.wide), shares.to(rows.wide))
            yield torch.cat([stats.flatten(), (density * weights).sum(dtype=rows.wide)[None]])
