"""What an epoch yields."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Clustering:
    """One epoch's clusters. Its tensors are on the CPU, and it is the same on every rank.

    Attributes:
        labels: (N,) lasting ids of the sampled rows. They may have gaps.
        indices: (N,) dataset indices of those rows, ascending. If none were given it is
            ``None``, and ``labels`` are in the order of collection, rank by rank.
        n_clusters: K.
        ids: (K,) the lasting id of each column of the fitted map's output.
        sizes: The number of sampled rows under each id.
        mdl: The description length of the sample, in nats.
        agreement: The share of rows that kept their id, or ``None`` the first time.
        epoch: The epoch that was clustered, counted from 0.
    """

    labels: Tensor
    indices: Tensor | None
    n_clusters: int
    ids: Tensor
    sizes: dict[int, int]
    mdl: float
    agreement: float | None
    epoch: int


def look_up(keys: Tensor, values: Tensor, queries: Tensor) -> Tensor:
    """Return the value of each query among ascending ``keys``, or −1 where it is absent."""
    place = torch.searchsorted(keys, queries.contiguous()).clamp(max=len(keys) - 1)
    return torch.where(keys[place] == queries, values[place], -1)
