"""Link each point to its nearest, and add up the links between groups of points."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.core.groups import Moments, looked_up
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.neighbours.index import nearest

#: The weight of a link that no row has made.
FAINT = 1e-8


class Links(NamedTuple):
    """The (2, E) ends and (E,) weights of links."""

    ends: Tensor
    weight: Tensor

    @classmethod
    def between(cls, a: Tensor, b: Tensor, weight: Tensor | float = FAINT) -> Links:
        """Link each ``a`` to its ``b``, broadcast together, by one weight or by one for each."""
        ends = torch.stack(torch.broadcast_tensors(a, b)).flatten(1)
        if isinstance(weight, Tensor):
            return cls(ends, weight.flatten())
        return cls(ends, torch.full_like(ends[0], weight, dtype=torch.float32))

    def at(self, index: Tensor) -> Links:
        return Links(self.ends.gather(1, index.expand(2, -1)), self.weight.index_select(0, index))

    def of(self, node: Tensor) -> Links:
        """Put each end's node in its place."""
        return Links(looked_up(node, self.ends), self.weight)

    def followed_by(self, others: Links) -> Links:
        return Links(
            torch.cat([self.ends, others.ends], 1), torch.cat([self.weight, others.weight])
        )

    def undirected(self, size: int) -> Links:
        """Add up the links of each pair of ``size`` nodes, and drop those of a node to itself."""
        a, b = self.ends
        apart = (a != b).nonzero()[:, 0]
        codes = torch.maximum(a, b).add_(torch.minimum(a, b), alpha=size).index_select(0, apart)
        codes, place = codes.unique(return_inverse=True)
        weight = group_sum(self.weight.index_select(0, apart), place, len(codes))
        low = codes // size
        return Links(torch.stack([low, codes.sub_(low, alpha=size)]), weight)


class Graph(NamedTuple):
    """(N, d) points, their (N, k) neighbours with those links' weights, and their dimension.

    Attributes:
        lengths: The (N, 1) factors by which the points are stretched for shrinking.
    """

    points: Tensor
    found: Tensor
    weights: Tensor
    dimension: float
    lengths: Tensor | float = 1.0

    def leaves(self) -> Moments:
        """Return the nodes that shrinking starts from."""
        return Moments.of_rows(self.points * self.lengths)

    def volumes(self) -> Tensor:
        """Return the (N,) root of the weight of the links from and to each point."""
        incoming = group_sum(self.weights.flatten(), self.found.flatten(), len(self.found))
        return (incoming + self.weights.sum(1)).sqrt()

    def links(self) -> Links:
        rows = torch.arange(len(self.found), device=self.found.device)[:, None]
        return Links.between(rows, self.found, self.weights)


def link(points: Tensor, ranks: Ranks) -> Graph:
    """Link each of at least two points to its nearest.

    The link to the r-th has the weight exp(−FADING · (length² / spacing − 1)) / (r + 2). The
    spacing is that of all points, so that links are weaker where points are sparse. It stays within
    a factor of two of the ends' own, or a sparse cluster would have no links to speak of.
    """
    found, squared = nearest(points, min(constants.NEIGHBOURS, len(points) - 1), ranks=ranks)
    squared = squared + 1e-7 * squared.mean() + 1e-30  # Shorter lengths are rounding error.
    own = squared[:, : 2 * constants.CLOSE].mean(1).sqrt()
    at_ends = own[:, None] * own[found]
    spacing = own.square().mean().clamp(at_ends / 2, at_ends * 2)
    rank = torch.arange(1, found.shape[1] + 1, device=points.device)
    fading = (constants.FADING * (squared / spacing - 1)).clamp_(min=-1)
    # The nearest links fade least, or each outlier would be a branch at the top of the tree.
    weights = fading.clamp_(max=2 + rank / 4).neg_().exp_() / (rank + 2)
    return Graph(points, found, weights, _dimension(squared, points.shape[1]))


def _dimension(squared: Tensor, width: int) -> float:
    """Estimate the intrinsic dimension d: squared distance grows as rank to the power 2 / d."""
    first, last = constants.CLOSE, min(4 * constants.CLOSE, squared.shape[1])
    if last <= first:
        return float(width)
    growth = (squared[:, last - 1 : last] / squared[:, first - 1 : last - 1]).log().mean(1)
    steps = sum(math.log(last / rank) for rank in range(first, last)) / (last - first)
    return 2 * steps / max(float(growth.median()), 1e-3)
