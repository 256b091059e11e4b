"""Independent Poisson counts, some of which are replaced by zeros."""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch.families.poisson import NEAR_ZERO, IndependentCounts


class ZeroInflatedPoisson(IndependentCounts):
    """Nodes for Poisson counts of which some are replaced by zeros.

    Each node and column has a ``rate`` λ, and the probability ``kept`` that a count is not
    replaced. They match the mean and the share of zeros, which also maximises the likelihood.
    With no excess of zeros, every count is kept: the Poisson limit.

    Example:
        >>> from smlsom_torch import SMLSOMTorch
        >>> x = torch.poisson(3 + 20 * torch.eye(2).repeat(100, 5)) * (torch.rand(200, 10) > 0.3)
        >>> SMLSOMTorch(family="zero_inflated_poisson", random_state=0).fit(x).n_clusters_
        2
    """

    misfit_remedy = 'family="negative_binomial"'
    rate: Tensor
    kept: Tensor

    def features(self, x: Tensor) -> Tensor:
        return torch.cat([x, (x > 0).to(x.dtype)], 1)

    def solve(self, stats: Tensor) -> dict[str, Tensor]:
        mean, positive = self.moments(stats).clamp(min=NEAR_ZERO).chunk(2, 1)
        inflated = positive < -(-mean).expm1()
        # Newton's method on λ = t(1 − exp(−λ)), for the mean t of the positive counts. The
        # root lies below both t and 2(t − 1), and from above the steps cannot overshoot.
        target = (mean / positive).clamp(min=1 + 1e-4)
        rate = torch.minimum(target, 2 * (target - 1))
        for _ in range(6):
            rate = rate - (rate + target * (-rate).expm1()) / (1 - target * (-rate).exp())
        rate = torch.where(inflated, torch.maximum(rate, mean), mean)
        return {"rate": rate, "kept": mean / rate}

    def score(self, x: Tensor) -> Tensor:
        offset, slopes = _natural(self.rate, self.kept)
        return offset.addmm(self.features(x), slopes.T)

    def code_length(self, stats: Tensor) -> Tensor:
        offset, slopes = _natural(**self.solve(stats))
        return -stats[:, 0] * offset - (stats[:, 1:] * slopes).sum(1)

    def measure_dispersion(self, x: Tensor, node: Tensor) -> Tensor:
        rate, kept = self.rate[node], self.kept[node]
        variance = kept * rate * (1 + (1 - kept) * rate)
        return (x - kept * rate).square().sum(1) / variance.sum(1).clamp(min=1)


def _natural(rate: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    """Write the log-probability as an (M,) offset plus (M, 2D) slopes times the features."""
    drawn = kept.log() - rate
    zero = torch.logaddexp((-kept).log1p(), drawn)
    return zero.sum(1), torch.cat([rate.log(), drawn - zero], 1)
