"""The picture of all clusters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from smlsom_torch.estimator.base import MapEstimator
from smlsom_torch.plot._atlas import Atlas
from smlsom_torch.plot._scene import fitted_map, host
from smlsom_torch.plot._style import INK, colours_of, single

_MOST_LABELS = 24
_FONT_SIZE = 8


def overview(
    estimator: MapEstimator,
    X: Any,
    *,
    names: Mapping[int, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the rows in a plane, coloured by cluster, and label the largest clusters.

    Each row is placed near its nearest rows, as in UMAP. The layout never sees the clusters, so
    those that mix in the data mix in the picture. Two columns are drawn as they are. Noise is grey.

    Args:
        estimator: A fitted ``SMLSOMTorch`` or ``MLSOM``.
        X: Any rows that ``predict`` takes. Beyond 100,000, a random sample is drawn.
        names: Texts to show in place of the numbers of some clusters.
        ax: The axes to draw on, which are returned. By default, new ones.

    Example:
        >>> import torch
        >>> from smlsom_torch import SMLSOMTorch, plot
        >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
        >>> ax = plot.overview(SMLSOMTorch(n_clusters=3).fit(x), x, names={0: "sport"})
        >>> sorted(label.get_text() for label in ax.texts)
        ['1', '2', 'sport']
    """
    model = fitted_map(estimator)
    if not isinstance(names, Mapping | None):
        raise TypeError(f"names must be a dict from cluster to text, not {type(names).__name__}.")
    rows = estimator._queries(X)
    ax = single(ax, (8.0, 6.0))
    atlas = Atlas.of(model, rows)
    labels = host(estimator.predict(atlas.rows.source))
    size = np.clip(ax.bbox.width / ax.figure.dpi * 6000 / len(labels), 0.6, 16)
    across, up = atlas.places.T
    ax.scatter(across, up, s=size, c=colours_of(labels), alpha=0.8, lw=0, rasterized=True)
    ax.set_title(atlas.title(labels, model.n_clusters), fontsize=11, color=INK)
    ax.margins(0.03)
    ax.set_axis_off()
    ax.autoscale_view()
    if atlas.is_laid_out:
        ax.set_aspect("equal", adjustable="datalim")
        ax.apply_aspect()

    taken: list[Bbox] = []
    for cluster, place in atlas.largest(labels, _MOST_LABELS).items():
        text, colour = str((names or {}).get(cluster, cluster)), colours_of(np.array([cluster]))[0]
        _label(ax, text, colour, place, atlas.places[labels == cluster], taken)
    return ax


def _label(
    ax: Axes, text: str, colour: np.ndarray, place: np.ndarray, own: np.ndarray, taken: list[Bbox]
) -> None:
    """Write near a place, hiding few of its ``own`` rows and no ``taken`` box, or not at all."""
    label = ax.annotate(
        text,
        (place[0], place[1]),
        (0, 0),
        textcoords="offset points",
        ha="center",
        va="center",
        color=INK,
        fontsize=_FONT_SIZE,
        parse_math=False,
        bbox={"boxstyle": "round,pad=0.2", "fc": (1, 1, 1, 0.85), "ec": colour, "lw": 0.9},
    )
    for lines in (0, 1, -1, 2, -2):
        label.set_position((0, 1.3 * _FONT_SIZE * lines))
        box = label.get_window_extent().padded(ax.figure.dpi / 36)
        hidden = box.count_contains(ax.transData.transform(own)) / len(own)
        if hidden < 0.5 and box.y1 < ax.bbox.y1 and not box.count_overlaps(taken):
            taken.append(box)
            return
    label.remove()
