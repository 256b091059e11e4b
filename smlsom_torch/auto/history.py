"""Recording the sparse stages of a fit as cycles, for ``history_`` and the plots."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from torch import Tensor

from smlsom_torch.auto.linking import directions
from smlsom_torch.auto.survey import Survey
from smlsom_torch.model.projection import Projection
from smlsom_torch.neighbours.products import best_keys, keys_of, lift
from smlsom_torch.run.progress import Snapshot
from smlsom_torch.som.draft import Draft


def rung_snapshots(survey: Survey, projection: Projection) -> Iterator[Snapshot]:
    """Describe the ladder's rungs, down to the one that was chosen."""
    hierarchy, n_rows = survey.hierarchy, len(survey.node)

    def links(group: np.ndarray) -> np.ndarray:
        return hierarchy.graph.contracted(group).strongest_links()

    def nodes_of(group: np.ndarray, x: Tensor) -> Tensor:
        points = directions((projection(x) - survey.centre) @ survey.whitener.T)
        return _nearest_means(points, hierarchy.graph.contracted(group).means.to(x.device))

    for rung in hierarchy.rungs:
        if rung.size >= hierarchy.chosen.size and (rung.size < n_rows or rung is hierarchy.chosen):
            mdl = _spherical_length(n_rows, len(survey.centre), rung.size, rung.scatter)
            drawn = partial(links, rung.group), partial(nodes_of, rung.group)
            yield Snapshot(rung.size, rung.n_links, mdl, *drawn)


def groups_snapshot(draft: Draft, n_rows: int) -> Snapshot:
    """Describe a map of tight groups."""
    assert draft.spreads is not None
    means, scatter = draft.family.get_buffer("mean"), draft.log_weights.exp() @ draft.spreads
    mdl = _spherical_length(n_rows, means.shape[1], len(draft), float(scatter))

    def nodes_of(x: Tensor) -> Tensor:
        return _nearest_means(draft.projection(x), means)

    return Snapshot(len(draft), len(draft.links), mdl, lambda: draft.links, nodes_of)


def _nearest_means(points: Tensor, means: Tensor) -> Tensor:
    return best_keys(lift(points), keys_of(means))[1][:, 0]


def _spherical_length(n_rows: int, width: int, n_nodes: int, scatter: float) -> float:
    """Return the paper's MDL for nodes that share one spherical covariance."""
    rows = n_rows * width / 2 * math.log(2 * math.pi * math.e * max(scatter, 1e-30) / width)
    return rows + n_nodes * width / 2 * math.log(n_rows) + n_rows * math.log(n_nodes)
