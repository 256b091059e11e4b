"""Whether clusters are plain clouds, which one distribution each can describe."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smlsom_torch.auto import constants
from smlsom_torch.core.groups import sizes_and_means
from smlsom_torch.core.numerics import blocks
from smlsom_torch.data.rows import Rows
from smlsom_torch.families import TiedGaussian
from smlsom_torch.som.draft import Draft


def have_parts(points: Tensor, cluster: Tensor, n_clusters: int) -> bool:
    """Tell whether (N, d) points, in random order, clump within their (N,) clusters.

    A Gaussian cloud of any covariance looks the same mirrored through its centre, so a row has
    as many others opposite it as beside it. Where rows clump, the cosines between their residuals
    are skewed toward 1. This is Mardia's test, on directions so that no outlier can sway it.
    """
    sizes, means = sizes_and_means(points, cluster, n_clusters)

    def power_sums(runs: Tensor) -> Tensor:
        own = cluster[runs]
        residuals, size = normalize(points[runs] - means[own], dim=2), sizes[own]
        paired = ((own[:, :, None] == own[:, None]) & (size > 3)).triu(1)
        cosines = (residuals @ residuals.mT + 1 / (size - 1).clamp(min=1)) * paired
        squares = cosines.square()
        return torch.stack(
            [paired.sum().to(squares.dtype), squares.sum(), (squares * cosines).sum()]
        )

    # Sorted by cluster, a run of rows holds mostly pairs that count.
    order = cluster[: 8 * constants.PROBES].argsort(stable=True)
    length = min(len(order), 256)
    runs = order.unfold(0, length, length)
    parts = [power_sums(*part) for part in blocks(2 * length**2, runs)]
    n, second, third = torch.stack(parts).sum(0).tolist()
    if n < 3 or second <= 0:
        return False
    return third / n / (second / n) ** 1.5 > constants.SKEWED + 3 * math.sqrt(6 / n)


def are_tiles(mixture: Draft, rows: Rows, n_distinct: int) -> bool:
    """Tell that Gaussian nodes tile a curve or a plateau.

    Rows then have lighter tails than their nodes do. Each counts for several nodes, by their
    posteriors, as overlap would otherwise hide the tails of true Gaussians too.
    """
    family, most = mixture.family, 3.0  # Scattered noise must not outweigh the tails.

    def total(x: Tensor, weights: Tensor) -> Tensor:
        posteriors = (family.score(x) + mixture.log_weights).softmax(1)
        shares, nodes = posteriors.topk(min(len(mixture), constants.CLOSE + 1), 1)
        each = torch.stack([family.measure_dispersion(x, node) for node in nodes.T], 1)
        return weights @ (shares * each.clamp(max=most)).sum(1)

    parts = (part for chunk in rows for part in blocks(family.count_temporaries(), *chunk))
    found = float(rows.add(total(*part) for part in parts)) / rows.total

    # What Gaussian rows would give, from the χ distribution of their distances.
    d, radius = rows.source.shape[1], torch.linspace(0.005, 10, 1000)
    chances = ((d - 1) * radius.log() - radius.square() / 2).softmax(0)
    values = ((radius.square() - d).square() / (2 * d)).clamp(max=most)
    mean = float(chances @ values)
    error = math.sqrt(float(chances @ (values - mean).square()) / n_distinct)
    mean *= 1 - len(mixture) / n_distinct  # A node that m rows have fitted hugs them, by 1 / m.
    return mean - found > 1.5 * error


def between_means(mixture: Draft, rows: Rows) -> tuple[Draft, Rows]:
    """Project nodes of one covariance, and their rows, on the directions in which the means differ.

    The other directions say nothing about the nodes, and would drown those that do.
    """
    family = mixture.family
    if not isinstance(family, TiedGaussian):
        return mixture, rows
    differences = (family.mean.diff(dim=0) @ family.whitener.T).cpu()
    axes = family.whitener.T @ torch.linalg.qr(differences.T).Q.to(rows.device)
    identity = torch.eye(axes.shape[1], dtype=axes.dtype, device=axes.device)
    family = family.with_parameters({"mean": family.mean @ axes, "whitener": identity})
    z = torch.cat([x @ axes for x, _ in rows])
    return replace(mixture, family=family), rows.over(z, rows.weights)
