"""The order of a fit: draw a sample, search it for a map, and label all rows."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

from smlsom_torch.auto import constants
from smlsom_torch.auto.search import search
from smlsom_torch.data.known import Known
from smlsom_torch.data.rows import Rows
from smlsom_torch.fit import sampling, warm
from smlsom_torch.fit.building import refined, with_blocks
from smlsom_torch.fit.finishing import Finished, finish
from smlsom_torch.fit.pinning import honouring
from smlsom_torch.fit.published import fit_published
from smlsom_torch.model import ClusterMap
from smlsom_torch.run.progress import Cycle, Progress, Snapshot
from smlsom_torch.run.run import Run
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.draft import Draft

#: The sampled rows for each node that the user asks for.
_ROWS_A_NODE = 16


class Fit(NamedTuple):
    """All that a fit yields.

    Attributes:
        sample: A bounded sample of the rows, from which ``partial_fit`` can go on.
        followed: Whether the last map was kept, so that every cluster has its old label.
        extended: Whether the last map's nodes are the first of this one's.
    """

    result: Finished
    history: list[Cycle]
    sample: Rows
    followed: bool = False
    extended: bool = False


def fit_map(
    rows: Rows,
    settings: Settings,
    seed: int,
    previous: ClusterMap | None = None,
    observe: Callable[[Snapshot], None] | None = None,
    counted: Rows | None = None,
    known: Known | None = None,
) -> Fit:
    """Fit a map to ``rows``, starting from the ``previous`` one where that helps.

    Args:
        observe: Is shown the map at the end of each cycle.
        counted: The same rows with the weights that sizes count, if they stand for more rows.
    """
    counted = rows if counted is None else counted
    _check_request(counted, settings, known)
    with closing(Run(rows, settings, seed, observe, known)) as run:
        sample = run.draw(_sample_size(rows, settings))
        if settings.method != "auto":
            draft = refined(*fit_published(run, sample, previous), settings)
            is_fixed = settings.method == "fixed"
            result = finish(draft, counted, sample, settings, run.progress, keep_nodes=is_fixed)
        elif previous and known is None and (kept := warm.follow(previous, run, sample)):
            return Fit(kept, run.progress.history, sample, followed=True)
        else:
            result = _search(run, sample, counted)
            warm.record_baseline(result, counted, sample, settings)
        return Fit(result, run.progress.history, sample)


def _sample_size(rows: Rows, settings: Settings) -> int:
    size = max(constants.SAMPLE_ROWS, _ROWS_A_NODE * (settings.n_nodes or 2 * settings.least))
    # Leaving out a few rows would save the tree little, and cost it every cut finer than its map.
    return 2 * size if settings.merge and rows.count <= 2 * size else size


def _search(run: Run, sample: Rows, rows: Rows) -> Finished:
    """Run the default method on the sample, and again if there are signs that it missed rows."""
    settings, draft = run.settings, _best_draft(run, sample)
    expects_groups = settings.granularity == "identities" or draft.n_clusters == 1
    may_have_parted = settings.merge and draft.groups is None and expects_groups
    if may_have_parted and (enlarged := sampling.with_companions(sample, rows)):
        draft = _best_draft(run, enlarged)
    result = finish(draft, rows, sample, settings, run.progress)
    density = result.labelling.placed.density
    if draft.groups is None and (enlarged := sampling.with_missed_rows(sample, rows, density)):
        result = finish(_best_draft(run, enlarged), rows, enlarged, settings, run.progress)
    return result


def _best_draft(run: Run, sample: Rows) -> Draft:
    """Search ``n_init`` times, and keep the map that describes the sample most briefly."""
    settings, attempts = run.settings, []
    for _ in range(settings.n_init):
        run.progress.history = []
        draft, prepared = search(run, sample)
        draft = refined(draft, prepared, settings)
        if draft.groups is None or sample.count == run.rows.count:  # Else they have passed through.
            draft = with_blocks(draft, prepared)
        if run.known is not None:
            draft = _honouring(run, draft, run.known)
        if settings.n_init == 1:
            return draft
        mdl = finish(draft, sample, sample, settings, Progress(shown=False)).labelling.mdl
        attempts.append((mdl, draft, run.progress.history))
    _, draft, run.progress.history = min(attempts, key=lambda attempt: attempt[0])
    return draft


def _honouring(run: Run, draft: Draft, known: Known) -> Draft:
    settings = run.settings
    draft = replace(draft.bounded(settings.least, settings.most), named={})
    return run.rows.ranks.from_first(
        lambda: honouring(draft, known, settings.noise), run.rows.device
    )


def _check_request(rows: Rows, settings: Settings, known: Known | None) -> None:
    least, size = settings.least, settings.min_cluster_size
    if least > rows.count:
        raise ValueError(f"n_clusters asks for {least} clusters of {rows.count} rows. Lower it.")
    if size > 1 and least * size > rows.total:
        raise ValueError(
            f"min_cluster_size={size} leaves no room for {least} cluster{'s' * (least > 1)} in "
            f"rows of weight {rows.total:g}. Lower it."
        )
    is_projected = settings.method == "auto" and settings.reduce
    if rows.source.sparse and settings.family is None and not is_projected:
        raise ValueError(
            "X is sparse, but these arguments would centre its rows, which makes them dense. Leave "
            'method and reduce at "auto" and distance_threshold at None, use a count family, or '
            "pass dense rows."
        )
    if known is not None and (not settings.merge or settings.distance_threshold is not None):
        raise ValueError(
            "known steers the level of the default method's tree. Leave method and merge at "
            '"auto", family at "gaussian" and distance_threshold at None.'
        )
    if known is not None and len(known.names) > settings.most:
        raise ValueError(
            f"known has {len(known.names)} classes, but n_clusters allows {settings.most}. "
            "Raise n_clusters."
        )
