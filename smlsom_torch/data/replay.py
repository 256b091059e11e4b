"""The rows that an estimator remembers, so that ``partial_fit`` keeps old clusters."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.core.numerics import group_sum
from smlsom_torch.data.inputs import open_matrix
from smlsom_torch.data.rows import Rows

#: The most rows that each rank remembers.
CAPACITY = 2**14


class Replay(NamedTuple):
    """(R, D) rows in the input's space.

    Attributes:
        weights: (R,) on the host, their own weights, by which a search goes.
        counted: (R,) on the host, their weights with those of the forgotten rows that they stand
            for, by which sizes go. Format 1 lacks them.
        is_recent: (R,) on the host, whether each came after the last search. ``None`` if none did.
    """

    x: Tensor
    weights: Tensor
    counted: Tensor | None = None
    is_recent: Tensor | None = None

    @classmethod
    def of(
        cls, rows: Rows, counted: Rows, clusters: Tensor, seed: int, is_recent: Tensor | None = None
    ) -> Replay:
        """Thin rows to the capacity, from the largest of their (N,) ``clusters`` first.

        Args:
            counted: The same rows, with the weight that each stands for.
        """
        weights, group = _weights(rows), clusters + 1  # Noise is a group like any other.
        order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed))
        order = order[weights[order] > 0]
        grouped, by_group = group[order].sort(stable=True)
        place = torch.arange(len(grouped)) - torch.searchsorted(grouped, grouped)
        index = order[by_group[place.argsort(stable=True)]][:CAPACITY].sort().values

        n_groups, before = int(group.numpy().max(initial=0)) + 1, _weights(counted)
        kept = group_sum(before[index], group[index], n_groups)
        growth = group_sum(before, group, n_groups) / kept
        stand_for = before[index] * growth[group[index]]
        recent = None if is_recent is None else is_recent[index]
        return cls(rows.source.take(index), weights[index], stand_for, recent)

    @classmethod
    def of_sample(cls, sample: Rows, rows: Rows, seed: int) -> Replay:
        """Remember a uniform sample of ``rows``, whose weights were scaled to a mean of one."""
        weights = _weights(sample) * (rows.total / rows.count)
        counted = replace(sample, weights=weights * (rows.count / sample.count))
        alike = torch.zeros(len(sample), dtype=torch.int64)
        return cls.of(replace(sample, weights=weights), counted, alike, seed)

    @classmethod
    def of_all(cls, rows: Rows) -> Replay:
        """Remember every row, in its order."""
        return cls(rows.source.take(torch.arange(len(rows))), _weights(rows), _weights(rows))

    def followed_by(self, rows: Rows) -> tuple[Rows, Rows]:
        """Put the remembered rows before new ones, with their own weights and as counted."""
        new = rows.source.take(torch.arange(len(rows)))
        old = self.x.to(new.device)
        if old.is_sparse or new.is_sparse:
            old, new = old.cpu().to_sparse(), new.cpu().to_sparse()
        dtype = torch.promote_types(old.dtype, new.dtype)
        source = open_matrix(torch.cat([old.to(dtype), new.to(dtype)]))
        source.home, source.names = rows.source.home, rows.source.names

        def weighing(remembered: Tensor) -> Rows:
            return replace(rows, source=source, weights=torch.cat([remembered, _weights(rows)]))

        counted = self.weights if self.counted is None else self.counted
        return weighing(self.weights), weighing(counted)


def _weights(rows: Rows) -> Tensor:
    return torch.ones(len(rows), dtype=torch.float64) if rows.weights is None else rows.weights
