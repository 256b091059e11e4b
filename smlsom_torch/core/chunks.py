"""Arithmetic on a chunk of rows that is either dense or a coalesced sparse COO tensor."""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch.core.numerics import blocks, group_sum


def with_values(x: Tensor, values: Tensor) -> Tensor:
    """Replace the stored entries of sparse rows."""
    return torch.sparse_coo_tensor(
        x.indices(), values, x.shape, device=x.device, is_coalesced=True, check_invariants=False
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
    """Return (N, 2) numbers that tell rows apart, and depend on nothing but their directions."""
    steps = torch.arange(1, 2 * x.shape[1] + 1, dtype=x.dtype, device=x.device)
    mixer = steps.sqrt_().mul_(1e3).sin_().view(2, -1)
    if x.is_sparse:
        return sparse_product(unit_length(x), mixer.T.contiguous())
    # A matrix product would round each row according to its place.
    parts = blocks(2 * x.shape[1], x)
    return torch.cat([(unit_length(part)[:, None] * mixer).sum(2) for (part,) in parts])
