"""Gaussian nodes that share one full covariance."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.core.numerics import group_outer
from smlsom_torch.families.cholesky import factorise, invert, log_determinant
from smlsom_torch.families.gaussian import Gaussian
from smlsom_torch.families.reassignment import SLAB, Reassignment


class TiedGaussian(Gaussian):
    """Gaussian nodes that share one full covariance.

    A node's statistics are its weight and Σ x alone. Σ xxᵀ over all rows does not depend on their
    nodes, so it is summed once. The covariance is what the means leave of it, and is held still
    while a sweep moves them.

    Example:
        >>> from smlsom_torch import SMLSOMTorch
        >>> model = SMLSOMTorch(method="paper", covariance_type="tied", map_size=1)
        >>> model.fit(torch.randn(50, 3)).model_.family.whitener.shape
        torch.Size([3, 3])
    """

    shared_buffer_names = ("whitener",)
    #: (D, D), the inverse of the covariance's Cholesky factor.
    whitener: Tensor
    _second: Tensor

    def features(self, x: Tensor) -> Tensor:
        return x

    def solve(self, stats: Tensor) -> dict[str, Tensor]:
        factor = factorise(self._covariance(stats), self._floor)
        return {"mean": _means(stats), "whitener": invert(factor)}

    def score(self, x: Tensor) -> Tensor:
        return self.make_scorer()[0](x)

    def make_scorer(self) -> tuple[Callable[[Tensor], Tensor], int]:
        mean = self.mean @ self.whitener.T
        node = log_determinant(self.whitener) - mean.square().sum(1, keepdim=True) / 2
        right = torch.cat([mean, torch.ones_like(node), node], 1).T

        def score(x: Tensor) -> Tensor:
            # Two more columns carry the terms of one row and of one node through the same product.
            x = x @ self.whitener.T
            row = x.square().sum(1, keepdim=True) / -2
            return torch.cat([x, row, torch.ones_like(row)], 1) @ right

        return score, len(mean)

    def degrees_of_freedom(self, n_nodes: int) -> int:
        d = self.mean.shape[1]
        return n_nodes * d + d * (d + 1) // 2

    def _totals(self, x: Tensor, weights: Tensor) -> Tensor:
        return torch.cat([super()._totals(x, weights), x.T @ (x * weights[:, None])])

    def _prepared(
        self, totals: Tensor, dtype: torch.dtype, regularised: bool, noise: Tensor | None
    ) -> TiedGaussian:
        family = super()._prepared(totals, dtype, regularised, noise)
        family._second = totals[3:] / totals[0, 0]
        return family.with_parameters({"whitener": torch.ones_like(totals[0]).diag()})

    def moved_to(self, stats: Tensor) -> TiedGaussian:
        return self.with_parameters({"mean": _means(stats)})

    def _start(self, points: Tensor) -> Tensor:
        return pad(points, (1, 0), value=1.0)

    def _whiten(self, residual: Tensor, node: Tensor) -> Tensor:
        return residual @ self.whitener.T

    def score_deletions(self, stats: Tensor, reassignment: Reassignment) -> Tensor:
        # One deletion changes the covariance, and with it the code length of every row.
        # It adds the scatter between the deleted rows and their heirs, and takes away the
        # scatter between the parts into which those rows split.
        total, mean = stats[:, 0].sum(), _means(stats)
        covariance = self._covariance(stats)
        gained, lost, owners = [], [], []
        for owner, heir, passed in reassignment.slabs():
            weight, held, centre = passed[:, :1], stats[heir, :1], _means(passed)
            gained.append((centre - mean[heir]) * (weight * held / (weight + held)).sqrt())
            lost.append((centre - mean[owner]) * weight.sqrt())
            owners.append(owner)
        owner, gain, loss = torch.cat(owners), torch.cat(gained), torch.cat(lost)
        step = max(1, SLAB // covariance.numel())
        lengths = []
        for start in range(0, len(stats), step):
            size = min(step, len(stats) - start)
            group = (owner - start).clamp(0, size - 1)
            inside = (group == owner - start).to(gain.dtype)
            change = group_outer(gain, inside, group, size) - group_outer(loss, inside, group, size)
            lengths.append(log_determinant(factorise(covariance + change / total, self._floor)))
        return total * (torch.cat(lengths) - log_determinant(factorise(covariance, self._floor)))

    def _covariance(self, stats: Tensor) -> Tensor:
        return self._second - _means(stats).T @ stats[:, 1:] / stats[:, 0].sum()


def _means(stats: Tensor) -> Tensor:
    return stats[:, 1:] / stats[:, :1].clamp(min=1e-30)
