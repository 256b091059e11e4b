"""Colours and axes that all pictures share."""

from __future__ import annotations

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb, to_rgb

INK = "#252a34"
GREY = "#a9afba"
_FIRST = [
    *("#2f7ed8", "#f08a24", "#22a884", "#e0475b", "#8a5fd3"),
    *("#d9b310", "#1fb5d0", "#e06fb4", "#7aa83a", "#9c6644"),
    *("#1d3f8f", "#8f1d3f", "#0f6b5c", "#f4a98c", "#b9a0ee"),
    *("#5c5a1a", "#8fc7f2", "#b5179e", "#8fdca4", "#4b2a6b"),
]


def palette(size: int) -> np.ndarray:
    """Return (size, 3) colours. The i-th is the same for every size."""
    rest = np.arange(max(size - len(_FIRST), 0))
    # Steps of the golden ratio keep any run of hues far apart.
    hsv = np.stack([rest * 0.618034 % 1, 0.55 + rest % 2 * 0.2, 0.86 - rest % 3 * 0.11], 1)
    return np.concatenate([[to_rgb(colour) for colour in _FIRST], hsv_to_rgb(hsv)])[:size]


def colours_of(labels: np.ndarray) -> np.ndarray:
    """Return the (N, 3) colours of labels, with grey for −1."""
    return np.vstack([palette(labels.max() + 1), to_rgb(GREY)])[labels]


def single(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """Return the user's axes, or new ones of ``size`` inches."""
    if ax is None:
        return _lighten(plt.subplots(figsize=size, layout="constrained")[1])
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def grid(count: int, size: tuple[float, float]) -> np.ndarray:
    """Return ``count`` new axes of ``size`` inches each, on the same scales."""
    n_lines = math.ceil(count / max(4, math.ceil(count**0.5)))
    width = math.ceil(count / n_lines)
    figure = plt.figure(figsize=(size[0] * width, size[1] * n_lines), layout="constrained")
    axes = np.empty(count, dtype=object)
    for i in range(count):
        axes[i] = _lighten(figure.add_subplot(n_lines, width, i + 1))
        axes[i].tick_params(labelleft=i % width == 0, labelbottom=i + width >= count)
    return axes


def flatten(axes: Any) -> np.ndarray:
    """Return the user's axes, however they are nested, as a flat array."""
    flat = np.array(axes, dtype=object).ravel()
    if not len(flat) or not all(isinstance(ax, Axes) for ax in flat):
        raise TypeError("axes must hold one or more matplotlib Axes, as plt.subplots returns them.")
    return flat


def _lighten(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelcolor=INK, labelsize=8)
    return ax
