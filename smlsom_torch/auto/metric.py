"""The metric in which rows are linked, which is learnt from their neighbours."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smlsom_torch.auto import constants
from smlsom_torch.auto.leaves import Leaves
from smlsom_torch.auto.links import Graph, link
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.model.projection import Projection
from smlsom_torch.neighbours.index import nearest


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


def linked(leaves: Leaves, projection: Projection, ranks: Ranks) -> tuple[Space, Graph]:
    """Learn the metric of the leaves, and link them in it."""
    whitener = learn_metric(leaves.z, leaves.alike(), ranks)
    return Space(projection, whitener), graph_of(leaves.z @ whitener.T, ranks)


def learn_metric(z: Tensor, alike: Tensor, ranks: Ranks) -> Tensor:
    """Return the (d, d) lower triangular whitener of the differences between close rows.

    That is the covariance which the finest nodes share: variation, such as lighting, that every
    class has. Every row counts. With a sample of them, rounding the input would change the sample,
    and with it every link.

    Args:
        z: (N, d) rows.
        alike: (A, d) differences between rows that are known to be of one class.
    """
    n, d = z.shape
    if d <= constants.FLAT_DIMENSIONS or n <= constants.CLOSE:
        return torch.eye(d, dtype=z.dtype, device=z.device)
    close = nearest(_directions(z), constants.CLOSE, ranks=ranks).found
    # Known pairs count in full once they are as many as the columns.
    scatter = _scatter(alike) / max(len(alike), d)
    for neighbour in close.T:
        scatter += _scatter(z - z[neighbour]) / close.numel()
    covariance = scatter.cpu().double()
    covariance *= d / covariance.trace()
    # With hardly more rows than columns, whitening would make all rows equally far apart.
    ridge = constants.RIDGE + (2 * d / n) ** 4
    factor = torch.linalg.cholesky((covariance + ridge * torch.eye(d)) / (1 + ridge))
    whitener = torch.linalg.solve_triangular(factor, torch.eye(d).double(), upper=False)
    return ranks.agree(whitener.to(z.dtype).to(z.device))


def _scatter(differences: Tensor) -> Tensor:
    """Sum the outer products of (A, d) differences, each at unit length."""
    # At full length, a few far rows would hide the directions in which they lie.
    directions = normalize(differences)
    return directions.T @ directions


def _has_hubs(z: Tensor) -> bool:
    """Tell that the short ones of (N, d) centred rows could be everyone's links."""
    return z.shape[1] > constants.FLAT_DIMENSIONS and len(z) > constants.NEIGHBOURS


def _directions(z: Tensor) -> Tensor:
    """Centre rows, and scale them to unit length if they would otherwise have hubs."""
    z = z - z.mean(0)
    return normalize(z, out=z) if _has_hubs(z) else z


def graph_of(z: Tensor, ranks: Ranks) -> Graph:
    """Link (N, d) whitened rows by their directions.

    A class that holds most rows holds their mean too, so at unit length it looks as wide as all of
    them. For shrinking, each point therefore gets back the root of its neighbours' typical length.
    """
    z = z - z.mean(0)
    if not _has_hubs(z):
        return link(z, ranks)
    lengths = z.norm(dim=1, keepdim=True).clamp_(min=1e-12)
    graph = link(z.div_(lengths), ranks)
    return graph._replace(lengths=(lengths.log()[graph.found].mean(1) / 2).exp())
