"""The metric in which rows are linked, which is learnt from their neighbours."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smlsom_torch.auto import constants
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.model.projection import Projection
from smlsom_torch.neighbours.index import nearest
from smlsom_torch.neighbours.products import largest_along


class Space(NamedTuple):
    """The way from the input to the tree's points: a projection, and a (d, d) whitener."""

    projection: Projection
    whitener: Tensor

    def whitened(self, x: Tensor) -> Tensor:
        return self.projection(x) @ self.whitener.T

    def unwhitened(self, points: Tensor) -> Tensor:
        identity = torch.eye(len(self.whitener), dtype=torch.float64)
        inverse = torch.linalg.solve_triangular(self.whitener.cpu().double(), identity, upper=False)
        return points @ inverse.to(points.dtype).to(points.device).T


def learn_metric(z: Tensor, alike: Tensor, ranks: Ranks) -> Tensor:
    """Return the (d, d) lower triangular whitener of the differences between close rows.

    That is the covariance which the finest nodes share: variation, such as lighting, that every
    class has.

    Args:
        z: (N, d) rows, in no particular order.
        alike: (A, d) differences between rows that are known to be of one class.
    """
    n, d = z.shape
    if d <= constants.FLAT_DIMENSIONS or n <= constants.CLOSE:
        return torch.eye(d, dtype=z.dtype, device=z.device)
    close = nearest(directions(z), constants.CLOSE, constants.PROBES, ranks).found
    # Only their directions count, or a few far rows would hide the directions in which they lie.
    differences = normalize((z[: len(close), None] - z[close]).flatten(0, 1))
    alike = normalize(alike)
    # Known pairs count in full once they are as many as the columns.
    scatter = differences.T @ differences / len(differences) + alike.T @ alike / max(len(alike), d)
    covariance = scatter.cpu().double()
    covariance *= d / covariance.trace()
    # With hardly more rows than columns, whitening would make all rows equally far apart.
    ridge = constants.RIDGE + (2 * d / n) ** 4
    factor = torch.linalg.cholesky((covariance + ridge * torch.eye(d)) / (1 + ridge))
    whitener = torch.linalg.solve_triangular(factor, torch.eye(d).double(), upper=False)
    return ranks.agree(whitener.to(z.dtype).to(z.device))


def _has_hubs(z: Tensor) -> bool:
    """Tell that the short ones of (N, d) centred rows could be everyone's links."""
    return z.shape[1] > constants.FLAT_DIMENSIONS and len(z) > constants.NEIGHBOURS


def directions(z: Tensor) -> Tensor:
    """Centre rows, and scale them to unit length if they would otherwise have hubs."""
    z = z - z.mean(0)
    return normalize(z, out=z) if _has_hubs(z) else z


def points_of(z: Tensor, whitener: Tensor) -> Tensor:
    """Return the directions of (N, d) rows, in no particular order, in the whitener's metric.

    A class that holds most rows holds their mean too, and from there looks as wide as all of them.
    So they are seen from a centre to which rows add less the denser their region is.
    """
    z = z @ whitener.T
    if not _has_hubs(z):
        return directions(z)
    mean = z.mean(0)
    z -= mean + _even_centre(z[: constants.PROBES] - mean)
    return normalize(z, out=z)


def _even_centre(probes: Tensor) -> Tensor:
    """Average centred rows, each weighed by one over the density around it."""
    squared = torch.cdist(probes, probes).square_()
    near = -largest_along(-squared, 1 + constants.CLOSE)[0][:, -1].median()
    far = squared[:64].flatten().quantile(0.9)
    bandwidth = (far - near).clamp(min=1e-30) * constants.BANDWIDTH
    density = squared.sub_(near).div_(bandwidth).clamp_(0, 60).neg_().exp_().sum(1)
    # As in a spatial median, a far row pulls no harder than a near one.
    weights = 1 / (density * probes.norm(dim=1).clamp(min=near.sqrt() / 2 + 1e-30))
    return weights @ probes / weights.sum()
