"""The last stage of shrinking: one node a cluster, where the clusters are plain clouds."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.hierarchy import Hierarchy
from smlsom_torch.auto.mixture import Mixture, choose_families
from smlsom_torch.auto.shape import are_tiles
from smlsom_torch.auto.survey import Survey
from smlsom_torch.core.numerics import group_sum, to_host, uploaded
from smlsom_torch.data.rows import Rows
from smlsom_torch.model.tree import cut_tree
from smlsom_torch.prepare.preparation import Prepared
from smlsom_torch.run import budget
from smlsom_torch.run.run import Run
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.assignment import given, owners
from smlsom_torch.som.context import Context
from smlsom_torch.som.draft import Draft, snapshot_of


class Mixed(NamedTuple):
    """A mixture, and its rows' dispersion: about 1 if they fit it."""

    draft: Draft
    dispersion: float
    misfits: bool


def first_owners(survey: Survey, mine: Tensor, settings: Settings) -> tuple[Tensor, int] | None:
    """Choose the rung from which a mixture starts, unless the rows cannot estimate one.

    Returns:
        The node of each row whose (N,) places among the distinct rows are given, and their number.
    """
    hierarchy = survey.hierarchy
    n_rows = len(hierarchy.node)
    size = max(2 * hierarchy.n_clusters * survey.is_distinct, math.isqrt(n_rows))
    if survey.is_flat:  # Here clusters touch, which takes more nodes to resolve.
        size = max(size, 2 * math.isqrt(n_rows))
    elif survey.has_parts or n_rows < constants.FEWEST_MIXED_ROWS:
        return None
    size = min(size, settings.n_nodes or n_rows)
    if 2 * size > constants.MOST_MIXED_NODES:
        return None
    start = next((rung for rung in hierarchy.rungs if rung.size <= size), hierarchy.rungs[-1])
    return uploaded(start.group[hierarchy.node], mine)[mine], start.size


def mix(
    run: Run, settings: Settings, prepared: Prepared, owner: Tensor | None = None, n_nodes: int = 0
) -> Mixed:
    """Shrink a mixture from the (N,) nodes that the rows have, or else from a lattice."""
    rows, projection = prepared.rows, prepared.projection
    width = projection.basis.shape[1] if projection.basis.numel() else rows.source.shape[1]
    kinds = choose_families(settings, rows.count, width)
    # √n nodes of √n rows balance resolution against noise.
    size = min(rows.count, max(n_nodes or round(math.sqrt(rows.count)), 2 * settings.least))
    capacity = settings.n_nodes or max(size, min(constants.MOST_MIXED_NODES, rows.count // 4))
    budget.check_memory(kinds[-1], settings.n_nodes or size, width, run.available)
    while budget.bytes_needed(kinds[-1], capacity, width) > run.available:
        capacity = capacity * 3 // 4
    family, *richer = (kind.prepared_for(rows, True, prepared.noise) for kind in kinds)
    context = Context(
        family=family,
        rows=rows,
        pool=rows,
        size=settings.map_size or size,
        offset=-float(projection.scale.log().sum()),
        settings=settings,
        generator=run.generator,
        report=lambda state: run.progress.cycle(snapshot_of(state, projection, weighted=True)),
    )
    outcome, found = Mixture(context, capacity, next(iter(richer), None)).fit(owner, n_nodes)
    return Mixed(Draft.of(outcome, projection), found.dispersion, bool(found.misfit))


def stands(mixed: Mixed, survey: Survey, rows: Rows, mine: Tensor, settings: Settings) -> bool:
    """Tell that a mixture describes its ``rows`` better than the survey's joined nodes do."""
    hierarchy, draft = survey.hierarchy, mixed.draft
    if mixed.misfits or draft.n_clusters < settings.least:
        return False
    if not survey.is_flat:
        # The penalty on d free means can outweigh a small cluster, so fewer are not believed. More
        # are, unless only the noise of few rows has excused a poor fit.
        if not survey.is_distinct or draft.n_clusters == hierarchy.n_clusters:
            return True
        sizeable = hierarchy.n_clusters - hierarchy.chosen.n_strays
        return draft.n_clusters >= sizeable and mixed.dispersion < constants.GAUSSIAN_MISFIT
    is_apart = hierarchy.chosen.leakage < constants.NECK
    if not are_tiles(draft, rows, len(hierarchy.node), constants.ERRORS[is_apart]):
        return True
    # Tiles are still the answer if they are no more than the survey's clusters, and respect them.
    is_simpler = draft.n_clusters <= hierarchy.n_clusters
    return is_simpler and (not is_apart or _purity(draft, hierarchy, rows, mine) > 0.9)


def _purity(draft: Draft, hierarchy: Hierarchy, rows: Rows, mine: Tensor) -> float:
    """Return the share of rows in the survey's cluster that holds most of their mixture's one."""
    size = hierarchy.n_clusters
    surveyed = uploaded(cut_tree(hierarchy.tree, size)[hierarchy.node], mine)[mine]
    clusters = uploaded(cut_tree(draft.tree, draft.n_clusters), mine)
    cell = size * clusters[owners(draft.family, rows, draft.log_weights)] + surveyed
    table = rows.add(group_sum(w, own, draft.n_clusters * size) for _, w, own in given(rows, cell))
    return float(to_host(table).reshape(-1, size).max(1).sum()) / rows.total
