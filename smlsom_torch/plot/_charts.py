"""Charts of a fit: its description lengths, its tree, and its clusters' counts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator, NullLocator

from smlsom_torch.estimator.base import MapEstimator
from smlsom_torch.plot._scene import host, node_clusters
from smlsom_torch.plot._style import GREY, INK, flatten, grid, palette, single


def mdl_path(estimator: MapEstimator, *, ax: Axes | None = None) -> Axes:
    """Draw each cycle's description length against its node count, and mark the map kept."""
    n_nodes = estimator._fitted_model().n_nodes
    sizes, lengths = np.array([(c["n_nodes"], c["mdl"]) for c in estimator.history_]).T
    distinct = np.unique(sizes)
    shortest = [lengths[sizes == size].min() for size in distinct]
    line, mark = palette(2)
    ax = single(ax, (6.4, 3.8))
    ax.plot(sizes, lengths, ".-", color=GREY, lw=0.8, label="cycles, in order")
    ax.plot(distinct, shortest, "o-", color=line, ms=4, lw=1.8, label="shortest at each size")
    ax.axvline(n_nodes, color=mark, ls="--", lw=1.2, label=f"kept: {n_nodes}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="nodes", ylabel="description length (nats)")
    ax.legend(frameon=False)
    return ax


def cluster_tree(estimator: MapEstimator, *, ax: Axes | None = None) -> Axes:
    """Draw the order in which nodes join, with each cluster's branches in its colour.

    A join stands at the number of groups that it leaves, which is the argument of ``cut``.
    """
    model = estimator._fitted_model()
    n_nodes, clusters, tree = model.n_nodes, node_clusters(model), host(model.tree).astype(int)
    colours = palette(model.n_clusters)
    groups = [[node] for node in range(n_nodes)]
    joins = []
    for a, b in tree:
        joins.append((groups[a], groups[b]))
        union = groups[a] + groups[b]
        for node in union:
            groups[node] = union
    leaves = groups[0]

    # Where the branch that holds each node ends so far. Leaves hang a little below all joins.
    floor = n_nodes * 1.25
    tips = np.column_stack([np.argsort(leaves), np.full(n_nodes, floor)])
    brackets, inks = [], []
    for step, (left, right) in enumerate(joins):
        (x0, y0), (x1, y1), level = tips[left[0]], tips[right[0]], n_nodes - 1 - step
        brackets.append([(x0, y0), (x0, level), (x1, level), (x1, y1)])
        tips[left + right] = (x0 + x1) / 2, level
        inks.append(colours[clusters[left[0]]] if level >= model.n_clusters else to_rgb(GREY))

    ax = single(ax, (float(np.clip(n_nodes / 9, 6.4, 13)), 3.8))
    ax.add_collection(LineCollection(brackets, colors=inks, lw=1.8 if n_nodes <= 40 else 1.1))
    size = np.clip(2400 / n_nodes, 6, 60)
    ax.scatter(range(n_nodes), [floor] * n_nodes, s=size, c=colours[clusters[leaves]], zorder=3)
    # On a log scale the last joins, which matter most, get the most room.
    ax.set(yscale="log", ylim=(floor * 1.15, 0.85), xlabel="node", ylabel="groups left")
    levels = [k for k in (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000) if k <= n_nodes]
    ax.set_yticks(levels, [str(level) for level in levels])
    ax.yaxis.set_minor_locator(NullLocator())
    named = leaves if n_nodes <= 40 else []
    ax.set_xticks(range(len(named)), [str(node) for node in named])
    label = f"n_clusters_ = {model.n_clusters}"
    cut = (model.n_clusters * max(model.n_clusters - 1, 0.8)) ** 0.5
    ax.axhline(cut, color=INK, ls="--", lw=0.8, label=label)
    ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.98))
    return ax


def count_profiles(
    estimator: MapEstimator,
    *,
    clusters: Sequence[int] | None = None,
    normalise: bool = False,
    axes: Any = None,
) -> np.ndarray:
    """Draw each cluster's mean row over that of all rows, a panel a cluster.

    Args:
        clusters: Which to draw. By default, all.
        normalise: Draw each column's share of the total, which is what a multinomial models.
        axes: At least as many axes as clusters. Those drawn on are returned.
    """
    n_clusters = estimator._fitted_model().n_clusters
    chosen = list(range(n_clusters) if clusters is None else clusters)
    if not chosen or not all(cluster in range(n_clusters) for cluster in chosen):
        raise ValueError(f"clusters must list labels from 0 to {n_clusters - 1}, not {chosen}.")
    sizes = np.bincount(host(estimator.labels_), minlength=n_clusters)
    means = host(estimator.cluster_centers_)
    profiles = np.vstack([means, np.average(means, 0, sizes)])
    if normalise:
        if profiles.min() < 0:
            raise ValueError("normalise needs counts, but a cluster has a negative mean.")
        profiles = profiles / profiles.sum(1, keepdims=True).clip(min=1e-30)
    panel = (2.7, 1.8) if len(chosen) <= 25 else (1.5, 1.0)
    panels = grid(len(chosen), panel) if axes is None else flatten(axes)
    if len(panels) < len(chosen):
        raise ValueError(
            f"{len(chosen)} clusters need as many axes, not {len(panels)}. Pass more, or choose "
            "some with clusters=."
        )
    colours, columns = palette(n_clusters), np.arange(means.shape[1])
    for ax, cluster in zip(panels, chosen, strict=False):
        ax.plot(columns, profiles[cluster], color=colours[cluster], lw=1.5, zorder=3)
        ax.plot(columns, profiles[-1], color=GREY, lw=0.9)
        ax.fill_between(columns, profiles[cluster], color=colours[cluster], alpha=0.2, lw=0)
        ax.set_title(f"{cluster}: {sizes[cluster]} rows", fontsize=9, color=INK, loc="left")
        ax.set_ylim(min(profiles[chosen].min() * 1.05, 0), profiles[[*chosen, -1]].max() * 1.05)
        ax.margins(x=0)
    for ax in panels[len(chosen) :]:
        ax.set_axis_off()
    if axes is None:
        panels[0].figure.supxlabel("column", fontsize=10)
        panels[0].figure.supylabel("share of the total" if normalise else "mean", fontsize=10)
    return panels[: len(chosen)]
