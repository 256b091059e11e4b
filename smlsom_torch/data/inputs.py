"""Recognise what the user passed as ``X``, without importing the libraries it came from."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, TensorDataset, default_collate

from smlsom_torch.core.numerics import callers_settings
from smlsom_torch.data.batches import features_of, is_batch
from smlsom_torch.data.checks import check_local
from smlsom_torch.data.columns import check_form, column_names, is_lazy_column, numeric_matrix
from smlsom_torch.data.loaders import repeatable
from smlsom_torch.data.sources import Dense, Source, Sparse, Stream, from_numpy

#: Rows in a batch of a dataset that the user has not batched.
_BATCH_ROWS = 1024


def open_source(data: Any) -> Source:
    """Wrap a matrix of any supported kind, a dataset, or a re-iterable of batches."""
    if isinstance(data, Source):
        return data
    if isinstance(data, Iterator):
        raise TypeError(
            "X is a one-shot iterator, but it must be read more than once. "
            "Pass a list or a DataLoader, or feed its batches to partial_fit."
        )
    if isinstance(data, TensorDataset) and type(data).__getitem__ is TensorDataset.__getitem__:
        return open_matrix(features_of(data.tensors) if is_batch(data.tensors) else data.tensors[0])
    if isinstance(data, Dataset) and not isinstance(data, Iterable) and not _is_matrix(data):
        data = DataLoader(data, _BATCH_ROWS)
    if _is_stream(data):
        with callers_settings():
            return Stream(partial(_read_batches, repeatable(data)))
    return open_matrix(data)


def open_matrix(data: Any) -> Source:
    """Wrap a tensor, an array, a sparse matrix, a data frame, a column of rows or nested lists."""
    if isinstance(data, Tensor):
        return _open_tensor(data.detach())
    if hasattr(data, "tocsr"):
        return _open_scipy(data)
    source, names = Dense(numeric_matrix(data)), column_names(data)
    if names and len(names) == source.shape[1] and all(isinstance(name, str) for name in names):
        source.names = names
    return source


def _is_matrix(data: Any) -> bool:
    return hasattr(data, "shape") or hasattr(data, "__array__") or is_lazy_column(data)


def _is_stream(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and is_batch(data[0])
    return isinstance(data, Iterable) and not (_is_matrix(data) or isinstance(data, str | Mapping))


def _read_batches(batches: Iterable[Any]) -> Iterator[Source]:
    collated = getattr(batches, "collate_fn", None) is default_collate
    with callers_settings():
        remaining = iter(batches)
    while True:
        with callers_settings():
            try:
                batch = next(remaining)
            except StopIteration:
                return
        yield open_matrix(features_of(batch, collated))


def _open_tensor(tensor: Tensor) -> Source:
    check_local(tensor, "X")
    check_form(tuple(tensor.shape), tensor.is_complex())
    if tensor.layout == torch.strided:
        return Dense(tensor)
    entries = tensor.cpu().to_sparse_coo().coalesce()
    if entries.dense_dim():
        raise ValueError("X is a hybrid sparse tensor. Make both of its dimensions sparse.")
    rows, columns = entries.indices()
    starts = torch.searchsorted(rows, torch.arange(len(tensor) + 1))
    source = Sparse(starts, columns, entries.values(), tensor.shape[1])
    source.home = tensor.device
    return source


def _open_scipy(data: Any) -> Source:
    check_form(data.shape, data.dtype.kind == "c")
    matrix = data.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    starts, columns = (
        torch.from_numpy(np.require(a, None, "W")) for a in (matrix.indptr, matrix.indices)
    )
    return Sparse(starts, columns, from_numpy(matrix.data), matrix.shape[1])
