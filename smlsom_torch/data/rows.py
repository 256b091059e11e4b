"""Weighted rows as the trainer sees them: in chunks, on its device, shared among ranks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from smlsom_torch.core.numerics import (
    CHUNK,
    full_precision,
    host_default_device,
    rows_within,
    widest_float,
)
from smlsom_torch.data.broken import checked
from smlsom_torch.data.checks import check_device, check_weights
from smlsom_torch.data.inputs import open_matrix, open_source
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.data.shards import Shard, check_shards, conform
from smlsom_torch.data.sources import Dense, Source


@dataclass(frozen=True)
class Rows:
    """This rank's rows. Members that speak of all ranks must be used by all, in step.

    Ranks may branch on any attribute, on the source's class and on its attributes: these are
    the same everywhere. Only the rows themselves, their number and their device differ.

    Attributes:
        weights: (N,) on the host, or ``None`` for ones.
        transform: Applied to each chunk once it is on the device.
        magnitude: The largest absolute value in any rank's source.
        keep_sparse: If the source is sparse, chunks are coalesced COO tensors on the device,
            sized by their stored entries. ``transform`` then receives those.
        stored_alike: Whether all ranks hold their rows in one type and kind of place.
        chunk_factor: How many times as large as usual a chunk is.
    """

    source: Source
    weights: Tensor | None
    device: torch.device
    dtype: torch.dtype
    ranks: Ranks = field(default_factory=Ranks)
    transform: Callable[[Tensor], Tensor] | None = None
    magnitude: float = 0.0
    keep_sparse: bool = False
    stored_alike: bool = True
    chunk_factor: float = 1

    def __len__(self) -> int:
        return self.source.shape[0]

    def __bool__(self) -> bool:
        return True  # Were it to follow the length, a rank without rows would branch by itself.

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield chunks with their weights: at least one, so that every sum has a shape."""
        source, start = self.source, 0
        sparse = self.keep_sparse and source.sparse
        read = source.sparse_chunks if sparse else source.chunks
        for x in read(int(self.chunk_factor * rows_within(CHUNK, 1, self.device))):
            yield self._upload(x), self._device_weights[start : start + len(x)]
            start += len(x)
        if not start:
            empty = torch.empty(0, source.shape[1])
            yield self._upload(empty.to_sparse() if sparse else empty), self._device_weights

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Frame a fit: it runs at full precision, and if it fails on one rank it fails on all."""
        with self.ranks.fail_together(), full_precision(self.device):
            yield

    @cached_property
    def wide(self) -> torch.dtype:
        """The type in which statistics are summed."""
        return widest_float(self.device)

    @property
    def census(self) -> Tensor:
        """(ranks, 2): each rank's number of rows that weigh anything, and their weight."""
        return self._tally[:, :2]

    @cached_property
    def count(self) -> int:
        """The number of rows that weigh anything, over all ranks."""
        return int(self.census[:, 0].sum())

    @cached_property
    def total(self) -> float:
        """The weight of all ranks' rows."""
        return float(self.census[:, 1].sum())

    @property
    def is_resident(self) -> bool:
        """Whether chunks are mere views, which cost nothing to keep."""
        source = self.source
        return (
            isinstance(source, Dense)
            and self.stored_alike
            and self.transform is None
            and isinstance(source.values, Tensor)
            and (source.values.device.type, source.values.dtype) == (self.device.type, self.dtype)
        )

    def sum(self, term: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Add ``term(x, weights)`` over all chunks of all ranks."""
        return self.add(term(x, weights) for x, weights in self)

    def add(self, terms: Iterable[Tensor]) -> Tensor:
        """Add up each rank's terms, of which there is at least one."""
        remaining = iter(terms)
        total = next(remaining).to(self.wide)
        for term in remaining:
            total = total + term
        return self.ranks.sum(total)

    def dense(self) -> Tensor:
        """Return all of this rank's rows as one tensor on the device."""
        whole, start = None, 0
        for x, _ in self:
            x = x.to_dense() if x.is_sparse else x
            if len(x) == len(self):
                return x
            # Filling one tensor takes half the memory of concatenating.
            whole = x.new_empty(len(self), x.shape[1]) if whole is None else whole
            whole[start : start + len(x)].copy_(x)
            start += len(x)
        assert whole is not None
        return whole

    def growing_batches(self, first: int, last: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield dense rows and weights, in batches that double from ``first`` to ``last``."""
        size = first
        held: list[tuple[Tensor, Tensor]] = []
        for chunk in self:
            held.append(chunk)
            while sum(len(x) for x, _ in held) >= size:
                x, weights = map(torch.cat, zip(*held, strict=True)) if held[1:] else held[0]
                yield x[:size], weights[:size]
                held, size = [(x[size:], weights[size:])], min(2 * size, last)
        x, weights = map(torch.cat, zip(*held, strict=True))
        yield x, weights

    def over(self, x: Tensor, weights: Tensor | None) -> Rows:
        """Put other, already transformed, values in the place of these."""
        return replace(self, source=Dense(x), weights=weights, transform=None, stored_alike=True)

    def resident(self) -> Rows:
        """Read, upload and transform the rows once, unless any rank's copy would be too large."""
        if int(self._tally[:, 2].max()) * self.source.shape[1] > self.source.copy_limit:
            return self
        return self.over(self.dense(), self.weights)

    def subset(self, index: Tensor) -> Rows:
        """Copy out the rows at host positions ``index``."""
        weights = None if self.weights is None else self.weights[index]
        return replace(self, source=open_matrix(self.source.take(index)), weights=weights)

    def sample(self, size: int, generator: torch.Generator) -> Rows:
        """Draw about ``size`` rows that weigh anything, uniformly over all ranks."""
        present = torch.arange(len(self)) if self.weights is None else self.weights.nonzero()[:, 0]
        if self.count > size:
            share = -(-size * len(present) // self.count)
            present = present[torch.randperm(len(present), generator=generator)[:share].sort()[0]]
        with self.ranks.fail_together():
            return self.subset(present)

    def weighing(self, factor: float) -> Rows:
        """Multiply every row's weight."""
        ones = torch.ones(len(self), dtype=torch.float64)
        return replace(self, weights=factor * (ones if self.weights is None else self.weights))

    def normalised(self) -> Rows:
        """Scale the weights to a mean of one."""
        factor = self.count / self.total
        return replace(self, weights=None if self.weights is None else self.weights * factor)

    @cached_property
    def _tally(self) -> Tensor:
        mine = [len(self), len(self)]
        if self.weights is not None:
            mine = [self.weights.count_nonzero().item(), self.weights.sum().item()]  # type: ignore[list-item]
        return self.ranks.stack(torch.tensor([*mine, len(self)], dtype=torch.float64))

    @cached_property
    def _device_weights(self) -> Tensor:
        if self.weights is None:
            return torch.ones(1, dtype=self.dtype, device=self.device).expand(len(self))
        return self.weights.to(self.dtype).to(self.device)

    def _upload(self, x: Tensor) -> Tensor:
        x = x.to(self.dtype).to(self.device) if x.is_cpu else x.to(self.device).to(self.dtype)
        return x if self.transform is None else self.transform(x)


@host_default_device()
def read_rows(
    data: Any, weights: Any, support: str, device: Any, ranks: Ranks, *, noise: bool = False
) -> Rows:
    """Check the input of a fit on every rank, and settle its device, type and form.

    Args:
        noise: Let in rows that are not finite, without weight.
    """
    with ranks.fail_together():
        device = None if device is None else check_device(device)
        ranks.work_on(device)
        is_named = device is not None
        source = open_source(data)
        try:
            source, magnitude = checked(source, support, noise)
        finally:  # A stream has shown where its batches are, even if they were refused.
            device = device or source.home or torch.device("cpu")
            ranks.work_on(device)
        weights = check_weights(weights, source.shape[0])
        if source.is_broken is not None:
            weights = (~source.is_broken).double() * (1 if weights is None else weights)
        kinds = ranks.exchange(device.type if source.shape[0] else None)
        kind = next(filter(None, kinds), device.type)
        if not (is_named or source.shape[0]) and kind != device.type:
            # A rank without rows follows those that have some, as it may compute for them all.
            device = ranks.own_device(check_device(kind))
        mine = Shard.of(source, weights is not None, magnitude, device)
        shards = [Shard(*fields) for fields in ranks.exchange(mine)]
        check_shards(shards, source.shape)
        source = conform(source, shards)
    if weights is None and any(shard.weighted for shard in shards):
        weights = torch.ones(source.shape[0], dtype=torch.float64)
    # The log-probability of a count is a small difference of large terms.
    dtype = widest_float(device) if source.precise or support == "counts" else torch.float32
    magnitude = max(shard.magnitude for shard in shards)
    if magnitude > (2**53 if support == "counts" else torch.finfo(dtype).max):
        raise ValueError(f"X holds {magnitude:.3g}, too large to compute with. Rescale it.")
    alike = len({(shard.storage, shard.n_rows > 0) for shard in shards}) == 1
    rows = Rows(source, weights, device, dtype, ranks, magnitude=magnitude, stored_alike=alike)
    if not rows.count and source.is_broken is not None:
        raise ValueError("Every row of X that has a weight holds NaN or inf. Pass a finite one.")
    if not rows.count:
        raise ValueError("sample_weight is zero for every row. Give at least one a weight.")
    return rows


@host_default_device()
def read_queries(data: Any, support: str, like: Tensor, *, noise: bool = False) -> Rows:
    """Check rows that a fitted model, whose buffers are ``like`` this, is asked about."""
    source, _ = checked(open_source(data), support, noise)
    if not source.shape[0]:
        raise ValueError(f"X is empty (shape={source.shape}). Pass at least one row.")
    return Rows(source, None, like.device, like.dtype)
