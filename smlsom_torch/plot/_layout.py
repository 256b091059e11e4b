"""Places in the plane: first for the graph of nodes, and then for the rows around them."""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch.core.numerics import group_sum
from smlsom_torch.neighbours.index import nearest

#: The nearest rows that each row is linked to.
_NEIGHBOURS = 10
#: What a link between two clusters counts for. Less opens the gaps, and more keeps neighbours.
_ACROSS = 0.1
#: The links that are drawn by weight for each point, and those of them that pull in one step.
_DRAWN, _PULLING = 48, 4
#: The random points that push each point in one step, and how hard.
_PUSHING, _PUSH = 8, 4.0
#: What a link to a random row of the same node or cluster counts for. These hold each together.
_COHESION = 0.03
_NODE_STEPS, _ROW_STEPS = 400, 120


def lay_out(points: Tensor, node: Tensor, clusters: Tensor, edges: Tensor) -> Tensor:
    """Return (N, 2) places for (N, d) rows. All tensors are on the host.

    Args:
        node: (N,) the node of each row.
        clusters, edges: The (M,) cluster of each node, and the (E, 2) linked nodes.
    """
    if len(points) < 3:
        return principal_plane(points)
    generator, label = torch.Generator().manual_seed(0), clusters[node]
    present, node = node.unique(return_inverse=True)
    number = torch.full_like(clusters, -1).index_copy_(0, present, torch.arange(len(present)))
    edges = number[edges][(number[edges] >= 0).all(1)]

    found = nearest(points, min(_NEIGHBOURS, len(points) - 1))[0]
    pairs = torch.cartesian_prod(*map(torch.arange, found.shape))
    weights = 1 / (2.0 + pairs[:, 1])
    pairs[:, 1] = found.flatten()
    weights = torch.where(label[pairs[:, 0]] == label[pairs[:, 1]], weights, weights * _ACROSS)

    mates = torch.cat([_mates(node, generator), _mates(label, generator)])
    pairs = torch.cat([pairs, mates])
    weights = torch.cat([weights, torch.full((len(mates),), _COHESION)])

    # The map says which nodes are linked, and their rows' links say how strongly.
    means = group_sum(points, node, len(present)) / node.bincount()[:, None]
    start, family = principal_plane(means), clusters[present]
    homes = group_sum(start, family, len(clusters))[family] / family.bincount()[family, None]
    start = homes.lerp(start, 0.1)  # Parts of a cluster that begin apart can stay caught apart.
    links = torch.cat([node[pairs], edges, node[mates]])
    strengths = torch.cat([weights, torch.full((len(edges),), _ACROSS), torch.ones(len(mates))])
    partners = _draw_partners(links, strengths, len(means), generator)
    centres = _relax(_scaled(start, 4.0), partners, _NODE_STEPS, generator)

    around = _scaled(principal_plane(points - means[node]), 0.3)
    partners = _draw_partners(pairs, weights, len(points), generator)
    places = _relax(_scaled(centres[node], 6.0) + around, partners, _ROW_STEPS, generator)
    return principal_plane(places)


def principal_plane(points: Tensor) -> Tensor:
    """Return (N, d) points on their first two principal components."""
    centred = torch.nn.functional.pad(points - points.mean(0), (0, max(2 - points.shape[1], 0)))
    # Subspace iteration never forms a d × d matrix, which wide counts could not afford.
    generator = torch.Generator().manual_seed(0)
    basis = torch.randn(centred.shape[1], 10, generator=generator, dtype=points.dtype)
    for _ in range(8):
        basis = torch.linalg.qr(centred.T @ (centred @ basis)).Q
    reduced = centred @ basis
    return reduced @ torch.linalg.eigh(reduced.T @ reduced).eigenvectors[:, [-1, -2]]


def _mates(group: Tensor, generator: torch.Generator) -> Tensor:
    """Chain the members of each of the (N,) groups in random order, as (P, 2) pairs."""
    order = torch.randperm(len(group), generator=generator)
    order = order[group[order].argsort(stable=True)]
    return order.unfold(0, 2, 1)[group[order].diff() == 0]


def _scaled(places: Tensor, spread: float) -> Tensor:
    centred = places - places.mean(0)
    return centred * (spread / centred.square().mean().sqrt().clamp(min=1e-20))


def _draw_partners(pairs: Tensor, weights: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """Draw for each of ``size`` points some of those it is paired with, by weight, as (c, size)."""
    source, order = pairs.T.flatten().sort(stable=True)
    target, weights = pairs.flip(1).T.flatten()[order], weights.repeat(2)[order].double()
    totals = group_sum(weights, source, size)
    marks = (torch.arange(_DRAWN) + torch.rand(size, 1, generator=generator).double()) / _DRAWN
    marks = totals.cumsum(0)[:, None] - marks * totals[:, None]
    drawn = target[torch.searchsorted(weights.cumsum(0), marks).clamp_(max=len(target) - 1)]
    return drawn.gather(1, torch.rand(drawn.shape, generator=generator).argsort(1)).T.contiguous()


def _relax(places: Tensor, partners: Tensor, n_steps: int, generator: torch.Generator) -> Tensor:
    """Let partners pull on each point and random points push it, all at once, in shrinking steps.

    The forces are the gradients of a likelihood in which two points at distance r are linked with
    probability 1 / (1 + r²).
    """
    size, turns = len(places), partners.split(_PULLING)
    places = (places + 0.01 * torch.randn(places.shape, generator=generator)).T.contiguous()
    for step in range(n_steps):
        others = torch.randint(size, (_PUSHING, size), generator=generator)
        others = torch.cat([turns[step % len(turns)], others])
        away = torch.stack([axis - axis.take(others) for axis in places])
        squared = away[0].square().addcmul_(away[1], away[1])
        force = (1 + squared).reciprocal_()
        force[:_PULLING].neg_()
        force[_PULLING:].mul_(_PUSH).div_(squared[_PULLING:].add_(0.1))
        places.add_(away.mul_(force).sum(1), alpha=0.6 * (1 - step / n_steps))
    return places.T
