"""Whether rows, or each of their clusters, are one plain cloud: symmetric, and without valleys."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smlsom_torch.auto import constants
from smlsom_torch.auto.measures import are_small
from smlsom_torch.core.groups import Moments, renumbered, sizes_and_means
from smlsom_torch.core.numerics import blocks
from smlsom_torch.model.dendrogram import Dendrogram

#: The separation of hexagons that tile an even sheet. That of a Gaussian's halves is 7.
_TILES_APART = 72 / 5


def is_one_cloud(z: Tensor, tree: Dendrogram, cluster: Tensor) -> bool:
    """Tell that (N, d) rows are symmetric, and that no valleys part their (N,) clusters."""
    if have_parts(z, tree.cut(1), 1):  # Most rows may be symmetric while a minority clumps.
        return False
    # A bent sheet can mirror itself, but its halves cannot. Finer pieces of any cloud are lopsided,
    # and in few columns so are the halves of a box.
    sizes = (1, 2) if z.shape[1] > constants.FLAT_DIMENSIONS else (1,)
    if any(are_lopsided(z, tree.cut(size), size) for size in sizes):
        return False
    cluster, size = renumbered(cluster)
    return are_small(size, len(z)) or not have_valleys(z, cluster, size)


def are_lopsided(z: Tensor, cluster: Tensor, n_clusters: int) -> bool:
    """Tell that (N,) clusters of (N, d) rows, in random order, differ from their mirror images.

    A plain cloud looks the same mirrored through its centre, whatever its covariance and tails. So
    the row most like a given one is no closer to it than the most opposite is to its mirror image.
    Only directions count, so that no outlier can sway the test.
    """
    count, mean = sizes_and_means(z, cluster, n_clusters)
    directions, n_probes = normalize(z - mean[cluster]), min(len(z), constants.PROBES // 2)

    def are_closer(probes: Tensor) -> Tensor:
        own, cosines = cluster[probes, None], directions[probes] @ directions.T
        cosines.mul_(own == cluster).scatter_(1, probes[:, None], 0)
        ends = torch.stack([cosines.amax(1), cosines.amin(1)], 1)
        # Around their own mean, m rows point away from one another by 1 / (m − 1).
        size = count[own, 0]
        ends += (1 - ends.square()) / (size - 1).clamp(min=1)
        return (ends.sum(1, keepdim=True) > 0) & (size > 3)

    parts = blocks(len(z), torch.arange(n_probes, device=z.device))
    share = torch.cat([are_closer(*part) for part in parts]).float().mean()
    return bool(share > constants.LOPSIDED + 1 / math.sqrt(n_probes))  # Two standard errors.


def have_valleys(z: Tensor, cluster: Tensor, n_clusters: int) -> bool:
    """Tell that most of (N, d) rows are in (N,) clusters which no other touches."""
    is_alone = (separations(z, cluster, n_clusters) > _TILES_APART).all(1)
    return bool(is_alone[cluster].sum() > len(z) / 2)


def separations(z: Tensor, cluster: Tensor, n_clusters: int) -> Tensor:
    """Return the (K, K) squared distances between the means of the (N,) clusters of (N, d) rows.

    The unit is the variance of both clusters' rows along the line that joins those means, so pieces
    of one cloud are close, whatever its tails. The diagonal is infinite.
    """
    count, mean, spread = Moments.of_rows(z).pooled(cluster, n_clusters)
    squares = mean.new_zeros(n_clusters, n_clusters)
    for x, own in blocks(n_clusters, z, cluster):
        along = (x - mean[own]) @ mean.T
        squares.index_add_(0, own, (along - along.gather(1, own[:, None])).square())
    variance = (squares + squares.T) / (count + count[:, None])

    # In many dimensions, the means of few rows lie apart by chance.
    error = spread @ count / len(z) / count
    apart = (torch.cdist(mean, mean).square() - error - error[:, None]).clamp(min=0)
    return (apart.square() / (variance + 1e-30)).fill_diagonal_(torch.inf)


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
