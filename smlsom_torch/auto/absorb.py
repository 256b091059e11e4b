"""Many small groups among more rows than a tree can hold, and groups within a stated distance.

Rows pass through the map in growing batches. A row within a *threshold* of a node adds to its
sums. The others become nodes, and shrink by average linkage up to that threshold. Distances here
are mean squared ones between rows, which the nodes' moments give exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.shrink import Forest
from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.groups import Moments, roots_of
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.data.rows import Rows
from smlsom_torch.neighbours.index import SHORTLIST, Index
from smlsom_torch.neighbours.products import best_keys, keys_of, lift

#: Batches of rows double between these sizes, as ever fewer of their rows are new to the map.
_FIRST_BATCH, _LAST_BATCH = 2**14, 2**17
#: Up to this many nodes, a row that the index cannot place is measured against all of them.
#: Beyond that it starts a node, which the last shrinking joins to the one that was missed.
_EXHAUSTIVE = 2**14


def threshold_of(points: Tensor, node: Tensor, nodes: Moments) -> float:
    """Return the distance that best tells a row's own (N,) node from the nearest other."""
    points, node = points[: 2 * constants.PROBES], node[: 2 * constants.PROBES]
    count, mean, spread = nodes.at(node)
    own = ((squared_lengths(points - mean) + spread) * count / (count - 1))[count > 1.5]
    close = best_keys(lift(points), keys_of(nodes.mean, nodes.spread), 2)[1]
    _, mean, spread = nodes.at(torch.where(close[:, 0] == node, close[:, 1], close[:, 0]))
    rival = squared_lengths(points - mean) + spread
    # Each own distance below the threshold is one error less, and each rival's one more.
    distances, order = torch.cat([own, rival, own.new_zeros(1)]).sort()
    gain = torch.cat([torch.ones_like(own), -torch.ones_like(rival), own.new_zeros(1)])[order]
    last = gain[:-1].cumsum(0).argmax()
    return float((distances[last] + distances[last + 1]) / 2)


def gather(nodes: Moments, threshold: float, ranks: Ranks) -> tuple[Moments, Tensor]:
    """Shrink nodes that all ranks hold up to the threshold. Return the groups, and each node's."""
    forest = Forest(nodes)
    roots, n_new = forest.parent.clone(), len(nodes.count)
    while n_new and len(roots) > 1:
        links, before = forest.nearest_links(roots, n_new, ranks), forest.nodes.count.clone()
        forest.shrink(links, math.log(threshold + 1e-30))
        # Only a node that has just grown can have come within reach of another.
        roots = forest.roots()
        is_old, order = (forest.nodes.count == before)[roots].sort(stable=True)
        roots, n_new = roots[order], len(roots) - int(is_old.sum())
    roots = forest.roots()
    return forest.nodes.at(roots), torch.searchsorted(roots, roots_of(forest.parent))


def absorb(
    sums: Tensor, rows: Rows, threshold: float, advance: Callable[[int, int], None]
) -> Tensor:
    """Pass all ranks' whitened rows through the nodes that have these :meth:`Moments.sums`.

    Args:
        advance: Told how many rows have just passed on this rank, and of the node count.

    Returns:
        The sums of the same nodes, followed by those of the new ones.
    """
    ranks, batches = rows.ranks, rows.growing_batches(_FIRST_BATCH, _LAST_BATCH)
    while True:
        points, weights = next(batches, (sums[:0, 2:], sums[:0, 0]))
        if not ranks.sum(torch.tensor(len(points))):
            return sums
        gained, new = torch.zeros_like(sums), sums[:0]
        if len(points):
            node, inside = _place(points, Moments.of_sums(sums), threshold)
            gained = group_sum(Moments.of_rows(points, weights * inside).sums(), node, len(sums))
            outside = Moments.of_rows(points, weights).at((~inside & (weights > 0)).nonzero()[:, 0])
            new = gather(outside, threshold, Ranks())[0].sums()
        sums = torch.cat([sums + ranks.sum(gained), ranks.concatenate(new)])
        advance(len(points), len(sums))


def _place(points: Tensor, nodes: Moments, threshold: float) -> tuple[Tensor, Tensor]:
    """Return each row's nearest node, and whether that is within the threshold."""
    queries, keys = lift(points), keys_of(nodes.mean, nodes.spread)
    needed = (squared_lengths(points) - threshold) / 2
    if len(keys) <= SHORTLIST:
        closeness, node = (part[:, 0] for part in best_keys(queries, keys))
        return node, closeness > needed
    index = Index.for_nodes(nodes.mean)
    closeness, node, doubtful = index.find(queries, keys, lambda asked, _: needed[asked])
    if len(doubtful) and len(keys) <= _EXHAUSTIVE:
        closeness[doubtful], node[doubtful] = (p[:, 0] for p in best_keys(queries[doubtful], keys))
    return node, closeness > needed
