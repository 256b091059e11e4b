"""The default method: shrink a map, enlarge it if it was too small, and join its nodes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from smlsom_torch.auto.alignment import align
from smlsom_torch.auto.merging import join, same_peak
from smlsom_torch.auto.shrinking import (
    CAREFUL,
    Found,
    measure_misfit,
    node_price,
    priced,
    rank,
    settle,
    shrink,
)
from smlsom_torch.families import Family
from smlsom_torch.neighbours.neighbourhood import Neighbourhood
from smlsom_torch.som.assignment import Pass, Ranked, given, owners, rank_nodes, statistics
from smlsom_torch.som.context import Context
from smlsom_torch.som.divergence_tree import divergence_tree
from smlsom_torch.som.growth import grow
from smlsom_torch.som.links import relink
from smlsom_torch.som.start import start_map
from smlsom_torch.som.state import Map, Outcome, Warm
from smlsom_torch.som.sweep import run_sweep

#: A map of whose nodes this share end as clusters was too small.
CROWDED = 0.7
#: The rows whose neighbours judge whether the last fit's clusters still hold.
WITNESSES = 3000


@dataclass
class Search:
    """Finds a map that is large enough for the rows, and the clusters that its nodes form.

    Attributes:
        capacity: The most nodes that the map may grow to.
        richer: A more flexible family, which takes over if it gives a shorter code.
    """

    context: Context
    capacity: int = 1
    richer: Family | None = None

    def fit(self, warm: Warm | None = None) -> Outcome:
        """Search from a new lattice or from the last fit's nodes."""
        if warm is None:
            state = start_map(
                self.context.family,
                self.context.rows,
                self.context.size,
                self.context.settings,
                self.context.generator,
            )
            state = settle(self.context, run_sweep(self.context, state), 1)
            return self._enlarge(self._grown(state, self.context.n_start), self.context.n_start)
        if followed := self._follow(warm):
            return followed
        # A shared covariance starts afresh: the last one would absorb a cluster's split.
        state = replace(warm.state, family=self.context.family.moved_to(warm.state.stats))
        size = min(self.capacity, max(self.context.n_start, len(state)))
        return self._enlarge(self._reassigned(self._grown(state, size), self.context.family), size)

    def _follow(self, warm: Warm) -> Outcome | None:
        """Keep the last fit's tiles if they still serve, and judge only how they are joined."""
        joinable = self.context.settings.merge and len(warm.state) >= self.context.settings.least
        if warm.clusters is None or not joinable:
            return None
        state = priced(self.context, warm.state)
        measured = rank(self.context, state)
        if not (misfit := measure_misfit(self.context, measured)):
            return None
        state = self._widely_linked(state, misfit, measured.ranked)
        self.context.report(state)
        witnesses = Neighbourhood(
            self.context.rows, stride=1 + self.context.rows.count // WITNESSES
        )
        flow = witnesses.flow(warm.owner, len(state))
        return Outcome(state, state.log_weights, *join(flow, state.links, warm.clusters))

    def _enlarge(self, state: Map, size: int) -> Outcome:
        """Shrink a map of ``size`` nodes, and double it until it proves large enough."""
        found = self._search(state, size)
        while True:
            outcome = self._cluster(found)
            crowded = self._is_crowded(outcome, size)
            # Misfitting nodes that hardly join are no tiles. Each may hold several clusters.
            suspect = found.misfit and self._is_crowded(outcome, len(found.state))
            if not (crowded or suspect):
                return outcome
            if len(found.state) >= self.capacity or (crowded and size >= self.capacity):
                return replace(outcome, advice=outcome.advice or self._crowding(outcome, size))
            size = min(self.capacity, 2 * (size if crowded else len(found.state)))
            larger = self._search(self._grown(found.state, size), size)
            if outcome.advice:
                # Overdispersion stays whatever the map's size, unlike the misfit of crowding.
                mended = larger.misfit - 1 <= (found.misfit - 1) / 2
            else:
                mended = crowded or self._gained(found, larger)
            if not mended:
                return outcome
            found = larger

    def _search(self, state: Map, size: int) -> Found:
        """Shrink the nodes as they are, then as the richer family, and keep the shorter code."""
        found = self._descend(state, size)
        if self.richer is None or type(state.family) is type(self.richer):
            return found
        converted = self._reassigned(found.state, self.richer, found.state.log_weights)
        return min(found, self._descend(converted, size), key=lambda each: each.state.mdl)

    def _descend(self, state: Map, size: int) -> Found:
        """Shrink, and make sure of the result if its nodes are to be the clusters."""
        found = shrink(self.context, state)
        if found.misfit:
            return found
        found = self._probe(found, size)
        settled = settle(self.context, found.state, CAREFUL)
        return found._replace(state=settled) if settled.mdl < found.state.mdl else found

    def _probe(self, found: Found, size: int) -> Found:
        """Regrow and shrink again while that shortens the code, to undo a wrong deletion."""
        while (n_nodes := len(found.state)) < size:
            trial = shrink(
                self.context, self._grown(found.state, min(size, n_nodes + max(3, n_nodes // 2)))
            )
            gain = found.state.mdl - trial.state.mdl
            found = trial if gain > 0 else found
            if gain < node_price(self.context, found.state):
                break
        return found

    def _gained(self, found: Found, larger: Found) -> bool:
        shorter = found.state.mdl - larger.state.mdl > node_price(self.context, found.state)
        return shorter and (len(larger.state) > len(found.state) or not larger.misfit)

    def _reassigned(self, state: Map, family: Family, log_weights: Tensor | None = None) -> Map:
        """Give each row to one node, and estimate nodes of a ``family`` from those rows."""
        held = given(self.context.rows, owners(state.family, self.context.rows, log_weights))
        stats = statistics(family, held, len(state), self.context.rows)
        return replace(state, family=family).occupied(stats)[0]

    def _grown(self, state: Map, size: int) -> Map:
        return grow(state, self.context.rows, size - len(state), self.context.generator)

    @cached_property
    def _neighbourhood(self) -> Neighbourhood:
        return Neighbourhood(self.context.rows)

    def _cluster(self, found: Found) -> Outcome:
        state, dispersion = found
        if dispersion and self.context.settings.merge and len(state) > 1:
            state, flow = align(
                self._widely_linked(state, dispersion), self.context.rows, self._neighbourhood
            )
            state = priced(self.context, state)
            self.context.report(
                state
            )  # Alignment sweeps, and may delete nodes: a cycle of its own.
            return Outcome(state, state.log_weights, *join(flow, state.links))
        if self.context.settings.merge:
            together = same_peak(state, self.context.rows)
            tree = divergence_tree(state, self.context.rows, together)
            return Outcome(state, state.log_weights, tree, len(np.unique(together, axis=0)))
        advice = ""
        if dispersion and state.family.misfit_remedy:
            advice = (
                f"The counts are overdispersed: within nodes their variance is {dispersion:.1f} "
                f"times what this family allows, so the map cannot shrink and its {len(state)} "
                f"clusters are too many. Use {state.family.misfit_remedy}."
            )
        tree = divergence_tree(state, self.context.rows)
        return Outcome(state, state.log_weights, tree, len(state), advice)

    def _widely_linked(
        self, state: Map, dispersion: float, ranked: Pass[Ranked] | None = None
    ) -> Map:
        """Relink with the wider spread that log-likelihoods have when rows misfit."""
        ranked = ranked or rank_nodes(state.family, state.log_weights, self.context.rows)
        return relink(
            state, ranked, self.context.rows, self.context.settings.beta * math.sqrt(dispersion)
        )

    def _is_crowded(self, outcome: Outcome, size: int) -> bool:
        wanted = size < 2 * self.context.settings.most
        return wanted and outcome.n_clusters > max(CROWDED * size, self.context.settings.least)

    def _crowding(self, outcome: Outcome, size: int) -> str:
        if self.context.settings.map_size is None and size >= self.context.rows.count // 4:
            return ""  # So few rows that no larger map could be fitted.
        return (
            f"The map hardly shrank: {outcome.n_clusters} clusters from {size} nodes. "
            "There may be more. Raise map_size."
        )
