"""Counts shared out among columns, whatever their total."""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch.families.base import Family


class Multinomial(Family):
    """Nodes for counts whose total does not matter, with a ``probability`` for each column.

    A node is the mean of x / Σx over its rows, as in the paper, not their pooled counts.

    Example:
        >>> from smlsom_torch import SMLSOMTorch
        >>> x = torch.poisson((2 + 20 * torch.eye(2, 6).repeat(100, 1)) * (1 + torch.rand(200, 1)))
        >>> SMLSOMTorch(family="multinomial", random_state=0).fit(x).n_clusters_
        2
    """

    support = "counts"
    misfit_remedy = 'family="negative_binomial"'
    probability: Tensor

    def features(self, x: Tensor) -> Tensor:
        return torch.cat([x / x.sum(1, keepdim=True).clamp(min=1e-30), x], 1)

    def solve(self, stats: Tensor) -> dict[str, Tensor]:
        return {"probability": _normalise(self.moments(stats).chunk(2, 1)[0])}

    def log_base(self, x: Tensor) -> Tensor:
        return (x.sum(1) + 1).lgamma() - (x + 1).lgamma().sum(1)

    def score(self, x: Tensor) -> Tensor:
        return x @ self.probability.log().T

    def code_length(self, stats: Tensor) -> Tensor:
        return -(stats[:, 1:].chunk(2, 1)[1] * self.solve(stats)["probability"].log()).sum(1)

    def degrees_of_freedom(self, n_nodes: int) -> int:
        return n_nodes * (self.probability.shape[1] - 1)

    def mask_sweep_rates(self, x: Tensor, rates: Tensor) -> Tensor:
        return rates * (x.sum(1, keepdim=True) > 0)

    def maximised_for(self, stats: Tensor) -> Multinomial:
        return self.with_parameters({"probability": _normalise(self.moments(stats).chunk(2, 1)[1])})

    def _start(self, points: Tensor) -> Tensor:
        stats = super()._start(points)
        count, shares, sums = stats.tensor_split([1, 1 + points.shape[1]], 1)
        return torch.cat([count, _normalise(shares), sums], 1)

    def start_statistics(self, points: Tensor, generator: torch.Generator | None = None) -> Tensor:
        if generator is None:
            return self._start(points)
        # Normalised exponential draws are Dirichlet(1).
        draws = torch.empty(points.shape, dtype=points.dtype).exponential_(generator=generator)
        return torch.nn.functional.pad(self.features(draws.to(points.device)), (1, 0), value=1.0)

    def measure_dispersion(self, x: Tensor, node: Tensor) -> Tensor:
        expected = x.sum(1, keepdim=True) * self.probability[node]
        return (x - expected).square().sum(1) / expected.sum(1).clamp(min=1)


def _normalise(shares: Tensor) -> Tensor:
    shares = (shares / shares.sum(1, keepdim=True).clamp(min=1e-30)).clamp(min=1e-12)
    return shares / shares.sum(1, keepdim=True)
