"""Independent columns of zeros and ones."""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch.families.base import Family


class Bernoulli(Family):
    """The probability of a one, for each node and column."""

    support = "binary"
    probability: Tensor

    def features(self, x: Tensor) -> Tensor:
        return x

    def solve(self, stats: Tensor) -> dict[str, Tensor]:
        margin = torch.finfo(self._anchor.dtype).eps
        return {"probability": self.moments(stats).clamp(margin, 1 - margin)}

    def score(self, x: Tensor) -> Tensor:
        return (-self.probability).log1p().sum(1).addmm(x, self.probability.logit().T)

    def code_length(self, stats: Tensor) -> Tensor:
        probability = self.solve(stats)["probability"]
        return -(stats[:, :1] * (-probability).log1p() + stats[:, 1:] * probability.logit()).sum(1)
