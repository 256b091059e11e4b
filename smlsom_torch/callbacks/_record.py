"""What an epoch yields."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

#: Stands for the cluster of a row that was not in the sample. Noise is −1.
UNKNOWN = -2


@dataclass(frozen=True, eq=False)
class Clustering:
    """One epoch's clusters. Its tensors are on the CPU, and it is the same on every rank.

    Attributes:
        labels: (N,) lasting ids of the sampled rows, or −1 for noise. They may have gaps.
        indices: (N,) dataset indices of those rows, ascending. If none were given it is
            ``None``, and ``labels`` are in the order of collection, rank by rank.
        n_clusters: K. Noise is not a cluster.
        ids: (K,) the lasting id of each column of the fitted map's output.
        sizes: The number of sampled rows under each id.
        mdl: The description length of the sample, in nats. It depends on the space that the
            embeddings lie in, so it cannot be compared between epochs.
        agreement: The share of rows that kept their id, or ``None`` the first time.
        epoch: The epoch that was clustered, counted from 0.
        silhouette: How distinct the clusters are, from −1 to 1, whatever the scale: the mean of
            (b − a) / max(a, b), where a is a row's distance to its own centre and b that to
            the nearest other. It is 0 for one cluster, and ``None`` if saved by version 0.1.
        known_ids: The id of each known class that has a row in the sample, or ``None`` if the
            callback was given no ``known``.

    Example:
        >>> from smlsom_torch.callbacks import ClusterCallback
        >>> callback = ClusterCallback()
        >>> callback.collect(torch.randn(300, 32) + 20 * torch.eye(3, 32).repeat(100, 1))
        >>> result = callback.end_epoch()
        >>> result.sizes, round(result.silhouette, 1)
        ({0: 100, 1: 100, 2: 100}, 0.8)
    """

    labels: Tensor
    indices: Tensor | None
    n_clusters: int
    ids: Tensor
    sizes: dict[int, int]
    mdl: float
    agreement: float | None
    epoch: int
    silhouette: float | None = None
    known_ids: dict[Any, int] | None = None


def columns_of(clustering: Clustering) -> Tensor:
    """Return the (N,) place of each row's id among ``ids``, or −1 for noise."""
    if not clustering.n_clusters:
        return clustering.labels
    ids, places = clustering.ids.sort()
    return look_up(ids, places, clustering.labels)


def look_up(keys: Tensor, values: Tensor, queries: Tensor, absent: int = -1) -> Tensor:
    """Return the value of each query among ascending ``keys``, or else ``absent``."""
    place = torch.searchsorted(keys, queries.contiguous()).clamp(max=len(keys) - 1)
    return torch.where(keys[place] == queries, values[place], absent)


def with_noise(ids: Tensor) -> Tensor:
    """Extend a table of ids, so that cluster −1 has id −1."""
    return torch.cat([ids, ids.new_full((1,), -1)])
