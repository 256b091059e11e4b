"""Arithmetic on a chunk of rows that is either dense or a coalesced sparse COO tensor."""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch._numerics import blocks, group_sum


def with_values(x: Tensor, values: Tensor) -> Tensor:
    """Replace the stored entries of sparse rows."""
    return torch.sparse_coo_tensor(
        x.indices(), values, x.shape, is_coalesced=True, check_invariants=False
    )


def scaled_rows(x: Tensor, factors: Tensor) -> Tensor:
    """Multiply each row by its one of (N,) factors."""
    if x.is_sparse:
        return with_values(x, x.values() * factors[x.indices()[0]])
    return x * factors[:, None]


def squared_lengths(x: Tensor) -> Tensor:
    """Return the (N,) sums of the rows' squares."""
    if x.is_sparse:
        return group_sum(x.values().square(), x.indices()[0], len(x))
    return torch.linalg.vector_norm(x, dim=1).square()


def unit_length(x: Tensor) -> Tensor:
    """Scale rows to length one. A row of zeros has no direction, and stays as it is."""
    tiny = torch.finfo(x.dtype).tiny
    if x.is_sparse:
        return scaled_rows(x, squared_lengths(x).clamp(min=tiny).rsqrt())
    # Dividing by the largest entry first keeps the squares within the type's range.
    return torch.nn.functional.normalize(x / x.detach().abs().amax(1, keepdim=True).clamp(min=tiny))


def sparse_product(x: Tensor, dense: Tensor) -> Tensor:
    """Return ``x @ dense`` for sparse rows, by the one kernel that every device has for it."""
    row, column = x.indices()
    starts = torch.searchsorted(row, torch.arange(len(x), device=row.device))
    return torch.nn.functional.embedding_bag(
        column, dense, starts, mode="sum", per_sample_weights=x.values()
    )


def fingerprints(x: Tensor) -> Tensor:
    """Return (N,) numbers that tell rows apart, and depend on nothing but each row's direction."""
    mixer = torch.arange(1, x.shape[1] + 1, dtype=x.dtype, device=x.device).sqrt_().mul_(1e3).sin_()
    if x.is_sparse:
        return sparse_product(unit_length(x), mixer[:, None])[:, 0]
    return torch.cat([unit_length(part).mul_(mixer).sum(1) for (part,) in blocks(x.shape[1], x)])
