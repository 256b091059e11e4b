"""``min_cluster_size``: reordering a tree so that no cut has a small cluster."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smlsom_torch.core.numerics import to_host
from smlsom_torch.model.tree import cut_tree, linkage_pairs, subtree_sums
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.draft import Draft

#: The most nodes of a large cluster that a small one is measured against.
_CANDIDATES = 1024


def least_size(settings: Settings) -> float:
    """Return the weight that a cluster must have, or 0 if any that wins a row will do."""
    if settings.min_cluster_size > 1:
        return settings.min_cluster_size * (1 - 1e-6)  # Sums of weights are rounded.
    return 1e-30 * settings.noise  # A cluster of nothing but noise would leave a label unused.


def enforce(
    draft: Draft, sizes: np.ndarray, dropped: np.ndarray, settings: Settings
) -> tuple[Draft, np.ndarray]:
    """Join small clusters to others or, if noise is allowed, drop their rows.

    Args:
        sizes, dropped: (M,) the weight of each node's rows, and whether they are all noise.

    Returns:
        The draft, and the nodes that are dropped now.
    """
    least, sizes = least_size(settings), sizes.copy()
    sizes[list(draft.vouched)] += least
    if settings.noise:
        cluster = cut_tree(draft.tree, draft.n_clusters)
        small = np.bincount(cluster, sizes)[cluster] < least
        if not small.all():
            dropped = dropped | small
    condensed = _condensed(draft, sizes * ~dropped, least)
    return condensed.bounded(settings.least, settings.most), dropped


def finest_level(tree: np.ndarray, sizes: np.ndarray, least: float) -> int:
    """Return the most clusters into which a tree can be cut with none below ``least``."""
    sides = linkage_pairs(tree)
    forced = (subtree_sums(sides, sizes)[sides] < least).any(1)
    return len(tree) - int(np.flatnonzero(forced).max(initial=-1))


def _condensed(draft: Draft, sizes: np.ndarray, least: float) -> Draft:
    """Move to the front every join of which one side has less weight than ``least``.

    Each level is lowered by the clusters that it loses.
    """
    sides, tree = linkage_pairs(draft.tree), draft.tree.copy()
    small = subtree_sums(sides, sizes)[sides] < least
    forced = small.any(1)
    if draft.family.is_euclidean and forced.any():
        _attach_to_nearest(tree, sides, small, to_host(draft.family.get_buffer("mean")))

    def lowered(level: int) -> int:
        if level > len(draft):
            return level if least < 1 else lowered(len(draft))
        return 1 + int((~forced[len(draft) - level :]).sum())

    return replace(
        draft,
        tree=tree[np.argsort(~forced, kind="stable")],
        n_clusters=lowered(draft.n_clusters),
        levels=tuple(map(lowered, draft.levels)),
        named={name: lowered(level) for name, level in draft.named.items()},
        n_bonds=len(draft) - lowered(len(draft) - draft.n_bonds),
    )


def _attach_to_nearest(
    tree: np.ndarray, sides: np.ndarray, small: np.ndarray, means: np.ndarray
) -> None:
    """Make each join of a small side with a large one name the nearest node of the large."""
    members = [[node] for node in range(len(means))]
    for join, (a, b), (a_small, b_small) in zip(tree, sides.tolist(), small.tolist(), strict=True):
        if a_small != b_small:
            few, many = (members[a], members[b]) if a_small else (members[b], members[a])
            many = many[:: 1 + len(many) // _CANDIDATES]
            join[:] = few[0], many[np.square(means[many] - means[few].mean(0)).sum(1).argmin()]
        shorter, longer = sorted((members[a], members[b]), key=len)
        longer += shorter
        members.append(longer)
