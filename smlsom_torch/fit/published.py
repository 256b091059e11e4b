"""Setting up and running the published algorithm, or a map of fixed size."""

from __future__ import annotations

from dataclasses import replace

import torch

from smlsom_torch.core.numerics import to_host
from smlsom_torch.data.rows import Rows
from smlsom_torch.data.sources import Stream
from smlsom_torch.families import COVARIANCES, Family
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.placing import Placer
from smlsom_torch.paper.mlsom import fit_fixed
from smlsom_torch.paper.shrinking import fit_shrinking
from smlsom_torch.prepare.preparation import Prepared, prepare
from smlsom_torch.run import budget
from smlsom_torch.run.progress import Cycle
from smlsom_torch.run.run import Run
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.assignment import given, statistics
from smlsom_torch.som.context import Context
from smlsom_torch.som.draft import Draft, snapshot_of
from smlsom_torch.som.lattice import lattice_shape
from smlsom_torch.som.state import Map, Outcome


def fit_published(run: Run, sample: Rows, previous: ClusterMap | None) -> tuple[Draft, Prepared]:
    """Run the method ``n_init`` times, the first from the ``previous`` map, and keep the best."""
    rows, settings, generator, progress = run.rows, run.settings, run.generator, run.progress
    kind = settings.family or COVARIANCES[settings.covariance_type or "full"]()
    size, width = _lattice(settings, rows.count), rows.source.shape[1]
    budget.check_memory(
        kind, lattice_shape(size)[1], min(width, settings.reduce or width), run.available
    )
    prepared = prepare(rows, sample, settings, generator)
    projection = prepared.projection

    def projected() -> Rows:
        return replace(sample, transform=projection).resident()

    def report(state: Map) -> None:
        progress.cycle(snapshot_of(state, projection, weighted=False))

    family = kind.prepared_for(prepared.rows, False)
    pool = projected() if isinstance(prepared.rows.source, Stream) else prepared.rows
    offset = -float(projection.scale.log().sum())
    context = Context(family, prepared.rows, pool, size, offset, settings, generator, report)
    method = fit_fixed if settings.method == "fixed" else fit_shrinking
    runs: list[tuple[Outcome, list[Cycle]]] = []
    for _ in range(settings.n_init):
        progress.history = []
        warm = _carried(previous, sample, projected(), family) if previous and not runs else None
        runs.append((method(context, warm), progress.history))
    outcome, progress.history = min(runs, key=lambda run: run[0].state.mdl)
    return Draft.of(outcome, projection), prepared


def _carried(previous: ClusterMap, sample: Rows, projected: Rows, family: Family) -> Map:
    """Let the last model share out the sample, and move its nodes to the new rows' space."""
    placer = Placer(previous)
    owner = torch.cat([placer.place(scaled, z).node for scaled, z, _ in placer.chunks(sample)])
    stats = statistics(family, given(projected, owner), previous.n_nodes, projected)
    return Map(family, stats, to_host(previous.links)).without(to_host(stats[:, 0]) <= 0)


def _lattice(settings: Settings, n_rows: int) -> int | tuple[int, int]:
    if settings.map_size is not None:
        return settings.map_size
    # The paper uses 3 × 3 for a few thousand rows and 8 × 8 for 60,000.
    side = min(8, max(3, round(n_rows**0.25 / 2)))
    return (side, side) if side**2 >= 2 * settings.least else 2 * settings.least
