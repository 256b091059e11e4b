"""Recognising the last epoch's clusters among the new ones, so that their ids last."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.callbacks._layout import Drift, Layout
from smlsom_torch.callbacks._record import UNKNOWN, Clustering, columns_of, look_up, with_noise
from smlsom_torch.callbacks._reservoir import Sample
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.estimator import SMLSOMTorch
from smlsom_torch.estimator.matching import inherit_ids

#: Two samples are matched by index if they share this many rows a cluster, or half their rows.
_SHARED_ROWS = 20
#: The last map labels a sample in pieces, which need not be smaller than this.
_LEAST_CHUNK = 4096


class Predecessor(NamedTuple):
    """The last clustering, its geometry, and an estimator that holds its map."""

    last: Clustering
    layout: Layout
    estimator: SMLSOMTorch

    def pass_ids(
        self, sample: Sample, clusters: Tensor, layout: Layout, next_id: int, ranks: Ranks
    ) -> tuple[Tensor, float]:
        """Return the (K,) ids of new clusters, and the share of compared rows that kept theirs.

        Args:
            clusters, layout: The (N,) new clusters of all ranks' rows, and their geometry.
            next_id: The lowest id that was never used.
        """
        old, n_compared = self._by_index(sample, len(layout.centers)) or (
            self._by_place(sample.rows, clusters, layout, ranks),
            len(clusters),
        )
        known, last_ids = old.clamp(min=-1), self.last.ids
        ids = inherit_ids(known, clusters, last_ids, len(layout.centers), next_id)
        kept = with_noise(last_ids)[known] == with_noise(ids)[clusters]
        return ids, int((kept & (old != UNKNOWN)).sum()) / n_compared

    def _by_index(self, sample: Sample, n_clusters: int) -> tuple[Tensor, int] | None:
        """Look up the rows' (N,) last clusters, and count those found, unless they are too few."""
        last = self.last
        if last.indices is None or sample.indices is None:
            return None
        old = look_up(last.indices, columns_of(last), sample.indices, UNKNOWN)
        n_known = int((old != UNKNOWN).sum())
        enough = _SHARED_ROWS * max(last.n_clusters, n_clusters, 1)
        return (old, n_known) if n_known >= min(enough, len(old) / 2) else None

    def _by_place(self, rows: Tensor, clusters: Tensor, layout: Layout, ranks: Ranks) -> Tensor:
        """Ask the last map for the rows' (N,) clusters, having undone any shift and scaling."""
        if not (self.last.n_clusters and len(layout.centers)):
            return torch.full_like(clusters, UNKNOWN if self.last.n_clusters else -1)
        drift, estimator = Drift(1.0, torch.zeros_like(layout.mean)), self.estimator
        if estimator.model_.family.support not in ("counts", "binary"):
            drift = layout.drift_onto(self.layout)
        with ranks.fail_together():
            chunks = rows.split(max(_LEAST_CHUNK, len(rows) // 32)) if len(rows) else []
            old = torch.cat([clusters[:0], *(estimator.predict(drift(x)).cpu() for x in chunks)])
        old = ranks.concatenate(old)
        # A map has an answer for any row, even one of a cluster that it has never seen.
        near = self.layout.reaches(old, clusters, drift(layout.centers))
        return ranks.agree(old.where(near | (old < 0), UNKNOWN))
