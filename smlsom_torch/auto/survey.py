"""What the neighbours of the sampled rows say: tight groups, plain clouds, or clusters of parts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.auto import constants, groups
from smlsom_torch.auto.hierarchy import Hierarchy, build_hierarchy
from smlsom_torch.auto.linking import directions, learn_metric
from smlsom_torch.auto.shape import have_parts
from smlsom_torch.core.numerics import group_sum, uploaded
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.model.tree import cut_tree
from smlsom_torch.neighbours.copies import distinct_rows
from smlsom_torch.neighbours.index import Neighbours, nearest
from smlsom_torch.neighbours.products import best_keys, keys_of, lift
from smlsom_torch.run.settings import Settings


@dataclass(frozen=True)
class Groups:
    """Tight groups: the gap that parts them, and their (M, 2 + d) statistics.

    Attributes:
        least_coverage: The share of all rows that must prove to have company.
    """

    gap: float
    stats: Tensor
    least_coverage: float


@dataclass(frozen=True)
class Survey:
    """The clusters of the distinct rows.

    Attributes:
        whitener, centre: The metric in which neighbours were sought, and the rows' mean.
        node, tree, links: The (U,) node of each distinct row, and how those nodes are related.
        agreement: The share of close neighbours that share a cluster.
        has_parts, is_distinct: Whether rows clump within the clusters, and whether the clusters
            lie further apart than the pieces of one cloud would.
        is_flat: Whether the rows span few dimensions.
    """

    hierarchy: Hierarchy
    whitener: Tensor
    centre: Tensor
    node: Tensor
    tree: np.ndarray
    links: np.ndarray
    agreement: float
    has_parts: bool
    is_distinct: bool
    is_flat: bool


def shuffled_distinct(z: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Collapse copies, and put the rest in a random order.

    Returns:
        The (U, d) distinct rows, and each row's place among them.
    """
    # In few dimensions, rows that differ are often that close.
    rounding = constants.COPY if z.shape[1] > constants.FLAT_DIMENSIONS else 0.0
    kept, place = distinct_rows(z, rounding * (z - z.mean(0)).square().sum(1).mean())
    order = torch.randperm(len(kept), generator=generator).to(z.device)
    return z[kept[order]], order.argsort()[place]


