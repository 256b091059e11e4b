"""The rows of ``overview`` and ``explore``: which are drawn, where, and in which cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from smlsom_torch.core.numerics import full_precision, host_default_device
from smlsom_torch.data.rows import Rows
from smlsom_torch.estimator.base import MapEstimator
from smlsom_torch.model.placing import Placer
from smlsom_torch.plot._layout import lay_out
from smlsom_torch.plot._scene import counted, host, sample_index

#: More rows than this are sampled.
MOST_ROWS = 100_000
#: Rows that the map leaves wider than this are projected at random, which keeps their distances.
_WIDEST = 256


@dataclass(frozen=True)
class Atlas:
    """The n rows that are drawn, out of ``n_rows``.

    Attributes:
        index, nodes, noise: (n,) each one's position in X, its node, and whether it is noise.
        places: (n, 2).
    """

    n_rows: int
    index: np.ndarray
    nodes: np.ndarray
    noise: np.ndarray
    places: np.ndarray

    @classmethod
    @host_default_device()
    def of(cls, estimator: MapEstimator, rows: Rows) -> Atlas:
        model, index = estimator.model_, sample_index(len(rows), MOST_ROWS)
        drawn = rows if len(index) == len(rows) else rows.subset(index)
        placer, parts, sketch = Placer(model), [], None
        with full_precision(rows.device):
            for scaled, z, _ in placer.chunks(drawn):
                placed = placer.place(scaled, z)
                if z.shape[1] > _WIDEST:
                    if sketch is None:
                        generator = torch.Generator().manual_seed(0)
                        sketch = torch.randn(z.shape[1], _WIDEST, generator=generator).to(z)
                    z = z @ sketch
                parts.append((z.cpu(), placed.node.cpu(), placer.is_noise(placed).cpu()))
        points, nodes, noise = map(torch.cat, zip(*parts, strict=True))
        with full_precision(points.device):
            if rows.source.shape[1] == 2:
                places = drawn.dense().cpu()
            else:
                points = points - points.median(0).values
                points = points / points.abs().max().clamp(min=torch.finfo(points.dtype).tiny)
                places = lay_out(points.float(), nodes, model.clusters.cpu(), model.edges.cpu())
        return cls(len(rows), *map(host, (index, nodes, noise, places)))

    def labels(self, clusters: np.ndarray) -> np.ndarray:
        """Return the rows' clusters, given the (M,) clusters of the nodes, and −1 for noise."""
        return np.where(self.noise, -1, clusters[self.nodes])

    def title(self, n_clusters: int) -> str:
        rows = counted(self.n_rows, "row")
        if len(self.index) < self.n_rows:
            rows = f"a random sample of {len(self.index):,} of {rows}"
        noise = f", {self.noise.mean():.1%} noise in grey" if self.noise.any() else ""
        return f"{counted(n_clusters, 'cluster')}, {rows}{noise}"

    def largest(self, labels: np.ndarray, most: int) -> dict[int, np.ndarray]:
        """Return up to ``most`` clusters, largest first, each with a place among its own rows."""
        sizes, anchors = np.bincount(labels[labels >= 0]), {}
        for cluster in np.argsort(-sizes, kind="stable")[: min(most, np.count_nonzero(sizes))]:
            own = self.places[labels == cluster]
            # A mean or median could fall in the gap between two parts of the cluster.
            own = own[:: 1 + len(own) // 300].astype(float)
            anchors[int(cluster)] = own[np.linalg.norm(own[:, None] - own, axis=2).sum(1).argmin()]
        return anchors
