"""The training term: a prototypical contrastive loss against the last clustering's centres."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, normalize

from smlsom_torch.callbacks._layout import Layout
from smlsom_torch.callbacks._record import UNKNOWN, Clustering, columns_of, look_up
from smlsom_torch.core.numerics import group_sum, no_autocast

#: Cosines are divided by this. Sharper logits stop pulling before a cluster is compact.
_TEMPERATURE = 0.4
#: The lead, in cosine, of a row's own centre over the next at which its weight reaches 0.73.
_MARGIN = 0.02
#: The weight of a row that lies nearer another centre. Its label is often wrong, but not always.
_LEAST_WEIGHT = 0.01
#: A cluster is crowded if a batch gives it more than this many times its share, plus as many rows.
_CROWDING = 3


class Prototypes(NamedTuple):
    """What the loss needs of a clustering, on one device.

    Attributes:
        origin: (D,) the sample's mean, from which directions are taken.
        directions: (K, D) unit vectors to the centres.
        shares: (K,) each cluster's share of the sample.
        indices, clusters: (N,) ascending dataset indices, if known, and their clusters or −1.
        on_sphere: Whether rows were scaled to unit length before they were clustered.
    """

    origin: Tensor
    directions: Tensor
    shares: Tensor
    indices: Tensor | None
    clusters: Tensor
    on_sphere: bool

    @classmethod
    def of(cls, last: Clustering, layout: Layout, on_sphere: bool) -> Prototypes:
        """Describe a clustering, on the host."""
        geometry = layout.mean, normalize(layout.centers - layout.mean, eps=1e-300), layout.shares
        origin, directions, shares = (part.float() for part in geometry)
        return cls(origin, directions, shares, last.indices, columns_of(last), on_sphere)

    def to(self, device: torch.device) -> Prototypes:
        """Copy the tensors to a device."""
        parts: list[Any] = [part.to(device) if isinstance(part, Tensor) else part for part in self]
        return Prototypes(*parts)

    def loss(self, embeddings: Tensor, indices: Tensor | None) -> Tensor:
        """Return the mean, over (B, D) rows, of their confidence times their cross-entropy.

        The centres do not move with the encoder, so rows that collapse to a point score badly.
        Weights are not normalised within the batch: the mean over ranks is then the loss of
        the joint batch.
        """
        with no_autocast(embeddings.device):
            x = normalize(embeddings.float()) if self.on_sphere else embeddings.float()
            cosines = normalize(x - self.origin) @ self.directions.T
            targets, weights = self._targets(cosines.detach(), indices)
            losses = cross_entropy(cosines / _TEMPERATURE, targets, reduction="none")
            return (weights * losses).mean()

    def _targets(self, cosines: Tensor, indices: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return each row's (B,) cluster, and the (B,) weight that it deserves."""
        nearest = cosines.argmax(1)
        recorded = torch.full_like(nearest, UNKNOWN)
        if indices is not None and self.indices is not None:
            recorded = look_up(self.indices, self.clusters, indices, UNKNOWN)
        guessed = recorded == UNKNOWN
        targets = nearest.where(guessed, recorded.clamp(min=0))[:, None]
        lead = cosines.gather(1, targets)[:, 0] - cosines.scatter(1, targets, -1.0).amax(1)
        weights = (lead / _MARGIN).sigmoid().clamp(min=_LEAST_WEIGHT) * (recorded != -1)

        # Rows that choose their own target could all drift to one cluster, and be rewarded.
        load = group_sum(guessed.float(), nearest, len(self.shares))
        room = _CROWDING * (len(cosines) * self.shares + 1)
        relief = (room / load.clamp(min=1)).clamp(max=1)[nearest]
        return targets[:, 0], weights * relief.where(guessed, 1.0)
