"""The default method: shrink many nodes a cycle, keep the best map, and enlarge if need be."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from smlsom_torch.families import Family
from smlsom_torch.families.handover import Handover, Share
from smlsom_torch.training import deletion
from smlsom_torch.training.alignment import align
from smlsom_torch.training.assignment import Pass, Ranked, given, owners, rank_nodes, statistics
from smlsom_torch.training.em import expect
from smlsom_torch.training.growth import grow
from smlsom_torch.training.links import relink
from smlsom_torch.training.merging import divergence_tree, join
from smlsom_torch.training.neighbours import Neighbourhood
from smlsom_torch.training.start import start_map
from smlsom_torch.training.state import Map
from smlsom_torch.training.trainer import Outcome, Trainer
from smlsom_torch.training.warm import Warm

#: Cycles without a shorter code after which the walk down the node counts ends.
PATIENCE = 2
#: The most reassignments in a cycle: while many nodes are going, and once few are.
HURRIED, CAREFUL = 1, 16
#: A cycle that deletes no more than this share of the nodes deletes few.
FEW = 1 / 8
#: A map that keeps this share of its nodes as clusters started too small.
CROWDED = 0.7
#: Nodes of which this share remain clusters after joining are whole clusters.
WHOLE = 0.85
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


@dataclass
class Search(Trainer):
    """Minimises the mixture's description length over maps.

    Attributes:
        capacity: The most nodes that the map may grow to.
        richer: A more flexible family, which takes over if it gives a shorter code.
    """

    capacity: int = 1
    richer: Family | None = None

    def fit(self, warm: Warm | None = None) -> Outcome:
        """Shrink from a map that proves large enough, then join its nodes into clusters."""
        size = self.n_start
        if warm is None:
            state = start_map(self.family, self.rows, self.size, self.settings, self.generator)
            state = self._settle(self._sweep(state), 1)
        elif followed := self._follow(warm):
            return followed
        else:
            # A shared covariance starts afresh: the last one would absorb a cluster's split.
            state = replace(warm.state, family=self.family._moved(warm.state.stats))
            size = min(self.capacity, max(size, len(warm.state)))
        while True:
            found = self._search(self._grown(state, size), size)
            state = found.state
            if self.richer is not None:
                rival = self._search(self._converted(state, self.richer), size)
                found = min(found, rival, key=lambda candidate: candidate.state.mdl)
            outcome = self._cluster(found)
            if (
                found.misfit
                and not outcome.advice
                and outcome.n_clusters > WHOLE * len(found.state)
            ):
                # Nodes that hardly join are no tiles. They may misfit by holding two clusters.
                probed = self._probe(found, size)
                outcome = outcome if probed is found else self._cluster(probed)
            if outcome.advice and size < self.capacity:
                # Overdispersion stays whatever the map's size. Misfit that a larger map
                # mends came from nodes that held several clusters.
                larger = self._shrink(self._grown(state, min(2 * size, self.capacity)))
                if larger.misfit - 1 > (found.misfit - 1) / 2:
                    return outcome
                state = larger.state
            elif outcome.advice or not self._is_crowded(outcome, size):
                return outcome
            elif size >= self.capacity:
                return replace(outcome, advice=self._crowding_advice(outcome, size))
            size = min(2 * size, self.capacity)

    def _follow(self, warm: Warm) -> Outcome | None:
        """Keep the last fit's tiles if they still serve, and judge only how they are joined."""
        if (
            warm.clusters is None
            or not self.settings.merge
            or len(warm.state) < self.settings.least
        ):
            return None
        measured = self._measure(replace(warm.state, mdl=self._settle(warm.state, 1).mdl))
        if not (misfit := self._misfit(measured)):
            return None
        state = self._widely_linked(measured.state, misfit, measured.ranked)
        flow = Neighbourhood(self.rows, stride=1 + self.rows.count // 3000).flow(
            warm.owner, len(state)
        )
        return Outcome(state, state.log_weights, *join(flow, state.links, warm.clusters))

    def _search(self, state: Map, size: int) -> Found:
        found = self._shrink(state)
        if found.misfit:
            return found
        found = self._probe(found, size)
        settled = self._settle(found.state, CAREFUL)
        return found._replace(state=settled) if settled.mdl < found.state.mdl else found

    def _converted(self, state: Map, family: Family) -> Map:
        held = given(self.rows, owners(state.family, self.rows, state.log_weights))
        return replace(state, family=family).refitted(
            statistics(family, held, len(state), self.rows)
        )

    def _grown(self, state: Map, size: int) -> Map:
        return grow(state, self.rows, size - len(state), self.generator)

    def _shrink(self, state: Map) -> Found:
        """Delete nodes, walking on past failures, and return the best map and its misfit."""
        least, most = self.settings.least, math.inf if self.settings.merge else self.settings.most
        best = current = self._measure(self._settle(state, HURRIED + 1))
        stalls = 0
        while len(current.state) > least and stalls <= PATIENCE:
            state = current.state
            paired, handover, changes = self._score_deletions(current)
            order = np.argsort(changes, kind="stable")
            doomed = deletion.independent(
                order[changes[order] < 0], handover.flow, len(state) - least
            )
            slowing = doomed.sum() <= max(1, FEW * len(state)) and len(state) <= most
            if slowing and not stalls and (misfit := self._misfit(current)):
                return Found(state, misfit)  # Mere tiles, whose number matters little.
            if not doomed.any():
                # A node whose links are all cut is too far from the others to be redundant.
                order = order[state.links[order].any(1) | (len(state) > most)]
                n_tried = min(len(state) - least, 1 if stalls else max(1, int(FEW * len(state))))
                doomed = deletion.independent(order, handover.flow, n_tried)
            if not doomed.any():
                break
            stats = handover.inherit(paired.stats, torch.as_tensor(doomed, device=self.rows.device))
            state = self._settle(state.without(doomed, stats), CAREFUL if slowing else HURRIED)
            if not slowing and state.mdl >= best.state.mdl:
                state = self._settle(state, CAREFUL)  # Haste must not pass for failure.
            current = self._measure(state)
            improved = current.state.mdl < best.state.mdl or len(best.state) > most
            best, stalls = (current, 0) if improved else (best, stalls + 1)
        return Found(best.state, self._misfit(best))

    def _probe(self, found: Found, size: int) -> Found:
        """Regrow and shrink again while that shortens the code, to undo a wrong deletion."""
        while (n_nodes := len(found.state)) < size:
            trial = self._shrink(
                self._grown(found.state, min(size, n_nodes + max(3, n_nodes // 2)))
            )
            gain = found.state.mdl - trial.state.mdl
            found = trial if gain > 0 else found
            if gain < self._node_price(found.state) or found.misfit >= 2 * GAUSSIAN_MISFIT:
                break
        return found

    def _settle(self, state: Map, steps: int) -> Map:
        """Reassign and re-estimate: batch sweeps whose radius has reached zero."""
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
            penalty = deletion.mixture_penalty(state.family, len(state), rows.total)
            mdl = self._constant - score + penalty
            steps -= 1
            if not steps or last - mdl < self._node_price(state) / 100:
                return replace(state, mdl=mdl)
            last = mdl

    def _measure(self, state: Map) -> Measured:
        ranked = rank_nodes(state.family, state.log_weights, self.rows)
        state = relink(state, ranked, self.rows, self.settings.beta)
        self.report(state)
        return Measured(
            state, ranked, Pass(self.rows, lambda: (s for p in ranked for s in p.shares()))
        )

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
        dispersion = float(rows.ranks.read(total)) / rows.total
        # Three standard errors of that mean for Gaussian rows.
        noise = 3 * math.sqrt((2 + 48 / rows.source.shape[1]) / rows.count)
        limit = max(GAUSSIAN_MISFIT if family._euclidean else COUNT_MISFIT, 1 + noise)
        return dispersion if dispersion > limit else 0.0

    def _node_price(self, state: Map) -> float:
        one, two = (deletion.mixture_penalty(state.family, m, self.rows.total) for m in (1, 2))
        return max(two - one, 1.0)

    def _cluster(self, found: Found) -> Outcome:
        state, dispersion = found
        if dispersion and self.settings.merge and len(state) > 1:
            state, flow = align(self._widely_linked(state, dispersion), self.rows)
            return Outcome(state, state.log_weights, *join(flow, state.links))
        advice = ""
        if dispersion and state.family._remedy:
            advice = (
                f"The counts are overdispersed: within nodes their variance is {dispersion:.1f} "
                f"times what this family allows, so the map cannot shrink and its {len(state)} "
                f"clusters are too many. Use {state.family._remedy}."
            )
        tree = divergence_tree(state, self.rows)
        return Outcome(state, state.log_weights, tree, len(state), advice)

    def _widely_linked(
        self, state: Map, dispersion: float, ranked: Pass[Ranked] | None = None
    ) -> Map:
        """Relink with the wider spread that log-likelihoods have when rows misfit."""
        ranked = ranked or rank_nodes(state.family, state.log_weights, self.rows)
        return relink(state, ranked, self.rows, self.settings.beta * math.sqrt(dispersion))

    def _is_crowded(self, outcome: Outcome, size: int) -> bool:
        wanted = size < 2 * self.settings.most
        return wanted and outcome.n_clusters > max(CROWDED * size, self.settings.least)

    def _crowding_advice(self, outcome: Outcome, size: int) -> str:
        if self.settings.map_size is None and size >= self.rows.count // 4:
            return ""  # So few rows that no larger map could be fitted.
        return (
            f"The map hardly shrank: {outcome.n_clusters} clusters from {size} nodes. "
            "There may be more. Raise map_size."
        )
