"""Lattices and hop distances. Private.

A graph is a symmetric (M, M) boolean array with an empty diagonal. It is small and drives
Python control flow, so it lives on the host.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Links = NDArray[np.bool_]


def lattice_shape(size: int | tuple[int, int]) -> tuple[int, int]:
    """Return the width of the lattice and its node count; a last line may be incomplete."""
    if isinstance(size, tuple):
        return size[0], size[0] * size[1]
    return int(np.ceil(np.sqrt(size))), size


def lattice_links(width: int, n_nodes: int, lattice: str) -> Links:
    """Link the adjacent nodes of a ``"hex"`` or ``"rect"`` lattice, filled line by line."""
    line, column = np.divmod(np.arange(n_nodes), width)
    across = column + (line % 2) / 2 if lattice == "hex" else column
    down, sideways = abs(line[:, None] - line), abs(across[:, None] - across)
    return ((down == 0) & (sideways == 1)) | ((down == 1) & (sideways < 1))


def hop_distances(links: Links) -> NDArray[np.float32]:
    """Count the links on each shortest path; infinite where there is none."""
    size = len(links)
    # Each node counts as its own neighbour, so none has an empty run of them.
    node, neighbour = np.nonzero(links | np.eye(size, dtype=bool))
    runs = np.searchsorted(node, np.arange(size))
    hops = np.empty((size, size), dtype=np.float32)
    for first in range(0, size, 64):
        hops[:, first : first + 64] = _search(neighbour, runs, first)[:, : size - first]
    return hops


def _search(neighbour: np.ndarray, runs: np.ndarray, first: int) -> np.ndarray:
    """Search breadth first from 64 nodes at once, and return the (M, 64) distances to them.

    A node holds one word, with a bit for each source that has reached it.

    Args:
        neighbour, runs: All nodes' neighbours in turn, and where each node's begin.
    """
    reached = np.packbits(np.eye(len(runs), 64, -first, dtype=bool), axis=1).view(np.uint64)[:, 0]
    hops = np.zeros((len(runs), 64), dtype=np.min_scalar_type(len(runs)))
    while True:
        unreached = np.unpackbits((~reached).view(np.uint8)).reshape(hops.shape)
        before, reached = reached, np.bitwise_or.reduceat(reached[neighbour], runs)
        if np.array_equal(reached, before):
            return np.where(unreached, np.float32(np.inf), hops)
        hops += unreached


def remove_nodes(links: Links, doomed: NDArray[np.bool_]) -> Links:
    """Drop the doomed nodes, linking the neighbours of each to one another."""
    links = links.copy()
    for node in np.flatnonzero(doomed):
        around = links[node].copy()
        links[around] |= around
    np.fill_diagonal(links, False)
    return links[np.ix_(~doomed, ~doomed)]


def attach_nodes(links: Links, parents: NDArray[np.int64]) -> Links:
    """Append one node for each parent, linked to it."""
    children = len(links) + np.arange(len(parents))
    links = np.pad(links, (0, len(parents)))
    links[children, parents] = links[parents, children] = True
    return links
