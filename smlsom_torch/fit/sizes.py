"""``min_cluster_size``: reordering a tree so that no cut has a small cluster."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smlsom_torch.som.draft import Draft
from smlsom_torch.tree import linkage_pairs, subtree_sums


def condensed(draft: Draft, sizes: np.ndarray, least: float) -> tuple[Draft, int]:
    """Move to the front every join of which one side has less weight than ``least``.

    Returns:
        The draft, with each level lowered by the clusters that it loses, and the finest level
        that is still valid.
    """
    sides = linkage_pairs(draft.tree)
    weights = subtree_sums(sides, sizes)[sides]
    forced, tree = weights.min(1, initial=np.inf) < least, draft.tree.copy()
    if draft.family.is_euclidean:
        _attach_to_nearest(
            tree, sides, weights < least, draft.family.get_buffer("mean").cpu().numpy()
        )

    def lowered(level: int) -> int:
        return 1 + int((~forced[len(draft) - level :]).sum())

    tree = tree[np.argsort(~forced, kind="stable")]
    levels = tuple(map(lowered, draft.levels))
    return replace(draft, tree=tree, n_clusters=lowered(draft.n_clusters), levels=levels), lowered(
        len(draft)
    )


def _attach_to_nearest(
    tree: np.ndarray, sides: np.ndarray, small: np.ndarray, means: np.ndarray
) -> None:
    """Make each join of a small side with a large one name the nearest node of the large."""
    members = [[node] for node in range(len(means))]
    for join, (a, b), (a_small, b_small) in zip(tree, sides.tolist(), small.tolist(), strict=True):
        if a_small != b_small:
            few, many = (members[a], members[b]) if a_small else (members[b], members[a])
            many = many[:: 1 + len(many) // 1024]
            join[:] = few[0], many[np.square(means[many] - means[few].mean(0)).sum(1).argmin()]
        shorter, longer = sorted((members[a], members[b]), key=len)
        longer += shorter
        members.append(longer)
