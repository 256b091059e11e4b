"""Make a matrix of a data frame, of nested lists, or of a column whose cells are the rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

#: Rows of a lazy column that are decoded at once. As Python floats they take 32 bytes a value.
_SLICE = 4096


def column_names(data: Any) -> list[Any] | None:
    """Return the names of a data frame's or an Arrow table's columns."""
    names = getattr(data, "column_names", None) if hasattr(data, "schema") else None
    names = getattr(data, "columns", None) if names is None else names
    return None if names is None else list(names)


def is_lazy_column(data: Any) -> bool:
    """Tell a column of a Hugging Face dataset, which decodes its rows when it is sliced."""
    return isinstance(data, Sequence) and hasattr(data, "column_name")


def numeric_matrix(data: Any) -> np.ndarray:
    """Return the values as a 2-d array of a real type, without a copy where they are one."""
    if data is None or isinstance(data, str | Mapping):
        raise TypeError(
            f"X must be a matrix of numbers or batches of one, not {type(data).__name__}. "
            "Pass the embeddings themselves."
        )
    if hasattr(data, "column_names") and not hasattr(data, "__array__"):
        raise TypeError(
            f"X is a whole dataset, with the columns {data.column_names}. "
            "Pass the column that holds the embeddings, as in X[name]."
        )
    names = column_names(data)
    array = _read_slices(data) if is_lazy_column(data) else _as_array(data)
    if array.dtype == object and array.shape[1:] in ((), (1,)) and any(map(_is_row, array.flat)):
        array, names = _stack(array.reshape(-1)), None
    if array.ndim == 1 and len(array) and isinstance(array[0], str | bytes):
        raise ValueError("X holds text. Pass its embeddings, as a 2-d matrix with a row a text.")
    check_form(array.shape, array.dtype.kind == "c")
    return array if array.dtype.kind in "biuf" else _convert_cells(array, names)


def check_form(shape: tuple[int, ...], is_complex: bool) -> None:
    """Refuse all but a real matrix."""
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


def _as_array(data: Any) -> np.ndarray:
    if isinstance(data, list | tuple):
        return _stack([row.tolist() if isinstance(row, Tensor) else row for row in data])
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(float), np.nan)
    return data if isinstance(data, np.memmap) else np.asarray(data)


def _read_slices(column: Any) -> np.ndarray:
    # An unformatted column gives Python floats, whatever type it stores.
    stored = getattr(getattr(getattr(column, "features", None), "feature", None), "dtype", None)
    first = column[:1]
    parts = []
    for start in range(0, len(column), _SLICE):
        # Each slice is stacked under the first row, against which its lengths are checked.
        part = _stack([*first, *column[start : start + _SLICE]], start - 1)[1:]
        narrow = stored in ("float16", "float32") and part.dtype.kind == "f"
        parts.append(part.astype(np.float32, copy=False) if narrow else part)
    return np.concatenate(parts) if parts else np.empty((0, 0))


def _is_row(cell: Any) -> bool:
    return isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) > 0


def _is_missing(cell: Any) -> bool:
    return cell is None or repr(cell) == "<NA>"


def _stack(cells: Any, offset: int = 0) -> np.ndarray:
    """Stack rows, of which the second is row ``offset + 1`` of X and the first is row 0."""
    rows = [_from_tensor(cell) if isinstance(cell, Tensor) else cell for cell in cells]
    try:
        return np.asarray(rows)
    except ValueError as error:
        raise ValueError(_describe_ragged(rows, offset)) from error


def _from_tensor(row: Tensor) -> np.ndarray:
    return (row.float() if row.dtype == torch.bfloat16 else row).numpy(force=True)


def _describe_ragged(rows: list[Any], offset: int) -> str:
    for place, row in enumerate(rows):
        number = place and place + offset
        if not _is_row(row):
            cause = "is missing" if _is_missing(row) or row != row else "is not a list of numbers"
            return f"Row {number} of X {cause}. Drop it, or give it an embedding."
        if len(row) != len(rows[0]):
            return (
                f"X has rows of different lengths: row 0 has {len(rows[0])} values, and row "
                f"{number} has {len(row)}. Pad or pool them."
            )
    return "X has rows that hold lists of different lengths. Pool each row into one vector."


def _convert_cells(array: np.ndarray, names: list[Any] | None) -> np.ndarray:
    numbers = np.empty(array.shape)
    for position, column in enumerate(array.T):
        name = repr(names[position]) if names else position
        if names and any(map(_is_row, column)):
            raise TypeError(
                f"Column {name} of X holds lists, beside other columns. "
                f"If they are the embeddings, pass X[{name}] alone."
            )
    for position, column in enumerate(array.T):
        # Missing values become NaN, which a later check reports by cell.
        cells = [np.nan if _is_missing(cell) else cell for cell in column]
        name = repr(names[position]) if names else position
        if any(isinstance(cell, str | bytes | np.datetime64) for cell in cells):
            raise ValueError(f"Column {name} of X holds text or dates. Drop or encode it.")
        try:
            numbers[:, position] = [float(cell) for cell in cells]
        except TypeError as error:
            raise TypeError(f"Column {name} of X is not numeric: {error}. Drop it.") from error
    return numbers
