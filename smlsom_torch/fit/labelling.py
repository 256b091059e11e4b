"""The one pass over all rows that ends a fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from smlsom_torch.core.chunks import scaled_rows, squared_lengths
from smlsom_torch.core.numerics import group_sum, to_host
from smlsom_torch.data.rows import Rows
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.parts import marks_of
from smlsom_torch.model.placing import Placed, Placer
from smlsom_torch.som.deletion import classification_penalty, mixture_penalty


class Labelling(NamedTuple):
    """What a map says of this rank's rows, and all ranks' rows of the map.

    Attributes:
        noise: (N,) whether each row is noise.
        wins: (M,) on the host, the weight of each node's rows, noise included.
        sizes, sums, squares: Each node's (M,) weight of rows that are no noise, their (M, D) sum
            when standardised, sparse if they are, and the (M,) sum of their squared lengths.
        marks: (N, 4) each row's height along its node's axis, and then its :func:`marks_of`.
        axes: (M, d) the direction from each Gaussian node to its first row, by which the node can
            later be split. With other nodes, or over ranks, it has no lines.
    """

    placed: Placed
    noise: Tensor
    wins: np.ndarray
    sizes: Tensor
    sums: Tensor
    squares: Tensor
    mdl: float
    marks: Tensor
    axes: Tensor


def label(
    model: ClusterMap, rows: Rows, as_mixture: bool, advance: Callable[[int, int], None]
) -> Labelling:
    """Give every row its node, and measure the map on all of them."""
    placer, size, parts = Placer(model, details=True), model.n_nodes, []
    tally = torch.zeros(size, 4, dtype=rows.wide, device=rows.device)
    sums: Tensor | None = None
    has_axes, marks = model.family.is_euclidean and rows.ranks.size == 1, []
    axes = (
        torch.zeros_like(model.family.get_buffer("mean")) if has_axes else tally[:0].to(rows.dtype)
    )
    for scaled, z, weights in placer.chunks(rows):
        placed = placer.place(scaled, z)
        parts.append(placed)
        height = (
            _heights(z - model.family.get_buffer("mean")[placed.node], placed.node, axes)
            if has_axes
            else z[:, 0]
        )
        marks.append(torch.cat([height[:, None], marks_of(z)], 1))
        kept = weights.masked_fill(placer.is_noise(placed), 0)
        # The paper codes a row with its own node alone, and its label at log M.
        likelihood = placed.density if as_mixture else -placed.misfit
        terms = torch.stack(
            [weights, weights * likelihood, kept, kept * squared_lengths(scaled)], 1
        )
        tally += group_sum(terms.to(rows.wide), placed.node, size)
        if rows.weights is not None or (model.fence and model.fence.noise is not None):
            scaled = scaled_rows(scaled, kept)
        if sums is None or sums.is_sparse:
            part = group_sum(scaled, placed.node, size)
            sums = part if sums is None else (sums + part).coalesce()
        else:
            sums.index_add_(0, placed.node, scaled)
        advance(len(z), size)
    assert sums is not None
    tally, sums = rows.ranks.sum(tally), rows.ranks.sum(sums)
    wins, likelihoods = to_host(tally[:, :2]).T
    penalty = mixture_penalty if as_mixture else classification_penalty
    mdl = penalty(model.family, size, rows.total) - float(likelihoods.sum())
    placed = Placed(*map(torch.cat, zip(*parts, strict=True)))
    by_node = wins, tally[:, 2], sums, tally[:, 3]
    return Labelling(placed, placer.is_noise(placed), *by_node, mdl, torch.cat(marks), axes)


def _heights(residuals: Tensor, node: Tensor, axes: Tensor) -> Tensor:
    """Project (N, d) residuals on their nodes' axes, first giving one to each that has none."""
    if len(node):
        rows = torch.arange(len(node), dtype=torch.int32, device=node.device)
        first = rows.new_full((len(axes),), len(node)).scatter_reduce_(0, node, rows, "amin")
        is_new = (first < len(node)) & (squared_lengths(axes) == 0)
        axes += normalize(residuals[first.clamp(max=len(node) - 1).long()]) * is_new[:, None]
    return residuals.mul_(axes[node]).sum(1)
