"""Exact copies, which are the clusters where the distinct rows are too few or show none.

The tree sees each distinct row once, as repeating a corpus does not change its topics. But classes
that training has collapsed to points, or records with duplicates, have only their copies to show.
"""

from __future__ import annotations

import math

import torch

from smlsom_torch.auto.clusters import Clusters
from smlsom_torch.auto.leaves import COPY, Leaves
from smlsom_torch.neighbours.copies import distinct_rows
from smlsom_torch.run.settings import GRANULARITIES, Settings


def with_copies(
    clusters: Clusters, leaves: Leaves, n_copies: float, settings: Settings
) -> Clusters:
    """Make each leaf a cluster where that is meant, if a leaf has ``n_copies`` on average."""
    if not (meant := _granularities(clusters, leaves, n_copies)):
        return clusters
    # Rows that only just pass for copies of one another can have made several leaves.
    size = len(distinct_rows(leaves.z, 10 * COPY * leaves.z.var(0).sum())[0])
    clusters = clusters._replace(named={**clusters.named, **dict.fromkeys(meant, size)})
    is_allowed = settings.least <= size <= min(settings.most, settings.n_nodes or size)
    if settings.granularity not in meant or not is_allowed:
        return clusters
    return clusters._replace(
        n_clusters=size,
        node=clusters.tree.cut(size),
        of_nodes=torch.arange(size, device=leaves.z.device),
        are_distinct=True,
        are_real=True,
    )


def _granularities(clusters: Clusters, leaves: Leaves, n_copies: float) -> tuple[str, ...]:
    """Return the granularities that mean one cluster for each leaf."""
    n, width = leaves.z.shape
    # Rounding makes copies too, but a rounded cloud fills a grid, which has 2 ** width corners.
    may_be_rounded = n > max(2 ** (width - 1), 3)
    if may_be_rounded or n_copies <= 0 or leaves.classes is not None:
        return ()
    if clusters.are_real:
        return ("auto", "identities") if n_copies >= n else ()
    # A cloud that was merely drawn a few times over is still one cloud.
    return GRANULARITIES if n_copies >= math.sqrt(n) else ("identities",)
