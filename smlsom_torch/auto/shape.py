"""Whether clusters are plain clouds, which one distribution each can describe."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smlsom_torch.auto import constants
from smlsom_torch.auto.measures import are_small
from smlsom_torch.core.groups import Moments, renumbered
from smlsom_torch.core.numerics import blocks
from smlsom_torch.data.rows import Rows
from smlsom_torch.model.dendrogram import Dendrogram
from smlsom_torch.som.draft import Draft

#: The squared distance between hexagons that tile an even sheet, in their variances along it.
#: Squares are 12 apart, and the halves of a Gaussian 7.
_TILES_APART = 72 / 5


def is_one_cloud(z: Tensor, tree: Dendrogram, cluster: Tensor) -> bool:
    """Tell that (N, d) rows do not clump, and that no valleys part their (N,) clusters."""
    # A bent sheet can mirror itself, but its halves do not. Finer pieces clump in any cloud.
    if any(have_parts(z, tree.cut(size), size) for size in (1, 2)):
        return False
    cluster, size = renumbered(cluster)
    return are_small(size, len(z)) or not have_valleys(z, cluster, size)


def have_parts(z: Tensor, cluster: Tensor, n_clusters: int) -> bool:
    """Tell whether (N, d) rows, in random order, clump within their (N,) clusters.

    A plain cloud looks the same mirrored through its centre, whatever its covariance and tails. So
    the row most like a given one is no closer to it than the most opposite is to its mirror image.
    Only directions count, so that no outlier can sway the test.
    """
    count, mean, _ = Moments.of_rows(z).pooled(cluster, n_clusters)
    pool, n_probes = cluster[: 2 * constants.PROBES], min(len(z), constants.PROBES // 2)
    directions, own = normalize(z[: len(pool)] - mean[pool]), pool[:n_probes, None]
    cosines = directions[:n_probes] @ directions.T
    # Around their own mean, m rows point away from one another by 1 / (m − 1).
    cosines += (1 - cosines.square()) / (count[own] - 1).clamp(min=1)
    cosines.mul_((own == pool) & (count[own] > 3)).fill_diagonal_(0)
    share = (cosines.amax(1) > -cosines.amin(1)).float().mean()
    return bool(share > constants.CLUMPED + 1 / math.sqrt(n_probes))  # Two standard errors.


def have_valleys(z: Tensor, cluster: Tensor, n_clusters: int) -> bool:
    """Tell that most of (N, d) rows are in (N,) clusters which no other touches.

    The distance between two clusters is that of their means, in standard deviations of their rows
    along the line that joins those. Pieces of one cloud touch, whatever its tails.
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
    n_touching = (apart.square() <= _TILES_APART * variance).sum(1) - 1  # Each touches itself.
    return bool((count * (n_touching == 0)).sum() > len(z) / 2)


def are_tiles(mixture: Draft, rows: Rows, n_distinct: int) -> bool:
    """Tell that Gaussian nodes tile a curve or a plateau.

    Rows then have lighter tails than their nodes do. Each counts for several nodes, by their
    posteriors, as overlap would otherwise hide the tails of true Gaussians too.
    """
    family, most = mixture.family, 3.0  # Scattered noise must not outweigh the tails.

    def total(x: Tensor, weights: Tensor, posteriors: Tensor) -> Tensor:
        shares, nodes = posteriors.topk(min(len(mixture), constants.CLOSE + 1), 1)
        each = torch.stack([family.measure_dispersion(x, node) for node in nodes.T], 1)
        return weights @ (shares * each.clamp(max=most)).sum(1)

    found = float(rows.add(total(*part) for part in _with_posteriors(mixture, rows))) / rows.total

    # What Gaussian rows would give, from the χ distribution of their distances.
    d, radius = rows.source.shape[1], torch.linspace(0.005, 10, 1000)
    chances = ((d - 1) * radius.log() - radius.square() / 2).softmax(0)
    values = ((radius.square() - d).square() / (2 * d)).clamp(max=most)
    mean = float(chances @ values)
    error = math.sqrt(float(chances @ (values - mean).square()) / n_distinct)
    mean *= 1 - len(mixture) / n_distinct  # A node that m rows have fitted hugs them, by 1 / m.
    return mean - found > 1.5 * error


def _with_posteriors(mixture: Draft, rows: Rows) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield blocks of rows, with their weights and their (N, M) posteriors."""
    for chunk in rows:
        for x, weights in blocks(mixture.family.count_temporaries(), *chunk):
            yield x, weights, (mixture.family.score(x) + mixture.log_weights).softmax(1)
