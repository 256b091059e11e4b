"""The order in which nodes join into clusters. Private.

A tree is an (M − 1, 2) array. Line i names one node from each of the two groups that the
i-th join unites.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np


def build_tree(
    affinity: np.ndarray, sizes: np.ndarray, cost: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Keep joining the two groups with the most affinity for the ``cost`` of their sizes."""
    affinity, sizes = affinity.astype(float), sizes.astype(float)
    merit = affinity / cost(sizes[:, None], sizes)
    np.fill_diagonal(merit, -1)
    partner = merit.argmax(1)
    nodes, gone = np.arange(len(sizes)), np.zeros(len(sizes), dtype=bool)
    tree = np.empty((len(sizes) - 1, 2), dtype=np.int64)
    for join in tree:
        best = merit[nodes, partner].argmax()
        join[:] = kept, lost = sorted((best, partner[best]))
        affinity[kept] += affinity[lost]
        affinity[:, kept] = affinity[kept]
        sizes[kept] += sizes[lost]
        gone[lost] = True
        merit[kept] = merit[:, kept] = np.where(gone, -1, affinity[kept] / cost(sizes[kept], sizes))
        merit[lost] = merit[:, lost] = merit[kept, kept] = -1
        # The best pair is seen from at least one end, so only these lines need a new search.
        stale = ~gone & ((partner == kept) | (partner == lost) | (nodes == kept))
        partner[stale] = merit[stale].argmax(1)
    return tree


def cut_tree(tree: np.ndarray, n_clusters: int) -> np.ndarray:
    """Give each node its cluster, numbered in the order of the clusters' first nodes."""
    group = np.arange(len(tree) + 1)
    for a, b in tree[: len(group) - n_clusters]:
        low, high = sorted((group[a], group[b]))
        group[group == high] = low
    return np.unique(group, return_inverse=True)[1]


def prune_tree(tree: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Restrict a tree to the nodes in the (M,) mask, renumbered."""
    group = np.arange(len(keep))
    delegate = np.where(keep, keep.cumsum() - 1, -1)
    joins = []
    for a, b in tree:
        first, second = group[a], group[b]
        if min(delegate[first], delegate[second]) >= 0:
            joins.append((delegate[first], delegate[second]))
        if delegate[first] < 0:
            delegate[first] = delegate[second]
        group[group == second] = first
    return np.array(joins, dtype=np.int64).reshape(-1, 2)
