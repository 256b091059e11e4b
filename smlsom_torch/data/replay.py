"""The rows that an estimator remembers, so that ``partial_fit`` keeps old clusters."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.data.inputs import open_matrix
from smlsom_torch.data.rows import Rows

#: The most rows that each rank remembers.
CAPACITY = 2**14


class Replay(NamedTuple):
    """(R, D) rows in the input's space, and their (R,) weights on the host."""

    x: Tensor
    weights: Tensor

    @classmethod
    def of(cls, rows: Rows, clusters: Tensor | None, seed: int) -> Replay:
        """Thin rows to the capacity: at random, or from the largest (N,) ``clusters`` first."""
        order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed))
        weights = _weights(rows)
        order = order[weights[order] > 0]
        if clusters is not None:
            grouped, by_cluster = clusters.cpu()[order].sort(stable=True)
            place = torch.arange(len(grouped)) - torch.searchsorted(grouped, grouped)
            order = order[by_cluster[place.argsort(stable=True)]]
        index = order[:CAPACITY].sort().values
        return cls(rows.source.take(index), weights[index])

    def followed_by(self, rows: Rows) -> Rows:
        """Put the remembered rows before new ones."""
        new = rows.source.take(torch.arange(len(rows)))
        old = self.x.to(new.device)
        if old.is_sparse or new.is_sparse:
            old, new = old.cpu().to_sparse(), new.cpu().to_sparse()
        dtype = torch.promote_types(old.dtype, new.dtype)
        source = open_matrix(torch.cat([old.to(dtype), new.to(dtype)]))
        source.home, source.names = rows.source.home, rows.source.names
        weights = torch.cat([self.weights, _weights(rows)])
        return replace(rows, source=source, weights=weights)


def _weights(rows: Rows) -> Tensor:
    return torch.ones(len(rows), dtype=torch.float64) if rows.weights is None else rows.weights
