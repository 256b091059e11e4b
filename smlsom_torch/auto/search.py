"""The default method. The map starts as fine as the rows, and shrinks as far as they allow.

It stops at tight groups if there are any. Otherwise it goes on to nodes of some dozen rows, which
join into clusters along their links. If those are plain clouds, it goes on to one node for each.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from smlsom_torch._numerics import uploaded
from smlsom_torch.auto import constants, groups
from smlsom_torch.auto.levels import Rung
from smlsom_torch.auto.linking import directions
from smlsom_torch.auto.mixture import Mixture, choose_families
from smlsom_torch.auto.nodes import draft_of_groups, draft_of_survey
from smlsom_torch.auto.survey import Groups, Survey, find_groups, shuffled_distinct, survey_rows
from smlsom_torch.data.rows import Rows
from smlsom_torch.neighbours.index import best_keys, keys_of, lift
from smlsom_torch.prepare.preparation import Prepared, prepare
from smlsom_torch.progress import Progress
from smlsom_torch.projection import Projection
from smlsom_torch.settings import Settings
from smlsom_torch.som import budget
from smlsom_torch.som.context import Context
from smlsom_torch.som.draft import Draft, Snapshot


@dataclass(frozen=True)
class Search:
    """One run of the default method.

    Attributes:
        rows, sample: All rows, and those on which the search begins.
        available: The bytes of memory that are free.
    """

    rows: Rows
    sample: Rows
    settings: Settings
    generator: torch.Generator
    progress: Progress
    available: float

    def run(self) -> tuple[Draft, Prepared]:
        """Return the map, and the rows in its space."""
        settings, ranks, device = self.settings, self.rows.ranks, self.rows.device
        seed = int(torch.randint(2**62, (), generator=self.generator))
        if not settings.merge:  # Rows have no neighbours to go by, or must not be joined.
            return self._mix(self._prepare_mixture(seed, None), None, 0)[:2]
        prepared = self._prepare(seed, settings)
        parts = ranks.gather(prepared.rows.dense())
        z, place = shuffled_distinct(torch.cat(parts), self.generator)
        if ranks.exchange(len(z))[0] < 2:
            return self._mix(prepared, None, 0)[:2]

        if not (settings.covariance_type or settings.map_size):
            share, width = self.sample.count / self.rows.count, self.rows.source.shape[1]
            found = ranks.from_first(partial(find_groups, z, share, width), device)
            if found and (draft := self._complete(found, prepared, place, share)):
                return draft, prepared

        survey = ranks.from_first(partial(survey_rows, z, place, settings, self.generator), device)
        first = sum(len(part) for part in parts[: ranks.rank])
        mine = survey.place[first : first + len(prepared.rows)]
        self._report(survey, prepared.projection)
        draft = draft_of_survey(survey, survey.node[mine], prepared, settings)
        if survey.has_parts and z.shape[1] > constants.FLAT_DIMENSIONS:
            return draft, prepared
        return self._as_clouds(survey, mine, seed, draft, prepared)

    def _complete(
        self, found: Groups, prepared: Prepared, place: Tensor, share: float
    ) -> Draft | None:
        """Extend the sample's tight groups to all rows, and make sure that they hold."""
        stats, rows = found.stats, self.rows
        if share < 1 or self.sample.count > prepared.rows.count:
            projected = replace(
                rows.normalised(),
                transform=prepared.projection,
                keep_sparse=prepared.sample.keep_sparse,
            )
            stats = groups.absorb(
                stats, projected, found.gap, self.progress.passing(rows, "grouping")
            )
            stats[: len(found.stats)] -= found.stats * (1 - 1e-3)  # The sample has passed twice.
            stats = rows.ranks.from_first(
                lambda: groups.join_groups(stats, found.gap)[0], rows.device
            )
            alone = float(rows.ranks.agree((groups.moments(stats)[1] < found.gap / 100).sum()))
            if 1 - alone / rows.count < found.least_coverage:
                return None
        if len(stats) < self.settings.least:
            return None
        return conclude_groups(stats, found.gap, prepared.projection, self)

    def _as_clouds(
        self, survey: Survey, mine: Tensor, seed: int, draft: Draft, prepared: Prepared
    ) -> tuple[Draft, Prepared]:
        """Go on to one node a cluster, if such a mixture describes the rows."""
        hierarchy, width = survey.hierarchy, prepared.rows.source.shape[1]
        n_rows, n_clusters = len(hierarchy.node), hierarchy.n_clusters
        is_flat = self.rows.source.shape[1] <= constants.FLAT_DIMENSIONS or width <= min(
            constants.FLAT_DIMENSIONS, n_rows // 4
        )
        size = 2 * math.isqrt(n_rows) if is_flat else 0
        size = min(
            max(size, 2 * n_clusters if survey.is_distinct else 16, 2 * self.settings.least),
            self.settings.n_nodes or n_rows,
        )
        # Without clusters to speak of, the rows are one.
        plain = (
            draft
            if survey.is_distinct or survey.has_parts or is_flat
            else replace(draft, n_clusters=1)
        )
        if size > constants.MOST_MIXED_NODES // 2 or not (is_flat or n_rows >= 64):
            return plain, prepared
        start = min(
            hierarchy.rungs,
            key=lambda rung: abs(math.log(rung.size / size)) + 9 * (rung.size > size),
        )
        owner = uploaded(start.group[hierarchy.node], mine)[mine]
        mixed, narrowed, misfit = self._mix(
            self._prepare_mixture(seed, prepared), owner, start.size
        )
        # A mixture's penalty can outweigh small clusters, and its nodes can tile a curve.
        too_few = mixed.n_clusters < max(self.settings.least, n_clusters * survey.is_distinct)
        tiles = is_flat and is_tiling(survey, mixed)
        return (plain, prepared) if misfit or too_few or tiles else (mixed, narrowed)

    def _mix(
        self, prepared: Prepared, owner: Tensor | None, n_nodes: int
    ) -> tuple[Draft, Prepared, float]:
        rows, settings, projection = prepared.rows, self.settings, prepared.projection
        width = projection.basis.shape[1] if projection.basis.numel() else rows.source.shape[1]
        kinds = choose_families(settings, rows.count, width)
        # √n nodes of √n rows balance resolution against noise.
        size = min(rows.count, max(n_nodes or math.isqrt(rows.count), 2 * settings.least))
        capacity = settings.n_nodes or max(size, min(constants.MOST_MIXED_NODES, rows.count // 4))
        budget.check_memory(kinds[-1], settings.n_nodes or size, width, self.available)
        while budget.bytes_needed(kinds[-1], capacity, width) > self.available:
            capacity = capacity * 3 // 4
        family, *richer = (kind.prepared_for(rows, True, prepared.noise) for kind in kinds)
        context = Context(
            family,
            rows,
            rows,
            settings.map_size or size,
            -float(projection.scale.log().sum()),
            settings,
            self.generator,
            lambda state: self.progress.cycle(Snapshot.of(state, projection, True)),
        )
        outcome, misfit = Mixture(context, capacity, richer[0] if richer else None).fit(
            owner, n_nodes
        )
        return Draft.of(outcome, projection), prepared, misfit

    def _prepare(self, seed: int, settings: Settings) -> Prepared:
        return prepare(self.rows, self.sample, settings, torch.Generator().manual_seed(seed))

    def _prepare_mixture(self, seed: int, wide: Prepared | None) -> Prepared:
        """Prepare the same rows in no more dimensions than they can estimate a covariance in."""
        kept = min(constants.MIXTURE_DIMENSIONS, max(2, self.sample.count // 8))
        if wide and (not self.settings.free_reduce or wide.rows.source.shape[1] <= kept):
            return wide
        return self._prepare(
            seed,
            replace(self.settings, reduce=kept) if self.settings.free_reduce else self.settings,
        )

    def _report(self, survey: Survey, projection: Projection) -> None:
        """Record the ladder's rungs as cycles, down to the one that was chosen."""
        n, d = len(survey.node), len(survey.whitener)

        def nodes_of(rung: Rung, x: Tensor) -> Tensor:
            points = directions((projection(x) - survey.centre) @ survey.whitener.T)
            return best_keys(lift(points), keys_of(rung.graph.means.to(x.device)))[1][:, 0]

        for rung in survey.hierarchy.rungs:
            if n > rung.size >= survey.hierarchy.chosen.size:
                mdl = spherical_length(n, d, rung.size, rung.scatter)
                links = rung.graph.strongest_links
                n_links = len(rung.graph.weight) // 2
                self.progress.cycle(
                    Snapshot(rung.size, n_links, mdl, links, partial(nodes_of, rung))
                )


def conclude_groups(stats: Tensor, gap: float, projection: Projection, search: Search) -> Draft:
    """Make the map of tight groups, the same on every rank, and record it as a cycle."""
    rows = search.rows
    arguments = stats, gap, projection, search.settings, search.generator
    draft = rows.ranks.from_first(partial(draft_of_groups, *arguments), rows.device)
    means = draft.family.get_buffer("mean")
    assert draft.spreads is not None
    scatter = float(draft.log_weights.exp() @ draft.spreads)
    mdl = spherical_length(rows.count, means.shape[1], len(draft), scatter)

    def nodes_of(x: Tensor) -> Tensor:
        return best_keys(lift(projection(x)), keys_of(means))[1][:, 0]

    search.progress.cycle(
        Snapshot(len(draft), len(draft.links), mdl, lambda: draft.links, nodes_of)
    )
    return draft


def spherical_length(n_rows: int, width: int, n_nodes: int, scatter: float) -> float:
    """Return the paper's MDL for nodes that share one spherical covariance."""
    rows = n_rows * width / 2 * math.log(2 * math.pi * math.e * max(scatter, 1e-30) / width)
    return rows + n_nodes * width / 2 * math.log(n_rows) + n_rows * math.log(n_nodes)


def is_tiling(survey: Survey, mixed: Draft) -> bool:
    """Tell that several nodes cover each of some well-parted clusters, as they would a curve."""
    h = survey.hierarchy
    import os

    if os.environ.get("DBG"):
        print(
            "   tiling?",
            len(mixed),
            mixed.n_clusters,
            h.n_clusters,
            round(h.chosen.leakage, 5),
            type(mixed.family).__name__,
        )
    return (
        survey.is_distinct
        and len(mixed) >= 2.5 * h.n_clusters
        and mixed.n_clusters > h.n_clusters
        and type(mixed.family).__name__ == "FullGaussian"
    )
