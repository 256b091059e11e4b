"""The training term: a contrastive loss against the last clustering's anchors."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, softplus

from smlsom_torch.callbacks._layout import Layout
from smlsom_torch.callbacks._record import UNKNOWN, Clustering, columns_of, look_up
from smlsom_torch.core.numerics import group_sum, no_autocast

#: Cosines are divided by this. Sharper logits stop pulling before a cluster is compact.
_TEMPERATURE = 0.4
#: A cluster is crowded if a batch gives it more than this many times its share, plus as many rows.
_CROWDING = 3
#: A row is pushed away from this many anchors, which stand for all rows.
_RIVALS = 256
#: A stronger pull keeps the encoder from mending what the clusters have wrong.
_STRENGTH = 0.15


class Directions(NamedTuple):
    """Unit vectors from the sample's mean.

    Attributes:
        centres: (K, D).
        anchors: (A, D) what rows are drawn to. The first K are the centres.
        rivals: The anchors of an even spread of the rows.
    """

    centres: Tensor
    anchors: Tensor
    rivals: Tensor


class Prototypes(NamedTuple):
    """What the loss needs of a clustering, on one device.

    Attributes:
        origin: (D,) the sample's mean, from which directions are taken.
        shares: (K,) each cluster's share of the sample.
        indices: (N,) ascending dataset indices, if known.
        anchor_of_row: (N,) those rows' anchors, or −1 for noise.
        on_sphere: Whether rows were scaled to unit length before they were clustered.
    """

    origin: Tensor
    directions: Directions
    shares: Tensor
    indices: Tensor | None
    anchor_of_row: Tensor
    on_sphere: bool

    @classmethod
    def of(cls, last: Clustering, layout: Layout, on_sphere: bool) -> Prototypes:
        """Describe a clustering, on the host. If it has no anchors, its centres serve."""
        centres, clusters = layout.directions.float(), columns_of(last)
        anchors = centres.clone() if layout.anchors is None else layout.anchors
        of_rows = clusters if layout.anchor_of_row is None else layout.anchor_of_row
        used = of_rows[of_rows >= 0]
        # Rows are grouped in an order that does not depend on how the anchors are numbered.
        used = used[anchors[:, 0][used].argsort(stable=True)]
        spread = torch.arange(_RIVALS if len(used) else 0, device="cpu") * len(used) // _RIVALS
        return cls(
            origin=layout.mean.float(),
            directions=Directions(centres, anchors, rivals=anchors[used[spread]]),
            shares=layout.shares.float(),
            indices=last.indices,
            anchor_of_row=of_rows,
            on_sphere=on_sphere,
        )

    def to(self, device: torch.device) -> Prototypes:
        """Copy the tensors to a device."""
        parts: list[Any] = [part.to(device) if isinstance(part, Tensor) else part for part in self]
        directions = Directions(*(part.to(device) for part in self.directions))
        return Prototypes(*parts)._replace(directions=directions)

    def loss(self, embeddings: Tensor, indices: Tensor | None) -> Tensor:
        """Return the weighted mean, over (B, D) rows, of log(1 + Σ exp((rival − own) / τ)).

        Here ``own`` and ``rival`` are a row's cosines with its anchor and with each rival. These
        do not move with the encoder, so rows that collapse to a point score badly. Weights are
        not normalised within the batch: the mean over ranks is then the loss of the joint batch.
        """
        with no_autocast(embeddings.device):
            x = normalize(embeddings.float()) if self.on_sphere else embeddings.float()
            x = normalize(x - self.origin)
            targets, weights = self._targets(x.detach(), indices)
            leads = (x * targets).sum(1, keepdim=True) - x @ self.directions.rivals.T
            losses = softplus((-leads / _TEMPERATURE).logsumexp(1))
            return _STRENGTH * (weights * losses).mean()

    def _targets(self, x: Tensor, indices: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the (B, D) anchors of unit rows, and the (B,) weight that each deserves."""
        nearest = (x @ self.directions.centres.T).argmax(1)
        anchor = torch.full_like(nearest, UNKNOWN)
        if indices is not None and self.indices is not None:
            anchor = look_up(self.indices, self.anchor_of_row, indices, UNKNOWN)
        guessed, is_noise = anchor == UNKNOWN, anchor == -1
        targets = self.directions.anchors[anchor.where(anchor >= 0, nearest)]

        # Rows that choose their own target could all drift to one cluster, and be rewarded.
        load = group_sum(guessed.float(), nearest, len(self.shares))
        room = _CROWDING * (len(x) * self.shares + 1)
        relief = (room / load.clamp(min=1)).clamp(max=1)[nearest]
        return targets, relief.where(guessed, 1.0) * ~is_noise
