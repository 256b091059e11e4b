"""Passing ids on from the last clustering to the new one."""

from __future__ import annotations

import torch
from torch import Tensor


def overlaps(old: Tensor, new: Tensor, n_old: int, n_new: int) -> Tensor:
    """Count, as (n_old, n_new), the rows that each pair of clusters shares."""
    return torch.bincount(old * n_new + new, minlength=n_old * n_new).view(n_old, n_new)


def inherit(shared: Tensor, old_ids: Tensor, next_id: int) -> Tensor:
    """Give each new cluster the id of the old one that it continues, or else a fresh one.

    A pair qualifies if it shares half the rows of its smaller member. The largest overlaps
    go first, so an id follows the larger part of a split, and of a merger.

    Args:
        shared: (K_old, K_new) rows in common.
        old_ids: (K_old,).
        next_id: The lowest id that was never used.
    """
    smaller = torch.minimum(shared.sum(1, keepdim=True), shared.sum(0, keepdim=True))
    pairs = ((shared > 0) & (2 * shared >= smaller)).nonzero()
    order = shared[pairs[:, 0], pairs[:, 1]].argsort(descending=True, stable=True)
    ids = torch.full((shared.shape[1],), -1)
    passed_on = set()
    for old, new in pairs[order].tolist():
        if old not in passed_on and ids[new] < 0:
            ids[new] = old_ids[old]
            passed_on.add(old)
    fresh = ids < 0
    ids[fresh] = next_id + torch.arange(int(fresh.sum()))
    return ids
