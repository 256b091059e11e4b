"""Rows that hold NaN or infinity, which ``noise=True`` lets in as noise.

Each is read as a row of zeros that weighs nothing, so no later step meets a value that is not
finite. The source notes which they were.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from smlsom_torch.core.numerics import CHUNK, group_sum
from smlsom_torch.data.checks import check_values
from smlsom_torch.data.inputs import open_matrix
from smlsom_torch.data.sources import Source, Stream


def checked(source: Source, support: str, as_noise: bool) -> tuple[Source, float]:
    """Check the values. Return a source of finite ones, and the largest magnitude among them."""
    magnitude = check_values(source, support, must_be_finite=not as_noise)
    if math.isfinite(magnitude):
        return source, magnitude

    def batches() -> Iterator[Source]:
        return (open_matrix(_zeroed(x)) for x in source.stored_chunks(CHUNK["cpu"]))

    mended = Stream.of(source, batches)
    mended.copy_limit = source.copy_limit
    is_broken = torch.cat([_are_broken(x).cpu() for x in source.stored_chunks(CHUNK["cpu"])])
    mended.is_broken, magnitude = is_broken, check_values(mended, support)
    count, first = int(is_broken.sum()), int(is_broken.nonzero()[0])
    warnings.warn(
        f"X has {count} row{'s' * (count > 1)} with NaN or infinity, the first at row {first}. "
        "Such rows are noise, and get the label −1.",
        stacklevel=2,
    )
    return mended, magnitude


def filled(values: Tensor, source: Source, value: float) -> Tensor:
    """Put one value in the lines of an (N, ...) result that answer the source's broken rows."""
    if source.is_broken is None:
        return values
    return values.index_fill(0, source.is_broken.nonzero()[:, 0].to(values.device), value)


def _are_broken(x: Tensor) -> Tensor:
    if x.is_sparse:
        return group_sum((~x.values().isfinite()).long(), x.indices()[0], len(x)) > 0
    return ~x.isfinite().all(1)


def _zeroed(x: Tensor) -> Tensor:
    if not x.is_sparse:
        return x.masked_fill(_are_broken(x)[:, None], 0)
    x = x.clone()
    x.values().masked_fill_(_are_broken(x)[x.indices()[0]], 0)
    return x
