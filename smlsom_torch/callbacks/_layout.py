"""Where clusters lie, so that they can be recognised when their rows cannot."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smlsom_torch.core.numerics import blocks
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.estimator.matching import label_pairs

#: A cluster that moves further than this share of the way to its neighbour is another cluster.
_REACH = 0.75
#: Clusters on which a drift is judged, and rows on which the silhouette is.
_PROBE_CLUSTERS, _PROBE_ROWS = 256, 2048


class Drift(NamedTuple):
    """The map x ↦ scale · x + shift."""

    scale: float
    shift: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return torch.add(self.shift.to(x.dtype).to(x.device), x, alpha=self.scale)


class Layout(NamedTuple):
    """A clustering's geometry, on the host.

    Attributes:
        centers: (K, D) in float64.
        shares: (K,) each cluster's share of the rows.
        radius: The root mean square distance of a row from its cluster's centre.
        anchors, anchor_of_row: The (A, D) directions that the loss draws rows to, and each row's
            (N,) place among them. They need indices and two clusters, and version 0.2 had none.
    """

    centers: Tensor
    shares: Tensor
    radius: float
    anchors: Tensor | None = None
    anchor_of_row: Tensor | None = None

    @classmethod
    def of(
        cls, rows: Tensor, clusters: Tensor, centers: Tensor, sizes: Tensor, ranks: Ranks
    ) -> Layout:
        """Measure a clustering from each rank's rows and the joint ``centers`` and ``sizes``.

        Rows of cluster −1 are left out.
        """
        squares = torch.zeros((), dtype=torch.float64)
        for x, cluster in blocks(rows.shape[1], rows, clusters) if len(centers) else ():
            distances = (x - centers[cluster]).norm(dim=1).masked_fill(cluster < 0, 0)
            squares += distances.cpu().double().square().sum()
        total = sizes.sum().clamp(min=1)
        radius = math.sqrt(ranks.sum(squares) / total)
        return cls(ranks.agree(centers.cpu().double()), sizes.double() / total, radius)

    @property
    def mean(self) -> Tensor:
        return self.shares @ self.centers

    @property
    def directions(self) -> Tensor:
        """The (K, D) unit vectors from the mean to the centres."""
        return normalize(self.centers - self.mean, eps=1e-300)

    @property
    def spread(self) -> float:
        """The root mean square distance of a row from the mean."""
        between = self.shares @ (self.centers - self.mean).square().sum(1)
        return math.sqrt(between + self.radius**2)

    def drift_onto(self, old: Layout) -> Drift:
        """Choose what best lays these clusters on the old: nothing, a shift, or a rescaling too.

        Matching moments is not always right: they also move when a cluster comes or goes.
        """
        scales = [1.0, old.spread / self.spread] if old.spread and self.spread else [1.0]
        drifts = [Drift(1.0, torch.zeros_like(self.mean))]
        drifts += [Drift(scale, old.mean - scale * self.mean) for scale in scales]

        def misfit(drift: Drift) -> float:
            moved = self._replace(centers=drift(self.centers))
            return old._mean_gap_to(moved) + moved._mean_gap_to(old)

        return min(drifts, key=misfit)

    def reaches(self, old: Tensor, new: Tensor, centers: Tensor) -> Tensor:
        """Tell for each row whether its new cluster lies near enough to continue its old one.

        Args:
            old, new: (N,) the rows' clusters in this layout and among ``centers``, or −1.
            centers: (K_new, D).
        """
        near = (old >= 0) & (new >= 0)
        sources, heirs, pair = label_pairs(old[near], new[near], len(centers))
        parts = blocks(centers.shape[1], sources, heirs)
        moves = torch.cat([(self.centers[a] - centers[b]).norm(dim=1) for a, b in parts])
        # Only a cluster that moved beyond the radius needs the way to its neighbour.
        doubtful = sources[moves > self.radius].unique()
        reach = torch.full_like(self.shares, self.radius)
        gaps = _gaps(self.centers[doubtful], self.centers, doubtful)
        reach[doubtful] = (_REACH * gaps).clamp(min=self.radius)
        return near.masked_scatter(near, (moves <= reach[sources])[pair])

    def _mean_gap_to(self, other: Layout) -> float:
        """Estimate the mean distance from a row's centre to the nearest of another layout."""
        step = math.ceil(len(self.centers) / _PROBE_CLUSTERS)
        shares = self.shares[::step]
        return float(shares @ _gaps(self.centers[::step], other.centers) / shares.sum())


def silhouette(rows: Tensor, clusters: Tensor, centers: Tensor, ranks: Ranks) -> float:
    """Return the mean of (b − a) / max(a, b) over an even spread of the rows that have a cluster.

    Here a is a row's distance to its own centre, and b that to the nearest other centre. With
    fewer than two clusters it is 0.
    """
    if len(centers) < 2:
        return 0.0
    probes = _spread_of_members(clusters, _PROBE_ROWS, ranks)
    x, own = rows[probes], clusters[probes]
    b = _gaps(x, centers, own).cpu().double()
    a = x.sub_(centers[own]).norm(dim=1).cpu().double()
    scores = ((b - a) / torch.maximum(a, b)).nan_to_num(0)
    total, count = ranks.sum(torch.stack([scores.sum(), scores.new_tensor(len(scores))]))
    return float(total / count)


def _spread_of_members(clusters: Tensor, most: int, ranks: Ranks) -> Tensor:
    """Return the places of this rank's share of about ``most`` rows that have a cluster."""
    members = (clusters.cpu() >= 0).nonzero()[:, 0]
    total = int(ranks.sum(torch.tensor(len(members))))
    # Not every n-th row: a dataset whose classes take turns would show only one of them.
    order = torch.randperm(len(members), generator=torch.Generator().manual_seed(0))
    return members[order[: math.ceil(most * len(members) / max(total, 1))]].to(clusters.device)


def _gaps(points: Tensor, centers: Tensor, skipped: Tensor | None = None) -> Tensor:
    """Return each point's distance to the nearest centre, bar the one that it has ``skipped``."""
    middle = centers.mean(0)
    points, centers = points - middle, centers - middle
    lengths = centers.square().sum(1)
    gaps = points.new_empty(len(points))
    for start in range(0, len(points), _PROBE_CLUSTERS):
        part = slice(start, start + _PROBE_CLUSTERS)
        squares = torch.addmm(lengths, points[part], centers.T, alpha=-2)
        if skipped is not None:
            squares.scatter_(1, skipped[part, None], math.inf)
        gaps[part].copy_((squares.amin(1) + points[part].square().sum(1)).clamp(min=0).sqrt())
    return gaps
