"""The rows of ``overview`` and ``explore``: which are drawn, and where."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.numerics import full_precision, host_default_device
from smlsom_torch.data.rows import Rows
from smlsom_torch.model import ClusterMap
from smlsom_torch.plot._layout import lay_out
from smlsom_torch.plot._scene import counted, finite_rows, host, sample_of

#: More rows than this are sampled.
MOST_ROWS = 100_000
#: Wider rows are reduced: to the fit's principal components, or else to a random sketch.
_WIDEST, _SKETCH = 1024, 256


@dataclass(frozen=True)
class Atlas:
    """The n rows that are drawn, out of ``n_rows`` finite ones.

    Attributes:
        rows: Those rows. ``predict`` and ``cut`` take their ``source``.
        index: (n,) each one's position in X.
        places: (n, 2).
        is_laid_out: Whether the places are a layout, rather than the two columns of X.
    """

    n_rows: int
    rows: Rows
    index: np.ndarray
    places: np.ndarray
    is_laid_out: bool

    @classmethod
    @host_default_device()
    def of(cls, model: ClusterMap, rows: Rows) -> Atlas:
        finite = finite_rows(rows)
        index = sample_of(finite, MOST_ROWS)
        drawn = rows if len(index) == len(rows) else rows.subset(index)
        is_laid_out = rows.source.shape[1] != 2
        with full_precision(rows.device):
            places = lay_out(_points(model, drawn)) if is_laid_out else drawn.dense()
        return cls(len(finite), drawn, host(index), host(places), is_laid_out)

    def title(self, labels: np.ndarray, n_clusters: int) -> str:
        rows = counted(self.n_rows, "row")
        if len(self.index) < self.n_rows:
            rows = f"a random sample of {len(self.index):,} of {rows}"
        noise = f", {(labels < 0).mean():.1%} noise in grey" if (labels < 0).any() else ""
        return f"{counted(n_clusters, 'cluster')}, {rows}{noise}"

    def largest(self, labels: np.ndarray, most: int) -> dict[int, np.ndarray]:
        """Return up to ``most`` clusters, largest first, each with a place among its own rows."""
        sizes, anchors = np.bincount(labels[labels >= 0]), {}
        for cluster in np.argsort(-sizes, kind="stable")[: min(most, np.count_nonzero(sizes))]:
            own = self.places[labels == cluster]
            own = own[:: 1 + len(own) // 300].astype(float)
            # Its densest place: a mean or median could fall among the rows of other clusters.
            distances = np.sort(np.linalg.norm(own[:, None] - own, axis=2), axis=1)
            anchors[int(cluster)] = own[distances[:, len(own) // 2].argmin()]
        return anchors


def _points(model: ClusterMap, rows: Rows) -> Tensor:
    """Return float32 rows in the fit's units, which owe nothing to its clusters."""
    is_wide = rows.source.shape[1] > _WIDEST
    parts, sketch = [], None
    for x, _ in replace(rows, keep_sparse=is_wide and model.projection.takes_sparse()):
        scaled, reduced = model._embed(x)
        part = reduced if is_wide else scaled
        if part.shape[1] > _WIDEST:
            if sketch is None:
                generator = torch.Generator().manual_seed(0)
                sketch = torch.randn(part.shape[1], _SKETCH, generator=generator).to(part)
            part = part @ sketch
        parts.append(part)
    points = torch.cat(parts)
    points -= points[:: 1 + len(points) // 1000].median(0).values
    return points.div_(points.abs().max().clamp(min=torch.finfo(points.dtype).tiny)).float()
