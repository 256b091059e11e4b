"""The tree by which nodes join into clusters."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.ticker import NullLocator

from smlsom_torch.estimator.base import MapEstimator
from smlsom_torch.model.tree import cut_tree
from smlsom_torch.plot._scene import fitted_map, host, node_clusters
from smlsom_torch.plot._style import GREY, INK, palette, single

#: A tree of at most this many nodes is drawn whole. A larger one gets at most this many leaves.
_MOST_LEAVES = 60
#: A large tree of fewer clusters than this is drawn on below them.
_FEWEST_LEAVES = 20


def cluster_tree(estimator: MapEstimator, *, ax: Axes | None = None) -> Axes:
    """Draw the order in which nodes join, with each cluster's branches in its colour.

    A join stands at the number of groups that it leaves, which is the argument of ``cut``. Of a
    map of more than 60 nodes only the top is drawn, down to between 20 and 60 leaves. Each is named
    for its largest cluster and the number of others in it. A leaf's area shows its share of rows.

    Args:
        estimator: The fitted estimator whose tree is drawn.
        ax: The axes to draw on, which are returned. By default, new ones.

    Example:
        >>> import torch
        >>> from smlsom_torch import SMLSOMTorch, plot
        >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
        >>> plot.cluster_tree(SMLSOMTorch(n_clusters=3).fit(x)).get_ylabel()
        'groups left'
    """
    model = fitted_map(estimator)
    n_clusters, tree, size = model.n_clusters, host(model.tree).astype(int), model.n_nodes
    if size > _MOST_LEAVES:
        size = min(max(n_clusters, _FEWEST_LEAVES), _MOST_LEAVES)
    leaf, clusters, shares = cut_tree(tree, size), node_clusters(model), host(model.log_weights)
    shares = np.exp(shares)
    cluster_shares = np.bincount(clusters, shares)
    members = [np.unique(clusters[leaf == i]) for i in range(size)]
    largest = [int(own[cluster_shares[own].argmax()]) for own in members]
    colours = palette(n_clusters)[largest]

    groups, joins = [[i] for i in range(size)], []
    for a, b in leaf[tree[model.n_nodes - size :]]:
        joins.append((groups[a], groups[b]))
        union = groups[a] + groups[b]
        for i in union:
            groups[i] = union
    order = groups[0]

    # Where the branch that holds each leaf ends so far. Leaves hang a little below all joins.
    floor = size * 1.25
    tips = np.column_stack([np.argsort(order), np.full(size, floor)])
    brackets, inks = [], []
    for step, (left, right) in enumerate(joins):
        (x0, y0), (x1, y1), level = tips[left[0]], tips[right[0]], size - 1 - step
        brackets.append([(x0, y0), (x0, level), (x1, level), (x1, y1)])
        tips[left + right] = (x0 + x1) / 2, level
        inks.append(colours[left[0]] if level >= n_clusters else to_rgb(GREY))

    ax = single(ax, (max(size / 5.5, 6.4), 4.2))
    ax.add_collection(LineCollection(brackets, colors=inks, lw=1.6))
    areas = np.bincount(leaf, shares)[order]
    areas = (areas / areas.max() * 130).clip(min=6)
    ax.scatter(range(size), [floor] * size, s=areas, c=colours[order], lw=0, zorder=3)
    if size == model.n_nodes:
        names, meaning = [str(i) for i in order], "node"
    elif size >= n_clusters:
        names, meaning = [str(largest[i]) for i in order], "cluster"
    else:
        names = [f"{largest[i]} +{len(members[i]) - 1}".removesuffix(" +0") for i in order]
        meaning = f"largest cluster + number of others, of {n_clusters:,} in all"
    ax.set_xticks(range(size), names, rotation=90 if len("".join(names)) > 60 else 0)
    ax.tick_params("x", labelsize=min(8, 56 * ax.bbox.width / ax.figure.dpi / size))
    ax.set(xlim=(-1, size), xlabel=meaning)
    _mark_levels(ax, size, n_clusters, model.levels.tolist())
    return ax


def _mark_levels(ax: Axes, size: int, n_clusters: int, levels: list[int]) -> None:
    # On a log scale the last joins, which matter most, get the most room.
    ax.set(yscale="log", ylim=(size * 1.5, 0.85), ylabel="groups left")
    ticks = [k for k in (1, 2, 5, 10, 20, 50) if k <= size]
    ax.set_yticks(ticks, [str(k) for k in ticks])
    ax.yaxis.set_minor_locator(NullLocator())

    def above(level: int) -> float:
        return float((level * max(level - 1, 0.8)) ** 0.5)

    if n_clusters <= size:
        label = f"n_clusters_ = {n_clusters}"
        ax.axhline(above(n_clusters), color=INK, ls="--", lw=0.8, label=label)
    others = [level for level in levels if level != n_clusters and level <= size]
    for level in others:
        label = f"other levels: {', '.join(map(str, others))}" if level == others[0] else ""
        ax.axhline(above(level), color=INK, ls=":", lw=0.6, label=label)
    if others or n_clusters <= size:
        ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2)
