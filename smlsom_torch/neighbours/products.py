"""Exact search by matrix products, and the largest values of their lines."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.numerics import BLOCK, rows_within

#: Up to so many of the largest values of so narrow a line are quickest found one after another.
_ONE_BY_ONE, _NARROW = 8, 4096


def lift(queries: Tensor) -> Tensor:
    """Append a column of ones, for the product with :func:`keys_of`."""
    return pad(queries, (0, 1), value=1.0)


def keys_of(points: Tensor, handicaps: Tensor | float = 0.0) -> Tensor:
    """Return keys whose product with (q, 1) is (|q|² − |q − p|² − handicap) / 2."""
    return torch.cat([points, (squared_lengths(points) + handicaps)[:, None] / -2], 1)


def best_keys(queries: Tensor, keys: Tensor, k: int = 1) -> tuple[Tensor, Tensor]:
    """Return the (Q, k) largest products of each query with any key, and their positions."""
    parts = queries.split(max(128, rows_within(BLOCK, len(keys), keys.device)))
    if len(parts) == 1:
        return largest_along(queries @ keys.T, k)
    table = queries.new_empty(len(parts[0]), len(keys))  # Fresh pages cost as much as a product.
    products = (torch.mm(part, keys.T, out=table[: len(part)]) for part in parts)
    values, places = zip(*(largest_along(product, k) for product in products), strict=True)
    return torch.cat(values), torch.cat(places)


def largest_along(values: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Find the ``k`` largest of each line, at a fraction of the cost of ``topk`` on a CPU."""
    if not values.is_cpu or values.element_size() < 4 or values.stride(1) > 1:
        return values.topk(k, 1) if k > 1 else values.max(1, keepdim=True)
    if k == 1 or (k <= _ONE_BY_ONE and values.shape[1] <= _NARROW):
        return _largest_one_by_one(values, k)
    return _largest_above_floor(values, k)


def largest_places(values: Tensor, k: int) -> Tensor:
    """Return the places of each line's ``k`` largest, unranked. NumPy is far quicker for many."""
    if not values.is_cpu:
        return values.topk(k, 1, sorted=False).indices
    places = np.argpartition(values.numpy(), -k, 1)[:, -k:]
    return torch.from_numpy(np.sort(places))  # Else the order would vary with the processor.


def _largest_one_by_one(values: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Use NumPy's ``argmax``, which unlike torch's is vectorised. ``values`` ends as it began."""
    table, lines = values.numpy(), np.arange(len(values))
    best, places = np.empty((len(table), k), table.dtype), np.empty((len(table), k), np.int64)
    for rank in range(k):
        places[:, rank] = place = table.argmax(1)
        best[:, rank], table[lines, place] = table[lines, place], -np.inf
    for rank in reversed(range(k)):
        table[lines, places[:, rank]] = best[:, rank]
    return torch.from_numpy(best), torch.from_numpy(places)


def _largest_above_floor(values: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Deal each line into bins. Only values that reach the ``k``-th highest bin's peak compete."""
    n_lines, width = values.shape
    n_bins = 32 * math.ceil(k / 8)  # Whole vectors of the processor, and four or more for each.
    depth = width // n_bins
    if depth < 4 or not n_lines:
        return values.topk(k, 1)
    peaks = values[:, : depth * n_bins].unflatten(1, (depth, n_bins)).amax(1)
    table, floors = values.numpy(), np.sort(peaks.numpy())[:, -k, None]
    line, place = np.divmod(np.flatnonzero(table >= floors), width)
    counts = np.bincount(line, minlength=n_lines)
    if counts.min() < k:  # No comparison finds a NaN.
        return values.topk(k, 1)
    starts = counts.cumsum() - counts
    finalists = np.full((n_lines, counts.max()), -np.inf, table.dtype)
    finalists[line, np.arange(len(line)) - starts[line]] = table[line, place]
    best, chosen = torch.from_numpy(finalists).topk(k, 1)
    return best, torch.from_numpy(place[starts[:, None] + chosen.numpy()])
