"""Turning the rows' nodes, or the statistics of tight groups, into the distributions of a map."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.auto import constants, groups
from smlsom_torch.auto.hierarchy import build_hierarchy
from smlsom_torch.auto.linking import directions
from smlsom_torch.auto.survey import Survey
from smlsom_torch.core.numerics import group_sum, to_host
from smlsom_torch.families import COVARIANCES, Family, TiedGaussian
from smlsom_torch.model.projection import Projection
from smlsom_torch.neighbours.index import nearest
from smlsom_torch.prepare.preparation import Prepared
from smlsom_torch.run.run import Run
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.assignment import given, statistics
from smlsom_torch.som.draft import Draft


def draft_of_survey(survey: Survey, node: Tensor, prepared: Prepared, settings: Settings) -> Draft:
    """Estimate the survey's nodes from the rows, whose (N,) nodes on this rank are given."""
    rows, size = prepared.rows, len(survey.tree) + 1
    if settings.covariance_type:
        family: Family = COVARIANCES[settings.covariance_type]()
        family = family.prepared_for(rows, True, prepared.noise)
        stats = statistics(family, given(rows, node), size, rows)
        family = family.fitted_to(stats)
    else:
        stats = rows.add(
            group_sum(groups.statistics_of((z - survey.centre) @ survey.whitener.T, w), own, size)
            for z, w, own in given(rows, node)
        )
        means = rows.add(group_sum(z * w[:, None], own, size) for z, w, own in given(rows, node))
        stats[:, 0].clamp_(min=1e-30)
        family = _tied(means / stats[:, :1], survey.whitener, _variance(stats, rows.count))
    shares = (stats[:, 0] / rows.total).clamp(min=1e-30).log().to(rows.dtype)
    hierarchy = survey.hierarchy
    levels = tuple(level for level in hierarchy.levels if level <= size)
    parts = survey.links, survey.tree, min(hierarchy.n_clusters, size), levels, survey.agreement
    draft = Draft(prepared.projection, family, shares, *parts)
    if not (survey.is_distinct or survey.has_parts or survey.is_flat):
        draft = replace(draft, n_clusters=1)  # The clusters are mere pieces of one cloud.
    elif hierarchy.n_clusters > size:
        advice = f"The rows form {hierarchy.n_clusters} clusters, but the map has {size} nodes."
        draft = replace(draft, advice=(f"{advice} Raise map_size.",))
    occupied = to_host(stats[:, 0]) > 1e-29
    return draft if occupied.all() else draft.keeping(occupied)


def draft_of_groups(stats: Tensor, gap: float, projection: Projection, run: Run) -> Draft:
    """Make each tight group a node and a cluster, and find the order in which they would join."""
    ranks, settings = run.rows.ranks, run.settings
    stats = stats[ranks.agree(torch.randperm(len(stats), generator=run.generator)).to(stats.device)]
    (means, spreads), size = groups.moments(stats), len(stats)
    identity = torch.eye(means.shape[1], dtype=means.dtype, device=means.device)
    # Were every row alone, a group's spread could only be told from the gap.
    variance = _variance(stats, float(stats[:, 0].sum())).clamp(min=gap / 50 / means.shape[1])
    shares = (stats[:, 0] / stats[:, 0].sum()).log()
    links = tree = np.empty((0, 2), dtype=np.int64)
    n_clusters = size
    levels: tuple[int, ...] = (size,)
    if size > 1:
        points = directions(means - means.mean(0))
        neighbours = nearest(points, min(constants.GATHERING_LINKS, size - 1), ranks=ranks)

        def join() -> tuple[np.ndarray, np.ndarray, int, tuple[int, ...]]:
            found = build_hierarchy(points, neighbours, settings, run.generator)
            return found.graph.strongest_links(), found.tree, found.n_clusters, found.levels

        links, tree, chosen, coarser = ranks.from_first(join, stats.device)
        n_clusters, levels = size if size <= settings.most else chosen, (size, *coarser)
    family = _tied(means, identity, variance)
    return Draft(projection, family, shares, links, tree, n_clusters, levels, None, gap, spreads)


def _variance(stats: Tensor, n_rows: float) -> Tensor:
    """Return the unbiased variance of rows about their nodes, along one direction."""
    total, width = stats[:, 0].sum(), stats.shape[1] - 2
    within = stats[:, 0] @ groups.moments(stats)[1] / total * n_rows / max(n_rows - len(stats), 1)
    return (
        within + 1e-4 * groups.moments(stats.sum(0, True))[1][0] / math.sqrt(n_rows) + 1e-20
    ) / width


def _tied(means: Tensor, whitener: Tensor, variance: Tensor) -> Family:
    family = TiedGaussian().to(whitener.dtype).to(whitener.device)
    return family.with_parameters({"mean": means, "whitener": whitener * variance.rsqrt()})
