"""The mixture of shortest description, whose nodes are the clusters if the rows fit them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from smlsom_torch.auto.deleting import CAREFUL, Found, node_price, settle, shrink
from smlsom_torch.families import COVARIANCES, Family
from smlsom_torch.model.tree import components
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.assignment import given, owners, statistics, winners
from smlsom_torch.som.context import Context
from smlsom_torch.som.divergence_tree import divergence_tree
from smlsom_torch.som.growth import grow
from smlsom_torch.som.start import start_map
from smlsom_torch.som.state import Map, Outcome
from smlsom_torch.som.sweep import run_sweep

#: A mixture of whose first nodes this share are left started too small.
_CROWDED = 0.7


def choose_families(settings: Settings, n_rows: int, n_columns: int) -> list[Family]:
    """Return unfitted nodes of the one or two kinds to try, the simpler first."""
    if settings.family is not None:
        return [settings.family]
    if settings.covariance_type is not None:
        return [COVARIANCES[settings.covariance_type]()]
    if n_columns * (n_columns + 3) / 2 > math.sqrt(n_rows):
        return [COVARIANCES["tied"]()]  # A node's √n rows could not estimate its own covariance.
    # Left to themselves, full covariances string touching clusters together on long ellipses.
    return [COVARIANCES["spherical"](), COVARIANCES["full"]()]


@dataclass
class Mixture:
    """Shrinks a map by its description length, and enlarges it first if it was too small.

    Attributes:
        capacity: The most nodes that the map may grow to.
        richer: A more flexible family, which takes over if it gives a shorter code.
    """

    context: Context
    capacity: int
    richer: Family | None

    def fit(self, owner: Tensor | None, n_nodes: int) -> tuple[Outcome, Found]:
        """Start from the (N,) nodes that the rows already have, or else from a lattice."""
        context = self.context
        size = min(self.capacity, max(context.n_start, n_nodes))
        if owner is None:
            state = start_map(
                context.family, context.rows, context.size, context.settings, context.generator
            )
            state = settle(context, run_sweep(context, state), 1)
        else:
            state = self._estimated(context.family, owner, n_nodes)
        found = self._search(self._grown(state, size), size)
        while self._is_crowded(found, size) and size < self.capacity:
            size = min(self.capacity, 2 * size)
            larger = self._search(self._grown(found.state, size), size)
            # Overdispersion stays whatever the map's size, unlike the misfit of crowding.
            if found.misfit and larger.misfit - 1 > (found.misfit - 1) / 2:
                break
            found = larger
        return self._conclude(found, size), found

    def _search(self, state: Map, size: int) -> Found:
        """Shrink the nodes as they are, then as the richer family, and keep the shorter code."""
        found = self._descend(state, size)
        if self.richer is None or type(state.family) is type(self.richer):
            return found
        owner = owners(found.state.family, self.context.rows, found.state.log_weights)
        converted = self._estimated(self.richer, owner, len(found.state))
        return min(found, self._descend(converted, size), key=lambda each: each.state.mdl)

    def _descend(self, state: Map, size: int) -> Found:
        """Shrink. Then regrow and shrink while that shortens the code, to undo wrong deletions."""
        found = shrink(self.context, state)
        if found.misfit:
            return found
        while (n_nodes := len(found.state)) < size:
            regrown = self._grown(found.state, min(size, n_nodes + max(3, n_nodes // 2)))
            trial = shrink(self.context, regrown)
            gain = found.state.mdl - trial.state.mdl
            found = trial if gain > 0 else found
            if gain < node_price(self.context, found.state):
                break
        settled = settle(self.context, found.state, CAREFUL)
        return found._replace(state=settled) if settled.mdl < found.state.mdl else found

    def _estimated(self, family: Family, owner: Tensor, size: int) -> Map:
        rows = self.context.rows
        stats = statistics(family, given(rows, owner), size, rows)
        return Map(family, stats, np.zeros((size, size), dtype=bool)).occupied(stats)

    def _grown(self, state: Map, size: int) -> Map:
        return grow(state, self.context.rows, size - len(state), self.context.generator)

    def _is_crowded(self, found: Found, size: int) -> bool:
        settings = self.context.settings
        if found.misfit and settings.merge:
            return False  # The nodes tile clusters of another shape, and more would do the same.
        wanted = size < 2 * settings.most
        enough = settings.least if found.misfit else max(_CROWDED * size, settings.least)
        return wanted and len(found.state) > enough

    def _conclude(self, found: Found, size: int) -> Outcome:
        state, misfit, context, advice = found.state, found.misfit, self.context, ""
        if misfit and state.family.misfit_remedy:
            advice = (
                f"The counts are overdispersed: within nodes their variance is {misfit:.1f} "
                f"times what this family allows, so the map cannot shrink and its {len(state)} "
                f"clusters are too many. Use {state.family.misfit_remedy}."
            )
        elif (
            len(state) > _CROWDED * size
            and self._is_crowded(found, size)
            and size < context.rows.count // 4
        ):
            advice = (
                f"The map hardly shrank: {len(state)} clusters from {size} nodes. "
                "There may be more. Raise map_size."
            )
        peak = np.arange(len(state))
        if context.settings.merge:
            # A node that loses even its own centre is no peak, but a core's heavy tail.
            centres = state.family.get_buffer("mean")
            winner = context.rows.ranks.read(winners(state.family, centres, state.log_weights))
            peak = components(len(state), np.stack([peak, winner], 1))
        tree, levels = divergence_tree(state, context.rows, peak[:, None] == peak)
        return Outcome(state, state.log_weights, tree, int(peak.max()) + 1, levels, advice)
