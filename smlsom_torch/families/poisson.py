"""Independent counts whose variance equals their mean."""

from __future__ import annotations

from torch import Tensor

from smlsom_torch.families.base import Family

#: Stands in for a rate or a probability of zero, whose logarithm would be infinite.
NEAR_ZERO = 1e-12


class IndependentCounts(Family):
    """Columns of counts whose probabilities share the factor 1 / x!."""

    support = "counts"

    def log_base(self, x: Tensor) -> Tensor:
        return -(x + 1).lgamma().sum(1)


class Poisson(IndependentCounts):
    """Nodes for counts whose variance equals their mean: a ``rate`` for each node and column.

    Example:
        >>> from smlsom_torch import SMLSOMTorch
        >>> x = torch.poisson(2 + 20 * torch.eye(2, 6).repeat(100, 1))
        >>> SMLSOMTorch(family="poisson", random_state=0).fit(x).n_clusters_
        2
    """

    misfit_remedy = 'family="negative_binomial" (or "zero_inflated_poisson", for excess zeros)'
    rate: Tensor

    def features(self, x: Tensor) -> Tensor:
        return x

    def solve(self, stats: Tensor) -> dict[str, Tensor]:
        return {"rate": self.moments(stats).clamp(min=NEAR_ZERO)}

    def score(self, x: Tensor) -> Tensor:
        return (-self.rate.sum(1)).addmm(x, self.rate.log().T)

    def code_length(self, stats: Tensor) -> Tensor:
        rate = self.solve(stats)["rate"]
        return (stats[:, :1] * rate - stats[:, 1:] * rate.log()).sum(1)

    def measure_dispersion(self, x: Tensor, node: Tensor) -> Tensor:
        rate = self.rate[node]
        return (x - rate).square().sum(1) / rate.sum(1).clamp(min=1)
