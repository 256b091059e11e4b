"""The leaves of the tree: all ranks' sampled rows and the known ones, with copies collapsed."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.data.known import Known
from smlsom_torch.model.projection import Projection
from smlsom_torch.neighbours.copies import distinct_rows
from smlsom_torch.prepare.preparation import Prepared

#: Rows this close, as a share of the variance, differ by rounding.
COPY = 1e-5


class Leaves(NamedTuple):
    """(U, d) distinct projected rows, in a scrambled order, so that the first are a fair sample.

    Attributes:
        weights, classes: (U,) their copies' weight, and their known class or −1, if any is known.
        mine: The leaf of each of this rank's sampled rows.
        is_flat: Whether they have few dimensions, and not just for want of more rows.
    """

    z: Tensor
    weights: Tensor
    classes: Tensor | None
    mine: Tensor
    is_flat: bool

    def alike(self) -> Tensor:
        """Return (A, d) differences between leaves of one known class."""
        if self.classes is None:
            return self.z[:0]
        classes, order = self.classes.sort(stable=True)
        return self.z[order].diff(dim=0)[(classes.diff() == 0) & (classes[1:] >= 0)]


def projected(known: Known, projection: Projection) -> Tensor:
    """Return the (A, d) known rows in the nodes' space."""
    x = known.x if projection.takes_sparse() else known.x.to_dense()
    return projection(x.to(projection.center.dtype).to(projection.center.device))


def _scrambled(z: Tensor, projection: Projection) -> Tensor:
    """Order rows by their place within thin slices, which neither shuffling nor rounding moves."""
    axis = torch.arange(len(projection.center), device=z.device).to(z.dtype).square().sin() + 0.1
    height = z @ projection.reduce(axis[None])[0]
    height -= height.mean()  # The projection's centre is that of a few rows, and so less steady.
    slices = 16 if z.shape[1] > constants.FLAT_DIMENSIONS else 4096
    return (height * slices / (height.std(correction=0) + 1e-30) % 1).argsort(stable=True)


def leaves_of(prepared: Prepared, known: Known | None, has_outliers: bool = False) -> Leaves:
    """Gather the sample, and collapse it.

    Args:
        has_outliers: Whether far rows may be left in it, beside which all others look like copies.
    """
    rows, projection, few = prepared.rows, prepared.projection, constants.FLAT_DIMENSIONS
    parts = rows.ranks.gather(rows.dense())
    weights = rows.ranks.concatenate(torch.cat([w for _, w in rows]))
    if known is not None:  # They are in the sample already, or it stands for them.
        parts.append(projected(known, projection))
        weights = torch.cat([weights, weights.new_full((len(known.classes),), 1e-3)])
    z = parts[0] if len(parts) == 1 else torch.cat(parts)

    def collapse() -> tuple[Tensor, Tensor]:
        if has_outliers:  # The projection has put the columns' medians at 0.
            variance = squared_lengths(z).median()
        else:
            variance = squared_lengths(z - z.mean(0)).mean()
        # In few dimensions, rows that differ are often as close as copies.
        kept, place = distinct_rows(z, COPY * variance * (z.shape[1] > few))
        order = _scrambled(z[kept], projection)
        return kept[order], order.argsort()[place]

    kept, place = rows.ranks.from_first(collapse, rows.device)
    places, classes = place.split([len(part) for part in parts]), None
    if known is not None:
        given = known.classes.to(z.device).int()
        classes = given.new_full(kept.shape, -1).scatter_reduce(0, places[-1], given, "amax").long()
    is_flat = prepared.sample.source.shape[1] <= few or z.shape[1] <= min(few, len(kept) // 4)
    weights = group_sum(weights, place, len(kept))
    return Leaves(z[kept], weights, classes, places[rows.ranks.rank], is_flat)
