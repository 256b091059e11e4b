"""The map from the input's columns to the space in which the nodes live. Private."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from smlsom_torch.core.buffers import BufferModule
from smlsom_torch.core.chunks import sparse_product, squared_lengths, unit_length, with_values

#: Scaled values saturate here, so that no square overflows. A typical value is about 1.
LIMIT = 1e4


class Projection(BufferModule):
    """z = ((x − center) / scale) @ basis. A buffer without elements skips its step.

    Attributes:
        center, scale: (D,).
        limit: (), the magnitude at which scaled values saturate.
        basis: (D, d), with orthonormal columns.
        leftover: (), the variance along each direction that the basis leaves out.
        cosine: (), present if rows are scaled to unit length first.
    """

    center: Tensor
    scale: Tensor
    limit: Tensor
    basis: Tensor
    leftover: Tensor
    cosine: Tensor

    def __init__(self, like: Tensor | None = None, **buffers: Tensor) -> None:
        super().__init__()
        self._anchor = self._anchor if like is None else like.new_empty(0)
        for name in ("center", "scale", "limit", "basis", "leftover", "cosine"):
            self.register_buffer(name, self._anchor.clone())
        if buffers:  # One upload serves them all.
            flat = torch.cat([value.flatten() for value in buffers.values()]).to(self._anchor)
            parts = flat.split([value.numel() for value in buffers.values()])
            for (name, value), part in zip(buffers.items(), parts, strict=True):
                self.register_buffer(name, part.view(value.shape).clone())

    def forward(self, x: Tensor) -> Tensor:
        """Map (N, D) rows to (N, d)."""
        return self.reduce(self.standardise(x))

    def takes_sparse(self) -> bool:
        """Tell that rows are projected without being centred, so that they may stay sparse."""
        return bool(self.basis.numel()) and not self.center.any()

    def standardise(self, x: Tensor) -> Tensor:
        """Centre and scale (N, D) rows."""
        if self.cosine.numel():
            x = unit_length(x)
        if not self.center.numel():
            return x
        if x.is_sparse:
            return with_values(x, (x.values() / self.scale[0]).clamp(-self.limit, self.limit))
        # A difference that overflows is infinite, and saturates like any other far value.
        return (x - self.center).div_(self.scale).clamp_min_(-self.limit).clamp_max_(self.limit)

    def reduce(self, scaled: Tensor) -> Tensor:
        """Project standardised rows on the basis."""
        if scaled.is_sparse:
            return sparse_product(scaled, self.basis)
        return scaled @ self.basis if self.basis.numel() else scaled

    def expand(self, z: Tensor) -> Tensor:
        """Return the standardised rows within the basis that reduce to ``z``."""
        return z @ self.basis.T if self.basis.numel() else z

    def log_density(self, scaled: Tensor, z: Tensor) -> Tensor:
        """Return the (N,) terms that turn a log density of ``z`` into one of the input."""
        jacobian = -self.scale.log().sum()
        if not self.basis.numel():
            return jacobian.expand(z.shape[0])
        # The same isotropic Gaussian for every node covers the directions left out.
        residual = (squared_lengths(scaled) - squared_lengths(z)).clamp(min=0)
        n_left = self.basis.shape[0] - self.basis.shape[1]
        return (
            jacobian - (residual / self.leftover + n_left * (2 * math.pi * self.leftover).log()) / 2
        )
