"""The one pass over all rows that ends a fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.chunks import scaled_rows, squared_lengths
from smlsom_torch.core.numerics import group_sum, to_host
from smlsom_torch.data.rows import Rows
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.placing import Placed, Placer
from smlsom_torch.som.deletion import classification_penalty, mixture_penalty


class Labelling(NamedTuple):
    """What a map says of this rank's rows, and all ranks' rows of the map.

    Attributes:
        noise: (N,) whether each row is noise.
        wins: (M,) on the host, the weight of each node's rows, noise included.
        sizes, sums, squares: Each node's (M,) weight of rows that are no noise, their (M, D) sum
            when standardised, sparse if they are, and the (M,) sum of their squared lengths.
    """

    placed: Placed
    noise: Tensor
    wins: np.ndarray
    sizes: Tensor
    sums: Tensor
    squares: Tensor
    mdl: float


def label(
    model: ClusterMap, rows: Rows, as_mixture: bool, advance: Callable[[int, int], None]
) -> Labelling:
    """Give every row its node, and measure the map on all of them."""
    placer, size, parts = Placer(model, details=True), model.n_nodes, []
    tally = torch.zeros(size, 4, dtype=rows.wide, device=rows.device)
    sums: Tensor | None = None
    for scaled, z, weights in placer.chunks(rows):
        placed = placer.place(scaled, z)
        parts.append(placed)
        kept = weights.masked_fill(placer.is_noise(placed), 0)
        # The paper codes a row with its own node alone, and its label at log M.
        likelihood = placed.density if as_mixture else -placed.misfit
        terms = torch.stack(
            [weights, weights * likelihood, kept, kept * squared_lengths(scaled)], 1
        )
        tally += group_sum(terms.to(rows.wide), placed.node, size)
        if rows.weights is not None or model.noise_fences.numel():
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
    return Labelling(placed, placer.is_noise(placed), wins, tally[:, 2], sums, tally[:, 3], mdl)
