"""Scoring every node's deletion at once, and choosing which nodes go."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.numerics import group_sum
from smlsom_torch.families import Family
from smlsom_torch.families.reassignment import Reassignment
from smlsom_torch.som.assignment import Ranked
from smlsom_torch.som.state import Map


def parameter_length(family: Family, n_nodes: int, total: float) -> float:
    """Return the code length of the nodes' parameters, df / 2 · log n."""
    return family.degrees_of_freedom(n_nodes) / 2 * math.log(max(total, 1.0))


def classification_penalty(family: Family, n_nodes: int, total: float) -> float:
    """Return what the paper's MDL adds to the rows' code: parameters and n labels."""
    return parameter_length(family, n_nodes, total) + total * math.log(n_nodes)


def mixture_penalty(family: Family, n_nodes: int, total: float) -> float:
    """Return what the mixture's MDL adds to the rows' code: parameters and mixing weights."""
    return parameter_length(family, n_nodes, total) + (n_nodes - 1) / 2 * math.log(max(total, 1.0))


def mixture_changes(state: Map, reassignment: Reassignment, ranked: Iterable[Ranked]) -> np.ndarray:
    """Bound from above how much deleting each node changes the mixture's MDL.

    With rows shared between two nodes, the code length is that of the rows and their labels,
    less the entropy of the sharing. A deletion forfeits the entropy of the rows it touches.
    """
    rows, size = reassignment.rows, len(state)

    def entropy(part: Ranked) -> Tensor:
        nats = torch.special.entr(part.scores.softmax(1)).sum(1) * part.weights
        return group_sum(nats.repeat_interleave(2), part.nodes.flatten(), size)

    costs = state.family.score_deletions(state.stats, reassignment) + rows.add(map(entropy, ranked))
    flow = reassignment.flow.astype(float)
    sizes = flow.sum(1)
    labels = xlogx(sizes) - (xlogx(sizes + flow) - xlogx(sizes)).sum(1)
    before, after = (mixture_penalty(state.family, m, rows.total) for m in (size, size - 1))
    return rows.ranks.read(costs) + labels + (after - before)


def independent(order: np.ndarray, flow: np.ndarray, most: int) -> np.ndarray:
    """Mark up to ``most`` nodes, taken in ``order``, whose deletions hardly affect one another.

    Each was scored as if all other nodes stayed, so its main heirs must.
    """
    relies = flow >= flow.max(1, keepdims=True) / 2
    doomed, needed = np.zeros((2, len(flow)), dtype=bool)
    for node in order:
        if most and not needed[node] and not (relies[node] & doomed).any():
            doomed[node] = True
            needed |= relies[node]
            most -= 1
    return doomed


def starved(sizes: np.ndarray, least_weight: float, least_nodes: int) -> np.ndarray:
    """Mark the empty nodes, and those too small to estimate.

    The larger half of the others, or ``least_nodes``, is spared: they may be large enough once
    they have the rest's rows.
    """
    doomed = sizes < least_weight
    spared = np.argsort(-sizes, kind="stable")[: max(least_nodes, (sizes > 0).sum() // 2)]
    doomed[spared] = sizes[spared] <= 0
    return doomed


def xlogx(values: np.ndarray) -> np.ndarray:
    """Return x log x, which is 0 at 0."""
    return values * np.log(np.maximum(values, 1e-300))
