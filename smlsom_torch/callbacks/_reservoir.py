"""A bounded uniform sample of an epoch's rows, kept without reading from the device.

Each row has a tag: its dataset index, or else its place in the epoch. The sample is the rows
whose tags hash lowest. So a repeated index counts once, ranks agree on a joint sample, the
same indices are sampled every epoch, and no random generator is involved. Favoured indices, those
of known rows, come before all others.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from smlsom_torch.core.numerics import copy_to, largest
from smlsom_torch.data.ranks import Ranks

#: The key of a slot whose row was superseded. It sorts last, so the slot is reused first.
_VACANT = torch.iinfo(torch.int64).max
#: The key of the first favoured index. The others count up from it.
_FOREMOST = torch.iinfo(torch.int64).min


class _Slots(NamedTuple):
    rows: Tensor
    tags: Tensor
    keys: Tensor

    def at(self, index: Tensor | slice) -> _Slots:
        return _Slots(*(part[index] for part in self))


class Sample(NamedTuple):
    """The ranks' joint sample.

    Attributes:
        rows: (n, D) this rank's share.
        indices: (N,) dataset indices of all shares in rank order, on the host, if known.
        n_offered: The rows that all ranks collected, repeats included.
        own_indices: (n,) those of ``indices`` that are this rank's.
    """

    rows: Tensor
    indices: Tensor | None
    n_offered: int
    own_indices: Tensor | None


class Reservoir:
    """Holds at most ``capacity`` rows, in one buffer. Of rows with one index, the latest is kept.

    Args:
        expected: A guess at the number of rows to come, which spares growing the buffer.
        favoured: Indices that are kept whenever they come. They fill half the sample at most.
    """

    def __init__(self, capacity: int, expected: int = 0, favoured: Tensor | None = None) -> None:
        self.capacity = capacity
        self.expected = expected
        self.n_seen = 0
        self.width = 0
        self.indexed = False
        self._slots: _Slots | None = None
        self._favoured = None
        if favoured is not None and capacity > 1:
            self._favoured = favoured[_hash(favoured).argsort()[: capacity // 2]].sort().values

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the unused part of the buffer, which is uninitialised memory."""
        held = [] if self._slots is None else [self._slots.at(slice(self.n_seen))]
        parts = [_Slots(*(column.clone() for column in part)) for part in held]
        return {**vars(self), "_slots": None, "_parts": parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        parts = state.pop("_parts")
        younger = {"expected": 0, "_favoured": None}
        vars(self).update({**younger, **state, "_slots": _join(parts) if parts else None})

    def add(self, rows: Tensor, indices: Tensor | None) -> None:
        """Copy in (B, D) rows and their (B,) indices, which share a device."""
        if self.n_seen and rows.shape[1] != self.width:
            raise ValueError(
                f"embeddings has {rows.shape[1]} columns, but this epoch's earlier batches had "
                f"{self.width}. Collect from one layer."
            )
        if self.n_seen and self.indexed != (indices is not None):
            raise ValueError("Only some batches of this epoch have indices. Give all or none.")
        self.width, self.indexed = rows.shape[1], indices is not None
        if indices is None:
            indices = torch.arange(self.n_seen, self.n_seen + len(rows), device=rows.device)
        batch = _Slots(rows, indices, self._keys(indices))
        room = max(self.capacity - self.n_seen, 0)
        held = self._reserve(min(self.n_seen + len(rows), self.capacity), batch)
        if room:
            for column, values in zip(held, batch.at(slice(room)), strict=True):
                column[self.n_seen : self.n_seen + len(values)].copy_(values)
            if room <= len(rows):
                held.keys.copy_(_vacate_repeats(held.keys))
        self.n_seen += len(rows)
        for start in range(room, len(rows), self.capacity):
            _admit(held, _distinct(batch.at(slice(start, start + self.capacity))))

    def share(self, ranks: Ranks, device: torch.device | None = None) -> Sample | None:
        """Settle the joint sample, or return ``None`` if no rank has a row. A collective.

        The sample takes over the buffer, so the reservoir is of no use afterwards.

        Args:
            device: Where the share of a rank without rows lies.
        """
        reports = ranks.exchange([self.n_seen, self.width, self.indexed])
        forms = {(width, indexed) for n_seen, width, indexed in reports if n_seen}
        if not forms:
            return None
        if len(forms) > 1:
            raise ValueError(
                "The ranks differ in the width of their embeddings or in giving indices: "
                f"(columns, has indices) is {sorted(forms)}. Collect alike on all ranks."
            )
        width, indexed = forms.pop()
        rows, tags, live = self._contents(width, device)
        gathered = ranks.gather(tags[live])
        keys = self._keys(torch.cat(gathered))
        if indexed:
            keys = _vacate_repeats(keys)
        chosen = torch.zeros_like(keys, dtype=torch.bool)
        chosen[keys.argsort(stable=True)[: self.capacity]] = True
        chosen &= keys != _VACANT
        masks = chosen.split([len(part) for part in gathered])
        places = [_ascending(part, mask) for part, mask in zip(gathered, masks, strict=True)]
        shares = [part[place] for part, place in zip(gathered, places, strict=True)]
        rows = _select_in_place(rows, live[places[ranks.rank]])
        n_offered = sum(report[0] for report in reports)
        if not indexed:
            return Sample(rows, None, n_offered, None)
        return Sample(rows, torch.cat(shares), n_offered, shares[ranks.rank])

    def _keys(self, tags: Tensor) -> Tensor:
        """Return a key for each tag. The sample is the rows of the lowest."""
        if self._favoured is None:
            return _hash(tags)
        favoured = self._favoured = copy_to(self._favoured, tags.device)
        place = torch.searchsorted(favoured, tags.contiguous()).clamp_(max=len(favoured) - 1)
        return torch.where(favoured[place] == tags, _FOREMOST + place, _hash(tags))

    def _contents(self, width: int, device: torch.device | None) -> tuple[Tensor, Tensor, Tensor]:
        """Return the rows held and, on the host, their tags and the places that are not vacant."""
        if self._slots is None:
            nothing = torch.empty(0, dtype=torch.int64)
            return torch.empty(0, width, device=device), nothing, nothing
        held = self._slots.at(slice(self.n_seen))
        return held.rows, held.tags.cpu(), (held.keys.cpu() != _VACANT).nonzero()[:, 0]

    def _reserve(self, n_rows: int, like: _Slots) -> _Slots:
        """Return the buffer, grown if need be to hold ``n_rows``."""
        old = self._slots
        if old is not None and len(old.rows) >= n_rows:
            return old
        if self.expected >= n_rows:
            size = min(self.expected + self.expected // 16, self.capacity)
        else:
            # Growing holds two buffers at once, so the last step starts from a quarter at most.
            size = 2 * n_rows if 8 * n_rows <= self.capacity else self.capacity
        self._slots = _Slots(*(part.new_empty(size, *part.shape[1:]) for part in old or like))
        if old is not None:
            for column, values in zip(self._slots, old.at(slice(self.n_seen)), strict=True):
                column[: len(values)].copy_(values)
        return self._slots


def _admit(held: _Slots, batch: _Slots) -> None:
    """Let B rows compete for the B worst slots. No shape depends on a value."""
    arriving = batch.keys.sort().values
    nearest = torch.searchsorted(arriving, held.keys).clamp_(max=len(arriving) - 1)
    held.keys.masked_fill_(arriving[nearest] == held.keys, _VACANT)
    worst = largest(held.keys, len(arriving))
    rivals = _join([held.at(worst), batch])
    winners = rivals.at(rivals.keys.argsort()[: len(worst)])
    for part, values in zip(held, winners, strict=True):
        part.index_copy_(0, worst, values.to(part.dtype))


def _select_in_place(rows: Tensor, places: Tensor) -> Tensor:
    """Return ``rows[places]`` in the memory of ``rows``, moving a few columns at a time."""
    places = places.to(rows.device)
    for columns in rows.split(max(1, rows.shape[1] // 32), dim=1):
        columns[: len(places)].copy_(columns.index_select(0, places))
    return rows[: len(places)]


def _join(parts: list[_Slots]) -> _Slots:
    return _Slots(*(torch.cat(column) for column in zip(*parts, strict=True)))


def _distinct(slots: _Slots) -> _Slots:
    return slots._replace(keys=_vacate_repeats(slots.keys))


def _vacate_repeats(keys: Tensor) -> Tensor:
    """Mark all but the last of equal keys as vacant."""
    ordered, order = keys.sort(stable=True)
    following = torch.cat([ordered[1:], torch.full_like(ordered[:1], _VACANT)])
    return keys.scatter(0, order, ordered.masked_fill(ordered == following, _VACANT))


def _ascending(tags: Tensor, mask: Tensor) -> Tensor:
    """Return the places where ``mask`` holds, in the order of their tags."""
    places = mask.nonzero()[:, 0]
    return places[tags[places].argsort()]


def _hash(tags: Tensor) -> Tensor:
    """Scramble int64 values one to one, by SplitMix64 in wrapping signed arithmetic."""

    def fold(z: Tensor, bits: int) -> Tensor:
        return z ^ ((z >> bits) & (2 ** (64 - bits) - 1))

    z = (tags + 1) * (0x9E3779B97F4A7C15 - 2**64)
    z = fold(z, 30) * (0xBF58476D1CE4E5B9 - 2**64)
    z = fold(z, 27) * (0x94D049BB133111EB - 2**64)
    return fold(z, 31)
