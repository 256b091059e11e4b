"""MLSOM, and Algorithm 1 of the paper."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from smlsom_torch._numerics import group_sum, to_host
from smlsom_torch.data.rows import Rows
from smlsom_torch.families import Family
from smlsom_torch.families.handover import Handover
from smlsom_torch.settings import Settings
from smlsom_torch.som import deletion
from smlsom_torch.som.assignment import Held, Pass, assign, cross_scores, statistics
from smlsom_torch.som.divergence_tree import divergence_tree
from smlsom_torch.som.growth import grow
from smlsom_torch.som.lattice import lattice_links, lattice_shape
from smlsom_torch.som.links import cut_links, weakness
from smlsom_torch.som.start import start_map
from smlsom_torch.som.state import Map, Outcome, Warm
from smlsom_torch.som.sweep import draw_batches, start_radius, sweep

#: The most reassignments after the last cycle.
FINAL_STEPS = 5


@dataclass
class Trainer:
    """Shrinks a map one node a cycle, as published.

    Attributes:
        family: Prepared for ``rows``.
        pool: The rows that sweeps draw from: all of them, unless they come from a stream.
        size: The first lattice.
        offset: What the projection adds to each row's log density.
        report: Told of the map at the end of each cycle.
    """

    family: Family
    rows: Rows
    pool: Rows
    size: int | tuple[int, int]
    offset: float
    settings: Settings
    generator: torch.Generator
    report: Callable[[Map], None]

    def __post_init__(self) -> None:
        width, self.n_start = lattice_shape(self.size)
        self._radius = start_radius(lattice_links(width, self.n_start, self.settings.lattice))
        base = self.rows.sum(lambda x, w: (self.family.log_base(x) * w).sum(dtype=self.rows.wide))
        #: The part of the rows' code length that no map changes.
        self._constant = -float(base) - self.offset * self.rows.total

    def fit(self, warm: Warm | None = None) -> Outcome:
        """Run cycles until the map no longer changes."""
        if warm is None:
            state = start_map(self.family, self.rows, self.size, self.settings, self.generator)
        else:
            state = grow(warm.state, self.pool, self.n_start - len(warm.state), self.generator)
        if self.settings.method == "fixed":
            return self._conclude(self._fit_fixed(state))
        while True:
            before, state = state, self._cycle(state)
            self.report(state)
            if np.array_equal(state.links, before.links):
                break
        state = self._converge(state)
        stuck = len(state) == self.n_start > max(self.settings.least, 2)
        advice = (
            f"The map kept all of its {len(state)} nodes, so it may have started too small. "
            "Raise map_size or beta, or lower sweep_samples."
        )
        return self._conclude(state, advice if stuck else "")

    def _sweep(self, state: Map) -> Map:
        n_draws = self.settings.sweep_samples or self.rows.count
        batches = draw_batches(
            state.family, self.pool, n_draws, self._radius, self.settings, self.generator
        )
        return sweep(state, batches, self.rows)

    def _cycle(self, state: Map) -> Map:
        state, held = self._reestimate(self._sweep(state))
        shares, sums = deletion.find_heirs(state, held, self.rows)
        table = to_host(torch.cat([state.stats[:, :1], sums], 1)).astype(float)
        sizes, scores = table[:, :1], table[:, 1:]
        mdl = self._length(state, scores.trace())
        height = np.max(
            self._base_lengths(held, len(state)) / sizes[:, 0] - (scores / sizes).diagonal()
        )
        links = cut_links(state.links, weakness(scores / sizes), self.settings.beta, height)
        state = replace(state, links=links, mdl=mdl)
        if len(state) <= self.settings.least:
            return state
        handover = Handover(state.family, state.stats, self.rows, shares)
        changes = deletion.classification_changes(state, handover)
        if changes.min() >= 0 and len(state) <= self.settings.most:
            return state
        doomed = np.arange(len(state)) == changes.argmin()
        stats = handover.inherit(state.stats, torch.as_tensor(doomed, device=self.rows.device))
        state = state.without(doomed, stats)
        return replace(state.refitted(state.stats), mdl=mdl + float(changes.min()))

    def _reestimate(self, state: Map) -> tuple[Map, Pass[Held]]:
        """Assign all rows and estimate each node by moments, deleting any with too few."""
        while True:
            held = assign(state.family, self.rows)
            stats = statistics(state.family, held, len(state), self.rows)
            sizes = to_host(stats[:, 0])
            doomed = deletion.starved(sizes, state.family._least_weight(), self.settings.least)
            if not doomed.any():
                return state.refitted(stats), held
            state = state.without(doomed)

    def _converge(self, state: Map) -> Map:
        """Reassign and re-estimate, so that the last sweep's noise does not stay in the result."""
        for _ in range(FINAL_STEPS):
            before, state = state, self._reestimate(state)[0]
            if len(state) == len(before) and (state.stats == before.stats).all():
                break
        return self._scored(state)

    def _scored(self, state: Map) -> Map:
        sums = cross_scores(state.family, assign(state.family, self.rows), len(state), self.rows)
        return replace(state, mdl=self._length(state, float(to_host(sums).trace())))

    def _fit_fixed(self, state: Map) -> Map:
        state = self._sweep(state)
        stats = statistics(state.family, assign(state.family, self.rows), len(state), self.rows)
        # A node with too few rows stays where the sweep left it, at next to no weight.
        enough = stats[:, :1] >= state.family._least_weight()
        state = state.refitted(torch.where(enough, stats, state.stats * 1e-9))
        state = self._scored(state)
        self.report(state)
        return state

    def _length(self, state: Map, score: float) -> float:
        penalty = deletion.classification_penalty(state.family, len(state), self.rows.total)
        return self._constant - score + penalty

    def _base_lengths(self, held: Pass[Held], size: int) -> np.ndarray:
        """Sum by node the part of the rows' code length that no parameter affects."""
        sums = self.rows.add(
            group_sum((self.family.log_base(x) + self.offset) * w, m, size) for x, w, m in held
        )
        return -to_host(sums)

    def _conclude(self, state: Map, advice: str = "") -> Outcome:
        uniform = torch.full_like(state.log_weights, -math.log(len(state)))
        return Outcome(state, uniform, divergence_tree(state, self.pool), len(state), advice)
