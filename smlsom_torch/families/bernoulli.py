"""Independent columns of zeros and ones."""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch.families.base import Family


class Bernoulli(Family):
    """Nodes for zeros and ones, with the ``probability`` of a one for each node and column.

    Example:
        >>> from smlsom_torch import SMLSOMTorch
        >>> x = torch.bernoulli(0.1 + 0.8 * torch.eye(2).repeat(100, 10))
        >>> SMLSOMTorch(family="bernoulli", random_state=0).fit(x).n_clusters_
        2
    """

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
