"""Measure every level of the tree, by sums along it, and choose those that people may mean.

merit = silhouette / best silhouette − 1.25 · intrusion − collision − label length + sharpness
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.auto import constants
from smlsom_torch.auto.links import PROBES, Graph
from smlsom_torch.auto.shrink import Joins
from smlsom_torch.core.groups import cheapest
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.model.dendrogram import Dendrogram
from smlsom_torch.model.tree import MOST_LEVELS


class Levels(NamedTuple):
    """(N,) measures of a tree's levels. Entry K − 1 is for the level of K clusters.

    Attributes:
        silhouette: The mean over rows of 1 − a / b, where a is the mean squared distance within
            the row's cluster, and b that to the cluster which it joins next. A row alone has 0.
        intrusion: A row of a cluster of m should find its m − 1 nearest inside. This is the share
            that lie outside.
        collision: The chance that two rows share a cluster.
        sharpness: How far the next join's price leaps, for rows that are neither alone nor all
            together.
        scatter, n_links: The rows' mean squared distance from their clusters' means, and the
            number of links to their close neighbours that are cut. These are only recorded.
    """

    silhouette: Tensor
    intrusion: Tensor
    collision: Tensor
    sharpness: Tensor
    scatter: Tensor
    n_links: Tensor


def measure(graph: Graph, tree: Dendrogram, joins: Joins) -> Levels:
    """Measure all levels at once: each term is added at one join, and taken away at a later one."""
    (n, k), counts = graph.found.shape, joins.counts
    rows = torch.arange(n, device=counts.device)

    def since(times: Tensor, values: Tensor | None = None) -> Tensor:
        values = torch.ones_like(times) if values is None else values
        return group_sum(values.flatten(), times.flatten(), n + 1).cumsum(0)[:n].flip(0)

    asked = rows[: 4 * PROBES]
    expected = tree.companion_times(k)[: len(asked)]
    inside = torch.maximum(expected, tree.joined_at(asked[:, None], graph.found[asked]))
    n_expected = since(expected)
    intrusion = (n_expected - since(inside)) / n_expected.clamp(min=1)

    within = 2 * joins.spreads * counts / (counts - 1).clamp(min=1)
    widths = counts * (1 - within / joins.distance[:, None].clamp(min=1e-30)) * (counts > 1)
    first = tree.position[joins.ends]
    last = tree.position.argsort()[first + counts.long() - 1]
    born = torch.where(counts > 1, tree.joined_at(joins.ends, last), 0)
    silhouette = (since(born, widths) - since(rows[1:], widths.sum(1))) / n

    collision = since(rows[1:], 2 * counts.prod(1) / n**2) + 1 / n
    leap = pad(joins.price.diff().flip(0), (1, 1))
    # The thinner the clusters, the less their silhouette says, and the more a gap does.
    excess = (leap - constants.LEAP).clamp(min=0) * 4 / graph.dimension
    sharpness = excess * (1 - collision) * since(expected[:, 0]) / len(asked)
    apart = joins.distance - joins.spreads.sum(1)
    scatter = since(rows[1:], apart * counts.prod(1) / counts.sum(1) / n)
    close = graph.found[:, : constants.CLOSE]
    n_links = close.numel() - since(tree.joined_at(rows[:, None], close))
    return Levels(silhouette, intrusion.to(scatter.dtype), collision, sharpness, scatter, n_links)


def merits(levels: Levels, granularity: str) -> Tensor:
    """Rate each level by how likely it is to be the one that is meant."""
    silhouette, intrusion, collision, sharpness, *_ = levels
    sizes = torch.arange(1, len(collision) + 1, device=collision.device)
    label_length = sizes.log() / math.log(len(sizes))
    merit = silhouette / silhouette.max().clamp(min=1e-9) - constants.COLLISION * collision
    if granularity == "topics":  # Little groups, however pure and sharp, are not what is meant.
        merit += sharpness * (sizes * constants.NEIGHBOURS <= len(sizes))
        merit -= constants.TOPIC_LABEL_LENGTH * label_length
    else:
        merit += sharpness - constants.INTRUSION * intrusion
        merit -= constants.LABEL_LENGTH * label_length * (granularity != "identities")
    return merit.masked_fill(sizes == 1, -torch.inf)


def choose(levels: Levels, granularity: str, least: int = 1, most: int = 2**62) -> int:
    """Return the level of most merit within the bounds, with its strangers set apart.

    A row alone adds nothing to the silhouette, so merit would rather pair it with any stranger.
    That shows as intrusion, which a finer level is rid of at little loss.
    """
    size = len(levels.collision)
    least, most = min(least, size), min(most, size)
    best = least + int(merits(levels, granularity)[least - 1 : most].argmax())
    intrusion, silhouette = levels.intrusion[best - 1 : most], levels.silhouette[best - 1 : most]
    is_purer = intrusion < constants.PURER * intrusion[0]
    is_purer &= silhouette >= constants.AS_COMPACT * levels.silhouette.max()
    is_purer &= (levels.sharpness[best - 1] == 0) & (granularity != "topics")
    return best + int(torch.where(is_purer, intrusion, torch.inf).argmin())


def worth_a_look(levels: Levels, chosen: int, most: int) -> list[int]:
    """Add to the ``chosen`` level those that come closest to whichever is really meant."""
    # Counts compete on a logarithmic scale, each step of which is stood for by its best level.
    merit, sizes = merits(levels, "auto")[:most], torch.arange(most, device=levels.collision.device)
    step = (4 * (sizes + 1).log()).long()
    best = cheapest(-merit, 4 * most.bit_length(), step).nonzero()[:, 0]
    best = pad(best, (1, 0), value=chosen - 1)
    belief, collision = (
        (merit[best] / constants.DOUBT).softmax(0).cpu(),
        levels.collision[best].cpu(),
    )
    counts = (best + 1).tolist()
    # The adjusted Rand index of two partitions that nest depends on their collisions alone.
    one, other = collision[:, None], collision
    likeness = (torch.minimum(one, other) - one * other) / ((one + other) / 2 - one * other + 1e-12)
    offered = [0]
    for _ in range(MOST_LEVELS - 1):
        offered.append(int(((likeness - likeness[offered].amax(0)).clamp(min=0) @ belief).argmax()))
    return sorted({counts[i] for i in offered})


def are_distinct(levels: Levels, n_clusters: int, dimension: float) -> bool:
    """Tell that clusters lie further apart than pieces of one cloud would.

    The intrusion of such a piece goes with its surface over its volume.
    """
    rows_each = len(levels.collision) / n_clusters
    usual = min(1.0, constants.NEIGHBOURS / rows_each) ** (1 / dimension)
    is_pure = levels.intrusion[n_clusters - 1] < constants.DISTINCT * usual
    return bool(is_pure | (levels.sharpness[n_clusters - 1] > 0))
