"""Where clusters lie, so that they can be recognised when their rows cannot."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch._numerics import blocks
from smlsom_torch.data.ranks import Ranks

#: A cluster that moves further than this share of the way to its neighbour is another cluster.
_REACH = 0.75


class Drift(NamedTuple):
    """The map x ↦ scale · x + shift."""

    scale: float
    shift: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return self.scale * x + self.shift.to(x.dtype).to(x.device)


class Layout(NamedTuple):
    """A clustering's geometry, in float64 on the host.

    Attributes:
        centers: (K, D).
        shares: (K,) each cluster's share of the rows.
        radius: The root mean square distance of a row from its cluster's centre.
    """

    centers: Tensor
    shares: Tensor
    radius: float

    @classmethod
    def of(
        cls, rows: Tensor, clusters: Tensor, centers: Tensor, sizes: Tensor, ranks: Ranks
    ) -> Layout:
        """Measure a clustering from each rank's rows and the joint ``centers`` and ``sizes``."""
        squares = torch.zeros((), dtype=torch.float64)
        for x, cluster in blocks(rows.shape[1], rows, clusters):
            squares += (x - centers[cluster]).norm(dim=1).cpu().double().square().sum()
        radius = math.sqrt(ranks.sum(squares) / sizes.sum())
        return cls(ranks.agree(centers.cpu().double()), sizes.double() / sizes.sum(), radius)

    @property
    def mean(self) -> Tensor:
        return self.shares @ self.centers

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
            gaps = torch.cdist(old.centers, drift(self.centers))
            return float(old.shares @ gaps.amin(1) + self.shares @ gaps.amin(0))

        return min(drifts, key=misfit)

    def reaches(self, centers: Tensor) -> Tensor:
        """Tell, as (K, K_new), which new centres are near enough to continue each cluster."""
        gaps = torch.cdist(self.centers, self.centers).fill_diagonal_(math.inf)
        reach = (_REACH * gaps.amin(1, keepdim=True)).clamp(min=self.radius)
        return torch.cdist(self.centers, centers) <= reach
