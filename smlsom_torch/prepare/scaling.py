"""Read units, outliers, grids and repeated rows off a small pilot sample on the host."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

#: Columns keep their relative scales up to this factor from the median column.
_UNIT_RATIO = 4.0
#: A block of identical rows is a cluster of its own from this share of the rows on.
_BLOCK_SHARE = 0.05
#: Far rows are a cluster, not outliers, if each has this many close companions.
COMPANIONS = 4


def sorted_columns(pilot: Tensor) -> Tensor:
    """Sort each column with NumPy, which is many times quicker at it than torch."""
    return torch.from_numpy(np.sort(pilot.numpy(), 0))


def medians(pilot: Tensor) -> Tensor:
    """Return the (D,) lower medians of the columns."""
    return sorted_columns(pilot)[(len(pilot) - 1) // 2].clone()


def radii(pilot: Tensor) -> tuple[Tensor, float]:
    """Return the rows' norms, and the one that nine in ten of the non-zero ones stay within."""
    peak = float(pilot.abs().max()) or 1.0
    norms = (pilot / peak).norm(dim=1) * peak
    positive = norms[norms > 0]
    return norms, float(positive.quantile(0.9, interpolation="lower")) if len(positive) else 1.0


def column_scales(centred: Tensor, will_reduce: bool) -> Tensor:
    """Choose (D,) divisors that give the typical column unit spread.

    The relative scales of an embedding's columns carry meaning, so only a column far from the
    median is rescaled by itself. Before a projection the small ones stay small: in wide data
    they are nearly dead units, not measurements in other units.
    """
    # An upper quantile ignores outliers, but is 0 in a sparse column, whose non-zeros count.
    size = centred.abs()
    upper = sorted_columns(size)[math.ceil(0.9 * len(size)) - 1] / 1.645
    sparse = (size / (size > 0).sum(0).clamp(min=1)).sum(0)
    spread = torch.where(upper > 0, upper, sparse)
    if not spread.any():
        return torch.ones_like(spread)
    typical = float(spread[spread > 0].median())
    relative = torch.where(spread > 0, spread / typical, 1.0)
    return typical * relative / relative.clamp(0 if will_reduce else 1 / _UNIT_RATIO, _UNIT_RATIO)


def grid_noise(pilot: Tensor) -> Tensor:
    """Return (D,) variances that blur values recorded on a grid, such as integers.

    Without them a node could shorten its code without limit by sitting on one grid line.
    At step² / 2π, its density there equals the probability that it really spends.
    """
    gaps = sorted_columns(pilot).diff(dim=0, prepend=pilot.amin(0, keepdim=True))
    levels = (gaps > 0).sum(0) + 1
    step = torch.where(gaps > 0, gaps, math.inf).amin(0)
    on_grid = (levels >= 4) & (levels <= len(pilot) / 2)
    return torch.where(on_grid, step.square() / (2 * math.pi), 0.0)


def repeated_rows(pilot: Tensor) -> Tensor:
    """Find the rows that recur in large blocks, in data that is otherwise varied."""
    probe = torch.linspace(1, 2, pilot.shape[1], dtype=pilot.dtype).sqrt()
    _, first, counts = np.unique((pilot * probe).sum(1).numpy(), True, return_counts=True)
    large = counts >= max(_BLOCK_SHARE * len(pilot), 10)
    others = counts[~large]
    varied = others.sum() >= 10 and len(others) > others.sum() / 2
    return pilot[first[large & varied]]


def isolated(far: Tensor, reach: float) -> Tensor:
    """Tell which of the (F, D) far rows have too few others within ``reach``."""
    distances = torch.cdist(far, far, compute_mode="donot_use_mm_for_euclid_dist")
    return (distances <= reach).sum(1) <= COMPANIONS
