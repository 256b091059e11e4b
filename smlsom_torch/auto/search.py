"""The default method. The map starts as fine as the rows, and shrinks as far as they allow.

It stops at tight groups if there are any. Otherwise it goes on to nodes of some dozen rows, which
join into clusters along their links. If those are plain clouds, it goes on to one node for each.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from smlsom_torch.auto import clouds, constants, groups, history
from smlsom_torch.auto.nodes import draft_of_groups, draft_of_survey
from smlsom_torch.auto.survey import (
    find_groups,
    probe,
    shuffled_distinct,
    spans_few_dimensions,
    survey_rows,
)
from smlsom_torch.data.rows import Rows
from smlsom_torch.model.projection import Projection
from smlsom_torch.neighbours.index import Neighbours
from smlsom_torch.prepare.preparation import Prepared, prepare
from smlsom_torch.run.run import Run
from smlsom_torch.som.draft import Draft


def search(run: Run, sample: Rows) -> tuple[Draft, Prepared]:
    """Return the map that a sample leads to, and the sample in its space."""
    rows, settings, ranks = run.rows, run.settings, run.rows.ranks
    seed = int(torch.randint(2**62, (), generator=run.generator))
    if not settings.merge:  # Rows have no neighbours to go by, or nodes must not be joined.
        narrow = _prepare(run, sample, seed, _mixture_width(run, sample))
        return clouds.mix(run, settings, narrow).draft, narrow

    prepared = _prepare(run, sample, seed, settings.reduce)
    parts = ranks.gather(prepared.rows.dense())
    z, place = ranks.from_first(
        lambda: shuffled_distinct(torch.cat(parts), run.generator), rows.device
    )
    if len(z) == 1:
        return clouds.mix(run, settings, prepared).draft, prepared
    is_flat = spans_few_dimensions(z, rows.source.shape[1])
    probed = probe(z, ranks)
    # In few dimensions, chance alone leaves gaps among the lengths of links.
    if not is_flat and (draft := _tight_groups(run, sample, prepared, z, probed)):
        return draft, prepared

    survey = survey_rows(z, probed, is_flat, settings, run.generator, ranks)
    for snapshot in history.rung_snapshots(survey, prepared.projection):
        run.progress.cycle(snapshot)
    mine = place.split([len(part) for part in parts])[ranks.rank]
    # A sample that parts most rows from their companions passes every test for one cloud.
    n_glimpsed = 0 if is_flat else survey.hierarchy.n_clusters

    if start := clouds.first_owners(survey, mine, settings):
        width, narrow = _mixture_width(run, sample), prepared
        if width and width < z.shape[1]:
            narrow = _prepare(run, sample, seed, width)
        # Copies are no new evidence for a cluster, unless a coarse grid makes them by chance.
        if len(z) < len(place) and not (is_flat and _is_coarse(prepared, z)):
            narrow = replace(narrow, rows=narrow.rows.weighing(len(z) / len(place)))
        # The mixture must find its own count, as only then does its fit say anything.
        mixed = clouds.mix(run, replace(settings, least=1), narrow, *start)
        if clouds.stands(mixed, survey, narrow.rows, mine, settings):
            return replace(mixed.draft, n_glimpsed=n_glimpsed), narrow
    draft = draft_of_survey(survey, survey.node[mine], prepared, settings)
    return replace(draft, n_glimpsed=n_glimpsed), prepared


def conclude_groups(run: Run, stats: Tensor, gap: float, projection: Projection) -> Draft:
    """Make the map of tight groups, the same on every rank, and record it as a cycle."""
    draft = draft_of_groups(stats, gap, projection, run)
    run.progress.cycle(history.groups_snapshot(draft, run.rows.count))
    return draft


def _tight_groups(
    run: Run, sample: Rows, prepared: Prepared, z: Tensor, probed: Neighbours
) -> Draft | None:
    """Seek tight groups among the distinct sampled rows, and extend them to all rows."""
    rows, settings = run.rows, run.settings
    if settings.covariance_type or settings.map_size:
        return None
    found = find_groups(z, probed, sample.count / rows.count, prepared.noise, rows.ranks)
    if found is None:
        return None
    stats, gap = found.stats, found.gap
    if prepared.rows.count < rows.count:
        keep_sparse = prepared.sample.keep_sparse
        projected = replace(
            rows.normalised(), transform=prepared.projection, keep_sparse=keep_sparse
        )
        passed = groups.absorb(stats, projected, gap, run.progress.passing(rows, "grouping"))
        passed[: len(stats)] -= stats * (1 - 1e-3)  # The sample has passed twice.
        stats = groups.join_groups(passed, gap, rows.ranks)
        n_alone = rows.ranks.read((groups.moments(stats)[1] < gap / 100).sum())
        if 1 - n_alone / rows.count < found.least_coverage:
            return None
    if len(stats) < settings.least:
        return None
    return conclude_groups(run, stats, gap, prepared.projection)


def _is_coarse(prepared: Prepared, z: Tensor) -> bool:
    """Tell that values were recorded in steps of more than a fortieth of their spread."""
    if prepared.noise is None:
        return False
    return bool(prepared.rows.ranks.read((prepared.noise.sum() > 1e-4 * z.var(0).sum()).int()))


def _mixture_width(run: Run, sample: Rows) -> int | None:
    """Allow a mixture no more dimensions than its rows can estimate a covariance in."""
    if not run.settings.free_reduce:
        return run.settings.reduce
    return min(constants.MIXTURE_DIMENSIONS, max(2, sample.count // 8))


def _prepare(run: Run, sample: Rows, seed: int, width: int | None) -> Prepared:
    """Project the sample. With one seed, every width sets aside the same outliers."""
    settings = replace(run.settings, reduce=width)
    return prepare(run.rows, sample, settings, torch.Generator().manual_seed(seed))
