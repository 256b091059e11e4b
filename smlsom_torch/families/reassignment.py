"""The rows that each node would pass to each other node, were it deleted."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.numerics import group_sum, to_host
from smlsom_torch.data.rows import Rows

#: The most elements of pair statistics that are held at once.
SLAB = 2**24


class Share(NamedTuple):
    """A chunk of rows, each held with some weight by an owner and passing to an heir."""

    x: Tensor
    weights: Tensor
    owner: Tensor
    heir: Tensor


class Summing(Protocol):
    """What a reassignment asks of a family."""

    def sum_grouped_rows(self, x: Tensor, weights: Tensor, group: Tensor, size: int) -> Tensor: ...


class Reassignment:
    """Statistics summed by (owner, heir), from which all M deletions are scored at once.

    Attributes:
        flow: (M, M) on the host, the weight that each owner would pass to each heir.
        slot: (M, M), each pair's position among those with any flow, or −1.
    """

    def __init__(self, family: Summing, stats: Tensor, rows: Rows, shares: Iterable[Share]) -> None:
        self.family, self.rows, self.shares = family, rows, shares
        size, self._width = stats.shape
        flow = rows.add(group_sum(s.weights, s.owner * size + s.heir, size**2) for s in shares)
        self.flow = to_host(flow).reshape(size, size)
        self._pairs = torch.as_tensor(np.flatnonzero(self.flow), device=rows.device)
        positions = torch.arange(len(self._pairs), device=rows.device)
        slot = positions.new_full((size**2,), -1).scatter_(0, self._pairs, positions)
        self.slot = slot.view(size, size)
        self._step = max(1, SLAB // self._width)
        self._kept = list(self._compute()) if len(self._pairs) <= self._step else None

    def slabs(self) -> Iterable[tuple[Tensor, Tensor, Tensor]]:
        """Give (P,) owners, (P,) heirs and their (P, 1 + F) statistics, a slab at a time."""
        return self._compute() if self._kept is None else self._kept

    def inherit(self, stats: Tensor, doomed: Tensor) -> Tensor:
        """Add the rows of the nodes in the (M,) mask to the statistics of their heirs."""
        for owner, heir, passed in self.slabs():
            stats = stats.index_add(0, heir, passed * doomed[owner, None])
        return stats

    def _compute(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        size = len(self.slot)
        for start in range(0, len(self._pairs), self._step):
            pairs = self._pairs[start : start + self._step]
            stats = self.rows.add(self._sum(share, start, len(pairs)) for share in self.shares)
            yield pairs // size, pairs % size, stats

    def _sum(self, share: Share, start: int, length: int) -> Tensor:
        slot = self.slot[share.owner, share.heir] - start
        weights = share.weights * ((slot >= 0) & (slot < length))
        x, weights = share.x.to(self.rows.wide), weights.to(self.rows.wide)
        return self.family.sum_grouped_rows(x, weights, slot.clamp(0, length - 1), length)
