"""Maps drawn over their rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Ellipse

from smlsom_torch.estimator.base import MapEstimator
from smlsom_torch.plot._scene import Frame, node_clusters, replay, take_points
from smlsom_torch.plot._style import INK, flatten, grid, palette, single


def node_map(estimator: MapEstimator, X: Any, *, plane: Any = None, ax: Axes | None = None) -> Axes:
    """Draw rows in their clusters' colours, with the map's nodes and links over them.

    A node's ellipse lies two standard deviations from the mean of the rows that it wins.

    Args:
        X: Any rows that ``predict`` takes. At most 10,000 are drawn.
        plane: (N, 2) places for the rows, from UMAP for instance. By default, two columns are
            drawn as they are, and more on their first two principal components.
    """
    x, places = take_points(estimator, X, plane)
    model = estimator.model_
    ax = single(ax, (6.4, 5.2))
    _draw(ax, places, Frame.of(model, x), palette(model.n_clusters)[node_clusters(model)])
    ax.set_title(f"{_count(model.n_clusters, 'cluster')}, {_count(model.n_nodes, 'node')}")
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
        X, sample_weight: What the estimator was fitted on.
        plane: As in :func:`node_map`.
        axes: Any number of axes, over which the cycles are spread evenly. By default, up to 8.
    """
    x, places = take_points(estimator, X, plane)
    given = None if axes is None else flatten(axes)
    cycles = replay(estimator, X, sample_weight, x, 7 if given is None else len(given) - 1)
    model = estimator.model_
    frames = [*cycles.values(), Frame.of(model, x)]
    titles = [f"cycle {i}: {_count(len(frame.links), 'node')}" for i, frame in cycles.items()]
    titles.append(f"result: {_count(model.n_clusters, 'cluster')}")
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
    shared = np.zeros((len(frame.links), later.max() + 1))
    np.add.at(shared, (frame.nodes, later), 1)
    shades = np.full(len(shared), -1)
    while shared.any():
        node, shade = np.unravel_index(shared.argmax(), shared.shape)
        shades[node] = shade
        shared[node] = shared[:, shade] = 0
    unused = np.setdiff1d(np.arange(len(shades)), shades)
    shades[shades < 0] = unused[: (shades < 0).sum()]
    return shades


def _draw(ax: Axes, places: np.ndarray, frame: Frame, colours: np.ndarray) -> None:
    """Draw one map, whose nodes have these (M, 3) colours. Nodes with no rows are left out."""
    present = np.unique(frame.nodes)
    weight = float(np.clip(4 / len(present) ** 0.5, 0.4, 1))  # A crowded map gets a finer pen.
    size = np.clip(ax.bbox.width / ax.figure.dpi * 1500 / len(places), 1.5, 14)
    across, up = places.T
    ax.scatter(across, up, s=size, c=colours[frame.nodes], alpha=0.5, lw=0, rasterized=True)
    centers = np.empty((len(present), 2))
    for center, node in zip(centers, present, strict=True):
        won = places[frame.nodes == node]
        center[:] = won.mean(0)
        variances, directions = np.linalg.eigh(np.cov(won.T, bias=True))
        width, height = 4 * variances.clip(min=0) ** 0.5
        ellipse = Ellipse(
            (center[0], center[1]),
            width,
            height,
            angle=np.degrees(np.arctan2(directions[1, 0], directions[0, 0])),
            facecolor=(*colours[node], 0.12 * weight),
            edgecolor=colours[node] * 0.85,
            lw=1.3 * weight,
        )
        ax.add_artist(ellipse)  # Unlike add_patch, this leaves the limits to the rows.
    ends = np.argwhere(np.triu(frame.links[np.ix_(present, present)], 1))
    opacity = float(np.clip(40 / (len(ends) + 1), 0.08, 0.75))
    links = LineCollection(list(centers[ends]), colors=INK, lw=1.2 * weight, alpha=opacity)
    ax.add_collection(links)
    across, up = centers.T
    ax.scatter(across, up, s=42 * weight, c=colours[present], ec=INK, lw=weight, zorder=3)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
