"""Find the rows in a batch that holds other things too, such as targets or ids."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor


def is_batch(item: Any) -> bool:
    """Tell a batch from a single row."""
    if isinstance(item, list | tuple):
        return any(map(_has_rows, item))
    return isinstance(item, Mapping) or _has_rows(item)


def features_of(batch: Any, collated: bool = False) -> Any:
    """Return a tuple's first entry if that is a matrix, else a batch's one matrix of floats.

    Args:
        collated: The batch comes from torch's default collation, which turns B rows that are
            lists of D numbers into a list of D tensors of B numbers.
    """
    if collated:
        batch = _restore_rows(batch)
    if isinstance(batch, Mapping):
        return _only_matrix(batch)
    if isinstance(batch, list | tuple) and batch:
        if isinstance(batch[0], Mapping):
            return features_of(batch[0], collated)
        if is_batch(batch):
            return batch[0] if _has_rows(batch[0]) else _only_matrix(dict(enumerate(batch)))
    return batch


def _has_rows(entry: Any) -> bool:
    return len(getattr(entry, "shape", ())) >= 2


def _restore_rows(batch: Any) -> Any:
    def restored(entry: Any) -> Any:
        if not (isinstance(entry, list | tuple) and entry):
            return entry
        if not all(isinstance(column, Tensor) and column.dim() == 1 for column in entry):
            return entry
        if len({column.dtype for column in entry}) > 1:
            raise ValueError(
                "A batch of X holds 1-d tensors of several types, and no matrix. "
                "Have the dataset return each row as one tensor, of shape (1,) for one feature."
            )
        return torch.stack(list(entry), 1)

    if isinstance(batch, Mapping):
        return {key: restored(entry) for key, entry in batch.items()}
    batch = restored(batch)
    return [restored(entry) for entry in batch] if isinstance(batch, list | tuple) else batch


def _only_matrix(entries: Mapping[Any, Any]) -> Any:
    kinds = {key: _kind(entry) for key, entry in entries.items()}
    floats = [key for key, kind in kinds.items() if kind == "f"]
    found = floats or [key for key, kind in kinds.items() if kind in ("i", "u", "b")]
    if not found:
        raise ValueError(
            f"A batch of X has the entries {list(entries)}, and none is a matrix of numbers. "
            "Give each batch a (rows, columns) entry. A DataLoader makes batches of single rows."
        )
    if len(found) > 1:
        raise ValueError(
            f"A batch of X has several {'float' if floats else 'integer'} matrices, {found}, so "
            "it is ambiguous which to cluster. Keep one, for example with the loader's collate_fn."
        )
    return entries[found[0]]


def _kind(entry: Any) -> str | None:
    """Return NumPy's letter for the type of a matrix, or ``None`` for anything else."""
    if isinstance(entry, list) and entry and isinstance(entry[0], list | np.ndarray):
        return np.asarray(entry[0]).dtype.kind
    if not _has_rows(entry):
        return None
    if isinstance(entry, Tensor):
        return "f" if entry.is_floating_point() else "i"
    return getattr(getattr(entry, "dtype", None), "kind", "f")
