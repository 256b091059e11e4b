"""The first map: a lattice spread over the principal plane, at random, or as the last fit."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.numerics import group_sum
from smlsom_torch.data.rows import Rows
from smlsom_torch.families import Family
from smlsom_torch.prepare.pca import principal_axes
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.lattice import lattice_links, lattice_shape
from smlsom_torch.som.state import Map


def start_map(
    family: Family,
    rows: Rows,
    size: int | tuple[int, int],
    settings: Settings,
    generator: torch.Generator,
) -> Map:
    """Lay out a lattice whose nodes share the rows' weight equally."""
    width, n_nodes = lattice_shape(size)
    if settings.init == "pca":
        points = plane_points(rows, width, n_nodes).to(rows.wide).to(rows.device)
        if family.support != "real":
            points = points.clamp(0, 1 if family.support == "binary" else None)
        stats = family.start_statistics(points)
    else:
        stats = family.start_statistics(partition_means(rows, n_nodes, generator), generator)
    stats = rows.ranks.agree(stats * (rows.total / n_nodes))
    return Map(family.moved_to(stats), stats, lattice_links(width, n_nodes, settings.lattice))


def plane_points(rows: Rows, width: int, n_nodes: int) -> Tensor:
    """Spread (M, D) points over ±2 standard deviations of the first two principal axes."""
    axes = principal_axes(rows, 2)
    line, column = np.divmod(np.arange(n_nodes), width)
    steps = [np.linspace(-2, 2, k.max() + 1)[k] * (k.max() > 0) for k in (column, line)]
    if width == 1:  # A single column of nodes belongs on the first axis.
        steps.reverse()
    spans = (axes.directions * axes.variances.sqrt()).T
    if len(spans) == 1:  # With one axis, the lines of the lattice interleave along it.
        spans = torch.cat([spans, spans / (2 * width)])
    return axes.mean.cpu().double() + torch.from_numpy(np.stack(steps, 1)) @ spans


def partition_means(rows: Rows, n_nodes: int, generator: torch.Generator) -> Tensor:
    """Return the (M, D) means of a random partition."""

    def sums(x: Tensor, weights: Tensor) -> Tensor:
        part = (torch.randperm(len(x), generator=generator) % n_nodes).to(x.device)
        return group_sum(torch.cat([weights[:, None], x * weights[:, None]], 1), part, n_nodes)

    stats = rows.sum(sums)
    stats = torch.where(stats[:, :1] > 0, stats, stats.sum(0))
    return stats[:, 1:] / stats[:, :1]
