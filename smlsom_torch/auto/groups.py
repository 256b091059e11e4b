"""Tight groups, such as one person's faces or a record's duplicates, of any number and size.

They show as a gap among the lengths of links. Every link longer than that is cut, and nodes join
along the rest. The map then starts as fine as the rows, and all rows pass through it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.numerics import group_sum, to_host, uploaded
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.data.rows import Rows
from smlsom_torch.model.tree import components
from smlsom_torch.neighbours.index import SHORTLIST, Index, nearest
from smlsom_torch.neighbours.products import best_keys, keys_of, lift

#: Batches of rows double between these sizes, as ever fewer of their rows are new to the map.
_FIRST_BATCH, _LAST_BATCH = 2**14, 2**17
#: Up to this many nodes, a row that the index cannot place is measured against all of them.
_EXHAUSTIVE = 2**16


class Gap(NamedTuple):
    """A squared distance that few links have, the share of rows with a shorter one, and whether
    it is clear of links or a mere valley."""

    length: float
    coverage: float
    is_clear: bool


def find_gap(squared: Tensor, shortest: float) -> Gap | None:
    """Look for a gap that many rows see in the (P, k) squared distances to their neighbours."""
    lengths = np.log(to_host(squared).astype(float) + 1e-30)
    width, first, last = constants.GAP_WIDTH, lengths[:, 0], lengths[:, -1]
    places = np.arange(
        max(first.min(), last.max() - 20, np.log(shortest + 1e-30)), last.max() + width, width / 4
    )
    if not len(places):
        return None
    counts = np.histogram(lengths, np.append(places, np.inf) - width / 8)[0]
    covered = (first < places[:, None] - width).sum(1)
    across = ((first < places[:, None] - width) & (last > places[:, None] + width)).sum(1)

    def links_within(reach: float) -> np.ndarray:
        return (np.exp(-(((places[:, None] - places) / reach) ** 2)) * counts).sum(1)

    clarity = across - constants.GAP_CLARITY * links_within(width)
    # Large groups have so many links that some stray into the gap. It is still a deep valley.
    inside = links_within(width / 2)
    peak = np.maximum.accumulate(inside)
    depth = (peak - 3 * np.sqrt(peak)) / (inside + 3 * np.sqrt(inside + 1)) / constants.VALLEY
    # Where most clusters outnumber the neighbours, they are no tight groups but clouds.
    clarity *= 4 * across >= covered
    depth *= (2 * across >= covered) & (5 * across > len(lengths))
    found = [int(score.argmax()) for score in (clarity, depth) if score.max() > 1]
    if not found:
        return None
    # A clear gap around a few near copies must not hide the valley that most rows see.
    best = found[-1] if covered[found[-1]] > 2 * covered[found[0]] else found[0]
    return Gap(float(np.exp(places[best])), covered[best] / len(lengths), bool(clarity[best] > 1))


def statistics_of(z: Tensor, weights: Tensor) -> Tensor:
    """Return (N, 2 + d) statistics of one row each: weight, squared length and the row."""
    lengths = squared_lengths(z)[:, None]
    return torch.cat([torch.ones_like(lengths), lengths, z], 1).mul_(weights[:, None])


def moments(stats: Tensor) -> tuple[Tensor, Tensor]:
    """Return the nodes' (M, d) means, and their rows' (M,) mean squared distances from them."""
    means = stats[:, 2:] / stats[:, :1]
    return means, (stats[:, 1] / stats[:, 0] - squared_lengths(means)).clamp(min=0)


def join_groups(stats: Tensor, gap: float, ranks: Ranks) -> Tensor:
    """Join, in parallel rounds, each node to its nearest if their rows lie within the gap.

    Args:
        stats, ranks: The nodes, and the processes that all hold them.
    """
    n_new = len(stats)  # The nodes at the start that are not yet known to be apart from all.
    while n_new and len(stats) > 1:
        means, spreads = moments(stats)
        found, squared = (part[:, 0] for part in nearest(means, 1, n_new, ranks))
        close = squared + spreads[:n_new] + spreads[found] < gap
        partner = ranks.read(torch.where(close, found, -1))
        pairs = np.stack([np.arange(n_new), partner], 1)[partner >= 0]
        group = components(len(stats), pairs)
        grown = np.bincount(group) > 1
        # Only a node that has just grown can have come within reach of another.
        order, n_new = np.argsort(np.argsort(~grown, kind="stable")), int(grown.sum())
        stats = group_sum(stats, uploaded(order[group], stats), len(order))
    return ranks.agree(stats)


def absorb(stats: Tensor, rows: Rows, gap: float, advance: Callable[[int, int], None]) -> Tensor:
    """Pass all ranks' projected rows through the map. Each joins a node, or starts one.

    Args:
        advance: Told how many rows have just passed on this rank, and of the node count.

    Returns:
        The statistics of the same nodes, followed by those of the new ones.
    """
    ranks, batches = rows.ranks, _batches(rows)
    while True:
        z, weights = next(batches, (stats[:0, 2:], stats[:0, 0]))
        if not ranks.sum(torch.tensor(len(z))):
            return stats
        gained, new = torch.zeros_like(stats), stats[:0]
        if len(z):
            node, inside = _place(z, *moments(stats), gap)
            single = statistics_of(z, weights)
            new = join_groups(single[~inside & (weights > 0)], gap, Ranks())
            gained = group_sum(single.mul_(inside[:, None]), node, len(stats))
        stats = torch.cat([stats + ranks.sum(gained), ranks.concatenate(new)])
        advance(len(z), len(stats))


def _place(z: Tensor, means: Tensor, spreads: Tensor, gap: float) -> tuple[Tensor, Tensor]:
    """Return each row's nearest node, and whether its rows lie within the gap of that row."""
    queries, keys = lift(z), keys_of(means, spreads)
    needed = (squared_lengths(z) - gap) / 2
    if len(means) <= SHORTLIST:
        closeness, node = (part[:, 0] for part in best_keys(queries, keys))
        return node, closeness > needed
    closeness, node, doubtful = Index.for_nodes(means).find(queries, keys, lambda i, _: needed[i])
    if len(doubtful) and len(means) <= _EXHAUSTIVE:
        closeness[doubtful], node[doubtful] = (p[:, 0] for p in best_keys(queries[doubtful], keys))
    return node, closeness > needed


def _batches(rows: Rows) -> Iterator[tuple[Tensor, Tensor]]:
    size = _FIRST_BATCH
    held: list[tuple[Tensor, Tensor]] = []
    for chunk in rows:
        held.append(chunk)
        while sum(len(z) for z, _ in held) >= size:
            z, weights = map(torch.cat, zip(*held, strict=True)) if held[1:] else held[0]
            yield z[:size], weights[:size]
            held, size = [(z[size:], weights[size:])], min(2 * size, _LAST_BATCH)
    z, weights = map(torch.cat, zip(*held, strict=True))
    yield z, weights
