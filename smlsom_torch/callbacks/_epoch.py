"""From an epoch's sample to its record."""

from __future__ import annotations

import torch

from smlsom_torch.callbacks._anchors import find_anchors
from smlsom_torch.callbacks._ids import Predecessor
from smlsom_torch.callbacks._known import KnownRows
from smlsom_torch.callbacks._layout import Layout, silhouette
from smlsom_torch.callbacks._record import Clustering, with_noise
from smlsom_torch.callbacks._reservoir import Sample
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.estimator import SMLSOMTorch


def fit_sample(estimator: SMLSOMTorch, sample: Sample, known: KnownRows | None) -> SMLSOMTorch:
    """Fit the sample, steered by those of its rows that are known."""
    if known is None or sample.indices is None or sample.own_indices is None:
        return estimator.fit(sample.rows)
    known.check_cover(sample.indices)
    return estimator.fit(sample.rows, known=known.classes_of(sample.own_indices))


def describe(
    fit: SMLSOMTorch,
    sample: Sample,
    before: Predecessor | None,
    epoch: int,
    next_id: int,
    ranks: Ranks,
) -> tuple[Clustering, Layout]:
    """Measure a fit of the sample, and give its clusters the ids of those that they continue.

    Args:
        next_id: The lowest id that was never used.
    """
    rows, indices = sample.rows, sample.indices
    n_clusters, centers = fit.n_clusters_, fit.cluster_centers_.to(rows.dtype)
    clusters = ranks.concatenate(fit.labels_.cpu())
    sizes = clusters[clusters >= 0].bincount(minlength=n_clusters)
    layout = Layout.of(rows, fit.labels_, centers, sizes, ranks)
    score = silhouette(rows, fit.labels_, centers, ranks)
    ids, agreement = next_id + torch.arange(n_clusters), None
    if before is not None:
        ids, agreement = before.pass_ids(sample, clusters, layout, next_id, ranks)
    if indices is not None:
        indices, order = indices.sort()
        clusters = clusters[order]
        if n_clusters > 1:
            anchors, of_rows = find_anchors(layout, rows, fit, ranks)
            layout = layout._replace(anchors=anchors, anchor_of_row=of_rows[order])
    record = Clustering(
        labels=with_noise(ids)[clusters],
        indices=indices,
        n_clusters=n_clusters,
        ids=ids,
        sizes=dict(sorted(zip(ids.tolist(), sizes.tolist(), strict=True))),
        mdl=float(fit.mdl_),
        agreement=agreement,
        epoch=epoch,
        silhouette=score,
    )
    return record, layout
