"""The silhouette of the tree's levels.

A row's is (b − a) / max(a, b), where a is its mean squared distance to the others of its cluster,
and b that to the nearest other cluster. A row alone has 0. One table of rows by the tree's nodes
serves all levels: a node is no nearer than the nearer of its parts, so a level's b is the least
over all the nodes down to that level.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.auto import constants
from smlsom_torch.auto.joins import Joins
from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.groups import cheapest
from smlsom_torch.core.numerics import CHUNK, blocks, rows_within, widest_float
from smlsom_torch.model.dendrogram import Dendrogram
from smlsom_torch.neighbours.products import keys_of, lift

#: The steps of the logarithmic scale of levels, for each factor of e.
_STEPS = 6


def best_of_each_step(merit: Tensor) -> Tensor:
    """Return the level of most (N,) merit in each step of a logarithmic scale, as its count."""
    step = (_STEPS * torch.arange(1, len(merit) + 1, device=merit.device).log()).long()
    return 1 + cheapest(-merit, _STEPS * len(merit).bit_length(), step)


def silhouettes(points: Tensor, tree: Dendrogram, joins: Joins) -> Tensor:
    """Return the (N,) mean silhouettes of the first points, for 1 to N clusters.

    They are measured where the height takes its largest leaps, and interpolated between.
    """
    sizes = best_of_each_step(pad(joins.height.diff().flip(0), (1, 1)))[1:]
    # The nodes from the top down, so that the first 2 (K − 1) reach the level of K clusters.
    start = tree.position[joins.ends.T.flip(0).flatten()]
    count, n_nodes = joins.counts.T.flip(0).flatten(), 2 * (sizes - 1)
    stop, bounds = start + count.long(), n_nodes.tolist()
    keys = _keys_of_runs(points, tree.position, start, stop)

    def of_probes(probes: Tensor, place: Tensor) -> Tensor:
        table, holding = lift(probes) @ keys.T, _holding(place, start, stop)
        lines = torch.arange(len(probes), device=probes.device)[:, None] * len(keys)
        smallest = holding[torch.searchsorted(holding, lines + n_nodes) - 1]
        own, size = table.view(-1)[smallest], count[smallest - lines]
        table.view(-1).index_fill_(0, holding, -torch.inf)
        steps = table.tensor_split(bounds, 1)[:-1]
        rival = torch.stack([step.amax(1) for step in steps], 1).cummax(1).values
        own, rival = (squared_lengths(probes)[:, None] - 2 * torch.stack([own, rival])).clamp(min=0)
        own = own * size / (size - 1)
        return ((rival - own) / torch.maximum(own, rival)).nan_to_num_() * (size > 1)

    place, probed = tree.position[: constants.PROBES].sort()
    height = max(128, rows_within(CHUNK, len(keys), keys.device))
    parts = map(of_probes, points[probed].split(height), place.split(height))
    return _interpolated(sizes, torch.cat(list(parts)).mean(0), len(points))


def _keys_of_runs(points: Tensor, position: Tensor, start: Tensor, stop: Tensor) -> Tensor:
    """Return the key of each of (M,) runs of positions, which is the mean of its points' keys."""
    sums = points.new_zeros(len(points) + 1, points.shape[1] + 1, dtype=widest_float(points.device))
    for part, place in blocks(4 * points.shape[1], points, position):
        sums[place + 1] = keys_of(part).to(sums.dtype)
    sums, keys = sums.cumsum_(0), points.new_empty(len(start), sums.shape[1])
    for key, a, b in blocks(4 * points.shape[1], keys, start, stop):
        key.copy_((sums[b] - sums[a]) / (b - a)[:, None])
    return keys


def _holding(place: Tensor, start: Tensor, stop: Tensor) -> Tensor:
    """List the cells of a table of (P,) ascending places by (M,) runs where the run holds it."""
    first, last = torch.searchsorted(place, start), torch.searchsorted(place, stop)
    run = torch.repeat_interleave(last - first)
    line = torch.arange(len(run), device=run.device) - ((last - first).cumsum(0) - last)[run]
    return run.add_(line, alpha=len(start)).sort().values


def _interpolated(sizes: Tensor, values: Tensor, n: int) -> Tensor:
    """Give values to the levels between some, if those of 1 and n + 1 clusters are 0."""
    sizes, values = pad(pad(sizes, (1, 0), value=1), (0, 1), value=n + 1), pad(values, (1, 1))
    wanted = torch.arange(1, n + 1, device=sizes.device)
    below = torch.searchsorted(sizes, wanted, right=True) - 1
    share = (wanted - sizes[below]) / sizes.diff()[below]
    return torch.lerp(values[below], values[below + 1], share.to(values.dtype))
