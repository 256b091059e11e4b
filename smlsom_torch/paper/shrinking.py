"""Algorithm 1 of the paper: sweep, cut weak links, and delete at most one node a cycle."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from smlsom_torch.core.numerics import group_sum, to_host
from smlsom_torch.families.reassignment import Reassignment
from smlsom_torch.paper.mdl import classification_changes, description_length, find_heirs, measured
from smlsom_torch.paper.mlsom import conclude, first_map
from smlsom_torch.som import deletion
from smlsom_torch.som.assignment import Held, Pass, assign, statistics
from smlsom_torch.som.context import Context
from smlsom_torch.som.links import cut_links, weakness
from smlsom_torch.som.state import Map, Outcome
from smlsom_torch.som.sweep import run_sweep

#: The most reassignments after the last cycle.
FINAL_STEPS = 5
#: A map is clearly worse than another if its code is longer by this many nats a row, and in all.
#: Runs that find separated clusters end within 0.001 a row of their best map.
WORSE_A_ROW, WORSE_IN_ALL = 0.02, 10.0


def fit_shrinking(context: Context, warm: Map | None = None) -> Outcome:
    """Run cycles until the map no longer changes."""
    state, best = first_map(context, warm), None
    while True:
        before, state = state, run_cycle(context, state)
        context.report(state)
        if len(state) <= context.settings.most and (best is None or state.mdl < best.mdl):
            best = state
        if np.array_equal(state.links, before.links):
            break
    state = _converge(context, state)
    return conclude(context, state, _advice(context, state, best or state))


def _advice(context: Context, last: Map, best: Map) -> str:
    """Word a warning if the run ended well above its best map, or never shrank."""
    if last.mdl - best.mdl > max(WORSE_A_ROW * context.rows.total, WORSE_IN_ALL):
        remedy = (
            "Sweeps pull linked clusters together. Raise n_init, or try another beta than "
            f"{context.settings.beta:g}: a lower one cuts more links (the authors' package uses 5)."
            if best.links.any()
            else "That map had no links left, so a lower beta cannot keep it. Raise n_init, or "
            "lower learning_rate."
        )
        return (
            f"The map ended at {len(last)} nodes with an MDL of {last.mdl:.1f}, but had passed a "
            f"better one of {len(best)} nodes at {best.mdl:.1f}. {remedy}"
        )
    if len(last) == context.n_start > max(context.settings.least, 2):
        return (
            f"The map kept all of its {len(last)} nodes, so it may have started too small. "
            "Raise map_size or beta, or lower sweep_samples."
        )
    return ""


def run_cycle(context: Context, state: Map) -> Map:
    """Sweep, cut the weak links, and delete the node whose loss shortens the code most."""
    rows, settings = context.rows, context.settings
    state, held = _reestimate(context, run_sweep(context, state))
    shares, sums = find_heirs(state, held, rows)
    table = to_host(torch.cat([state.stats[:, :1], sums], 1)).astype(float)
    sizes, scores = table[:, :1], table[:, 1:]
    mdl = description_length(context, state, scores.trace())
    # The paper's h: the longest mean code of a node's own rows.
    height = np.max(
        _base_lengths(context, held, len(state)) / sizes[:, 0] - (scores / sizes).diagonal()
    )
    links = cut_links(state.links, weakness(scores / sizes), settings.beta, height)
    state = replace(state, links=links, mdl=mdl)
    if len(state) <= settings.least:
        return state
    reassignment = Reassignment(state.family, state.stats, rows, shares)
    changes = classification_changes(state, reassignment)
    if changes.min() >= 0 and len(state) <= settings.most:
        return state
    doomed = np.arange(len(state)) == changes.argmin()
    stats = reassignment.inherit(state.stats, torch.as_tensor(doomed, device=rows.device))
    state = state.without(doomed, stats)
    return replace(state.refitted(state.stats), mdl=mdl + float(changes.min()))


def _reestimate(context: Context, state: Map) -> tuple[Map, Pass[Held]]:
    """Assign all rows and estimate each node by moments, deleting any with too few."""
    while True:
        held = assign(state.family, context.rows)
        stats = statistics(state.family, held, len(state), context.rows)
        sizes = to_host(stats[:, 0])
        doomed = deletion.starved(sizes, state.family.least_node_weight(), context.settings.least)
        if not doomed.any():
            return state.refitted(stats), held
        state = state.without(doomed)


def _converge(context: Context, state: Map) -> Map:
    """Reassign and re-estimate, so that the last sweep's noise does not stay in the result."""
    for _ in range(FINAL_STEPS):
        before, state = state, _reestimate(context, state)[0]
        if len(state) == len(before) and (state.stats == before.stats).all():
            break
    return measured(context, state)


def _base_lengths(context: Context, held: Pass[Held], size: int) -> np.ndarray:
    """Sum by node the part of the rows' code length that no parameter affects."""
    family, offset = context.family, context.offset
    sums = context.rows.add(
        group_sum((family.log_base(x) + offset) * w, m, size) for x, w, m in held
    )
    return -to_host(sums)
