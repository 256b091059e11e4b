"""A bounded uniform sample of an epoch's rows, kept without reading from the device.

Each row has a tag: its dataset index, or else its place in the epoch. The sample is the rows
whose tags hash lowest. So a repeated index counts once, ranks agree on a joint sample, the
same indices are sampled every epoch, and no random generator is involved.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch._numerics import largest
from smlsom_torch.data.ranks import Ranks

#: The key of a slot whose row was superseded. It sorts last, so the slot is reused first.
_VACANT = torch.iinfo(torch.int64).max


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
    """

    rows: Tensor
    indices: Tensor | None


class Reservoir:
    """Holds at most ``capacity`` rows. Of rows with one index, the latest is kept."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.n_seen = 0
        self.width = 0
        self.indexed = False
        self._parts: list[_Slots] = []

    def add(self, rows: Tensor, indices: Tensor | None) -> None:
        """Take ownership of (B, D) rows and their (B,) indices, which share a device."""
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
        batch = _Slots(rows, indices, _hash(indices))
        room = self.capacity - self.n_seen
        self.n_seen += len(rows)
        if room > len(rows):
            self._parts.append(batch)
            return
        if room > 0:
            self._parts = [_distinct(_join([*self._parts, batch.at(slice(room))]))]
        for start in range(max(room, 0), len(rows), self.capacity):
            self._admit(_distinct(batch.at(slice(start, start + self.capacity))))

    def share(self, ranks: Ranks) -> Sample | None:
        """Settle the joint sample, or return ``None`` if no rank has a row. A collective."""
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
        rows, tags = self._contents(width)
        gathered = ranks.gather(tags)
        keys = _hash(torch.cat(gathered))
        if indexed:
            keys = _vacate_repeats(keys)
        chosen = torch.zeros_like(keys, dtype=torch.bool)
        chosen[keys.argsort(stable=True)[: self.capacity]] = True
        chosen &= keys != _VACANT
        masks = chosen.split([len(part) for part in gathered])
        places = [_ascending(part, mask) for part, mask in zip(gathered, masks, strict=True)]
        indices = torch.cat([part[place] for part, place in zip(gathered, places, strict=True)])
        return Sample(rows[places[ranks.rank].to(rows.device)], indices if indexed else None)

    def _contents(self, width: int) -> tuple[Tensor, Tensor]:
        """Return the rows held, and their tags on the host."""
        if not self._parts:
            return torch.empty(0, width), torch.empty(0, dtype=torch.int64)
        held = _join(self._parts)
        held = held.at(held.keys != _VACANT)
        return held.rows, held.tags.cpu()

    def _admit(self, batch: _Slots) -> None:
        """Let B rows compete for the B worst slots. No shape depends on a value."""
        (held,) = self._parts
        arriving = batch.keys.sort().values
        nearest = torch.searchsorted(arriving, held.keys).clamp_(max=len(arriving) - 1)
        held.keys.masked_fill_(arriving[nearest] == held.keys, _VACANT)
        worst = largest(held.keys, len(arriving))
        rivals = _join([held.at(worst), batch])
        winners = rivals.at(rivals.keys.argsort()[: len(worst)])
        for part, values in zip(held, winners, strict=True):
            part.index_copy_(0, worst, values.to(part.dtype))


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
