"""Factorisations that neither fail nor make the host wait."""

from __future__ import annotations

import torch
from torch import Tensor


def factorise(covariance: Tensor, floor: Tensor) -> Tensor:
    """Return lower Cholesky factors of (..., D, D) matrices plus a (D,) diagonal floor.

    A matrix that rounding has left indefinite keeps only its diagonal.
    """
    floor = floor.to(covariance.dtype)
    factor, info = torch.linalg.cholesky_ex(covariance + floor.diag())
    if info.is_cpu and not info.any():  # Looking costs nothing on the host.
        return factor
    spread = (covariance.diagonal(dim1=-2, dim2=-1).clamp(min=0) + floor).sqrt()
    # A failed factorisation can hold finite garbage, so select on `info`.
    return torch.where(info[..., None, None] == 0, factor, spread.diag_embed())


def invert(factor: Tensor) -> Tensor:
    """Invert lower factors, giving the matrices that whiten column vectors."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def log_determinant(factor: Tensor) -> Tensor:
    """Return the log-determinants of (..., D, D) triangular matrices."""
    return factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
