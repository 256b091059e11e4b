"""Finding the rows that are copies of one another, which would fill each other's neighbours."""

from __future__ import annotations

import torch
from torch import Tensor

#: Later sorts bring together the near copies between which another row had fallen.
_MOST_SORTS = 4


def distinct_rows(z: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
    """Collapse rows within a squared distance of ``tolerance``.

    Returns:
        The (U,) positions of the distinct rows, ascending, and each row's place among them.
    """
    kept = place = torch.arange(len(z), device=z.device)
    for attempt in range(_MOST_SORTS):
        direction = torch.arange(1, z.shape[1] + 1, dtype=z.dtype, device=z.device) ** 2
        rows = z[kept]
        order = (rows @ direction.mul_(attempt + 1).cos_()).argsort(stable=True)
        differs = rows[order].diff(dim=0).square_().sum(1) > tolerance
        first = torch.cat([differs.new_ones(1), differs])
        place = torch.empty_like(order).scatter_(0, order, first.cumsum(0) - 1)[place]
        kept = kept[order][first]
        if len(kept) == len(rows):
            break
    kept, order = kept.sort()
    return kept, order.argsort()[place]
