"""Where rows come from: a dense array, a sparse matrix or a stream of batches."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.chunks import unit_length
from smlsom_torch.core.numerics import group_sum, widest_float

#: What sparse rows count for in a chunk's budget of elements. An entry has a value and two
#: indices, and a row leaves room for what it is projected to.
_ENTRY_COST = 4
_ROW_COST = 128
#: A stream's passes are compared on its first rows, whose marks are of the order of one.
#: An encoder that runs in half precision does not move them this far.
_COMPARED_ROWS, _SAME_ROW = 8, 0.05


class Source(ABC):
    """Rows in their own type and place, which are only ever read.

    Attributes:
        shape: Rows and columns. A stream knows them after its first pass.
        precise: Whether float32 would lose digits of the values.
        sparse: Whether the rows are stored sparse, so that ``take`` returns them so.
        home: The device of tensor input; ``None`` for any other input.
        names: The column names of a data frame.
        is_broken: (N,) on the host, the rows that held NaN or infinity. ``None`` if none did.
    """

    shape: tuple[int, int] = (0, 0)
    precise: bool = False
    sparse: bool = False
    home: torch.device | None = None
    names: list[str] | None = None
    is_broken: Tensor | None = None
    #: The most elements of which a dense working copy may be made.
    copy_limit: int = 0

    @abstractmethod
    def chunks(self, budget: int) -> Iterator[Tensor]:
        """Yield all rows in order, in dense tensors of about ``budget`` elements."""

    @abstractmethod
    def take(self, index: Tensor) -> Tensor:
        """Copy the rows at host positions ``index``. Sparse rows stay sparse."""

    def sparse_chunks(self, budget: int) -> Iterator[Tensor]:
        """Yield all rows in order, in coalesced COO tensors on the host of about that size."""
        for x in self.chunks(budget):
            yield x.cpu().to_sparse()

    def stored_chunks(self, budget: int) -> Iterator[Tensor]:
        """Yield all rows in order, dense or sparse as they are stored. Keep none of them."""
        return self.sparse_chunks(budget) if self.sparse else self.chunks(budget)


def join_rows(parts: list[Tensor]) -> Tensor:
    """Concatenate rows, on the host if their devices differ or if any are sparse.

    In the latter case the result is a coalesced COO tensor.
    """
    if not any(part.is_sparse for part in parts):
        together = len({part.device for part in parts}) == 1
        return torch.cat(parts if together else [part.cpu() for part in parts])
    parts = [part.cpu().to_sparse().coalesce() for part in parts]
    starts = np.cumsum([0, *map(len, parts)]).tolist()
    rows = [part.indices()[0] + start for part, start in zip(parts, starts, strict=False)]
    columns = torch.cat([part.indices()[1] for part in parts])
    values = torch.cat([part.values() for part in parts])
    return _coalesced(torch.cat(rows), columns, values, (starts[-1], parts[0].shape[1]))


def _coalesced(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    indices = torch.stack([rows, columns.long()])
    return torch.sparse_coo_tensor(
        indices, values, shape, check_invariants=False, is_coalesced=True
    )


def _marks(x: Tensor) -> Tensor:
    """Return (N,) projections of the rows' directions, at a cost that follows their entries."""
    x = unit_length(x.double()).to_sparse().coalesce()
    row, column = x.indices()
    return group_sum(x.values() * (column + 1.0).sqrt().mul(1e3).sin(), row, len(x))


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
            part = from_numpy(part)
        return part.to(widest_float(part.device) if self.precise else torch.float32)


