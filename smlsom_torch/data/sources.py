"""Where rows come from: a dense array, a sparse matrix or a stream of batches."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from smlsom_torch._numerics import widest_float


class Source(ABC):
    """Rows in their own type and place, which are only ever read.

    Attributes:
        shape: Rows and columns. A stream knows them after its first pass.
        precise: Whether float32 would lose digits of the values.
        home: The device of tensor input; ``None`` for any other input.
        names: The column names of a data frame.
    """

    shape: tuple[int, int] = (0, 0)
    precise: bool = False
    home: torch.device | None = None
    names: list[str] | None = None
    #: The most elements of which a dense working copy may be made.
    copy_limit: int = 0

    @abstractmethod
    def chunks(self, budget: int) -> Iterator[Tensor]:
        """Yield all rows in order, in dense tensors of about ``budget`` elements."""

    @abstractmethod
    def take(self, index: Tensor) -> Tensor:
        """Copy the rows at host positions ``index``. Sparse rows stay sparse."""


def _needs_float64(kind: str, size: int) -> bool:
    return size > (4 if kind == "f" else 2)


def from_numpy(array: np.ndarray) -> Tensor:
    """View an array as a tensor, or copy it where torch cannot read it in place."""
    dtype = np.float64 if _needs_float64(array.dtype.kind, array.dtype.itemsize) else np.float32
    array = np.require(array, dtype, ["C", "A", "W", "E"])
    return torch.from_numpy(array.copy() if min(array.strides) < 0 else array)


class Dense(Source):
    """A tensor, an array or a memory map."""

    def __init__(self, values: Tensor | np.ndarray) -> None:
        self.values = values
        self.shape = (values.shape[0], values.shape[1])
        self.copy_limit = 2**24 if isinstance(values, np.memmap) else 2**27
        if isinstance(values, Tensor):
            self.home = values.device
            kind = "f" if values.is_floating_point() else "i"
        else:
            kind = values.dtype.kind
        self.precise = _needs_float64(kind, values.dtype.itemsize)

    def chunks(self, budget: int) -> Iterator[Tensor]:
        size = max(1, budget // max(1, self.shape[1]))
        for start in range(0, self.shape[0], size):
            yield self._floats(self.values[start : start + size])

    def take(self, index: Tensor) -> Tensor:
        if isinstance(self.values, Tensor):
            return self._floats(self.values[index.to(self.values.device)])
        return self._floats(self.values[index.numpy()])

    def _floats(self, part: Tensor | np.ndarray) -> Tensor:
        if not isinstance(part, Tensor):
            return from_numpy(part)
        return part.to(widest_float(part.device) if self.precise else torch.float32)


class Sparse(Source):
    """A matrix in compressed rows on the host, made dense one chunk at a time."""

    def __init__(self, starts: Tensor, columns: Tensor, values: Tensor, n_columns: int) -> None:
        self.starts, self.columns, self.values = starts.long(), columns, Dense(values[:, None])
        self.shape = (len(starts) - 1, n_columns)
        self.precise = self.values.precise

    def chunks(self, budget: int) -> Iterator[Tensor]:
        size = max(1, budget // max(1, self.shape[1]))
        for start in range(0, self.shape[0], size):
            yield self.take(torch.arange(start, min(start + size, self.shape[0]))).to_dense()

    def take(self, index: Tensor) -> Tensor:
        lengths = self.starts[index + 1] - self.starts[index]
        row = torch.repeat_interleave(lengths)
        entry = torch.arange(len(row)) + (self.starts[index] - lengths.cumsum(0) + lengths)[row]
        return torch.sparse_coo_tensor(
            torch.stack([row, self.columns[entry].long()]),
            self.values.take(entry)[:, 0],
            (len(index), self.shape[1]),
            check_invariants=False,
        )


class Stream(Source):
    """Batches that can be read again, such as a ``DataLoader``'s.

    Args:
        batches: Starts a pass, and yields each batch as a source.
    """

    copy_limit = 2**22

    def __init__(self, batches: Callable[[], Iterator[Source]]) -> None:
        self._batches = batches
        self._measured = False

    def chunks(self, budget: int) -> Iterator[Tensor]:
        held: list[Tensor] = []
        n_held = 0
        for part in self._parts(budget):
            size = max(1, budget // max(1, part.shape[1]))
            held.append(part.clone())  # A loader may write its next batch over this one.
            n_held += len(part)
            if n_held >= size:
                chunk, rest = torch.cat(held).tensor_split([size])
                held, n_held = [rest], len(rest)
                yield chunk
        if n_held:
            yield torch.cat(held)

    def take(self, index: Tensor) -> Tensor:
        wanted, order = index.sort()
        picked, start = [], 0
        for batch in self._checked():
            low, high = np.searchsorted(wanted.numpy(), [start, start + batch.shape[0]])
            picked.append(batch.take(wanted[low:high] - start))
            start += batch.shape[0]
        if not picked:
            return torch.empty(0, self.shape[1])
        rows = torch.cat(picked)
        return rows.index_select(0, order.argsort().to(rows.device))

    def _parts(self, budget: int) -> Iterator[Tensor]:
        for batch in self._checked():
            yield from batch.chunks(budget)

    def _checked(self) -> Iterator[Source]:
        n_rows = 0
        for number, batch in enumerate(self._batches()):
            if number == 0 and not self._measured:
                self.shape = (0, batch.shape[1])
                self.precise, self.home, self.names = batch.precise, batch.home, batch.names
            if batch.shape[1] != self.shape[1]:
                raise ValueError(
                    f"Batch {number} has {batch.shape[1]} columns, but the first has "
                    f"{self.shape[1]}. Give every batch the same columns."
                )
            n_rows += batch.shape[0]
            if self._measured and n_rows > self.shape[0]:
                break
            yield batch
        if self._measured and n_rows != self.shape[0]:
            raise ValueError(
                f"X gave {self.shape[0]} rows on its first pass and another number on a later "
                "one. Make it repeatable, or feed its batches to partial_fit."
            )
        self.shape, self._measured = (n_rows, self.shape[1]), True
