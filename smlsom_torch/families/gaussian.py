"""What all Gaussian families share, and those whose covariance is diagonal."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import TypeVar

import torch
from torch import Tensor

from smlsom_torch.families.base import Family

G = TypeVar("G", bound="Gaussian")


class Gaussian(Family):
    """Normal nodes, whose features begin with the row itself."""

    is_euclidean = True
    _context = ("_average", "_floor", "_pooled", "_second")
    mean: Tensor
    #: (D,) variances added to every estimate, so that none is singular.
    _floor: Tensor

    def log_base(self, x: Tensor) -> Tensor:
        return x.new_full((x.shape[0],), -x.shape[1] / 2 * math.log(2 * math.pi))

    def _totals(self, x: Tensor, weights: Tensor) -> Tensor:
        return torch.stack([weights.sum().expand(x.shape[1]), weights @ x, weights @ x.square()])

    def _prepared(
        self: G, totals: Tensor, dtype: torch.dtype, regularised: bool, noise: Tensor | None
    ) -> G:
        family = super()._prepared(totals[:1, :1], dtype, regularised, noise)
        variance = totals[2] / totals[0] - (totals[1] / totals[0]).square()
        largest = variance.max()
        variance = torch.where(variance > 1e-20 * largest, variance, largest)
        # Below this, a variance is rounding error in rows of the data's size.
        resolution = max(8 * torch.finfo(dtype).eps, 1e-12)
        floor = resolution * torch.where(largest > 1e-24, variance, 1.0)
        family._floor = floor if noise is None else floor + noise
        return family

    def measure_dispersion(self, x: Tensor, node: Tensor) -> Tensor:
        # The squared Mahalanobis distance is χ², of mean D and variance 2D (Mardia's kurtosis).
        distance = self._whiten(x - self.mean[node], node).square().sum(1)
        return (distance - x.shape[1]).square() / (2 * x.shape[1])

    @abstractmethod
    def _whiten(self, residual: Tensor, node: Tensor) -> Tensor:
        """Express (N, D) residuals in the standard deviations of their (N,) nodes."""

    @property
    def _prior_weight(self) -> float:
        """The rows' worth of the pooled covariance that is mixed into each node's own."""
        return len(self._floor) + 1.0 if self._regularised else 0.0


class DiagonalGaussian(Gaussian):
    """Gaussian nodes with a variance for each node and column.

    Example:
        >>> from smlsom_torch import SMLSOMTorch
        >>> model = SMLSOMTorch(method="paper", covariance_type="diag", map_size=1)
        >>> model.fit(torch.randn(50, 3)).model_.family.variance.shape
        torch.Size([1, 3])
    """

    variance: Tensor
    _pooled: Tensor

    def features(self, x: Tensor) -> Tensor:
        return torch.cat([x, x.square()], 1)

    def solve(self, stats: Tensor) -> dict[str, Tensor]:
        count, mean, scatter = self._centre(stats)
        pooled = scatter.sum(0) / count.sum()
        return {"mean": mean, "variance": self._variance(count, scatter, pooled)}

    def score(self, x: Tensor) -> Tensor:
        precision = self.variance.reciprocal()
        offset = (self.mean.square() * precision + self.variance.log()).sum(1)
        slopes = torch.cat([self.mean * precision, -precision / 2], 1)
        return torch.addmm(-offset / 2, self.features(x), slopes.T)

    def code_length(self, stats: Tensor) -> Tensor:
        count, _, scatter = self._centre(stats)
        variance = self._variance(count, scatter, self._pooled)
        return (count * variance.log() + scatter / variance).sum(1) / 2

    def fitted_to(self, stats: Tensor) -> DiagonalGaussian:
        family = super().fitted_to(stats)
        count, _, scatter = self._centre(stats)
        family._pooled = scatter.sum(0) / count.sum()
        return family

    def _start(self, points: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(points[:, :1]), points, points.square() + 1], 1)

    def least_node_weight(self) -> float:
        return 2.0

    def _whiten(self, residual: Tensor, node: Tensor) -> Tensor:
        return residual * self.variance[node].rsqrt()

    def _centre(self, stats: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        count = stats[:, :1].clamp(min=1e-30)
        first, second = stats[:, 1:].chunk(2, 1)
        mean = first / count
        return count, mean, (second - first * mean).clamp(min=0)

    def _variance(self, count: Tensor, scatter: Tensor, pooled: Tensor) -> Tensor:
        prior = self._prior_weight
        return (scatter + prior * pooled) / (count + prior) + self._floor


class SphericalGaussian(DiagonalGaussian):
    """Gaussian nodes with one variance each, which all columns share.

    Example:
        >>> from smlsom_torch import SMLSOMTorch
        >>> model = SMLSOMTorch(method="paper", covariance_type="spherical", map_size=1)
        >>> model.fit(torch.randn(50, 3)).model_.family.variance.unique().numel()
        1
    """

    def degrees_of_freedom(self, n_nodes: int) -> int:
        return n_nodes * (self.mean.shape[1] + 1)

    def _variance(self, count: Tensor, scatter: Tensor, pooled: Tensor) -> Tensor:
        return super()._variance(count, scatter, pooled).mean(1, keepdim=True).expand_as(scatter)


class IdentityGaussian(DiagonalGaussian):
    """Gaussian nodes of unit variance, which make the map Kohonen's.

    Example:
        >>> from smlsom_torch import SMLSOMTorch
        >>> model = SMLSOMTorch(method="paper", covariance_type="identity", map_size=1)
        >>> model.fit(torch.randn(50, 3)).model_.family.variance
        tensor([[1., 1., 1.]])
    """

    def degrees_of_freedom(self, n_nodes: int) -> int:
        return n_nodes * self.mean.shape[1]

    def least_node_weight(self) -> float:
        return 1.0

    def _variance(self, count: Tensor, scatter: Tensor, pooled: Tensor) -> Tensor:
        return torch.ones_like(scatter)
