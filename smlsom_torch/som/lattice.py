"""Lattices and hop distances. Private.

A graph is a symmetric (M, M) boolean array with an empty diagonal. It is small and drives
Python control flow, so it lives on the host.
"""

from __future__ import annotations

import numpy as np
import torch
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
    # torch does the products: NumPy's BLAS threads would go on spinning against torch's own.
    step = torch.from_numpy(links).float()
    hops = np.full(links.shape, np.inf, dtype=np.float32)
    frontier = np.eye(len(links), dtype=bool)
    distance = 0
    while frontier.any():
        hops[frontier] = distance
        frontier = (torch.from_numpy(frontier).float() @ step > 0).numpy() & np.isinf(hops)
        distance += 1
    return hops


def remove_nodes(links: Links, doomed: NDArray[np.bool_]) -> Links:
    """Drop the doomed nodes, linking the neighbours of each to one another."""
    links = links.copy()
    for node in np.flatnonzero(doomed):
        neighbours = np.flatnonzero(links[node])
        links[np.ix_(neighbours, neighbours)] = True
    np.fill_diagonal(links, False)
    return links[np.ix_(~doomed, ~doomed)]


def attach_nodes(links: Links, parents: NDArray[np.int64]) -> Links:
    """Append one node for each parent, linked to it."""
    children = len(links) + np.arange(len(parents))
    links = np.pad(links, (0, len(parents)))
    links[children, parents] = links[parents, children] = True
    return links
