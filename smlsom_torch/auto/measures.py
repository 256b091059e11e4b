"""Measure every level of the tree at once, by sums along it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.auto import constants
from smlsom_torch.auto.bottlenecks import sharpness_of
from smlsom_torch.auto.joins import Joins
from smlsom_torch.auto.links import Graph
from smlsom_torch.auto.silhouette import silhouettes
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.model.dendrogram import Dendrogram


class Levels(NamedTuple):
    """(N,) measures of a tree's levels. Entry K − 1 is for the level of K clusters.

    Attributes:
        tightness: How much nearer rows are to their own cluster than to the next.
        silhouette: The same, less what each group of rows gains by having been chosen as near.
        contrast: The silhouette over the 1 / √d by which chance scatters the logs of distances.
        coverage: The share of rows that are not alone in their cluster.
        intrusion: A row of a cluster of m should find its m − 1 nearest inside. This is the share
            that lie outside.
        is_pure: Whether that is far less than among pieces of one cloud, where it goes with their
            surface over their volume.
        collision: The chance that two rows share a cluster.
        leakage: The share of all links that lead out of their cluster.
        sharpness: How much more link weight the next K splits cut than the last K did, in nats.
        clarity: The silhouette over the best one, plus the sharpness.
        brevity: It falls by a factor of e from one cluster to N, with the log K nats that name a
            cluster, as in the paper.
        gap: The log ratio of the shortest join that is left to the longest that is made. Large
            pieces of one cloud leave a gap too, so it is 0 unless the level is purer still than
            the arcs of a ring, which have little surface.
    """

    tightness: Tensor
    silhouette: Tensor
    contrast: Tensor
    coverage: Tensor
    intrusion: Tensor
    is_pure: Tensor
    collision: Tensor
    leakage: Tensor
    sharpness: Tensor
    clarity: Tensor
    brevity: Tensor
    gap: Tensor


def measure(graph: Graph, tree: Dendrogram, joins: Joins) -> Levels:
    """Measure the levels from what each join adds."""
    n, sizes = len(graph.points), joins.counts
    rows = torch.arange(n, device=sizes.device)
    counts, linked = rows + 1, tree.joined_at(rows[:, None], graph.found)

    intrusion = _intrusion(tree, linked)
    linked_share = (constants.NEIGHBOURS * counts / n).clamp(max=1)
    pure_below = constants.DISTINCT * linked_share ** (1 / graph.dimension)

    # Two lone rows make a new group, and two groups become one.
    n_lone = (sizes == 1).sum(0)
    n_groups = _running_sum(rows[1:], n_lone - 1, n)
    collision = _running_sum(rows[1:], 2 * sizes.prod(0) / n**2, n) + 1 / n
    inside = _running_sum(linked, torch.ones_like(linked), n).to(sizes.dtype) / linked.numel()
    severed = group_sum(graph.weights.flatten(), n - linked.flatten(), n)
    tightness = silhouettes(graph.points, tree, joins)
    silhouette = tightness - _by_chance(graph.dimension) * n_groups / n
    sharpness = sharpness_of(graph, severed, compactness=silhouette * (inside - collision))
    return Levels(
        tightness=tightness,
        silhouette=silhouette,
        contrast=silhouette * math.sqrt(graph.dimension),
        coverage=_running_sum(rows[1:], n_lone, n).to(sizes.dtype) / n,
        intrusion=intrusion.to(sizes.dtype),
        is_pure=intrusion < pure_below,
        collision=collision,
        leakage=1 - inside,
        sharpness=sharpness,
        clarity=silhouette / silhouette.max().clamp(min=1e-9) + sharpness,
        brevity=counts.to(sizes.dtype) ** (-1 / math.log(n)),
        gap=_gap(joins.distance).where(intrusion < pure_below / 5, 0),
    )


def _running_sum(times: Tensor, values: Tensor, n: int) -> Tensor:
    """Sum, for each of ``n`` levels, the values that count from a join which it has made."""
    return group_sum(values.flatten(), times.flatten(), n + 1).cumsum(0)[:n].flip(0)


def _by_chance(dimension: float) -> float:
    """Return the silhouette that a group's rows have in all, if they are merely the nearest.

    The logs of squared distances within one cloud scatter by about 1 / √d.
    """
    return 1 - math.exp(-constants.CHANCE / math.sqrt(dimension))


def _intrusion(tree: Dendrogram, linked: Tensor) -> Tensor:
    """Return each level's, given the (N, k) joins that unite each row with its neighbours."""
    n, k = linked.shape
    # A row's r-th neighbour is expected in its cluster once that holds r other rows.
    expected, ones = tree.companion_times(k), torch.ones_like(linked)
    n_expected = _running_sum(expected, ones, n)
    n_inside = _running_sum(torch.maximum(expected, linked), ones, n)
    return (n_expected - n_inside) / n_expected.clamp(min=1)


def _gap(distance: Tensor) -> Tensor:
    """Return each level's, given the (N − 1,) mean squared distances across the joins."""
    shortest_left = distance.flip(0).cummin(0).values[:-1]
    longest_made = distance.cummax(0).values.flip(0)[1:]
    return pad((shortest_left / longest_made.clamp(min=1e-30)).log(), (1, 1))


def are_small(n_clusters: int, n_rows: int) -> bool:
    """Tell that a row has more links than companions, so that a sample would part those."""
    return n_clusters * constants.NEIGHBOURS > n_rows


def are_topics(levels: Levels, n_clusters: int) -> Tensor:
    """Tell that clusters cut under half of the links that chance would."""
    return levels.leakage[n_clusters - 1] < (1 - levels.collision[n_clusters - 1]) / 2


def are_distinct(levels: Levels, n_clusters: int, dimension: float) -> bool:
    """Tell that clusters lie further apart than pieces of one cloud would.

    The silhouette of such a piece is about 1 / d, and only large pieces leave a gap.
    """
    at = n_clusters - 1
    is_compact = levels.silhouette[at] > 2 / dimension
    has_gap = (levels.gap[at] > constants.GAP) & are_small(n_clusters, len(levels.gap))
    return bool((levels.is_pure[at] & is_compact) | has_gap | (levels.sharpness[at] > 0))