class Sparse(Source):
    """A matrix in compressed rows on the host. Each row's columns ascend, without repeats."""

    sparse = True

    def __init__(self, starts: Tensor, columns: Tensor, values: Tensor, n_columns: int) -> None:
        self.starts, self.columns, self.values = starts.long(), columns, Dense(values[:, None])
        self.shape = (len(starts) - 1, n_columns)
        self.precise = self.values.precise

    def chunks(self, budget: int) -> Iterator[Tensor]:
        size = max(1, budget // max(1, self.shape[1]))
        for start in range(0, self.shape[0], size):
            yield self._span(start, min(start + size, self.shape[0])).to_dense()

    def sparse_chunks(self, budget: int) -> Iterator[Tensor]:
        spent = _ENTRY_COST * self.starts.numpy() + _ROW_COST * np.arange(len(self.starts))
        start = 0
        while start < self.shape[0]:
            stop = max(start + 1, int(spent.searchsorted(spent[start] + budget, "right")) - 1)
            yield self._span(start, stop)
            start = stop

    def take(self, index: Tensor) -> Tensor:
        lengths = self.starts[index + 1] - self.starts[index]
        row = torch.repeat_interleave(lengths)
        entry = torch.arange(len(row)) + (self.starts[index] - lengths.cumsum(0) + lengths)[row]
        return self._entries(row, entry, len(index))

    def _span(self, start: int, stop: int) -> Tensor:
        bounds = self.starts[start : stop + 1]
        entries = slice(int(bounds[0]), int(bounds[-1]))
        return self._entries(torch.repeat_interleave(bounds.diff()), entries, stop - start)

    def _entries(self, row: Tensor, entry: Tensor | slice, n_rows: int) -> Tensor:
        dtype = torch.float64 if self.precise else torch.float32
        values = torch.as_tensor(self.values.values)[entry, 0].to(dtype)
        return _coalesced(row, self.columns[entry], values, (n_rows, self.shape[1]))


class Stream(Source):
    """Batches that can be read again, such as a ``DataLoader``'s.

    Args:
        batches: Starts a pass, and yields each batch as a source.
    """

    copy_limit = 2**22

    def __init__(self, batches: Callable[[], Iterator[Source]]) -> None:
        self._batches = batches
        self._measured = False
        self._opening: Tensor | None = None
        self._has_warned = False

    @classmethod
    def of(cls, source: Source, batches: Callable[[], Iterator[Source]] | None = None) -> Stream:
        """Make a stream like a source that has been read. By default that is its one batch."""
        stream = cls(batches or (lambda: iter([source])))
        stream.shape, stream.precise, stream.sparse = source.shape, source.precise, source.sparse
        stream.home, stream.names, stream._measured = source.home, source.names, True
        return stream

    def chunks(self, budget: int) -> Iterator[Tensor]:
        held: list[Tensor] = []
        n_held = 0
        for part in self._parts(budget):
            size = max(1, budget // max(1, part.shape[1]))
            held.append(part.clone())  # A loader may write its next batch over this one.
            n_held += len(part)
            if n_held >= size:
                chunk, rest = join_rows(held).tensor_split([size])
                held, n_held = [rest], len(rest)
                yield chunk
        if n_held:
            yield join_rows(held)

    def sparse_chunks(self, budget: int) -> Iterator[Tensor]:
        held: list[Tensor] = []
        spent = 0
        for batch in self._checked():
            for part in batch.sparse_chunks(budget):
                cost = _ENTRY_COST * len(part.values()) + _ROW_COST * len(part)
                if held and spent + cost > budget:
                    yield join_rows(held)
                    held, spent = [], 0
                held.append(part.clone())
                spent += cost
        if held:
            yield join_rows(held)

    def stored_chunks(self, budget: int) -> Iterator[Tensor]:
        for batch in self._checked():
            yield from batch.stored_chunks(budget)

    def take(self, index: Tensor) -> Tensor:
        wanted, order = index.sort()
        picked, start = [], 0
        for batch in self._checked():
            low, high = np.searchsorted(wanted.numpy(), [start, start + batch.shape[0]])
            picked.append(batch.take(wanted[low:high] - start))
            start += batch.shape[0]
        rows = join_rows(picked) if picked else torch.empty(0, self.shape[1])
        rows = rows.to(widest_float(rows.device)) if self.precise else rows
        rows = rows.cpu().to_sparse() if self.sparse else rows
        if torch.equal(wanted, index):
            return rows
        rows = rows.index_select(0, order.argsort().to(rows.device))
        return rows.coalesce() if self.sparse else rows

    def _parts(self, budget: int) -> Iterator[Tensor]:
        for batch in self._checked():
            yield from batch.chunks(budget)

    def _compare_opening(self, batch: Source) -> None:
        """Warn if a pass begins with other rows than the first pass did."""
        rows = batch.take(torch.arange(min(batch.shape[0], _COMPARED_ROWS)))
        opening = _marks(rows.cpu())
        if self._opening is None:
            self._opening = opening
        n_shared = min(len(opening), len(self._opening))
        moved = (opening[:n_shared] - self._opening[:n_shared]).abs() > _SAME_ROW
        if moved.any() and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "X gives other rows, or another order, each time it is read. Small clusters may "
                "be lost, and labels and weights may not match their rows. Do not shuffle or "
                "augment it, or pass a list of its batches.",
                stacklevel=2,
            )

    def _checked(self) -> Iterator[Source]:
        n_rows = 0
        for number, batch in enumerate(self._batches()):
            if number == 0 and not self._measured:
                self.shape = (0, batch.shape[1])
                self.home, self.names = batch.home, batch.names
            self.precise, self.sparse = self.precise or batch.precise, self.sparse or batch.sparse
            if batch.shape[1] != self.shape[1]:
                raise ValueError(
                    f"Batch {number} has {batch.shape[1]} columns, but the first has "
                    f"{self.shape[1]}. Give every batch the same columns."
                )
            if not n_rows and all(batch.shape):
                self._compare_opening(batch)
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
