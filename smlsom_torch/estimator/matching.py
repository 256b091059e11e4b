"""Passing ids on from one clustering to the next, in memory that grows with the rows alone."""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch.core.numerics import group_sum


def inherit_ids(
    old: Tensor,
    new: Tensor,
    old_ids: Tensor,
    n_new: int,
    next_id: int,
    weights: Tensor | None = None,
) -> Tensor:
    """Give each new cluster the id of the old one that it continues, or else a fresh one.

    A pair qualifies if it shares half the weight of its smaller member. The largest overlaps
    go first, so an id follows the larger part of a split, and of a merger. A row that is −1
    on either side counts for nothing. All tensors are on the host.

    Args:
        old: (N,) the rows' last clusters, 0 … K_old − 1, or −1 for unknown or noise.
        new: (N,) the same rows' new clusters, 0 … n_new − 1, or −1.
        old_ids: (K_old,) the ids of the last clusters.
        n_new: The number of new clusters.
        next_id: The lowest id that was never used. Fresh ids count up from it.
        weights: (N,) frequencies of the rows. By default, ones.

    Returns:
        (n_new,) distinct ids.

    Example:
        >>> old, new = torch.tensor([0, 0, 0, 1, 1]), torch.tensor([2, 2, 1, 0, 0])
        >>> inherit_ids(old, new, old_ids=torch.tensor([4, 7]), n_new=3, next_id=8)
        tensor([7, 8, 4])
    """
    if old.shape != new.shape or (weights is not None and weights.shape != new.shape):
        raise ValueError("old, new and weights must describe the same rows, and so be one shape.")
    weights = torch.ones_like(new, dtype=torch.float64) if weights is None else weights.double()
    known = (old >= 0) & (new >= 0) & (weights > 0)
    sources, heirs, pair = label_pairs(old[known], new[known], n_new)
    shared = group_sum(weights[known], pair, len(sources))
    smaller = torch.minimum(
        group_sum(shared, sources, len(old_ids))[sources], group_sum(shared, heirs, n_new)[heirs]
    )
    candidates = (2 * shared >= smaller).nonzero()[:, 0]
    # Ties go in a fixed scrambled order. In label order, a chain of them would take a round each.
    generator = torch.Generator().manual_seed(0)
    candidates = candidates[torch.randperm(len(candidates), generator=generator, device="cpu")]
    candidates = candidates[shared[candidates].argsort(descending=True, stable=True)]

    source_of = _match_greedily(sources[candidates], heirs[candidates], len(old_ids), n_new)
    fresh = source_of < 0
    ids = next_id - 1 + fresh.cumsum(0)
    ids[~fresh] = old_ids.long()[source_of[~fresh]]
    return ids


def label_pairs(old: Tensor, new: Tensor, n_new: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the (P,) old and new labels of the pairs that occur, and the (N,) pair of each row."""
    codes, pair = (old.long() * n_new + new).unique(return_inverse=True)
    return codes // max(n_new, 1), codes % max(n_new, 1), pair


def _match_greedily(sources: Tensor, heirs: Tensor, n_old: int, n_new: int) -> Tensor:
    """Take pairs in order, skipping any with a member taken. Return each heir's source, or −1.

    A pair that comes first for both its members is sure to be taken, so a round takes all such.
    """
    source_of = heirs.new_full((n_new,), -1)
    passed_on = sources.new_zeros(n_old, dtype=torch.bool)
    while len(sources):
        taken = _comes_first(sources, n_old) & _comes_first(heirs, n_new)
        source_of[heirs[taken]] = sources[taken]
        passed_on.index_fill_(0, sources[taken], True)
        free = ~passed_on[sources] & (source_of[heirs] < 0)
        sources, heirs = sources[free], heirs[free]
    return source_of


def _comes_first(labels: Tensor, n_labels: int) -> Tensor:
    """Mark the first occurrence of each label."""
    places = torch.arange(len(labels), device=labels.device)
    first = places.new_full((n_labels,), len(labels)).scatter_reduce_(0, labels, places, "amin")
    return first[labels] == places
