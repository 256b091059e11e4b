"""Joining nodes into clusters: the tree, and the level at which to cut it."""

from __future__ import annotations

import math

import numpy as np

from smlsom_torch.data.rows import Rows
from smlsom_torch.som.assignment import winners
from smlsom_torch.som.deletion import xlogx
from smlsom_torch.som.lattice import Links, hop_distances
from smlsom_torch.som.state import Map
from smlsom_torch.tree import build_tree

#: How strongly joins of small groups are preferred to joins of large ones.
BALANCE = 16.0
#: The worth of more clusters, against the neighbours that they separate.
DETAIL = 0.125
#: The merit by which a new clustering must beat the last fit's to replace it.
LOYALTY = 0.015


def same_peak(state: Map, rows: Rows) -> Links:
    """Tell, as (M, M), which Gaussian nodes describe one peak, such as a core and its tails.

    A node that loses even its own centre is no peak, and belongs to the node that wins there.
    """
    centres = state.family.get_buffer("mean")
    winner = rows.ranks.read(winners(state.family, centres, state.log_weights))
    belongs = winner[:, None] == np.arange(len(state))
    return np.isfinite(hop_distances(belongs | belongs.T))


def join(
    flow: np.ndarray, links: Links, incumbent: np.ndarray | None = None
) -> tuple[np.ndarray, int]:
    """Join the nodes that share neighbours, and return the tree and its best level.

    Args:
        flow: (M, M) symmetric shares of all pairs of neighbouring rows.
        incumbent: (M,) clusters of the last fit, which stand unless clearly beaten.
    """
    # Neighbours across a gap, where every link has been cut, were chosen for want of others.
    apart, sizes = np.isinf(hop_distances(links)), flow.sum(1)
    affinity = np.where(apart, flow * 1e-9, flow)
    flow = flow * ~apart + np.diag((flow * apart).sum(1))
    tree = build_tree(affinity, sizes, _joining_cost)
    merits = level_merits(flow, tree)
    if incumbent is not None:
        together = incumbent[:, None] == incumbent
        loyal = build_tree(affinity + together * (affinity * 1e12 + 1e3), sizes, _joining_cost)
        n_clusters = len(np.unique(incumbent))
        if level_merits(flow, loyal)[n_clusters - 1] > merits.max() - LOYALTY:
            return loyal, n_clusters
    return tree, int(merits.argmax()) + 1


def level_merits(flow: np.ndarray, tree: np.ndarray) -> np.ndarray:
    """Rate the cuts of a tree into 1, 2, … M clusters.

    Detail is rewarded: the perplexity of the cluster sizes, less the chance that two rows share
    a cluster. Leakage, the share of neighbours in another cluster, is charged. Its charge is
    concave, so a level with almost no leakage wins over its finer and coarser rivals.
    """
    flow, sizes = flow.copy(), flow.sum(1)
    leakage = 1 - flow.trace()

    def merit() -> float:
        detail = DETAIL * math.exp(-xlogx(sizes).sum()) ** 0.3 - (sizes**2).sum() / 2
        return detail - max(leakage, 0) ** 0.65

    merits = [merit()]
    for kept, lost in tree:
        leakage -= 2 * flow[kept, lost]
        flow[kept] += flow[lost]
        flow[:, kept] += flow[:, lost]
        sizes[kept], sizes[lost] = sizes[kept] + sizes[lost], 0
        merits.append(merit())
    return np.array(merits[::-1])


def _joining_cost(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the label entropy that a join gives up, plus a charge on the pairs it creates."""
    return xlogx(a + b) - xlogx(a) - xlogx(b) + BALANCE * a * b + 1e-12
