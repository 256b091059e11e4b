"""A sparse weighted graph of nodes, on the host, and how its nodes are grouped."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from smlsom_torch.core.numerics import group_sum

#: A table of votes may be this many times as large as the list of links before sorting is quicker.
_DENSE_VOTES = 6


@dataclass(frozen=True)
class Graph:
    """Symmetric links, listed from both ends and sorted by source. None is a loop.

    Attributes:
        source, target, weight: (E,).
        volume: (M,) each node's share of the rows, which sum to 1.
        means: (M, d), which tell what to join where links do not.
    """

    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    volume: np.ndarray
    means: torch.Tensor

    def __len__(self) -> int:
        return len(self.volume)

    @classmethod
    def of(
        cls,
        a: np.ndarray,
        b: np.ndarray,
        weight: np.ndarray,
        volume: np.ndarray,
        means: torch.Tensor,
    ) -> Graph:
        """Make a graph of links listed from either end, adding up those that repeat."""
        size, apart = len(volume), a != b
        codes = np.minimum(a, b)[apart] * size + np.maximum(a, b)[apart]
        codes, weight = sum_by_code(codes, weight[apart], size**2)
        low, high = np.divmod(codes, size)
        source, target = np.concatenate([low, high]), np.concatenate([high, low])
        order = _sorted(source * size + target, size**2)[1]
        return cls(source[order], target[order], np.tile(weight, 2)[order], volume, means)

    def contracted(self, group: np.ndarray) -> Graph:
        """Make each of the (M,) groups, numbered without gaps, one node."""
        size = int(group.max()) + 1
        codes, weight = sum_by_code(
            group[self.source] * size + group[self.target], self.weight, size**2
        )
        apart = np.flatnonzero(codes % (size + 1))  # The diagonal's codes are multiples of that.
        codes, weight = codes[apart], weight[apart]
        volume = np.bincount(group, self.volume)
        shares = torch.from_numpy(self.volume / volume[group]).to(self.means.dtype)
        means = group_sum(self.means * shares[:, None], torch.from_numpy(group), size)
        source = codes // size
        return Graph(source, codes - source * size, weight, volume, means)

    def within(self, group: np.ndarray) -> Graph:
        """Cut the links between the (M,) groups."""
        return self.keeping(group[self.source] == group[self.target])

    def keeping(self, mask: np.ndarray) -> Graph:
        """Cut all links but those in an (E,) mask."""
        if mask.all():
            return self
        kept = np.flatnonzero(mask)
        parts = {name: getattr(self, name)[kept] for name in ("source", "target", "weight")}
        return replace(self, **parts)

    def strengths(self) -> np.ndarray:
        """Return each link's weight over that of a link between its ends by chance, as (E,)."""
        return self.weight / (self.volume[self.source] * self.volume[self.target])

    def best_pairs(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return up to ``most`` pairs that are each other's strongest link, and their strengths."""
        low, high = np.minimum(self.source, self.target), np.maximum(self.source, self.target)
        # Both ends of a link must see one strength, and no two links the same.
        jitter = 1 + 1e-6 * ((low * 40503 + high * 30011) % 65521) / 65521
        strength = self.strengths() * jitter
        chosen = best_of_each(self.source, strength)
        chosen = chosen[np.argsort(-strength[chosen], kind="stable")][: 2 * most]
        partner = np.full(len(self), -1)
        partner[self.source[chosen]] = self.target[chosen]
        a, b = self.source[chosen], self.target[chosen]
        mutual = (partner[b] == a) & (a < b)
        mutual[0] |= not mutual.any()
        return np.stack([a, b], 1)[mutual][:most], strength[chosen][mutual][:most]

    def strongest_links(self) -> np.ndarray:
        """Return, as (E, 2), the links that carry a twentieth of either end's weight."""
        strong = self.weight >= np.bincount(self.source, self.weight)[self.source] / 20
        return np.unique(np.sort(np.stack([self.source, self.target], 1)[strong], 1), axis=0)


def sum_by_code(codes: np.ndarray, values: np.ndarray, bound: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct codes, all below ``bound``, and the sums of their positive values."""
    if bound <= _DENSE_VOTES * len(codes):
        sums = np.bincount(codes, values)
        present = np.flatnonzero(sums > 0)
        return present, sums[present]
    if not len(codes):
        return codes, values
    codes, order = _sorted(codes, bound)
    starts = _run_starts(codes)
    return codes[starts], np.add.reduceat(values[order], starts)


def best_of_each(owner: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Return the position of the highest score in each run of an ascending ``owner``."""
    starts = _run_starts(owner)
    peaks = np.repeat(np.maximum.reduceat(score, starts), np.diff(starts, append=len(owner)))
    hits = np.flatnonzero(score == peaks)
    return hits[_run_starts(owner[hits])]


def renumbered(group: np.ndarray) -> np.ndarray:
    """Close the gaps in the numbering of groups."""
    return (np.cumsum(np.bincount(group) > 0) - 1)[group]


def _sorted(codes: np.ndarray, bound: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort codes and tell where each was. Carrying that in spare bits is twice as fast."""
    bits = len(codes).bit_length()
    if bound.bit_length() + bits > 63:
        order = np.argsort(codes)
        return codes[order], order
    packed = codes << bits
    packed |= np.arange(len(codes))
    packed.sort()
    return packed >> bits, packed & ((1 << bits) - 1)


def _run_starts(ascending: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.concatenate([[True], ascending[1:] != ascending[:-1]]))
