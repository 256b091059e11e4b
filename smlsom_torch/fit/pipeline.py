"""The order of a fit: draw a sample, search it for a map, and label all rows."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

from smlsom_torch.auto import constants
from smlsom_torch.auto.missed import with_missed_rows
from smlsom_torch.auto.search import search
from smlsom_torch.data.rows import Rows
from smlsom_torch.fit import warm
from smlsom_torch.fit.building import refined, with_atoms
from smlsom_torch.fit.finishing import Finished, finish
from smlsom_torch.fit.published import fit_published
from smlsom_torch.model import ClusterMap
from smlsom_torch.run.progress import Cycle, Progress, Snapshot
from smlsom_torch.run.run import Run
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.draft import Draft


class Fit(NamedTuple):
    """All that a fit yields.

    Attributes:
        sample: A bounded sample of the rows, from which ``partial_fit`` can go on.
        followed: Whether the last map was kept, so that every cluster has its old label.
    """

    result: Finished
    history: list[Cycle]
    sample: Rows
    followed: bool = False


def fit_map(
    rows: Rows,
    settings: Settings,
    seed: int,
    previous: ClusterMap | None = None,
    observe: Callable[[Snapshot], None] | None = None,
    counted: Rows | None = None,
) -> Fit:
    """Fit a map to ``rows``, starting from the ``previous`` one where that helps.

    Args:
        observe: Is shown the map at the end of each cycle.
        counted: The same rows with the weights that sizes count, if they stand for more rows.
    """
    counted = rows if counted is None else counted
    _check_request(counted, settings)
    with closing(Run(rows, settings, seed, observe)) as run:
        sample = run.draw(max(constants.SAMPLE_ROWS, 16 * (settings.n_nodes or 2 * settings.least)))
        if settings.method != "auto":
            draft = refined(*fit_published(run, sample, previous), settings)
            result = finish(draft, counted, sample, settings, run.progress)
        elif previous and (kept := warm.follow(previous, run, sample)):
            return Fit(kept, run.progress.history, sample, followed=True)
        else:
            result = _search(run, sample, counted)
            warm.record_footing(result, counted, sample, settings)
        return Fit(result, run.progress.history, sample)


def _search(run: Run, sample: Rows, rows: Rows) -> Finished:
    """Run the default method on the sample, and again on a larger one if it proves too small."""
    draft = _best_draft(run, sample)
    while _is_thin(draft, sample, rows) and sample.count < constants.MOST_SAMPLE_ROWS:
        sample = run.draw(min(4 * sample.count, constants.MOST_SAMPLE_ROWS))
        draft = _best_draft(run, sample)
    result = finish(draft, rows, sample, run.settings, run.progress)
    density = result.labelling.placed.density
    if not draft.gap and (enlarged := with_missed_rows(sample, rows, density)):
        draft = _best_draft(run, enlarged)
        result = finish(draft, rows, enlarged, run.settings, run.progress)
    if _is_thin(draft, sample, rows):
        result.advice.append(
            f"The search saw {sample.count} rows, too few for clusters as small as they "
            "suggest. There may be more. Raise map_size: the sample has 16 rows a node."
        )
    return result


def _best_draft(run: Run, sample: Rows) -> Draft:
    """Search ``n_init`` times, and keep the map that describes the sample most briefly."""
    settings, attempts = run.settings, []
    for _ in range(settings.n_init):
        run.progress.history = []
        draft, prepared = search(run, sample)
        draft = with_atoms(refined(draft, prepared, settings), prepared)
        if settings.n_init == 1:
            return draft
        mdl = finish(draft, sample, sample, settings, Progress(shown=False)).labelling.mdl
        attempts.append((mdl, draft, run.progress.history))
    _, draft, run.progress.history = min(attempts, key=lambda attempt: attempt[0])
    return draft


def _is_thin(draft: Draft, sample: Rows, rows: Rows) -> bool:
    """Tell that the sample left out rows, and has too few for each cluster to show."""
    few = sample.count < constants.ROWS_A_CLUSTER * max(draft.n_clusters, draft.n_glimpsed)
    return few and sample.count < rows.count and not draft.gap


def _check_request(rows: Rows, settings: Settings) -> None:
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
            'method and reduce at "auto", use a count family, or pass dense rows.'
        )
