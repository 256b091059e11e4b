"""Gaussian nodes with a full covariance each: the paper's model."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.core.numerics import blocks, group_outer, times_transposed
from smlsom_torch.families.cholesky import factorise, invert, log_determinant
from smlsom_torch.families.gaussian import Gaussian

#: Up to this many columns, halving the products saves less time than arranging them takes.
_FEW_COLUMNS = 4
#: The products that a CPU forms at once, so that they are still in its cache when it scores them.
_CACHED = 2**21


class FullGaussian(Gaussian):
    """Gaussian nodes with a full covariance each.

    A node's statistics are Σ (1, x)(1, x)ᵀ, flattened, which begins with its weight.

    Example:
        >>> from smlsom_torch import SMLSOMTorch
        >>> model = SMLSOMTorch(method="paper", covariance_type="full", map_size=1)
        >>> model.fit(torch.randn(50, 3)).model_.family.whitener.shape
        torch.Size([1, 3, 3])
    """

    #: (M, D, D), the inverse of each covariance's Cholesky factor.
    whitener: Tensor
    _pooled: Tensor | None = None

    def features(self, x: Tensor) -> Tensor:
        return _outer(x)[:, 1:]

    def solve(self, stats: Tensor) -> dict[str, Tensor]:
        count, mean, covariance = self._centre(stats)
        factor = self._factor(count, covariance, self._pool(count, covariance))
        return {"mean": mean, "whitener": invert(factor)}

    def score(self, x: Tensor) -> Tensor:
        size, d = self.mean.shape
        shift = (self.whitener * self.mean[:, None]).sum(2)
        # Nodes vary fastest, so that the sum over columns is a sum of long contiguous lines.
        whitened = torch.addmm(-shift.T.flatten(), x, self.whitener.permute(2, 1, 0).flatten(1))
        distance = whitened.square().view(-1, d, size).sum(1)
        return torch.add(log_determinant(self.whitener), distance, alpha=-0.5)

    def code_length(self, stats: Tensor) -> Tensor:
        count, mean, covariance = self._centre(stats)
        half_trace = mean.shape[1] / 2
        per_row = log_determinant(self._factor(count, covariance, self._pooled)) + half_trace
        if self._pooled is None:
            return count * per_row
        # The prior's rows are coded too, less their length under the pooled covariance.
        pooled = log_determinant(factorise(self._pooled, self._floor)) + half_trace
        return count * per_row + self._prior_weight * (per_row - pooled)

    def degrees_of_freedom(self, n_nodes: int) -> int:
        d = self.mean.shape[1]
        return n_nodes * d * (d + 3) // 2

    def make_scorer(self) -> tuple[Callable[[Tensor], Tensor], int]:
        if self.mean.shape[1] <= _FEW_COLUMNS:
            return super().make_scorer()
        # The score is linear in a row's products, which takes half the arithmetic of whitening.
        # Its terms cancel, though, so likelihoods that users see do not come from here.
        shift = (self.whitener * self.mean[:, None]).sum(2, keepdim=True)
        affine = torch.cat([-shift, self.whitener], 2)
        layout = _layout(affine.shape[2], affine.device)
        slopes = (affine.mT @ affine).flatten(1).gather(1, layout.entries.expand(len(affine), -1))
        slopes *= layout.halves
        slopes[:, 0].add_(log_determinant(self.whitener))

        def score(x: Tensor) -> Tensor:
            n_parts = min(len(x) * slopes.shape[1] // _CACHED, len(x) // 512) if x.is_cpu else 1
            if n_parts <= 1:
                return times_transposed(_products(x), slopes)
            parts = x.tensor_split(n_parts)
            return torch.cat([times_transposed(_products(part), slopes) for part in parts])

        return score, max(len(slopes), slopes.shape[1] // 6)

    def sum_weighted_rows(self, x: Tensor, weights: Tensor) -> Tensor:
        if x.shape[1] <= _FEW_COLUMNS:
            return weights.T @ _outer(x)
        side = x.shape[1] + 1
        sums = [w.T @ _products(part) for part, w in blocks(_n_products(side), x, weights)]
        return sum(sums[1:], sums[0]).gather(
            1, _layout(side, x.device).places.expand(weights.shape[1], -1)
        )

    def sum_grouped_rows(self, x: Tensor, weights: Tensor, group: Tensor, size: int) -> Tensor:
        lifted = torch.cat([x.new_ones(len(x), 1), x], 1)  # `pad` would write everything twice.
        return group_outer(lifted, weights, group, size).flatten(1)

    def count_statistics(self, n_columns: int) -> int:
        return (n_columns + 1) ** 2

    def count_temporaries(self) -> int:
        return self.mean.numel()

    def count_sweep_steps(self) -> int:
        # Each step factorises every covariance, and twice as many find no better maps.
        return 16 if len(self._floor) <= _FEW_COLUMNS else 12

    def fitted_to(self, stats: Tensor) -> FullGaussian:
        family = super().fitted_to(stats)
        if self._regularised:
            count, _, covariance = self._centre(stats)
            family._pooled = self._pool(count, covariance)
        return family

    def _start(self, points: Tensor) -> Tensor:
        identity = pad(torch.ones_like(points[0]), (1, 0)).diag()
        return _outer(points) + identity.flatten()

    def least_node_weight(self) -> float:
        return 2.0 if self._regularised else self.mean.shape[1] + 1.0

    def _whiten(self, residual: Tensor, node: Tensor) -> Tensor:
        parts = blocks(self.whitener[0].numel(), residual, node)
        return torch.cat([(self.whitener[m] * r[:, None]).sum(2) for r, m in parts])

    def _centre(self, stats: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        side = len(self._floor) + 1
        count = stats[:, 0]
        moments = stats.view(-1, side, side) / count.clamp(min=1e-30)[:, None, None]
        column, line = moments[:, 1:, :1], moments[:, :1, 1:]
        return count, line[:, 0], torch.addcmul(moments[:, 1:, 1:], column, line, value=-1)

    def _pool(self, count: Tensor, covariance: Tensor) -> Tensor | None:
        return torch.tensordot(count / count.sum(), covariance, 1) if self._regularised else None

    def _factor(self, count: Tensor, covariance: Tensor, pooled: Tensor | None) -> Tensor:
        if pooled is not None:
            pull = self._prior_weight / (count + self._prior_weight)
            covariance = covariance.lerp(pooled, pull[:, None, None])
        return factorise(covariance, self._floor)


def _outer(x: Tensor) -> Tensor:
    x = pad(x, (1, 0), value=1.0)
    return (x[:, :, None] * x[:, None]).flatten(1)


def _n_products(side: int) -> int:
    return side * (side // 2 + 1)


def _products(x: Tensor) -> Tensor:
    """Multiply each entry of (1, x) by itself and by the next half of them, cyclically.

    That covers the symmetric outer product in half the space, with one vectorised operation.
    """
    side = x.shape[1] + 1
    one = x.new_ones(len(x), 1)
    cycle = torch.cat([one, x, one, x[:, : side // 2 - 1]], 1)
    products = x.new_empty(len(x), side // 2 + 1, side)  # Else torch would lay them out transposed.
    return torch.mul(cycle[:, None, :side], cycle.unfold(1, side, 1), out=products).flatten(1)


class _Layout(NamedTuple):
    """How the :func:`_products` and the flattened outer product correspond.

    Attributes:
        places: The product that each entry equals.
        entries: An entry that each product equals.
        halves: −½ for each entry that a product stands for in a quadratic form.
    """

    places: Tensor
    entries: Tensor
    halves: Tensor


@lru_cache(maxsize=4)
def _layout(side: int, device: torch.device) -> _Layout:
    column = torch.arange(side, device=device)
    line = column[:, None]
    ahead, offset = (column - line) % side, line[: side // 2 + 1]
    places = torch.where(ahead <= side // 2, ahead * side + line, (side - ahead) * side + column)
    entries = column * side + (column + offset) % side
    halves = torch.where(2 * offset % side == 0, -0.5, -1.0).expand_as(entries)
    return _Layout(places.flatten(), entries.flatten(), halves.flatten())