def spans_few_dimensions(z: Tensor, n_columns: int) -> bool:
    """Tell that projected rows have few dimensions, and not just for want of more rows."""
    few = constants.FLAT_DIMENSIONS
    return n_columns <= few or z.shape[1] <= min(few, len(z) // 4)


def probe(z: Tensor, ranks: Ranks) -> Neighbours:
    """Find many neighbours of a few of the distinct rows."""
    return nearest(z, min(constants.GAP_NEIGHBOURS, len(z) - 1), constants.SEARCHED_PROBES, ranks)


def find_groups(
    z: Tensor, probed: Neighbours, sampled_share: float, noise: Tensor | None, ranks: Ranks
) -> Groups | None:
    """Return the tight groups of distinct rows, if they are what matters about them.

    Args:
        noise: (d,) the variances that blur the grid on which values were recorded.
    """
    # Rows on a grid, such as integers, have gaps between its own steps.
    steps = 0.0 if noise is None else math.pi * float(noise.sum())
    if not (gap := ranks.from_first(lambda: groups.find_gap(probed.squared, steps), z.device)):
        return None
    # A sample separates most rows from their companions.
    coverage = 1 - (1 - gap.coverage) ** (1 / sampled_share)
    if coverage < 0.1:
        return None
    stats = groups.join_groups(groups.statistics_of(z, torch.ones_like(z[:, 0])), gap.length, ranks)
    if len(stats) ** 2 < len(z) and not gap.is_clear:
        return None  # A valley between a few large groups marks one level among several.
    means, spreads = groups.moments(stats)
    if ranks.read(stats[:, 0] @ (2 * spreads > gap.length).to(stats.dtype)) > len(z) / 10:
        return None  # The groups are chains, whose ends lie further apart than the gap.
    # Some duplicates in a corpus of topics do not make it a list of records.
    whole = torch.zeros(len(means), dtype=torch.int64, device=z.device)
    least = 0.5 if ranks.from_first(lambda: have_parts(means.flip(0), whole, 1), z.device) else 0.1
    return None if coverage < least else Groups(gap.length, stats, least)


def survey_rows(
    z: Tensor,
    probed: Neighbours,
    is_flat: bool,
    settings: Settings,
    generator: torch.Generator,
    ranks: Ranks,
) -> Survey:
    """Shrink the map of the distinct rows to nodes that are fine enough for its levels.

    All ranks search for the rows' neighbours. The first does the rest.
    """
    centre = z.mean(0)
    whitener = learn_metric(z - centre, probed.found)
    points = directions((z - centre) @ whitener.T)
    neighbours = nearest(points, min(constants.NEIGHBOURS, len(z) - 1), ranks=ranks)

    def survey() -> Survey:
        hierarchy = build_hierarchy(points, neighbours, settings, generator, z)
        return _survey(z, hierarchy, neighbours.found, whitener, centre, is_flat, settings)

    return ranks.from_first(survey, z.device)


def _survey(
    z: Tensor,
    hierarchy: Hierarchy,
    neighbours: Tensor,
    whitener: Tensor,
    centre: Tensor,
    is_flat: bool,
    settings: Settings,
) -> Survey:
    whitened = (z - centre) @ whitener.T
    size = _count_nodes(hierarchy, len(z), z.shape[1], settings)
    coarse = cut_tree(hierarchy.tree, size)
    tree = coarse[hierarchy.tree[len(hierarchy.graph) - size :]]
    node = _sweep(whitened, uploaded(coarse[hierarchy.node], z), size)

    n_clusters, chosen = min(hierarchy.n_clusters, size), hierarchy.chosen
    cluster = uploaded(cut_tree(tree, n_clusters), z)[node]
    # A row's very nearest are often its paraphrases, so large clusters are asked for more.
    close = neighbours[:, : max(constants.METRIC_NEIGHBOURS, len(z) // n_clusters // 10)]
    agreement = float((cluster[close] == cluster[:, None]).to(z.dtype).mean())
    # The pieces of one cloud have a silhouette of about 2 / d.
    is_distinct = chosen.is_separated or (
        z.shape[1] > constants.FLAT_DIMENSIONS and chosen.silhouette > 0.1 + 3 / z.shape[1]
    )
    links = hierarchy.graph.contracted(coarse).strongest_links()
    has_parts = have_parts(whitened, cluster, n_clusters)
    return Survey(
        hierarchy, whitener, centre, node, tree, links, agreement, has_parts, is_distinct, is_flat
    )


def _count_nodes(hierarchy: Hierarchy, n_rows: int, n_columns: int, settings: Settings) -> int:
    """Keep enough nodes to follow the clusters' shapes, but several rows for each."""
    wanted = max(
        constants.NODES_A_CLUSTER * hierarchy.n_clusters,
        constants.NODES_A_ROOT * math.isqrt(n_rows),
    )
    if n_columns <= constants.THIN_DIMENSIONS:
        wanted *= 2
    if settings.covariance_type == "full":
        wanted = min(wanted, n_rows // (2 * n_columns))
    wanted = max(min(wanted, n_rows // 3), *hierarchy.levels, settings.least)
    return min(wanted, len(hierarchy.graph), settings.n_nodes or wanted)


def _sweep(points: Tensor, node: Tensor, size: int) -> Tensor:
    """Run batch sweeps at radius zero: rows go to the nearest nodes, which move to their means."""
    lifted = lift(points)
    for _ in range(constants.SWEEPS):
        sums = group_sum(lifted, node, size)
        means, is_empty = sums[:, :-1] / sums[:, -1:].clamp(min=1), sums[:, -1] == 0
        node = best_keys(lifted, keys_of(means, 1e30 * is_empty))[1][:, 0]
    return node
