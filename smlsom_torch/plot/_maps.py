"""Maps drawn over their rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.patches import Ellipse

from smlsom_torch.estimator.base import MapEstimator
from smlsom_torch.plot._scene import Frame, counted, fitted_map, node_clusters, replay, take_points
from smlsom_torch.plot._style import GREY, INK, flatten, grid, palette, single

#: The ellipses of more nodes than this would hide the rows.
_MOST_ELLIPSES = 100


def node_map(estimator: MapEstimator, X: Any, *, plane: Any = None, ax: Axes | None = None) -> Axes:
    """Draw rows in their clusters' colours, with the map's nodes and links over them.

    A node's ellipse lies two standard deviations from the mean of the rows that it wins. A map
    of more than 100 nodes has no ellipses. Noise is grey. For embeddings, see :func:`overview`.

    Args:
        estimator: A fitted ``SMLSOMTorch`` or ``MLSOM``.
        X: Any rows that ``predict`` takes. At most 10,000 are drawn.
        plane: (N, 2) places for the rows, from UMAP for instance. By default, two columns are
            drawn as they are, and more on their first two principal components.
        ax: The axes to draw on, which are returned. By default, new ones.

    Example:
        >>> import torch
        >>> from smlsom_torch import SMLSOMTorch, plot
        >>> points = torch.randn(200, 2) + 10 * torch.eye(2).repeat(100, 1)
        >>> ax = plot.node_map(SMLSOMTorch(n_clusters=2).fit(points), points)
        >>> ax.get_title().startswith("2 clusters")
        True
    """
    model = fitted_map(estimator)
    x, places = take_points(estimator, X, plane)
    ax = single(ax, (6.4, 5.2))
    _draw(ax, places, Frame.of(model, x), palette(model.n_clusters)[node_clusters(model)])
    ax.set_title(f"{counted(model.n_clusters, 'cluster')}, {counted(model.n_nodes, 'node')}")
    if plane is None and x.shape[1] > 2:
        ax.set(xlabel="first principal component", ylabel="second principal component")
    return ax


def shrinking(
    estimator: MapEstimator,
    X: Any,
    *,
    sample_weight: Any = None,
    plane: Any = None,
    axes: Any = None,
) -> np.ndarray:
    """Draw the map cycle by cycle, and last the clusters found. Returns the axes drawn on.

    A fit keeps no earlier maps, so this runs it again with its seed. The estimator is unchanged.

    Args:
        estimator: A fitted ``SMLSOMTorch`` or ``MLSOM``.
        X, sample_weight: What the estimator was fitted on.
        plane: (N, 2) places for the rows. By default, their first two principal components.
        axes: Any number of axes, over which the cycles are spread evenly. By default, up to 8.

    Example:
        >>> import torch
        >>> from smlsom_torch import SMLSOMTorch, plot
        >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
        >>> plot.shrinking(SMLSOMTorch(n_clusters=3).fit(x), x)[-1].get_title()
        'result: 3 clusters'
    """
    model = fitted_map(estimator)
    x, places = take_points(estimator, X, plane)
    given = None if axes is None else flatten(axes)
    cycles = replay(estimator, X, sample_weight, x, 7 if given is None else len(given) - 1)
    frames = [*cycles.values(), Frame.of(model, x)]
    titles = [f"cycle {i}: {counted(frame.n_nodes, 'node')}" for i, frame in cycles.items()]
    titles.append(f"result: {counted(model.n_clusters, 'cluster')}")
    shades = [node_clusters(model)]
    for i in reversed(range(len(cycles))):
        shades.insert(0, _inherit(frames[i], shades[0][frames[i + 1].nodes]))

    panels = grid(len(frames), (2.9, 2.75)) if given is None else given
    for ax, frame, shade, title in zip(panels, frames, shades, titles, strict=False):
        _draw(ax, places, frame, palette(shade.max() + 1)[shade])
        ax.set_title(title, fontsize=11, color=INK, weight="bold" if frame is frames[-1] else None)
        ax.set(xticks=[], yticks=[], facecolor="#f6f7f9")
        ax.spines[:].set_visible(False)
    for ax in panels[len(frames) :]:
        ax.set_axis_off()
    return panels[: len(frames)]


def _inherit(frame: Frame, later: np.ndarray) -> np.ndarray:
    """Give each node a colour number of its own, if possible the ``later`` one of its rows."""
    pairs, shared = np.unique(np.column_stack([frame.nodes, later]), axis=0, return_counts=True)
    shades, taken = np.full(frame.n_nodes, -1), set()
    for node, shade in pairs[np.argsort(-shared, kind="stable")].tolist():
        if shades[node] < 0 and shade not in taken:
            shades[node] = shade
            taken.add(shade)
    unused = np.setdiff1d(np.arange(len(shades)), shades)
    shades[shades < 0] = unused[: (shades < 0).sum()]
    return shades


def _draw(ax: Axes, places: np.ndarray, frame: Frame, colours: np.ndarray) -> None:
    """Draw one map, whose nodes have these (M, 3) colours. Nodes with no rows are left out."""
    kept, nodes = places[~frame.noise], frame.nodes[~frame.noise]
    wins = np.bincount(nodes, minlength=frame.n_nodes)
    present = np.flatnonzero(wins)
    weight = float(np.clip(4 / max(len(present), 1) ** 0.5, 0.1, 1))  # A crowd gets a finer pen.
    size = np.clip(ax.bbox.width / ax.figure.dpi * 1500 / len(places), 1.5, 14)
    inks = np.where(frame.noise[:, None], to_rgb(GREY), colours[frame.nodes])
    across, up = places.T
    ax.scatter(across, up, s=size, c=inks, alpha=0.5, lw=0, rasterized=True)
    sums = [np.bincount(nodes, column, frame.n_nodes) for column in kept.T]
    centers = np.column_stack(sums) / wins.clip(min=1)[:, None]
    for node in present if len(present) <= _MOST_ELLIPSES else ():
        # Unlike add_patch, this leaves the limits to the rows.
        ax.add_artist(_ellipse(kept[nodes == node], colours[node], max(weight, 0.4)))
    ends = frame.links[(wins[frame.links] > 0).all(1)]
    opacity = float(np.clip(40 / (len(ends) + 1), 0.3, 0.75))
    links = LineCollection(
        list(centers[ends]), colors=INK, lw=max(1.2 * weight, 0.45), alpha=opacity
    )
    ax.add_collection(links)
    across, up = centers[present].T
    ax.scatter(across, up, s=42 * weight, c=colours[present], ec=INK, lw=weight, zorder=3)


def _ellipse(won: np.ndarray, colour: np.ndarray, weight: float) -> Ellipse:
    variances, directions = np.linalg.eigh(np.cov(won.T, bias=True))
    width, height = 4 * variances.clip(min=0) ** 0.5
    return Ellipse(
        tuple(won.mean(0)),
        width,
        height,
        angle=np.degrees(np.arctan2(directions[1, 0], directions[0, 0])),
        facecolor=(*colour, 0.12 * weight),
        edgecolor=tuple(colour * 0.85),
        lw=1.3 * weight,
    )
