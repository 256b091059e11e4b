"""The points that the loss draws rows to.

One centre for each cluster would make the loss weld together whatever the chosen level has joined,
rightly or not. So rows are instead averaged with their neighbours, again and again. In a single
cloud they move toward its middle. Parts that few neighbours link keep a middle each.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize

from smlsom_torch.callbacks._layout import Layout, spread_of_members
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.neighbours.index import Index
from smlsom_torch.neighbours.products import keys_of, lift

#: The most rows that are averaged. Every other row follows the nearest of them.
_LANDMARKS = 2048
#: A row is averaged with those of this many nearest that are in its cluster.
_NEIGHBOURS = 10
#: More rounds of averaging would cross the bottlenecks between classes that a cluster holds.
_ROUNDS = 8
#: The rows, and the columns, that are worked on at once.
_ROWS, _COLUMNS = 1024, 64


def find_anchors(
    layout: Layout, rows: Tensor, clusters: Tensor, ranks: Ranks
) -> tuple[Tensor, Tensor]:
    """Find the anchors of each rank's (n, D) rows, given their (n,) clusters. A collective.

    Returns:
        On the host, (A, D) unit vectors from the mean, and the (N,) anchor of all ranks' rows.
        The first K point to the centres, and serve the clusters that are too small to have parts.
    """
    centres, origin = layout.directions.float(), layout.mean.to(rows.dtype).to(rows.device)

    def directions(x: Tensor) -> Tensor:
        shifted = x - origin
        return normalize(shifted, eps=1e-30, out=shifted).float()

    chosen = spread_of_members(clusters, _LANDMARKS, ranks)
    landmarks = ranks.concatenate(directions(rows[chosen]))
    owners = ranks.concatenate(clusters[chosen])
    index, keys = Index.for_nodes(landmarks), keys_of(landmarks)
    landmarks = keys[:, :-1]  # One copy serves as both.
    nearest = torch.empty(len(rows), dtype=torch.int64, device=rows.device)
    for start in range(0, len(rows), _ROWS):
        chunk = slice(start, start + _ROWS)
        nearest[chunk] = index.search(lift(directions(rows[chunk])), keys)[1][:, 0]
    nearest = ranks.concatenate(nearest.cpu())
    del index
    _average(landmarks, owners)
    anchors = torch.cat([centres, normalize(landmarks, out=landmarks).cpu()])

    owners, clusters = owners.cpu(), ranks.concatenate(clusters.cpu())
    is_large = owners.bincount(minlength=len(centres)) > _NEIGHBOURS
    follows = (owners[nearest] == clusters) & is_large[clusters]
    return ranks.agree(anchors), torch.where(follows, len(centres) + nearest, clusters)


def _average(landmarks: Tensor, owners: Tensor) -> None:
    """Replace each of (L, D) unit rows by the mean of itself and its neighbours, many times."""
    k = min(1 + _NEIGHBOURS, len(landmarks))
    parts = landmarks.split(_ROWS // 4)
    near = torch.cat([(part @ landmarks.T).topk(k).indices for part in parts])
    weights = (owners[near] == owners[:, None]).float()
    weights /= weights.sum(1, keepdim=True).clamp(min=1)
    starts = torch.arange(0, near.numel(), k, device=near.device)
    near, weights = near.flatten(), weights.flatten()
    for columns in landmarks.split(_COLUMNS, dim=1):
        averaged = columns.contiguous()
        for _ in range(_ROUNDS):
            averaged = embedding_bag(near, averaged, starts, mode="sum", per_sample_weights=weights)
        columns.copy_(averaged)
