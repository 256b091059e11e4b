"""MLSOM: a map of fixed size. Algorithm 1 starts and ends in the same way."""

from __future__ import annotations

import math

import torch

from smlsom_torch.paper.mdl import measured
from smlsom_torch.som.assignment import assign, statistics
from smlsom_torch.som.context import Context
from smlsom_torch.som.divergence_tree import divergence_tree
from smlsom_torch.som.growth import grow
from smlsom_torch.som.start import start_map
from smlsom_torch.som.state import Map, Outcome
from smlsom_torch.som.sweep import run_sweep


def fit_fixed(context: Context, warm: Map | None = None) -> Outcome:
    """Sweep once, then estimate each node from the rows that it wins."""
    state, rows = run_sweep(context, first_map(context, warm)), context.rows
    stats = statistics(state.family, assign(state.family, rows), len(state), rows)
    # A node with too few rows stays where the sweep left it, at next to no weight.
    enough = stats[:, :1] >= state.family.least_node_weight()
    state = measured(context, state.refitted(torch.where(enough, stats, state.stats * 1e-9)))
    context.report(state)
    return conclude(context, state)


def first_map(context: Context, warm: Map | None) -> Map:
    """Lay out a new lattice, or grow the last fit's map back to that size."""
    if warm is not None:
        return grow(warm, context.pool, context.n_start - len(warm), context.generator)
    return start_map(
        context.family, context.rows, context.size, context.settings, context.generator
    )


def conclude(context: Context, state: Map, advice: str = "") -> Outcome:
    """Make each node a cluster. The paper gives nodes no weights, so all are equal."""
    uniform = torch.full_like(state.log_weights, -math.log(len(state)))
    tree, levels = divergence_tree(state, context.pool)
    return Outcome(state, uniform, tree, len(state), levels, advice)
