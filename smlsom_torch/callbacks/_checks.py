"""Checking the embeddings and indices that a callback is given."""

from __future__ import annotations

import warnings
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.callbacks._reservoir import Sample
from smlsom_torch.data.checks import check_local

#: Padding, sampling with replacement or a few views repeat an index less often than this.
_MOST_REPEATS = 4


def check_batch(embeddings: Any, indices: Any) -> Tensor | None:
    """Refuse what is not a batch, and return its indices as a tensor."""
    if not isinstance(embeddings, Tensor) or embeddings.is_complex():
        kind = getattr(embeddings, "dtype", "") if isinstance(embeddings, Tensor) else ""
        raise TypeError(
            f"embeddings must be a tensor of real numbers, not {kind or type(embeddings).__name__}."
        )
    check_local(embeddings, "embeddings")
    if embeddings.layout != torch.strided:
        raise TypeError("embeddings must be a dense tensor. Pass embeddings.to_dense().")
    if embeddings.dim() != 2 or not embeddings.shape[1]:
        raise ValueError(
            f"embeddings must have shape (rows, columns), not {tuple(embeddings.shape)}. "
            "Pool or flatten the other dimensions."
        )
    if indices is None:
        return None
    indices = as_indices(indices)
    if indices.shape != embeddings.shape[:1]:
        raise ValueError(
            f"indices has shape {tuple(indices.shape)}, but embeddings has "
            f"{len(embeddings)} rows. Give one index for each row."
        )
    return indices


def as_indices(indices: Any) -> Tensor:
    """Return dataset indices as a tensor of integers, or refuse them."""
    try:
        if not isinstance(indices, Tensor) and hasattr(indices, "__array__"):
            indices = np.array(indices)  # torch reads a column by label, and no reversed array.
        tensor = indices if isinstance(indices, Tensor) else torch.as_tensor(indices, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError("indices must be integers: the rows' places in the dataset.") from error
    if tensor.numel() and (tensor.is_floating_point() or tensor.dtype == torch.bool):
        raise TypeError(f"indices must be integers, not {tensor.dtype}.")
    return tensor.long()


def count_non_finite(rows: Tensor) -> Tensor:
    """Count the rows that hold NaN or inf."""
    extremes = torch.stack(rows.aminmax(dim=1))  # They show both, and need no copy of the rows.
    return extremes.isfinite().all(0).logical_not().sum()


def check_counts(**counts: Any) -> None:
    """Refuse an argument that is not a positive integer."""
    for name, value in counts.items():
        if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
            raise ValueError(f"{name} must be a positive integer, not {value!r}.")


def warn_of_repeats(sample: Sample, capacity: int) -> None:
    """Warn the caller of ``end_epoch`` if indices repeat too often to be those of a dataset."""
    n_rows = capacity if sample.indices is None else len(sample.indices)
    if n_rows < capacity and sample.n_offered > _MOST_REPEATS * n_rows:
        warnings.warn(
            f"The epoch's {sample.n_offered} rows have only {n_rows} distinct indices, so "
            f"only {n_rows} rows are clustered. indices must be the rows' places in the "
            "dataset: are they class labels, or places in the batch?",
            stacklevel=3,
        )
