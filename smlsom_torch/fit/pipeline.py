"""The order of a fit: sample, search, refine, label; or go on from the last map."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import torch

from smlsom_torch.auto import constants, groups
from smlsom_torch.auto.missed import with_missed_rows
from smlsom_torch.auto.search import Search, conclude_groups
from smlsom_torch.data.rows import Rows
from smlsom_torch.fit import warm
from smlsom_torch.fit.building import with_atoms
from smlsom_torch.fit.finishing import Finished, finish
from smlsom_torch.fit.labelling import label
from smlsom_torch.fit.published import fit_published
from smlsom_torch.model import ClusterMap
from smlsom_torch.prepare.preparation import Prepared
from smlsom_torch.progress import Cycle, Progress
from smlsom_torch.settings import Settings
from smlsom_torch.som import budget
from smlsom_torch.som.draft import Draft, Snapshot
from smlsom_torch.som.em import refine


class Fit(NamedTuple):
    """All that a fit yields. From the bounded ``sample`` of its rows, ``partial_fit`` can go on."""

    result: Finished
    history: list[Cycle]
    sample: Rows


def fit_map(
    rows: Rows,
    settings: Settings,
    seed: int,
    previous: ClusterMap | None = None,
    observe: Callable[[Snapshot], None] | None = None,
) -> Fit:
    """Fit a map to ``rows``, starting from the ``previous`` one where that helps."""
    _check_request(rows, settings)
    with closing(_Run(rows, settings, seed, observe)) as run:
        sample = run.draw(max(constants.SAMPLE_ROWS, 16 * (settings.n_nodes or 2 * settings.least)))
        result = run.follow(previous) if previous and settings.method == "auto" else None
        if result is None:
            result = run.search(sample, previous)
        return Fit(result, run.progress.history, sample)


def extend_groups(batch: Rows, settings: Settings, seed: int, previous: ClusterMap) -> Fit:
    """Pass one more batch through a map of tight groups, whose nodes sum up all earlier rows."""
    with closing(_Run(batch, settings, seed, None)) as run:
        gap, n_seen = previous.gap.tolist()
        means, sizes = previous.family.get_buffer("mean"), previous.log_weights.exp() * n_seen
        stats = groups.statistics_of(means, sizes)
        stats[:, 1] += sizes * previous.spreads
        projected = replace(batch.normalised(), transform=previous.projection)
        grown = groups.absorb(stats, projected, gap, run.progress.passing(batch, "grouping"))
        stats = batch.ranks.from_first(lambda: groups.join_groups(grown, gap)[0], batch.device)
        draft = conclude_groups(stats, gap, previous.projection, run.searcher(batch))
        result = finish(draft, batch, batch, settings, run.progress, n_seen + batch.count)
        return Fit(result, run.progress.history, batch)


class _Run:
    """The state that the steps of one fit share."""

    def __init__(
        self, rows: Rows, settings: Settings, seed: int, observe: Callable[[Snapshot], None] | None
    ) -> None:
        ranks = rows.ranks
        self.rows, self.settings = rows, settings
        self.generator = torch.Generator().manual_seed((seed + 0x9E3779B1 * ranks.rank) % 2**63)
        self.available = min(ranks.exchange(budget.bytes_available(rows.device)))
        self.progress = Progress(settings.verbose and not ranks.rank, observe)

    def close(self) -> None:
        self.progress.close()

    def draw(self, size: int) -> Rows:
        return self.rows.sample(size, self.generator).normalised()

    def searcher(self, sample: Rows) -> Search:
        return Search(
            self.rows, sample, self.settings, self.generator, self.progress, self.available
        )

    def follow(self, previous: ClusterMap) -> Finished | None:
        """Keep the last map, if the rows have hardly changed."""
        rows, settings = self.rows, self.settings
        if not warm.suits(previous, settings) or not (model := warm.realigned(previous, rows)):
            return None
        labelling = label(model, rows, True, self.progress.passing(rows, "labelling"))
        if not warm.still_serves(model, labelling, rows):
            return None
        cycle = Cycle(n_nodes=model.n_nodes, n_links=len(model.edges), mdl=labelling.mdl)
        self.progress.history.append(cycle)
        return Finished(model, labelling, [], model.n_nodes)

    def search(self, sample: Rows, previous: ClusterMap | None) -> Finished:
        """Search on the sample, and again on a larger one if it proves too small."""
        rows, settings = self.rows, self.settings
        draft, prepared = self._best_draft(sample, previous)
        if settings.method != "auto":
            return finish(draft, rows, sample, settings, self.progress)
        while _is_thin(draft, sample, rows) and sample.count < constants.MOST_SAMPLE_ROWS:
            sample = self.draw(min(4 * sample.count, constants.MOST_SAMPLE_ROWS))
            draft, prepared = self._best_draft(sample, None)
        result = finish(draft, rows, sample, settings, self.progress)
        density = result.labelling.placed.density
        if not draft.gap and (enlarged := with_missed_rows(sample, rows, density)):
            draft, prepared = self._best_draft(enlarged, None)
            result = finish(draft, rows, enlarged, settings, self.progress)
        if _is_thin(draft, sample, rows):
            result.advice.append(
                f"The search saw {sample.count} rows, too few for their {draft.n_clusters} "
                "clusters. There may be more. Raise map_size: the sample has 16 rows a node."
            )
        model, labelling = result.model, result.labelling
        if model.family.shared_buffer_names and not labelling.sums.is_sparse:
            model.footing = rows.ranks.agree(warm.footing(model, labelling, rows.count))
        return result

    def _best_draft(self, sample: Rows, previous: ClusterMap | None) -> tuple[Draft, Prepared]:
        """Run the method ``n_init`` times, keep the shortest description, and refine it."""
        settings, progress, runs = self.settings, self.progress, []
        if settings.method != "auto":
            arguments = self.generator, progress, self.available, previous
            draft, prepared = fit_published(self.rows, sample, settings, *arguments)
        else:
            for _ in range(settings.n_init):
                progress.history = []
                draft, prepared = self.searcher(sample).run()
                mdl = 0.0
                if settings.n_init > 1:
                    silent = Progress(False)
                    mdl = finish(
                        with_atoms(draft, prepared), sample, sample, settings, silent
                    ).labelling.mdl
                runs.append((mdl, draft, prepared, progress.history))
            _, draft, prepared, progress.history = min(runs, key=lambda run: run[0])
        if settings.em_steps and not draft.gap:
            family = draft.family
            if not family.is_regularised and settings.method == "auto":
                family = family.prepared_for(prepared.rows, True, prepared.noise).with_parameters(
                    dict(family.named_buffers())
                )
            family, log_weights = refine(
                family, draft.log_weights, prepared.rows, settings.em_steps
            )
            draft = replace(draft, family=family, log_weights=log_weights)
        return with_atoms(draft, prepared), prepared


def _is_thin(draft: Draft, sample: Rows, rows: Rows) -> bool:
    """Tell that the sample left out rows, and has too few for each cluster to show."""
    few = sample.count < constants.ROWS_A_CLUSTER * draft.n_clusters
    return few and sample.count < rows.count and not draft.gap


def _check_request(rows: Rows, settings: Settings) -> None:
    if settings.least > rows.count:
        raise ValueError(
            f"n_clusters asks for {settings.least} clusters of {rows.count} rows. Lower it."
        )
    if settings.least * settings.min_cluster_size > rows.total and settings.min_cluster_size > 1:
        raise ValueError(
            f"min_cluster_size={settings.min_cluster_size} leaves no room for {settings.least} "
            f"cluster{'s' * (settings.least > 1)} in rows of weight {rows.total:g}. Lower it."
        )
    if (
        settings.family is None
        and rows.source.sparse
        and not (settings.method == "auto" and settings.reduce)
    ):
        raise ValueError(
            "X is sparse, but these arguments would centre its rows, which makes them dense. Leave "
            'method and reduce at "auto", use a count family, or pass dense rows.'
        )
