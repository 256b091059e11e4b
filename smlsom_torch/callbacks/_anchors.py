"""The points that the loss draws rows to.

One centre for each cluster would make the loss weld together whatever the chosen level has joined,
rightly or not, and the next clustering would be coarser still. So rows are drawn to the centres of
a finer level of the same tree.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smlsom_torch.callbacks._layout import Layout
from smlsom_torch.core.numerics import blocks
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.estimator import SMLSOMTorch

#: The finer level has this many parts for each cluster, if the map has as many nodes.
_PARTS = 3


def find_anchors(
    layout: Layout, rows: Tensor, fit: SMLSOMTorch, ranks: Ranks
) -> tuple[Tensor, Tensor]:
    """Find the anchors of each rank's (n, D) rows, given their fit. A collective.

    Returns:
        On the host, (A, D) unit vectors from the mean, and the (N,) anchor of all ranks' rows, or
        −1 for noise. The first K point to the clusters' centres, and serve rows of unknown index.
    """
    n_parts = min(_PARTS * fit.n_clusters_, fit._finest)
    parts, origin = fit.cut(n_parts), layout.mean.to(rows.dtype).to(rows.device)
    sums = rows.new_zeros(1 + n_parts, rows.shape[1])  # Noise adds to the first line.
    for x, part in blocks(rows.shape[1], rows, parts):
        sums.index_add_(0, 1 + part, normalize(x - origin, eps=1e-30))
    directions = normalize(ranks.sum(sums[1:].cpu().float()))
    anchors = torch.cat([layout.directions.float(), directions])
    parts = ranks.concatenate(parts.cpu())
    return ranks.agree(anchors), torch.where(parts >= 0, fit.n_clusters_ + parts, -1)
