"""What every method ends with: the parts of a model, while its nodes and level can still change."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from torch import Tensor

from smlsom_torch.core.numerics import uploaded
from smlsom_torch.families import Family
from smlsom_torch.model.projection import Projection
from smlsom_torch.model.tree import cut_tree, prune_tree
from smlsom_torch.run.progress import Snapshot
from smlsom_torch.som.assignment import winners
from smlsom_torch.som.state import Map, Outcome


def snapshot_of(state: Map, projection: Projection, weighted: bool) -> Snapshot:
    """Describe a map whose nodes compete with their weights or, as published, without."""

    def nodes_of(x: Tensor) -> Tensor:
        return winners(state.family, projection(x), state.log_weights if weighted else None)

    links = partial(listed, state.links)
    return Snapshot(len(state), int(state.links.sum()) // 2, float(state.mdl), links, nodes_of)


@dataclass(frozen=True)
class Draft:
    """Nodes, the tree by which they join, and the level at which to cut it.

    Attributes:
        links: (E, 2).
        levels: Other cluster counts worth a look.
        agreement: The share of close neighbours that share a cluster, to which confidence is
            calibrated. ``None`` if the nodes fit the rows, so that posteriors are exact.
        gap, spreads: For a map of tight groups, the mean squared distance below which rows
            belong together, and the (M,) variances within the nodes.
        atoms: (A, D) standardised rows that recur in blocks. The last A nodes stand for them.
        advice: Warnings for the user.
        n_glimpsed: The clusters that the links suggested, even if a test has overruled them.
    """

    projection: Projection
    family: Family
    log_weights: Tensor
    links: np.ndarray
    tree: np.ndarray
    n_clusters: int
    levels: tuple[int, ...] = ()
    agreement: float | None = None
    gap: float | None = None
    spreads: Tensor | None = None
    atoms: Tensor | None = None
    advice: tuple[str, ...] = ()
    n_glimpsed: int = 0

    def __len__(self) -> int:
        return len(self.tree) + 1

    @classmethod
    def of(cls, outcome: Outcome, projection: Projection) -> Draft:
        """Take over the last map of a method whose links are a dense table."""
        state, advice = outcome.state, (outcome.advice,) if outcome.advice else ()
        parts = state.family, outcome.log_weights, listed(state.links), outcome.tree
        return cls(projection, *parts, outcome.n_clusters, outcome.levels, advice=advice)

    def bounded(self, least: int, most: int) -> Draft:
        """Move the cut to a level that the user allows: one worth a look, or else the nearest."""
        allowed = (k for k in (self.n_clusters, *self.levels) if least <= k <= most)
        nearest = min(max(self.n_clusters, least), most, len(self))
        return replace(self, n_clusters=next(allowed, nearest))

    def keeping(self, keep: np.ndarray) -> Draft:
        """Restrict the model to the nodes in an (M,) mask."""
        nodes = uploaded(np.flatnonzero(keep), self.log_weights)
        parameters = {name: v[nodes] for name, v in self.family.get_node_parameters().items()}

        def left(level: int) -> int:
            return len(np.unique(cut_tree(self.tree, level)[keep]))

        return replace(
            self,
            family=self.family.with_parameters(parameters),
            log_weights=self.log_weights[nodes].log_softmax(0),
            links=(keep.cumsum() - 1)[self.links[keep[self.links].all(1)]],
            tree=prune_tree(self.tree, keep),
            n_clusters=left(self.n_clusters),
            levels=tuple(map(left, self.levels)),
            spreads=None if self.spreads is None else self.spreads[nodes],
        )


def listed(links: np.ndarray) -> np.ndarray:
    """Turn a symmetric (M, M) table of links into (E, 2) pairs."""
    return np.argwhere(np.triu(links))
