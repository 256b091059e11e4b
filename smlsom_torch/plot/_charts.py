"""Charts of a fit: its description lengths, and its clusters' counts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter

from smlsom_torch.estimator.base import MapEstimator
from smlsom_torch.plot._scene import counted, fitted_map, host, stage_kept
from smlsom_torch.plot._style import GREY, INK, flatten, grid, palette, single

#: The panels that are drawn unless clusters are named.
_MOST_PANELS = 100


def mdl_path(estimator: MapEstimator, *, ax: Axes | None = None) -> Axes:
    """Draw each cycle's description length against its node count, and mark the map kept.

    A fit shrinks its map in cycles. The description length is what it takes to encode the map and
    the rows, so lower is better.

    Args:
        estimator: A fitted ``SMLSOMTorch`` or ``MLSOM``.
        ax: The axes to draw on, which are returned. By default, new ones.

    Example:
        >>> import torch
        >>> from smlsom_torch import SMLSOMTorch, plot
        >>> plot.mdl_path(SMLSOMTorch().fit(torch.randn(200, 2))).get_xlabel()
        'nodes'
    """
    model = fitted_map(estimator)
    cycles = [estimator.history_[i] for i in stage_kept(estimator, estimator.history_)]
    sizes, lengths = np.array([(c["n_nodes"], c["mdl"]) for c in cycles]).reshape(-1, 2).T
    distinct = np.unique(sizes)
    shortest = [lengths[sizes == size].min() for size in distinct]
    line, mark = palette(2)
    ax = single(ax, (6.4, 3.8))
    ax.plot(sizes, lengths, ".-", color=GREY, lw=0.8, label="cycles, in order")
    ax.plot(distinct, shortest, "o-", color=line, ms=4, lw=1.8, label="shortest at each size")
    ax.axvline(model.n_nodes, color=mark, ls="--", lw=1.2, label=f"kept: {model.n_nodes}")
    if model.n_clusters < model.n_nodes:
        label = f"joined into {counted(model.n_clusters, 'cluster')}"
        ax.axvline(model.n_clusters, color=INK, ls=":", lw=1.2, label=label)
    if len(sizes) and sizes.max() > 30 * sizes.min():
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="nodes", ylabel="description length (nats)")
    ax.legend(frameon=False)
    return ax


def count_profiles(
    estimator: MapEstimator,
    *,
    clusters: int | Sequence[int] | None = None,
    normalise: bool = False,
    axes: Any = None,
) -> np.ndarray:
    """Draw each cluster's mean row over that of all rows, a panel a cluster.

    Args:
        estimator: A fitted ``SMLSOMTorch`` or ``MLSOM``.
        clusters: Which to draw. By default all, or the largest 100 if there are more.
        normalise: Draw each column's share of the total, which is what a multinomial models.
        axes: At least as many axes as clusters. Those drawn on are returned.

    Example:
        >>> import torch
        >>> from smlsom_torch import SMLSOMTorch, plot
        >>> counts = torch.poisson(2 + 30 * torch.eye(3, 8).repeat(100, 1))
        >>> len(plot.count_profiles(SMLSOMTorch(family="poisson", n_clusters=3).fit(counts)))
        3
    """
    n_clusters = fitted_map(estimator).n_clusters
    sizes = host(estimator.cluster_sizes_)
    largest = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_PANELS]).tolist()
    chosen = largest if clusters is None else _labels_in(clusters, n_clusters)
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
        ax.set_title(f"{cluster}: {sizes[cluster]:.10g} rows", fontsize=9, color=INK, loc="left")
        ax.set_ylim(min(profiles[chosen].min() * 1.05, 0), profiles[[*chosen, -1]].max() * 1.05)
        ax.margins(x=0)
    for ax in panels[len(chosen) :]:
        ax.set_axis_off()
    if axes is None:
        if clusters is None and len(chosen) < n_clusters:
            panels[0].figure.suptitle(f"The largest {len(chosen)} of {n_clusters:,} clusters")
        panels[0].figure.supxlabel("column", fontsize=10)
        panels[0].figure.supylabel("share of the total" if normalise else "mean", fontsize=10)
    return panels[: len(chosen)]


def _labels_in(clusters: Any, n_clusters: int) -> list[int]:
    """List the labels that the user gave, one or several."""
    clusters = clusters.tolist() if hasattr(clusters, "tolist") else clusters
    given = list(clusters) if np.iterable(clusters) else [clusters]
    if not given or not all(cluster in range(n_clusters) for cluster in given):
        raise ValueError(f"clusters must list labels from 0 to {n_clusters - 1}, not {given}.")
    return [int(cluster) for cluster in given]
