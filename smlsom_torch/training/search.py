"""The default method: shrink many nodes a cycle, keep the best map, and enlarge if need be."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from smlsom_torch._numerics import group_sum
from smlsom_torch.families.handover import Handover, Share
from smlsom_torch.training import deletion
from smlsom_torch.training.assignment import Pass, Ranked, rank_nodes, statistics
from smlsom_torch.training.growth import grow
from smlsom_torch.training.links import cut_links
from smlsom_torch.training.merging import divergence_tree, join_by_neighbours
from smlsom_torch.training.start import start_map
from smlsom_torch.training.state import Map
from smlsom_torch.training.trainer import Outcome, Trainer

#: Cycles without a shorter code after which the walk down the node counts ends.
PATIENCE = 2
#: Reassignments in a cycle, while many nodes are going and once few are.
HURRIED, CAREFUL = 2, 10
#: A map that keeps this share of its nodes as clusters started too small.
CROWDED = 0.7
#: The dispersion above which nodes are not the family's distributions, for real and count data.
MISFIT = {True: 1.15, False: 1.5}


class Settled(NamedTuple):
    """A measured map, with the pass over the rows from which it was estimated."""

    state: Map
    ranked: Pass[Ranked]
    shares: Pass[Share]


@dataclass
class Search(Trainer):
    """Minimises the mixture's description length over maps.

    Attributes:
        capacity: The most nodes that the map may grow to.
    """

    capacity: int = 1

    def fit(self, warm: Map | None = None) -> Outcome:
        """Shrink from a map that proves large enough, then join its nodes into clusters."""
        size = self.n_start
        if warm is None:
            state = start_map(self.family, self.rows, self.size, self.settings, self.generator)
            state = self._settle(self._sweep(state), 1).state
        else:
            state, size = warm, min(self.capacity, max(size, len(warm)))
        while True:
            state, dispersion = self._shrink(self._grown(state, size))
            if not dispersion:
                state = self._probe(state, size)
            outcome = self._cluster(state, dispersion)
            if outcome.advice or not self._is_crowded(outcome, size):
                return outcome
            if size >= self.capacity:
                return replace(outcome, advice=self._crowding_advice(outcome, size))
            size = min(2 * size, self.capacity)

    def _grown(self, state: Map, size: int) -> Map:
        return grow(state, self.rows, size - len(state), self.generator)

    def _shrink(self, state: Map, bar: float = math.inf) -> tuple[Map, float]:
        """Delete nodes, walking on past failures, and return the best map and its misfit."""
        least, best, stalls, steps = self.settings.least, None, 0, HURRIED
        most = self.settings.most if not self.settings.merge else math.inf
        while True:
            settled = self._settle(state, steps)
            state = settled.state
            handover = Handover(state.family, state.stats, self.rows, settled.shares)
            state = self._relink(state, settled.ranked)
            self.report(state)
            if best is None or state.mdl < best.mdl or len(best) > most:
                best, stalls = state, 0
            else:
                stalls += 1
            if len(state) <= least or stalls > PATIENCE:
                return best, self._misfit(settled) if best is state else 0.0
            changes = deletion.mixture_changes(state, handover, settled.ranked)
            order = np.argsort(changes, kind="stable")
            doomed = deletion.independent(
                order[changes[order] < 0], handover.flow, len(state) - least
            )
            if doomed.sum() <= len(state) / 10 and len(state) <= most:
                # Misfit nodes are only tiles, whose exact number does not matter.
                if misfit := self._misfit(settled):
                    return state, misfit
            if not doomed.any():
                if steps == HURRIED:
                    steps, stalls = CAREFUL, 0
                    continue
                # A node whose links are all cut is too far from the others to be redundant.
                order = order[state.links[order].any(1) | (len(state) > most)]
                if not len(order):
                    return best, 0.0
                n_tried = min(len(state) - least, 1 if stalls else max(1, len(state) // 16))
                doomed = deletion.independent(order, handover.flow, n_tried)
            mask = torch.as_tensor(doomed, device=self.rows.device)
            state = state.without(doomed, handover.inherit(state.stats, mask))

    def _probe(self, state: Map, size: int) -> Map:
        """Regrow and shrink again while that shortens the code, to undo a wrong deletion."""
        while len(state) < size:
            larger = min(size, len(state) + max(3, len(state) // 2))
            trial, _ = self._shrink(self._grown(state, larger))
            gain = state.mdl - trial.mdl
            state = trial if gain > 0 else state
            if gain < self._node_price(state):
                break
        return state

    def _settle(self, state: Map, steps: int) -> Settled:
        """Reassign and re-estimate: batch sweeps whose radius has reached zero."""
        rows, last = self.rows, math.inf
        while True:
            size = len(state)
            ranked = rank_nodes(state.family, state.log_weights, rows)
            tally = rows.ranks.read(rows.add(self._tally(part, size) for part in ranked))
            least = min(state.family._least_weight(), rows.count / 8)
            doomed = deletion.starved(tally[1:], max(least, 1e-9), self.settings.least)
            if doomed.any():
                state = state.without(doomed)
                continue
            shares = self._shares(ranked)
            state = state.refitted(statistics(state.family, shares, size, rows))
            penalty = deletion.mixture_penalty(state.family, size, rows.total)
            mdl = self._constant - float(tally[0]) + penalty
            steps -= 1
            if not steps or last - mdl < self._node_price(state) / 50:
                return Settled(replace(state, mdl=mdl), ranked, shares)
            last = mdl

    def _tally(self, part: Ranked, size: int) -> torch.Tensor:
        """Return a chunk's log-likelihood, followed by the number of rows that each node wins."""
        likelihood = (part.scores.logsumexp(1) * part.weights).sum(dtype=self.rows.wide)
        wins = group_sum(torch.ones_like(part.weights), part.nodes[:, 0], size)
        return torch.cat([likelihood[None], wins.to(self.rows.wide)])

    def _shares(self, ranked: Pass[Ranked]) -> Pass[Share]:
        return Pass(self.rows, lambda: (share for part in ranked for share in part.shares()))

    def _relink(self, state: Map, ranked: Pass[Ranked]) -> Map:
        """Link the nodes that compete for rows, unless one is far behind on those rows."""
        size = len(state)

        def margins(part: Ranked) -> torch.Tensor:
            margin = (part.scores[:, 0] - part.scores[:, 1]).clamp(max=1e9)
            values = torch.stack([part.weights, part.weights * margin], 1)
            return group_sum(values, part.nodes[:, 0] * size + part.nodes[:, 1], size**2)

        sums = self.rows.ranks.read(self.rows.add(map(margins, ranked))).reshape(size, size, 2)
        count, margin = (sums + sums.transpose(1, 0, 2)).T
        rivals = (count > 0) & ~np.eye(size, dtype=bool)
        # A row lies about D / 2 nats below its node's peak: an h that is free of units.
        height = max(1.0, self.rows.source.shape[1] / 2)
        weak = margin / np.maximum(count, 1e-30)
        return replace(state, links=cut_links(rivals, weak, self.settings.beta, height))

    def _misfit(self, settled: Settled) -> float:
        """Return the rows' dispersion about their nodes if it is clearly too high, else 0."""
        family, rows = settled.state.family, self.rows
        total = rows.add(s.weights @ family._dispersion(s.x, s.owner) for s in settled.shares)
        dispersion = float(rows.ranks.read(total)) / rows.total
        # Three standard errors of that mean for Gaussian rows.
        noise = 3 * math.sqrt((2 + 48 / rows.source.shape[1]) / rows.count)
        return dispersion if dispersion > max(MISFIT[family._euclidean], 1 + noise) else 0.0

    def _node_price(self, state: Map) -> float:
        one, two = (deletion.mixture_penalty(state.family, m, self.rows.total) for m in (1, 2))
        return max(two - one, 1.0)

    def _cluster(self, state: Map, dispersion: float) -> Outcome:
        if dispersion and self.settings.merge and len(state) > 1:
            state, tree, n_clusters = join_by_neighbours(state, self.family, self.rows)
            return Outcome(state, state.log_weights, tree, n_clusters)
        advice = ""
        if dispersion and state.family._remedy:
            advice = (
                f"The counts are overdispersed: within nodes their variance is {dispersion:.1f} "
                f"times what this family allows, so the map cannot shrink and its {len(state)} "
                f"clusters are too many. Use {state.family._remedy}."
            )
        tree = divergence_tree(state, self.rows)
        return Outcome(state, state.log_weights, tree, len(state), advice)

    def _is_crowded(self, outcome: Outcome, size: int) -> bool:
        return (
            outcome.n_clusters > max(CROWDED * size, self.settings.least)
            and size < self.settings.most * 2
        )

    def _crowding_advice(self, outcome: Outcome, size: int) -> str:
        if self.settings.map_size is None and size >= self.rows.count // 4:
            return ""  # So few rows: no larger map could be fitted.
        return (
            f"The map hardly shrank: {outcome.n_clusters} clusters from {size} nodes. "
            "There may be more. Raise map_size."
        )
