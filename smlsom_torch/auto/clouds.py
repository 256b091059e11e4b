"""The last stage of shrinking: one node a cluster, where the clusters are plain clouds."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.clusters import Clusters
from smlsom_torch.auto.deleting import Found
from smlsom_torch.auto.leaves import Leaves
from smlsom_torch.auto.mixture import Mixture, choose_families
from smlsom_torch.auto.trial import stands
from smlsom_torch.data.rows import Rows
from smlsom_torch.prepare.preparation import Prepared, prepare
from smlsom_torch.run import budget
from smlsom_torch.run.run import Run
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.context import Context
from smlsom_torch.som.draft import Draft, snapshot_of

#: A mixture's tables are dense, so it has at most this many nodes.
_MOST_NODES = 2048
#: The rows that a mixture needs for each dimension of its covariance.
_ROWS_A_DIMENSION = 8


def mixture_alone(run: Run, sample: Rows) -> tuple[Draft, Prepared]:
    """Shrink a mixture from a lattice."""
    prepared = _narrowed(run, sample)
    draft, _ = mix(run, run.settings, prepared)
    return draft, prepared


def try_mixture(
    run: Run, sample: Rows, prepared: Prepared, leaves: Leaves, clusters: Clusters
) -> tuple[Draft, Prepared] | None:
    """Shrink a mixture from a fine level, and return it if it describes the rows better."""
    n, settings = len(leaves.z), run.settings
    are_groups = clusters.are_distinct and clusters.are_small
    is_hopeless = clusters.have_parts or are_groups or n < _ROWS_A_DIMENSION**2
    # In few dimensions clusters touch, which takes more nodes to resolve.
    size = max(2 * clusters.n_clusters * clusters.are_distinct, math.isqrt(n) << leaves.is_flat)
    size = min(size, settings.n_nodes or n, n)
    if clusters.n_clusters == n:  # The copies of each leaf are a cluster.
        return None
    if leaves.classes is not None or (is_hopeless and not leaves.is_flat) or 2 * size > _MOST_NODES:
        return None
    if (_width(run, sample) or math.inf) < leaves.z.shape[1]:
        prepared = _narrowed(run, sample)
    # Copies and weights are no new evidence, unless a coarse grid makes them by chance.
    share = _effective_rows(leaves, prepared) / prepared.rows.count
    if share < 1 and not (leaves.is_flat and _is_coarse(prepared, leaves.z)):
        prepared = replace(prepared, rows=prepared.rows.weighing(share))
    # The mixture must find its own count, as only then does its fit say anything.
    owner = clusters.tree.cut(size)[leaves.mine]
    draft, found = mix(run, replace(settings, least=1), prepared, owner, size)
    if not stands(draft, found, prepared.rows, leaves, clusters):
        return None
    count = draft.n_clusters
    if count < settings.least <= size:  # Shrink again, but stop at the count that is asked for.
        draft, _ = mix(run, settings, prepared, owner, size)
    if len(draft) < settings.least:
        return None
    identities = max(clusters.named["identities"], count)
    named = {"auto": count, "topics": count, "identities": identities, settings.granularity: count}
    # A class that is not quite Gaussian takes several nodes, which the tree's levels count as one.
    levels = (*draft.levels, *(level for level in clusters.offered if 1 < level < count))
    draft = replace(draft, levels=levels, named=named, n_clusters=max(count, settings.least))
    return draft, prepared


def mix(
    run: Run, settings: Settings, prepared: Prepared, owner: Tensor | None = None, n_nodes: int = 0
) -> tuple[Draft, Found]:
    """Shrink a mixture from the (N,) nodes that the rows have, or else from a lattice."""
    rows, projection = prepared.rows, prepared.projection
    width = projection.basis.shape[1] if projection.basis.numel() else rows.source.shape[1]
    kinds = choose_families(settings, rows.count, width)
    # √n nodes of √n rows balance resolution against noise.
    size = min(rows.count, max(n_nodes or round(math.sqrt(rows.count)), 2 * settings.least))
    capacity = settings.n_nodes or max(size, min(_MOST_NODES, rows.count // 4))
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
    return Draft.of(outcome, projection), found


def _effective_rows(leaves: Leaves, prepared: Prepared) -> int:
    """Return how many rows of equal weight would give a mean as sure as the leaves', by Kish."""
    shares = leaves.weights / leaves.weights.sum()
    return int(prepared.rows.ranks.read((1 / shares.square().sum()).round().int()))


def _is_coarse(prepared: Prepared, z: Tensor) -> bool:
    """Tell that values were recorded in steps of more than a fortieth of their spread."""
    if prepared.noise is None:
        return False
    return bool(prepared.rows.ranks.read((prepared.noise.sum() > 1e-4 * z.var(0).sum()).int()))


def _width(run: Run, sample: Rows) -> int | None:
    if not run.settings.free_reduce:
        return run.settings.reduce
    return min(constants.DIMENSIONS // 2, max(2, sample.count // _ROWS_A_DIMENSION))


def _narrowed(run: Run, sample: Rows) -> Prepared:
    """Project the sample for a mixture. With one seed, every width sets aside the same outliers."""
    generator = torch.Generator().manual_seed(0)
    return prepare(run.rows, sample, run.settings, generator, _width(run, sample))
