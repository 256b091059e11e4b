"""The finest map: every row a node, linked to its neighbours in a metric learnt from them."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from smlsom_torch.auto import constants
from smlsom_torch.core.numerics import blocks, group_sum, to_host, uploaded
from smlsom_torch.neighbours.graph import Graph, renumbered
from smlsom_torch.neighbours.index import Neighbours
from smlsom_torch.neighbours.products import lift


def learn_metric(z: Tensor, near: Tensor) -> Tensor:
    """Return the (d, d) lower triangular whitener of the differences between neighbours.

    That is the covariance which the nodes of the finest map share, up to a factor.

    Args:
        z, near: (N, d) centred rows, and the (P, k) nearest rows of the first P.
    """
    n, d = z.shape
    if d <= constants.FLAT_DIMENSIONS or n <= constants.METRIC_NEIGHBOURS:
        return torch.eye(d, dtype=z.dtype, device=z.device)
    unit = normalize(z)  # By distance alone, the short rows would be everyone's neighbours.
    cosines = torch.cat(
        [unit[i] @ u[:, :, None] for i, u in blocks(near.shape[1] * d, near, unit[: len(near)])]
    )
    found = near.gather(1, cosines[:, :, 0].topk(constants.METRIC_NEIGHBOURS, 1).indices)
    differences = (z[: len(found), None] - z[found]).flatten(0, 1)
    covariance = (differences.T @ differences).cpu().double()
    covariance *= d / covariance.trace()
    # With hardly more rows than columns, whitening would make all rows equally far apart.
    ridge = constants.METRIC_RIDGE + (2 * d / n) ** 4
    factor = torch.linalg.cholesky((covariance + ridge * torch.eye(d)) / (1 + ridge))
    whitener = torch.linalg.solve_triangular(factor, torch.eye(d).double(), upper=False)
    return whitener.to(z.dtype).to(z.device)


def directions(z: Tensor) -> Tensor:
    """Scale centred rows to unit length, where there are many dimensions.

    There the short rows would be everyone's neighbours. Rows very near the centre have no
    direction, and stay there.
    """
    if z.shape[1] <= constants.FLAT_DIMENSIONS:
        return z
    lengths = z.norm(dim=1, keepdim=True)
    return z / lengths.clamp(min=lengths.mean() / 3 + 1e-20)


def link_weights(found: Tensor, squared: Tensor, n_dimensions: int) -> Tensor:
    """Weigh (N, k) links by their rank and their length.

    In few dimensions, links far longer than their ends' spacing are cut, which keeps apart two thin
    arms that run side by side. In more, that would cut off each dense pocket, so they only fade.
    """
    n, k = found.shape
    by_rank = 1 / torch.arange(3, k + 3, dtype=squared.dtype, device=squared.device)
    if n_dimensions > constants.THIN_DIMENSIONS:
        own = squared[:, : constants.GATHERING_LINKS].mean(1, keepdim=True) + 1e-20
        usual = own * (own.mean() / own) ** constants.SHARED_SPACING
        fading = constants.FADING * (squared / usual - 1)
        return by_rank / fading.clamp_(-1, constants.MOST_FADED).exp_()
    spacing = (
        squared[:, min(k - 1, max(constants.SPACING_RANK, round(math.sqrt(n) / 8)) - 1)] + 1e-20
    )
    length = squared / torch.minimum(spacing[:, None], spacing[found])
    # Links between sparse rows count for less, or scattered noise would bridge every gap.
    density = (spacing.sort().values[3 * n // 4] / spacing).clamp_(1e-3, 1).square_()
    strength = (2 - length).clamp_(-12, 0).exp_() * torch.minimum(density[:, None], density[found])
    # A few stray rows keep a faint hold on denser ones, so as not to be a cluster of their own.
    hold = constants.STRAY_HOLD * density[found] * (density[:, None] < density[found] / 10)
    return (strength + hold) * by_rank


def gather_rows(
    found: Tensor, weights: Tensor, volume: Tensor, generator: torch.Generator
) -> np.ndarray:
    """Let rows join their neighbours' nodes in parallel rounds. Return the (N,) nodes."""
    n = len(found)
    k = min(constants.GATHERING_LINKS, max(1, n // 16), found.shape[1])
    label = torch.arange(n, device=found.device)
    found = torch.cat([found[:, :k], label[:, None]], 1)
    # A row joins a node if it is linked to its rows as strongly as to a middling neighbour.
    resolution = weights[:, : k + 1].mean(0)[-1] * n**2 / 2
    weights = torch.nn.functional.pad(weights[:, :k], (0, 1))
    draws = torch.rand(constants.GATHERING_ROUNDS, n, generator=generator) < constants.MOVABLE
    draws[-1] = True
    for movable in draws.to(found.device):
        candidates, sizes = label[found], group_sum(volume, label, n)
        votes = [
            ((c[:, :, None] == c[:, None]) * w[:, None]).sum(2)
            for c, w in blocks((k + 1) ** 2, candidates, weights)
        ]
        others = sizes[candidates] - volume[:, None] * (candidates == label[:, None])
        best = (torch.cat(votes) - resolution * volume[:, None] * others).max(1, keepdim=True)
        label = torch.where(movable, candidates.gather(1, best.indices)[:, 0], label)
    return renumbered(to_host(label))


def first_nodes(
    points: Tensor, neighbours: Neighbours, generator: torch.Generator, fewest: int
) -> tuple[np.ndarray, Graph]:
    """Link each point to its neighbours, and gather them into at least ``fewest`` nodes.

    Returns:
        The (N,) node of each point, and the nodes' graph.
    """
    n, (found, squared) = len(points), neighbours
    weights = link_weights(found, squared, points.shape[1])
    degree = weights.sum(1) + group_sum(weights.flatten(), found.flatten(), n)
    # Between a row's degree, which favours hubs, and counting every row alike.
    volume = degree.sqrt()
    if points.shape[1] > constants.FLAT_DIMENSIONS:
        # A dense class has little extent, so it stays whole while diffuse regions divide.
        volume *= (squared.mean(1) + 1e-12).sqrt()
    volume = volume / volume.sum()
    weights = weights / degree.sum()
    node = np.arange(n)
    if n > max(constants.FEWEST_UNITS, fewest):
        closest, own = (
            found[:, : constants.GATHERING_LINKS + 1],
            torch.arange(n, device=found.device),
        )
        parts = blocks(found.shape[1] * closest.shape[1], own, closest)
        mutual = torch.cat([(found[them] == me[:, None, None]).any(2) for me, them in parts])
        both_ways = weights[:, : closest.shape[1]] * (1 + mutual)
        gathered = gather_rows(found, both_ways, volume, generator)
        node = gathered if gathered.max() >= fewest else node
    sums = group_sum(
        lift(points) * volume[:, None], uploaded(node, points), int(node.max()) + 1
    ).cpu()
    ends = node.repeat(found.shape[1]), node[to_host(found).ravel()]
    weight, volumes = to_host(weights).ravel().astype(float), sums[:, -1].double().numpy()
    return node, Graph.of(*ends, weight + 1e-30, volumes, sums[:, :-1] / sums[:, -1:])
