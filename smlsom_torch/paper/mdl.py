"""The paper's description length, and how deleting each node would change it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.numerics import blocks, group_sum, to_host
from smlsom_torch.data.rows import Rows
from smlsom_torch.families.reassignment import Reassignment, Share
from smlsom_torch.som import deletion
from smlsom_torch.som.assignment import Held, Pass, assign, cross_scores
from smlsom_torch.som.context import Context
from smlsom_torch.som.state import Map


def description_length(context: Context, state: Map, score: float) -> float:
    """Return the MDL of a map, given the sum of the rows' scores under their own nodes."""
    penalty = deletion.classification_penalty(state.family, len(state), context.rows.total)
    return context.constant - score + penalty


def measured(context: Context, state: Map) -> Map:
    """Give each row to its most likely node, and record the map's MDL."""
    sums = cross_scores(state.family, assign(state.family, context.rows), len(state), context.rows)
    return replace(state, mdl=description_length(context, state, float(to_host(sums).trace())))


def find_heirs(state: Map, held: Iterable[Held], rows: Rows) -> tuple[Iterable[Share], Tensor]:
    """Score the rows again under the re-estimated nodes.

    Returns:
        Each row with its best other node, and the (M, M) sums of the scores of each node's
        rows under every node.
    """
    size, (score, width) = len(state), state.family.make_scorer()

    def rescore(part: Held) -> tuple[Share, Tensor]:
        sums = state.stats.new_zeros(size, size)
        heirs = []
        for x, weights, owner in blocks(width, *part):
            scores = score(x)
            sums += group_sum(scores * weights[:, None], owner, size)
            heirs.append(scores.scatter_(1, owner[:, None], -math.inf).max(1).indices)
        return Share(*part, torch.cat(heirs)), sums

    scored = Pass(rows, lambda: map(rescore, held))
    shares = Pass(rows, lambda: (share for share, _ in scored))
    return shares, rows.add(sums for _, sums in scored)


def classification_changes(state: Map, reassignment: Reassignment) -> np.ndarray:
    """Return by how much deleting each node changes the paper's MDL."""
    rows, size = reassignment.rows, len(state)
    before, after = (
        deletion.classification_penalty(state.family, m, rows.total) for m in (size, size - 1)
    )
    return rows.ranks.read(state.family.score_deletions(state.stats, reassignment)) + (
        after - before
    )
