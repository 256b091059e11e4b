"""Measure every level of the tree at once, by sums along it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.auto import constants
from smlsom_torch.auto.links import Graph
from smlsom_torch.auto.shrink import Joins
from smlsom_torch.auto.silhouette import silhouettes
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.model.dendrogram import Dendrogram


class Levels(NamedTuple):
    """(N,) measures of a tree's levels. Entry K − 1 is for the level of K clusters.

    Attributes:
        silhouette: How much nearer rows are to their own cluster than to the next, less what
            each group of rows gains by having been chosen as near.
        intrusion: A row of a cluster of m should find its m − 1 nearest inside. This is the share
            that lie outside.
        is_pure: Whether that is far less than among pieces of one cloud, where it goes with their
            surface over their volume.
        collision: The chance that two rows share a cluster.
        label_length: The entropy of the labels, as a share of log N.
        sharpness: How much more link weight the next K splits cut than the last K did, in nats.
        gap: The log ratio of the shortest join that is left to the longest that is made. Large
            pieces of one cloud leave a gap too, so it is 0 unless the level is pure.
    """

    silhouette: Tensor
    intrusion: Tensor
    is_pure: Tensor
    collision: Tensor
    label_length: Tensor
    sharpness: Tensor
    gap: Tensor


def measure(graph: Graph, tree: Dendrogram, joins: Joins) -> Levels:
    """Measure the levels from what each join adds."""
    (n, k), counts = graph.found.shape, joins.counts
    rows = torch.arange(n, device=counts.device)

    def since(times: Tensor, values: Tensor | None = None) -> Tensor:
        """Sum, for each level, the values whose joins it has made."""
        values = torch.ones_like(times) if values is None else values
        return group_sum(values.flatten(), times.flatten(), n + 1).cumsum(0)[:n].flip(0)

    silhouette = silhouettes(graph.points, tree, joins)
    linked, expected = tree.joined_at(rows[:, None], graph.found), tree.companion_times(k)
    n_expected = since(expected)
    intrusion = (n_expected - since(torch.maximum(expected, linked))) / n_expected.clamp(min=1)
    reach = (constants.NEIGHBOURS * (rows + 1) / n).clamp(max=1)
    is_pure = intrusion < constants.DISTINCT * reach ** (1 / graph.dimension)
    collision = since(rows[1:], 2 * counts.prod(0) / n**2) + 1 / n
    saved = (counts * (counts.sum(0) / counts).log()).sum(0)
    severed = group_sum(graph.weights.flatten(), n - linked.flatten(), n)
    shortest, longest = joins.distance.flip(0).cummin(0)[0], joins.distance.cummax(0)[0].flip(0)
    n_groups = since(rows[1:], (counts == 1).sum(0) - 1)
    # The thinner the clusters, the less their silhouette says, and the more a bottleneck does.
    # Where every row is linked to all others, there is no bottleneck.
    thinness = (constants.THIN / max(graph.dimension, 2)) ** 4 * (k < n - 1)
    return Levels(
        silhouette=silhouette - constants.CHANCE * n_groups / n,
        intrusion=intrusion.to(counts.dtype),
        is_pure=is_pure,
        collision=collision,
        label_length=1 - since(rows[1:], saved / (n * math.log(n))),
        sharpness=_bottleneck(severed) * (1 - collision) * thinness,
        gap=pad((shortest[:-1] / longest[1:].clamp(min=1e-30)).log(), (1, 1)).where(is_pure, 0),
    )


def _bottleneck(severed: Tensor) -> Tensor:
    """Compare the (N,) link weights cut after and before each level, in nats beyond the first."""
    n, cut = len(severed), severed.cumsum(0)
    made = torch.arange(n, device=severed.device)
    further = (2 * made + 1).clamp(max=n - 1)
    before, after = cut / made.clamp(min=1), (cut[further] - cut) / (further - made).clamp(min=1)
    return ((after / (before + 1e-30)).log() - 1).clamp(0, constants.SHARPEST)


def are_small(n_clusters: int, n_rows: int) -> bool:
    """Tell that a row has more links than companions, so that a sample would part those."""
    return n_clusters * constants.NEIGHBOURS > n_rows


def are_distinct(levels: Levels, n_clusters: int, dimension: float) -> bool:
    """Tell that clusters lie further apart than pieces of one cloud would.

    The silhouette of such a piece is about 1 / d, and only large pieces leave a gap.
    """
    at = n_clusters - 1
    is_compact = levels.silhouette[at] > 2 / dimension
    has_gap = (levels.gap[at] > constants.GAP) & are_small(n_clusters, len(levels.gap))
    return bool((levels.is_pure[at] & is_compact) | has_gap | (levels.sharpness[at] > 0))
