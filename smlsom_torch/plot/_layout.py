"""Places in the plane for rows, found from their nearest neighbours and nothing else."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from smlsom_torch.core.numerics import group_sum
from smlsom_torch.neighbours.index import nearest

#: The nearest rows that each row is linked to.
_NEIGHBOURS = 15
#: The links that are drawn by weight for each row, and those of them that pull in one step.
_DRAWN, _PULLING = 64, 4
#: The random rows that push each row in one step.
_PUSHING = 8
#: How hard they push in the end. Less shrinks groups to dots, and more fills the gaps between them.
_PUSH = 3.0
#: The squared distance below which a push grows no further.
_SOFTENING = 0.1
#: The share of the steps over which the push grows from nothing, so that groups gather first.
_GATHERING = 0.3
#: No row starts further out than this many times the typical one.
_FAR = 3.0
_STEPS, _FIRST_RATE, _FIRST_SPREAD = 500, 0.6, 4.0


def lay_out(points: Tensor) -> Tensor:
    """Return (N, 2) places for (N, d) centred float32 rows, on their device."""
    if len(points) < 3:
        return principal_plane(points)
    generator = torch.Generator().manual_seed(0)
    found, squared = nearest(points, min(_NEIGHBOURS, len(points) - 1))
    partners = _draw_partners(found, _link_weights(squared.sqrt()), generator)

    start = _start(points, generator)

    # Once the rows are shuffled, those a fixed number of positions on are random rows.
    order = torch.randperm(len(points), generator=generator)
    order, position = order.to(points.device), order.argsort().to(points.device)
    places = _relax(start[order], position[partners[order]], generator)
    return principal_plane(places[position])


def principal_plane(points: Tensor) -> Tensor:
    """Return (N, d) points on their first two principal components."""
    centred = torch.nn.functional.pad(points - points.mean(0), (0, max(2 - points.shape[1], 0)))
    # Subspace iteration never forms a d × d matrix, which wide counts could not afford.
    generator = torch.Generator().manual_seed(0)
    basis = torch.randn(centred.shape[1], 10, generator=generator, dtype=points.dtype).to(points)
    for _ in range(8):
        basis = torch.linalg.qr((centred.T @ (centred @ basis)).cpu()).Q.to(points)
    reduced = centred @ basis
    axes = torch.linalg.eigh((reduced.T @ reduced).cpu()).eigenvectors[:, [-1, -2]]
    signs = axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
    return reduced @ (axes * signs).to(points)


def _start(points: Tensor, generator: torch.Generator) -> Tensor:
    """Return the centred rows on their principal plane, with far ones drawn in.

    A row that started far out would be pulled too weakly to return, and dwarf the picture.
    """
    lengths = points.norm(dim=1, keepdim=True).clamp(min=1e-20)
    plane = principal_plane(points * (_FAR * lengths.median() / lengths).clamp(max=1))
    plane = (plane / plane.square().mean().sqrt().clamp(min=1e-20)).clamp(-_FAR, _FAR)
    jitter = 0.01 * torch.randn(plane.shape, generator=generator)  # It parts equal rows.
    return _FIRST_SPREAD * plane + jitter.to(plane)


def _link_weights(distances: Tensor) -> Tensor:
    """Weigh each row's (N, k) ascending distances as UMAP does, by exp(−(r − r₁) / σ).

    Each row has its own σ, at which its weights sum to log₂ k. It is found by bisection.
    """
    excess = distances - distances[:, :1]
    excess = excess / excess[:, -1:].clamp(min=1e-20)
    log_rate, total = torch.zeros_like(excess[:, :1]), math.log2(excess.shape[1])
    for halving in range(10):
        weights = (-excess * log_rate.exp()).clamp_(min=-60).exp_()
        log_rate += (weights.sum(1, keepdim=True) - total).sign() * 4 / 2**halving
    return weights


def _draw_partners(found: Tensor, weights: Tensor, generator: torch.Generator) -> Tensor:
    """Draw by weight, for each row, some rows that it links to or that link to it.

    Args:
        found, weights: (N, k) each row's neighbours, and the weights of those links.

    Returns:
        (N, _DRAWN) rows, in random order.
    """
    size, device = len(found), found.device
    own = torch.arange(size, device=device)[:, None].expand_as(found)
    source, order = torch.cat([own, found]).flatten().sort(stable=True)
    target = torch.cat([found, own]).flatten()[order]
    # Whole numbers keep a running sum over all links exact, on a device without float64 too.
    tickets = (weights * 1024).long().flatten().repeat(2)[order]
    totals = group_sum(tickets, source, size)[:, None]
    strata = torch.rand(size, _DRAWN, generator=generator).argsort(1)
    shares = ((strata + 0.5) / _DRAWN).to(weights)
    drawn = totals.cumsum(0) - totals + (shares * totals).long()
    return target[torch.searchsorted(tickets.cumsum(0), drawn, right=True)]


def _relax(places: Tensor, partners: Tensor, generator: torch.Generator) -> Tensor:
    """Let partners pull on each row and random rows push it, all at once, in shrinking steps.

    The forces are the gradients of a likelihood in which two rows at distance r are linked with
    probability 1 / (1 + r²).

    Args:
        places: (N, 2) where the rows start. Their order must be random.
        partners: (N, c) the rows that take turns to pull on each.
    """
    size, places = len(places), places.T.contiguous()
    turns = [turn.flatten() for turn in partners.T.split(_PULLING)]
    shifts = torch.randint(1, size, (_STEPS, _PUSHING), generator=generator).to(places.device)
    for step in range(_STEPS):
        progress, turn = step / _STEPS, turns[step % len(turns)]
        linked = torch.stack([axis.index_select(0, turn).view(-1, size) for axis in places])
        towards = linked.sub_(places[:, None])
        pull = towards.div_(_squared(towards).add_(1)).sum(1)

        rolled = places.repeat(1, 2).unfold(1, size, 1)
        away = places[:, None] - torch.stack([a.index_select(0, shifts[step]) for a in rolled])
        squared = _squared(away)
        push = away.div_((squared + _SOFTENING).mul_(squared.add_(1))).sum(1)

        force = pull.add_(push, alpha=_PUSH * min(progress / _GATHERING, 1))
        places.add_(force, alpha=_FIRST_RATE * (1 - progress))
    return places.T


def _squared(offsets: Tensor) -> Tensor:
    """Return the squared lengths of (2, c, N) offsets."""
    return offsets[0].square().addcmul_(offsets[1], offsets[1])
