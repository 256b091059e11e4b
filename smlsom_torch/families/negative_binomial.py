"""Independent counts whose variance may exceed their mean."""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch.families.poisson import NEAR_ZERO, IndependentCounts


class NegativeBinomial(IndependentCounts):
    """Nodes for counts that vary more than a Poisson allows.

    Each node and column has a ``mean`` μ and an ``excess`` φ, and so the variance μ + φμ². Where
    the variance does not exceed the mean, φ is 0: the Poisson limit. No statistic of fixed size
    gives Σ log Γ(x + 1/φ), so deletions are scored row by row.

    Example:
        >>> from smlsom_torch import SMLSOMTorch
        >>> x = torch.distributions.NegativeBinomial(3 + 30 * torch.eye(2, 6), 0.7).sample([100])
        >>> x = x.flatten(0, 1)
        >>> SMLSOMTorch(family="negative_binomial", random_state=0).fit(x).n_clusters_
        2
    """

    def features(self, x: Tensor) -> Tensor:
        return torch.cat([x, x.square()], 1)

    def solve(self, stats: Tensor) -> dict[str, Tensor]:
        mean, second = self.moments(stats).chunk(2, 1)
        mean = mean.clamp(min=NEAR_ZERO)
        excess = (second - mean) / mean.square() - 1
        # Below this, log Γ(1/φ) would round away more than the excess is worth.
        resolved = excess > torch.finfo(self._anchor.dtype).eps ** 0.5
        return {"mean": mean, "excess": torch.where(resolved, excess, 0.0)}

    def log_prob(self, x: Tensor, parameters: dict[str, Tensor]) -> Tensor:
        mean, excess = parameters["mean"], parameters["excess"]
        spread = excess > 0
        size = torch.where(spread, excess, 1.0).reciprocal()
        slope = mean.log() - torch.where(spread, (size + mean).log(), 0.0)
        offset = torch.where(spread, size * (excess * mean).log1p() + size.lgamma(), mean)
        return torch.addcmul((x + size).lgamma() * spread, x, slope).sum(-1) - offset.sum(-1)
