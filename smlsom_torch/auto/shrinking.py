"""The default method's walk down the node counts: many deletions a cycle."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smlsom_torch._numerics import blocks, log_sum
from smlsom_torch.families.handover import Handover, Share
from smlsom_torch.paper.trainer import Trainer
from smlsom_torch.som import deletion
from smlsom_torch.som.assignment import Pass, Ranked, rank_nodes, statistics
from smlsom_torch.som.em import expect
from smlsom_torch.som.links import relink
from smlsom_torch.som.state import Map

#: The most reassignments in a cycle: while many nodes are going, and once few are.
HURRIED, CAREFUL = 1, 16
#: A cycle that deletes no more than this share of the nodes deletes few.
FEW = 1 / 8
#: The dispersion above which rows do not follow their nodes' distributions.
GAUSSIAN_MISFIT, COUNT_MISFIT = 1.2, 1.5


class Measured(NamedTuple):
    """A map whose MDL is known, with each row's two best nodes and its shares in them."""

    state: Map
    ranked: Pass[Ranked]
    shares: Pass[Share]


class Found(NamedTuple):
    """The best map of a walk, and the rows' dispersion if they misfit it, else 0."""

    state: Map
    misfit: float


class Shrinker(Trainer):
    """Lowers the mixture's description length by deleting nodes."""

    def _shrink(self, state: Map) -> Found:
        """Delete nodes for as long as that shortens the code."""
        least, most = self.settings.least, math.inf if self.settings.merge else self.settings.most
        best = self._measure(self._settle(state, HURRIED + 1))
        misfit = None  # Of `best`, once it has been asked for.
        while len(state := best.state) > least:
            forced = len(state) > most
            paired, handover, changes = self._score_deletions(best)
            order = np.argsort(changes, kind="stable")
            doomed = deletion.independent(
                order[changes[order] < 0], handover.flow, len(state) - least
            )
            slowing = doomed.sum() <= max(1, FEW * len(state)) and not forced
            if slowing and (misfit := self._misfit(best)):
                break  # Mere tiles, whose number matters little.
            if not doomed.any():
                # The scores are only bounds, so the most promising nodes are tried regardless.
                # A node whose links are all cut is too far from the others to be redundant.
                order = order[state.links[order].any(1) | forced]
                n_tried = min(len(state) - least, max(1, int(FEW * len(state))))
                doomed = deletion.independent(order, handover.flow, n_tried)
            if not doomed.any():
                break
            stats = handover.inherit(paired.stats, torch.as_tensor(doomed, device=self.rows.device))
            # Settling is given up on a map that loses more than all the nodes cost.
            limit = math.inf if forced else state.mdl + len(state) * self._node_price(state)
            trial = self._settle(
                state.without(doomed, stats), CAREFUL if slowing else HURRIED, limit
            )
            if not slowing and trial.mdl >= state.mdl:
                trial = self._settle(trial, CAREFUL, limit)  # Haste must not pass for failure.
            if trial.mdl >= state.mdl and not forced:
                break
            best, misfit = self._measure(trial), None
        return Found(best.state, self._misfit(best) if misfit is None else misfit)

    def _settle(self, state: Map, steps: int, limit: float = math.inf) -> Map:
        """Reassign and re-estimate: batch sweeps whose radius has reached zero.

        They end early when they gain little, or too slowly to bring the MDL below ``limit``.
        """
        rows, last = self.rows, math.inf
        least_weight = min(max(2.0, state.family._least_weight()), rows.count / 8)
        while True:
            stats, sizes, score = expect(state.family, state.log_weights, rows)
            doomed = deletion.starved(sizes, least_weight, self.settings.least)
            if doomed.any():
                state, last = state.without(doomed, stats), math.inf
                if steps > 1:  # The rows of the starved find new nodes in the next step.
                    steps -= 1
                continue
            state = state.refitted(stats)
            mdl = self._mixture_length(state, score)
            steps -= 1
            gain = last - mdl
            if not steps or gain < max(self._node_price(state) / 100, (mdl - limit) / steps):
                return replace(state, mdl=mdl)
            last = mdl

    def _priced(self, state: Map) -> Map:
        """Measure the MDL of a map as it stands."""

        def score(x: Tensor, weights: Tensor) -> Tensor:
            return log_sum(state.family.score(x).add_(log_weights)) @ weights

        log_weights, width = state.log_weights, state.family._row_width()
        total = self.rows.add(score(*part) for chunk in self.rows for part in blocks(width, *chunk))
        return replace(state, mdl=self._mixture_length(state, float(total)))

    def _mixture_length(self, state: Map, score: float) -> float:
        penalty = deletion.mixture_penalty(state.family, len(state), self.rows.total)
        return self._constant - score + penalty

    def _measure(self, state: Map) -> Measured:
        """End a cycle: cut the links anew, and report the map."""
        measured = self._rank(state)
        state = relink(state, measured.ranked, self.rows, self.settings.beta)
        self.report(state)
        return measured._replace(state=state)

    def _rank(self, state: Map) -> Measured:
        ranked = rank_nodes(state.family, state.log_weights, self.rows)
        shares = Pass(self.rows, lambda: (share for part in ranked for share in part.shares()))
        return Measured(state, ranked, shares)

    def _score_deletions(self, measured: Measured) -> tuple[Map, Handover, np.ndarray]:
        # Deletions are scored on rows shared between two nodes, so the nodes must be fitted so.
        state, ranked, shares = measured
        paired = state.refitted(statistics(state.family, shares, len(state), self.rows))
        handover = Handover(paired.family, paired.stats, self.rows, shares)
        return paired, handover, deletion.mixture_changes(paired, handover, ranked)

    def _misfit(self, measured: Measured) -> float:
        """Return the rows' dispersion about their nodes if it is clearly too high, else 0."""
        family, rows = measured.state.family, self.rows
        total = rows.add(s.weights @ family._dispersion(s.x, s.owner) for s in measured.shares)
        dispersion = float(total) / rows.total
        # Three standard errors of that mean for Gaussian rows.
        noise = 3 * math.sqrt((2 + 48 / rows.source.shape[1]) / rows.count)
        limit = max(GAUSSIAN_MISFIT if family._euclidean else COUNT_MISFIT, 1 + noise)
        return dispersion if dispersion > limit else 0.0

    def _node_price(self, state: Map) -> float:
        one, two = (deletion.mixture_penalty(state.family, m, self.rows.total) for m in (1, 2))
        return max(two - one, 1.0)
