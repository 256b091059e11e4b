"""The picture of all clusters, for a browser."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping, Set
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import to_hex

from smlsom_torch.estimator.base import MapEstimator
from smlsom_torch.estimator.smlsom import SMLSOMTorch
from smlsom_torch.plot._atlas import Atlas
from smlsom_torch.plot._scene import counted, fitted_map, host
from smlsom_torch.plot._style import INK, colours_of

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

#: Colours repeat after this many clusters, as WebGL takes a scale of at most 256.
_COLOURS = 250
_MOST_LABELS = 24
#: The characters in a line of hover text, and in all of it.
_LINE, _LONGEST = 70, 500


def explore(estimator: MapEstimator, X: Any, hover: Any = None) -> Figure:
    """Return a plotly figure of the clusters, with zoom, hover text and a button for each level.

    The rows lie as in :func:`overview`. ``figure.write_html(path)`` gives one file that works
    offline, and that holds the hover texts.

    Args:
        estimator: A fitted ``SMLSOMTorch`` or ``MLSOM``.
        X: Any rows that ``predict`` takes. Beyond 100,000, a random sample is drawn.
        hover: A text for each row of ``X``, of which the first 500 characters are shown. Markup
            is shown as it was written.

    Example:
        >>> import torch
        >>> from smlsom_torch import SMLSOMTorch, plot
        >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
        >>> model = SMLSOMTorch(n_clusters=3).fit(x)
        >>> plot.explore(model, x, hover=[f"text {i}" for i in range(300)]).layout.title.text
        '3 clusters, 300 rows'
    """
    try:
        from plotly.graph_objects import Figure, Scattergl
    except ImportError as error:
        raise ImportError(
            'plot.explore needs plotly. Run pip install ".[explore]" in a clone of the project, '
            "which is not on PyPI."
        ) from error
    model, rows = fitted_map(estimator), estimator._queries(X)
    texts = None if hover is None else _one_for_each(hover, len(rows))
    atlas = Atlas.of(model, rows)
    labellings = _label_levels(estimator, atlas)
    levels = sorted(labellings)
    views = {level: _view(atlas, labellings[level], level) for level in levels}

    scale = [to_hex(colour) for colour in colours_of(np.arange(-1, _COLOURS))]
    points = Scattergl(
        x=atlas.places[:, 0],
        y=atlas.places[:, 1],
        mode="markers",
        marker={
            "size": float(np.clip(400 / len(atlas.index) ** 0.5, 2, 8)),
            "colorscale": scale,
            "cmin": -1,
            "cmax": _COLOURS - 1,
            "opacity": 0.8,
        },
        text=[f"row {i}" + ("" if texts is None else _plain(texts[i])) for i in atlas.index],
        hovertemplate="<b>cluster %{customdata}</b>, %{text}<extra></extra>",
    )
    buttons = [
        {"label": counted(level, "cluster"), "method": "update", "args": view}
        for level, view in views.items()
    ]
    switch = {"type": "buttons", "direction": "right", "active": levels.index(model.n_clusters)}
    switch |= {"buttons": buttons, "x": 0, "xanchor": "left", "y": 1, "yanchor": "bottom"}
    figure = Figure(points).update_layout(
        template="none",
        font_color=INK,
        title={"x": 0.01, "y": 0.98, "yanchor": "top"},
        margin={"l": 10, "r": 10, "b": 10, "t": 80},
        xaxis_visible=False,
        yaxis_visible=False,
        yaxis_scaleanchor="x" if atlas.is_laid_out else None,
        hovermode="closest",
        hoverlabel={"bgcolor": "white", "font_color": INK, "align": "left"},
        updatemenus=[switch],
    )
    figure.plotly_update(*views[model.n_clusters])
    return figure


def _label_levels(estimator: MapEstimator, atlas: Atlas) -> dict[int, np.ndarray]:
    """Return the drawn rows' labels for each number of clusters on offer."""
    source = atlas.rows.source
    labellings = {estimator.n_clusters_: host(estimator.predict(source))}
    if isinstance(estimator, SMLSOMTorch):
        for level in set(estimator.levels_) - {estimator.n_clusters_}:
            labellings[level] = host(estimator.cut(level, source))
    return labellings


def _view(atlas: Atlas, labels: np.ndarray, level: int) -> list[dict[str, Any]]:
    """Return what one level sets in the points and in the layout."""
    style = {"showarrow": False, "bgcolor": "rgba(255,255,255,0.8)", "font": {"size": 11}}
    style |= {"yshift": 14}  # Pixels above its place, or a label would hide a small cluster.
    notes = [
        {"x": float(x), "y": float(y), "text": str(cluster), **style}
        for cluster, (x, y) in atlas.largest(labels, _MOST_LABELS).items()
    ]
    colours = np.where(labels < 0, -1, labels % _COLOURS)
    return [
        {"marker.color": [colours], "customdata": [labels]},
        {"title.text": atlas.title(labels, level), "annotations": notes},
    ]


def _one_for_each(hover: Any, n_rows: int) -> list[Any]:
    """List the texts by position, whatever index their column has."""
    is_table = len(getattr(hover, "shape", ())) > 1
    if is_table or isinstance(hover, str | bytes | Mapping | Set) or not np.iterable(hover):
        raise TypeError(f"hover must be one list or column of texts, not {type(hover).__name__}.")
    texts = hover.tolist() if hasattr(hover, "tolist") else list(hover)
    if len(texts) != n_rows:
        raise ValueError(f"hover has {len(texts)} texts, but X has {n_rows} rows. Give one a row.")
    return texts


def _plain(value: Any) -> str:
    """Return lines that plotly shows as they are, each after a break."""
    text = str(value).encode(errors="replace").decode()  # A lone surrogate cannot be written.
    text = text[:_LONGEST] + "…" * (len(text) > _LONGEST)
    lines = textwrap.wrap(text, _LINE) if len(text) > _LINE else text.splitlines()
    return "".join(f"<br>{html.escape(line, quote=False)}" for line in lines)
