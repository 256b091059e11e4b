"""The parts that a fitted map has only where they apply. Each is a module of a few buffers."""

from __future__ import annotations

import inspect
from typing import TypeVar

import torch
from torch import Tensor

from smlsom_torch.core.buffers import BufferModule

P = TypeVar("P", bound="Part")

#: A row is a pinned one if it is this close, as a share of the length. That allows for rounding.
_SAME = 3e-5


class Part(BufferModule):
    """Holds a buffer for each annotated name. One that is not given is ``None``."""

    def __init__(self, **buffers: Tensor | None) -> None:
        super().__init__()
        for name in inspect.get_annotations(type(self)):
            self.register_buffer(name, buffers.get(name))

    def replace(self: P, **buffers: Tensor | None) -> P:
        """Return a part with some other buffers."""
        return type(self)(**{**dict(self.named_buffers()), **buffers})


class Confidence(Part):
    """How to soften posteriors where the nodes do not fit the rows.

    With this part a row goes with its best node, and without it with the likeliest cluster.
    """

    #: (), divides the log joints.
    temperature: Tensor
    #: () and (K,), if posteriors go by the distance to each cluster's mean: their temperature, and
    #: what turns the mean log joint of a cluster's nodes into the score of its mean.
    mean_temperature: Tensor | None
    mean_offsets: Tensor | None
    #: (M,) the clusters whose posteriors gave rows their nodes in the fit, if it was recut since.
    fitted_clusters: Tensor | None


class Fence(Part):
    """Where outliers begin."""

    #: (), the negative log-likelihood at which a row is an outlier, and the scale of that score.
    misfit: Tensor
    scale: Tensor
    #: (M,) the misfit beyond which each node's rows are noise, if noise was asked for.
    noise: Tensor | None


class NodeIndex(Part):
    """An index of the whitened nodes."""

    #: (C, d) and (C, L); see `smlsom_torch.neighbours.index.Index`.
    cells: Tensor
    shortlists: Tensor
    #: (M,) the squared distance from each node within which no other can be nearer.
    clearance: Tensor


class Groups(Part):
    """What lets a map of many small groups take in more rows without remembering any."""

    #: (), the mean squared whitened distance below which rows belong together.
    threshold: Tensor
    #: (), the rows seen, and each group's (M,) whitened variance and (M,) weight.
    n_rows: Tensor
    spreads: Tensor
    tallies: Tensor


class Pins(Part):
    """Nodes that each take one exact row, and no other."""

    #: (A, d) the projected rows, their (A,) nodes, and the (A,) nats by which those then lead.
    points: Tensor
    nodes: Tensor
    leads: Tensor

    def match(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (N,) pin most like each projected row, and whether it is that row."""
        # Distances by a matrix product would be too coarse to tell near copies apart.
        asked, held = marks_of(z), marks_of(self.points)
        apart = (asked[:, :1] - held[:, 0]).abs_()
        for mark in (1, 2):
            apart += (asked[:, mark, None] - held[:, mark]).abs_()
        pin = apart.argmin(1)
        return pin, are_same(z, self.points[pin])

    def weigh(self, joint: Tensor, z: Tensor) -> Tensor:
        """Let the pins lead in (N, M) log joints on their own rows, and trail on others."""
        pin, is_hit = self.match(z.detach())
        others = joint.index_fill(1, self.nodes, -torch.inf).amax(1, keepdim=True)
        hit = (pin[:, None] == torch.arange(len(self.nodes), device=z.device)) & is_hit[:, None]
        missed = torch.minimum(joint[:, self.nodes], others) - 50
        own = torch.where(hit, joint.detach().amax(1, keepdim=True) + self.leads, missed)
        return joint.scatter(1, self.nodes.expand_as(own), own)


class Baseline(Part):
    """How a map rested on the rows of its search, which a warm start compares new rows with."""

    #: (), a checksum of the arguments, and the number of rows.
    request: Tensor
    n_rows: Tensor
    #: () and (D,), of the standardised rows.
    variance: Tensor
    mean: Tensor
    #: (), (), () and (K,); see `smlsom_torch.fit.warm`.
    elongation: Tensor
    pull: Tensor
    strays: Tensor
    misfits: Tensor
    #: (), if the map has few nodes.
    spacing: Tensor | None


PARTS: dict[str, type[Part]] = {
    "confidence": Confidence,
    "fence": Fence,
    "index": NodeIndex,
    "groups": Groups,
    "pins": Pins,
    "baseline": Baseline,
}


def marks_of(z: Tensor) -> Tensor:
    """Return (N, 3) projections by which to recognise (N, d) rows."""
    steps = torch.arange(1, 3 * z.shape[1] + 1, dtype=z.dtype, device=z.device)
    return z @ steps.sqrt_().mul_(1e3).sin_().view(-1, 3)


def are_same(z: Tensor, points: Tensor) -> Tensor:
    """Tell which (N, d) rows equal their points, but for rounding."""
    return (z - points).norm(dim=-1) <= _SAME * (1 + points.norm(dim=-1))
