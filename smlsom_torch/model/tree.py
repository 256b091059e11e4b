"""The order in which nodes join into clusters. Private.

A tree is an (M − 1, 2) array. Line i names one node from each of the two groups that the
i-th join unites.
"""

from __future__ import annotations

import numpy as np

#: The most levels that a user looks at.
MOST_LEVELS = 5


def average_linkage(closeness: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep joining the two groups whose rows have the highest mean of the (M, M) ``closeness``.

    Returns:
        The tree, and that mean for each join.
    """
    merit, sizes = closeness.astype(float), sizes.astype(float)
    affinity, heights = merit * np.outer(sizes, sizes), []
    np.fill_diagonal(merit, -1)
    partner = merit.argmax(1)
    nodes, gone = np.arange(len(sizes)), np.zeros(len(sizes), dtype=bool)
    tree = np.empty((len(sizes) - 1, 2), dtype=np.int64)
    for join in tree:
        best = merit[nodes, partner].argmax()
        heights.append(merit[best, partner[best]])
        join[:] = kept, lost = sorted((best, partner[best]))
        affinity[kept] += affinity[lost]
        affinity[:, kept] = affinity[kept]
        sizes[kept] += sizes[lost]
        gone[lost] = True
        merit[kept] = merit[:, kept] = np.where(gone, -1, affinity[kept] / (sizes[kept] * sizes))
        merit[lost] = merit[:, lost] = merit[kept, kept] = -1
        # The best pair is seen from at least one end, so only these lines need a new search.
        stale = ~gone & ((partner == kept) | (partner == lost) | (nodes == kept))
        partner[stale] = merit[stale].argmax(1)
    return tree, np.array(heights)


def components(n_nodes: int, pairs: np.ndarray) -> np.ndarray:
    """Give each node the group that (P, 2) pairs connect it to, in the order of first nodes."""
    root = np.arange(n_nodes)
    while len(pairs := pairs[root[pairs[:, 0]] != root[pairs[:, 1]]]):
        ends = root[pairs]
        root[ends.max(1)] = ends.min(1)
        while ((higher := root[root]) != root).any():
            root = higher
    return (np.cumsum(root == np.arange(n_nodes)) - 1)[root]


def cut_tree(tree: np.ndarray, n_clusters: int) -> np.ndarray:
    """Give each node its cluster, numbered in the order of the clusters' first nodes."""
    return components(len(tree) + 1, tree[: len(tree) + 1 - n_clusters].astype(np.int64))


def linkage_pairs(tree: np.ndarray) -> np.ndarray:
    """Name the two sides of each join as SciPy does: a node, or M + i for the i-th join."""
    above = list(range(2 * len(tree) + 1))

    def top(item: int) -> int:
        while above[item] != item:
            above[item] = above[above[item]]
            item = above[item]
        return item

    sides = []
    for i, (a, b) in enumerate(tree.tolist(), len(tree) + 1):
        a, b = top(a), top(b)
        above[a] = above[b] = i
        sides.append((a, b))
    return np.array(sides, dtype=np.int64).reshape(-1, 2)


def subtree_sums(sides: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Extend the nodes' (M,) values by their sum under each of the :func:`linkage_pairs`."""
    sums = values.tolist()
    for a, b in sides.tolist():
        sums.append(sums[a] + sums[b])
    return np.array(sums)


def prune_tree(tree: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Restrict a tree to the nodes in the (M,) mask, renumbered."""
    delegate = np.where(keep, keep.cumsum() - 1, -1).tolist()
    joins = []
    for a, b in linkage_pairs(tree).tolist():
        if min(delegate[a], delegate[b]) >= 0:
            joins.append((delegate[a], delegate[b]))
        delegate.append(delegate[a] if delegate[a] >= 0 else delegate[b])
    return np.array(joins, dtype=np.int64).reshape(-1, 2)
