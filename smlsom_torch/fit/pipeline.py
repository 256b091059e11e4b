"""A whole fit: prepare the rows, train, refine, and label."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypedDict

import numpy as np
import torch
from tqdm.auto import tqdm

from smlsom_torch.auto.search import Search
from smlsom_torch.auto.stragglers import with_stragglers
from smlsom_torch.data.rows import Rows
from smlsom_torch.data.sources import Sparse, Stream
from smlsom_torch.fit import budget, sizing
from smlsom_torch.fit.draft import Draft
from smlsom_torch.fit.labelling import Labelling, label
from smlsom_torch.fit.warm import carry_over
from smlsom_torch.model import ClusterMap
from smlsom_torch.paper.mlsom import fit_fixed
from smlsom_torch.paper.shrinking import fit_shrinking
from smlsom_torch.prepare.preparation import DIMENSIONS, SAMPLE_ROWS, Prepared, prepare
from smlsom_torch.settings import Settings
from smlsom_torch.som.context import Context
from smlsom_torch.som.em import refine
from smlsom_torch.som.lattice import lattice_shape
from smlsom_torch.som.state import Map, Outcome, Warm

#: Is shown the map at the end of each cycle.
Observer = Callable[[Map, Prepared], None]
#: Fits one map, from the last fit's nodes if there are any.
Method = Callable[[Warm | None], Outcome]


class Cycle(TypedDict):
    """One record of ``history_``."""

    n_nodes: int
    n_links: int
    mdl: float


@dataclass(frozen=True)
class Fit:
    """All that a fit yields.

    Attributes:
        sample: A bounded sample of this rank's rows, from which ``partial_fit`` can go on.
        advice: Warnings for the user.
    """

    model: ClusterMap
    labelling: Labelling
    history: list[Cycle]
    sample: Rows
    advice: list[str]


def fit_map(
    rows: Rows,
    settings: Settings,
    seed: int,
    previous: ClusterMap | None = None,
    observe: Observer | None = None,
) -> Fit:
    """Fit a map to ``rows``, starting from the ``previous`` one if there is one."""
    if settings.least > rows.count:
        raise ValueError(
            f"n_clusters asks for {settings.least} clusters of {rows.count} rows. Lower it."
        )
    with rows.ranks.fail_together():
        if settings.family is None and isinstance(rows.source, Sparse):
            raise ValueError(
                "X is sparse, but Gaussian nodes centre their rows, which makes them dense. Use "
                'a count family such as family="multinomial", or pass dense rows.'
            )
    generator = torch.Generator().manual_seed((seed + 0x9E3779B1 * rows.ranks.rank) % 2**63)
    available = min(rows.ranks.exchange(budget.bytes_available(rows.device)))
    _check_request(rows, settings, available)
    sample = rows.sample(_sample_size(settings), generator).normalised()
    fit = partial(_fit_sample, rows, settings, generator, available, observe)
    first = fit(sample, previous)
    if settings.method != "auto":
        return first
    enlarged = with_stragglers(sample, rows, first.labelling.densities)
    if enlarged is None:
        return first
    second = fit(enlarged, first.model)
    return replace(second, history=first.history + second.history)


def _fit_sample(
    rows: Rows,
    settings: Settings,
    generator: torch.Generator,
    available: float,
    observe: Observer | None,
    sample: Rows,
    previous: ClusterMap | None,
) -> Fit:
    prepared = prepare(rows, sample, settings, generator)
    history: list[Cycle] = []

    with tqdm(
        unit="cycle", desc="SMLSOM", disable=not settings.verbose or rows.ranks.rank > 0
    ) as bar:

        def report(state: Map) -> None:
            history.append(
                Cycle(n_nodes=len(state), n_links=int(state.links.sum()) // 2, mdl=float(state.mdl))
            )
            bar.set_postfix(nodes=len(state), mdl=f"{state.mdl:.1f}", refresh=False)
            bar.update()
            if observe is not None:
                observe(state, prepared)

        context, method = _choose_method(prepared, settings, generator, report, available)
        runs: list[tuple[Outcome, list[Cycle]]] = []
        for run in range(settings.n_init):
            history = []
            warm = _carry_over(previous, prepared, context) if previous and not run else None
            runs.append((method(warm), history))
    outcome, history = min(runs, key=lambda run: run[0].state.mdl)

    draft = Draft.of(outcome)
    if settings.em_steps:
        family, log_weights = refine(
            draft.family, draft.log_weights, prepared.rows, settings.em_steps
        )
        draft = replace(draft, family=family, log_weights=log_weights)
    model, labelling = _label_all(
        draft.with_atoms(prepared, outcome.state.stats), prepared, rows, settings
    )
    advice = [outcome.advice] if outcome.advice else []
    if model.n_clusters < settings.least:
        advice.append(
            f"The rows support only {model.n_clusters} clusters, not {settings.least}. "
            "Lower n_clusters, or raise map_size."
        )
    return Fit(model, labelling, history, sample, advice)


def _sample_size(settings: Settings) -> int:
    """Leave a map that the user has sized sixteen rows a node."""
    n_nodes = lattice_shape(settings.map_size or 2 * settings.least)[1]
    return max(SAMPLE_ROWS, 16 * n_nodes)


def _check_request(rows: Rows, settings: Settings, available: float) -> None:
    n_rows = min(rows.count, _sample_size(settings)) if settings.method == "auto" else rows.count
    kept = DIMENSIONS if settings.reduce == "auto" else settings.reduce
    width = min(rows.source.shape[1], kept or rows.source.shape[1])
    n_nodes = lattice_shape(sizing.choose_size(settings, n_rows))[1]
    budget.check_memory(
        sizing.choose_families(settings, n_rows, width)[-1], n_nodes, width, available
    )


def _choose_method(
    prepared: Prepared,
    settings: Settings,
    generator: torch.Generator,
    report: Callable[[Map], None],
    available: float,
) -> tuple[Context, Method]:
    rows, projection = prepared.rows, prepared.projection
    width = projection.basis.shape[1] if projection.basis.numel() else rows.source.shape[1]
    families = [
        kind.prepared_for(rows, settings.method == "auto", prepared.noise)
        for kind in sizing.choose_families(settings, rows.count, width)
    ]
    family = families[0]
    pool = _project(prepared) if isinstance(rows.source, Stream) else rows
    size = sizing.choose_size(settings, rows.count)
    offset = -float(projection.scale.log().sum())
    context = Context(family, rows, pool, size, offset, settings, generator, report)
    if settings.method != "auto":
        return context, partial(fit_fixed if settings.method == "fixed" else fit_shrinking, context)
    capacity = sizing.choose_capacity(settings, lattice_shape(size)[1], rows.count)
    while capacity > 1 and budget.bytes_needed(families[-1], capacity, width) > available:
        capacity = capacity * 3 // 4
    return context, Search(context, capacity, families[1] if len(families) > 1 else None).fit


def _project(prepared: Prepared) -> Rows:
    return replace(prepared.sample, transform=prepared.projection).resident()


def _carry_over(previous: ClusterMap, prepared: Prepared, context: Context) -> Warm:
    projected = prepared.rows if context.settings.method == "auto" else _project(prepared)
    return carry_over(previous, prepared, projected, context.family)


def _label_all(
    draft: Draft, prepared: Prepared, rows: Rows, settings: Settings
) -> tuple[ClusterMap, Labelling]:
    """Label every row, with no cluster or node left empty unless the map is fixed."""
    n_atoms = 0 if draft.atoms is None else len(draft.atoms)
    while True:
        draft = draft.bounded(settings.least, settings.most)
        model = draft.build(prepared)
        labelling = label(model, rows, as_mixture=settings.method == "auto")
        keep = (labelling.wins > 0) | (np.arange(model.n_nodes) >= model.n_nodes - n_atoms)
        if keep.all() or settings.method == "fixed":
            return model, labelling
        draft = draft.keeping(keep)
