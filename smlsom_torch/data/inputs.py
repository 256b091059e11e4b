"""Recognise what the user passed as ``X``, without importing the libraries it came from."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.data.sources import Dense, Source, Sparse, Stream, from_numpy


def open_source(data: Any) -> Source:
    """Wrap a matrix of any supported kind, or a re-iterable of such matrices."""
    if isinstance(data, Source):
        return data
    if isinstance(data, Iterator):
        raise TypeError(
            "X is a one-shot iterator, but it must be read more than once. "
            "Pass a list or a DataLoader, or feed its batches to partial_fit."
        )
    if _is_stream(data):
        return Stream(partial(_read_batches, data))
    return open_matrix(data)


def open_matrix(data: Any) -> Source:
    """Wrap a tensor, an array, a sparse matrix, a data frame or nested lists."""
    if isinstance(data, Tensor):
        return _open_tensor(data.detach())
    if hasattr(data, "tocsr"):
        _check_form(data.shape, data.dtype.kind == "c")
        matrix = data.tocsr()
        starts, columns = (
            torch.from_numpy(np.require(a, None, "W")) for a in (matrix.indptr, matrix.indices)
        )
        return Sparse(starts, columns, from_numpy(matrix.data), matrix.shape[1])
    names = list(data.columns) if hasattr(data, "columns") else None
    source = Dense(_numeric_array(data, names))
    if names and all(isinstance(name, str) for name in names):
        source.names = names
    return source


def _is_stream(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and len(getattr(_features_of(data[0]), "shape", ())) >= 2
    is_matrix = hasattr(data, "shape") or hasattr(data, "__array__")
    return isinstance(data, Iterable) and not is_matrix and not isinstance(data, str | Mapping)


def _features_of(batch: Any) -> Any:
    """Take the features out of a batch such as ``(features, targets)``."""
    if isinstance(batch, list | tuple) and batch and len(getattr(batch[0], "shape", ())) >= 2:
        return batch[0]
    return batch


def _read_batches(batches: Iterable[Any]) -> Iterator[Source]:
    # Starting a DataLoader draws from the global generator, which is not ours to advance.
    with torch.random.fork_rng(devices=[]):
        for batch in batches:
            yield open_matrix(_features_of(batch))


def _open_tensor(tensor: Tensor) -> Source:
    _check_form(tuple(tensor.shape), tensor.is_complex())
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


def _numeric_array(data: Any, names: list[Any] | None) -> np.ndarray:
    if data is None or isinstance(data, str | Mapping):
        raise TypeError(
            f"X must be a matrix of numbers or batches of one, not {type(data).__name__}. "
            "Pass the embeddings themselves."
        )
    if isinstance(data, list | tuple):
        data = [row.tolist() if isinstance(row, Tensor) else row for row in data]
    elif isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        array = data if isinstance(data, np.memmap) else np.asarray(data)
    except ValueError as error:
        raise ValueError("X has rows of different lengths. Pad or pool them.") from error
    _check_form(array.shape, array.dtype.kind == "c")
    if array.dtype.kind in "biuf":
        return array
    numbers = np.empty(array.shape)
    for position, column in enumerate(array.T):
        # Missing values become NaN, which a later check reports by cell.
        cells = [np.nan if cell is None or repr(cell) == "<NA>" else cell for cell in column]
        name = repr(names[position]) if names else position
        if any(isinstance(cell, str | bytes | np.datetime64) for cell in cells):
            raise ValueError(f"Column {name} of X holds text or dates. Drop or encode it.")
        try:
            numbers[:, position] = [float(cell) for cell in cells]
        except TypeError as error:
            raise TypeError(f"Column {name} of X is not numeric: {error}. Drop it.") from error
    return numbers


def _check_form(shape: tuple[int, ...], is_complex: bool) -> None:
    if is_complex:
        raise ValueError(
            "Complex data not supported. Pass real and imaginary parts as separate columns."
        )
    if len(shape) < 2:
        raise ValueError(
            f"X must be 2-d, but its shape is {shape}. Reshape your data: X.reshape(-1, 1) "
            "for one feature, or X.reshape(1, -1) for one row."
        )
    if len(shape) > 2:
        raise ValueError(
            f"X must be 2-d, but its shape is {shape}. Pool it, as in X.mean(1), "
            "or reshape it, as in X.reshape(len(X), -1)."
        )
