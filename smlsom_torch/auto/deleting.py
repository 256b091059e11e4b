"""Shrinking a mixture by its description length, with many deletions a cycle."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from smlsom_torch.auto import constants
from smlsom_torch.families.reassignment import Reassignment, Share
from smlsom_torch.som import deletion
from smlsom_torch.som.assignment import Pass, Ranked, rank_nodes, statistics
from smlsom_torch.som.context import Context
from smlsom_torch.som.em import expect
from smlsom_torch.som.links import relink
from smlsom_torch.som.state import Map

#: The most reassignments in a cycle: while many nodes are going, and once few are.
HURRIED, CAREFUL = 1, 16
#: A cycle that deletes no more than this share of the nodes deletes few.
FEW = 1 / 8
#: The most that one Gaussian row adds to the dispersion: that of five standard deviations.
MOST_DISPERSION = 25.0
#: Real counts are seldom quite as regular as their family, so they may exceed it by this much.
COUNT_MISFIT = 0.5


class Measured(NamedTuple):
    """A map whose MDL is known, with each row's two best nodes and its shares in them."""

    state: Map
    ranked: Pass[Ranked]
    shares: Pass[Share]


class Found(NamedTuple):
    """The best map of a walk.

    Attributes:
        misfit: The rows' dispersion if it is too high, else 0.
        saving: How many times its price the median node saves, if any could have been deleted.
    """

    state: Map
    misfit: float
    saving: float = math.inf


def shrink(context: Context, state: Map) -> Found:
    """Delete nodes for as long as that shortens the code."""
    least = context.settings.least
    most = math.inf if context.settings.merge else context.settings.most
    best = _measure(context, settle(context, state, HURRIED + 1))
    at_once, saving = len(state), math.inf
    while len(state := best.state) > least:
        at_once = min(at_once, len(state) - least)
        forced = len(state) > most
        paired, reassignment, changes = _score_deletions(context, best)
        saving = 1 + float(np.median(changes)) / node_price(context, state)
        order = np.argsort(changes, kind="stable")
        doomed = deletion.independent(order[changes[order] < 0], reassignment.flow, at_once)
        slowing = doomed.sum() <= max(1, FEW * len(state)) and not forced
        if slowing and (found := _judged(context, best)).misfit:
            return found  # Mere tiles, whose number matters little.
        if not doomed.any():
            # The scores are only bounds, so the most promising nodes are tried regardless.
            # A node whose links are all cut is too far from the others to be redundant.
            order = order[state.links[order].any(1) | forced]
            n_tried = min(at_once, max(1, int(FEW * len(state))))
            doomed = deletion.independent(order, reassignment.flow, n_tried)
        if not doomed.any():
            break
        stats = reassignment.inherit(
            paired.stats, torch.as_tensor(doomed, device=context.rows.device)
        )
        # Settling is given up on a map that loses more than all the nodes cost.
        limit = math.inf if forced else state.mdl + len(state) * node_price(context, state)
        trial = settle(
            context, state.without(doomed, stats), CAREFUL if slowing else HURRIED, limit
        )
        if not slowing and trial.mdl >= state.mdl:
            trial = settle(context, trial, CAREFUL, limit)  # Haste must not pass for failure.
        if trial.mdl < state.mdl or forced:
            best, saving = _measure(context, trial), math.inf
        elif doomed.sum() > 1:
            at_once = 1  # One node that is needed may have spoilt the deletion of all the others.
        else:
            break
    return _judged(context, best)._replace(saving=saving)


def settle(context: Context, state: Map, steps: int, limit: float = math.inf) -> Map:
    """Reassign and re-estimate: batch sweeps whose radius has reached zero.

    They end early when they gain little, or too slowly to bring the MDL below ``limit``.
    """
    rows, last = context.rows, math.inf
    least_weight = min(max(2.0, state.family.least_node_weight()), rows.count / 8)
    while True:
        stats, sizes, score = expect(state.family, state.log_weights, rows)
        doomed = deletion.starved(sizes, least_weight, context.settings.least)
        if doomed.any():
            state, last = state.without(doomed, stats), math.inf
            if steps > 1:  # The rows of the starved find new nodes in the next step.
                steps -= 1
            continue
        state = state.refitted(stats)
        mdl = _mixture_length(context, state, score)
        steps -= 1
        gain = last - mdl
        if not steps or gain < max(node_price(context, state) / 100, (mdl - limit) / steps):
            return replace(state, mdl=mdl)
        last = mdl


def _mixture_length(context: Context, state: Map, score: float) -> float:
    penalty = deletion.mixture_penalty(state.family, len(state), context.rows.total)
    return context.constant - score + penalty


def _measure(context: Context, state: Map) -> Measured:
    """End a cycle: cut the links anew, and report the map."""
    measured = _rank(context, state)
    state = relink(state, measured.ranked, context.rows, context.settings.beta)
    context.report(state)
    return measured._replace(state=state)


def _rank(context: Context, state: Map) -> Measured:
    ranked = rank_nodes(state.family, state.log_weights, context.rows)
    shares = Pass(context.rows, lambda: (share for part in ranked for share in part.shares()))
    return Measured(state, ranked, shares)


def _score_deletions(context: Context, measured: Measured) -> tuple[Map, Reassignment, np.ndarray]:
    # Deletions are scored on rows shared between two nodes, so the nodes must be fitted so.
    state, ranked, shares = measured
    paired = state.refitted(statistics(state.family, shares, len(state), context.rows))
    reassignment = Reassignment(paired.family, paired.stats, context.rows, shares)
    return paired, reassignment, deletion.mixture_changes(paired, reassignment, ranked)


def _judged(context: Context, measured: Measured) -> Found:
    """Measure the rows' dispersion about their nodes, and whether it is clearly too high."""
    family, rows = measured.state.family, context.rows
    most = MOST_DISPERSION if family.is_euclidean else math.inf
    total = rows.add(
        s.weights @ family.measure_dispersion(s.x, s.owner).clamp(max=most) for s in measured.shares
    )
    dispersion = float(total) / rows.total
    # Three standard errors of that mean for Gaussian rows.
    noise = 3 * math.sqrt((2 + 48 / rows.source.shape[1]) / rows.count)
    limit = 1 + max(constants.MISFIT if family.is_euclidean else COUNT_MISFIT, noise)
    return Found(measured.state, dispersion if dispersion > limit else 0.0)


def node_price(context: Context, state: Map) -> float:
    one, two = (deletion.mixture_penalty(state.family, m, context.rows.total) for m in (1, 2))
    return max(two - one, 1.0)
