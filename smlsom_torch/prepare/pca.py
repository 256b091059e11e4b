"""Principal axes from additive sums, found on the host so that every device agrees."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.core.chunks import sparse_product, squared_lengths, with_values
from smlsom_torch.core.numerics import blocks
from smlsom_torch.data.rows import Rows

#: Up to this width the covariance matrix is cheaper than subspace iteration.
_EXACT_WIDTH = 512


class Axes(NamedTuple):
    """A (D,) mean and, on the host, (k,) falling variances and their (D, k) directions."""

    mean: Tensor
    variances: Tensor
    directions: Tensor
    total_variance: float


def principal_axes(rows: Rows, k: int) -> Axes:
    """Find the ``k`` directions of largest variance, or all D if there are fewer."""
    mean = (rows.sum(lambda x, w: w @ x) / rows.total).to(rows.dtype)

    def centred(x: Tensor, weights: Tensor) -> Tensor:
        return (x - mean).mul_((weights / rows.total).sqrt()[:, None])

    def times_covariance(span: Tensor | None) -> Tensor:
        span = None if span is None else span.to(rows.dtype).to(rows.device)
        parts = (centred(*part) for chunk in rows for part in blocks(len(mean) // 2, *chunk))
        product = rows.add(x.T @ (x if span is None else x @ span) for x in parts)
        return product.cpu().double()

    width = len(mean)
    if width <= _EXACT_WIDTH:
        covariance = times_covariance(None)
        variances, directions = torch.linalg.eigh(covariance)
        total = float(covariance.trace())
    else:
        # A fixed seed: the axes describe the data, and should not vary with the fit's seed.
        generator = torch.Generator().manual_seed(0)
        image = torch.randn(width, min(width, k + 32), generator=generator, dtype=torch.float64)
        for _ in range(4):
            span = torch.linalg.qr(image).Q
            image = times_covariance(span)
        variances, rotation = torch.linalg.eigh(span.T @ image)
        directions = span @ rotation
        total = float(rows.sum(lambda x, w: centred(x, w).square().sum()))
    variances, directions = variances.flip(0)[:k].clamp(min=0), directions.flip(1)[:, :k]
    signs = directions.gather(0, directions.abs().argmax(0, keepdim=True)).sign()
    return Axes(mean, variances, directions * signs, total)


def sparse_axes(rows: Rows, k: int) -> Axes:
    """Find the ``k`` leading right singular vectors of sparse rows, by subspace iteration."""
    width, generator = rows.source.shape[1], torch.Generator().manual_seed(0)
    chunks = [with_values(x, x.values() * (w / rows.total).sqrt()[x.indices()[0]]) for x, w in rows]
    transposed = [x.t().coalesce() for x in chunks]
    image = torch.randn(width, min(width, k + 16), generator=generator)
    for _ in range(4):
        span = torch.linalg.qr(image).Q
        placed = span.to(rows.dtype).contiguous().to(rows.device)
        pairs = zip(chunks, transposed, strict=True)
        image = (
            rows.add(sparse_product(t, sparse_product(x, placed)) for x, t in pairs).cpu().float()
        )
    variances, rotation = torch.linalg.eigh((span.T @ image).double())
    total = float(rows.add(squared_lengths(x).sum() for x in chunks))
    directions = span @ rotation.flip(1)[:, :k].float()
    return Axes(image.new_zeros(width), variances.flip(0)[:k].clamp(min=0), directions, total)
