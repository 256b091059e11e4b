"""The default method, from a sample of the rows to a map."""

from __future__ import annotations

from dataclasses import replace

import torch

from smlsom_torch.auto import clouds, groups
from smlsom_torch.auto.clusters import Clusters, find_clusters
from smlsom_torch.auto.history import record_levels
from smlsom_torch.auto.leaves import leaves_of
from smlsom_torch.auto.metric import linked
from smlsom_torch.auto.nodes import map_of, with_own_covariances
from smlsom_torch.auto.repeats import with_copies
from smlsom_torch.data.rows import Rows
from smlsom_torch.prepare.preparation import Prepared, prepare
from smlsom_torch.run.run import Run
from smlsom_torch.som.draft import Draft


def search(run: Run, sample: Rows) -> tuple[Draft, Prepared]:
    """Return the map that a sample leads to, and the sample in its space."""
    settings, ranks, device = run.settings, run.rows.ranks, run.rows.device
    if not settings.merge:  # Rows have no neighbours to go by, or nodes must not be joined.
        return clouds.mixture_alone(run, sample)
    prepared = prepare(run.rows, sample, settings, torch.Generator().manual_seed(0))
    if settings.distance_threshold is not None:
        return groups.within_distance(run, prepared), prepared
    leaves, is_whole = leaves_of(prepared, run.known), sample.count == run.rows.count
    if len(leaves.z) == 1:
        return clouds.mixture_alone(run, sample)

    space, graph = linked(leaves, prepared.projection, ranks)
    n_copies = (prepared.rows.count / len(leaves.z) - 1) * run.rows.count / sample.count

    def find() -> Clusters:
        clusters = find_clusters(graph, leaves, settings, is_whole)
        return with_copies(clusters, leaves, n_copies, settings)

    clusters = ranks.from_first(find, device)
    record_levels(run.progress, space, leaves.z, graph, clusters)

    if mixture := clouds.try_mixture(run, sample, prepared, leaves, clusters):
        return mixture
    draft = ranks.from_first(
        lambda: map_of(space, leaves, graph, clusters, settings, is_whole), device
    )
    if settings.covariance_type:
        draft = with_own_covariances(draft, prepared, settings.covariance_type)
    if draft.groups is not None and not is_whole:
        draft = groups.with_all_rows(run, draft)
    if not clusters.are_real:  # They are mere pieces of one cloud.
        draft = replace(draft, n_clusters=1)
    return draft, prepared
