"""Mean ARI with each tuned constant at half and at twice its value.

The last line lets the other sets choose, for each set, the best of all these settings.
"""

from __future__ import annotations

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

from benchmarks.common import parser, table
from benchmarks.sets import ari, kind_of, labelled, labelled_names
from smlsom_torch import SMLSOMTorch
from smlsom_torch.auto import constants

VALUES = {name: value for name, value in vars(constants).items() if name.isupper()}


def score(x: np.ndarray, y: np.ndarray, kind: str) -> list[float]:
    """Return the ARI with no arguments, recut by the kind's name, and at the best level."""
    model = SMLSOMTorch(random_state=0).fit(x)
    try:
        named = model if kind == "shapes" else model.recut(granularity=kind)
    except ValueError as error:
        if "Refit" not in str(error):  # A fit of a sample may hold no such level.
            raise
        named = SMLSOMTorch(random_state=0, granularity=kind).fit(x)
    best = max(ari(y, model.cut(k)) for k in model.levels_)
    return [ari(y, model.labels_), ari(y, named.labels_), best]


def scores_of(folder: Path, name: str) -> list[list[float]]:
    """Score one set as shipped, and then with each constant halved and doubled."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    task = *labelled(name, folder), kind_of(name)
    found = [score(*task)]
    for constant, value in VALUES.items():
        for factor in (0.5, 2):
            with patch.object(constants, constant, type(value)(value * factor)):
                found.append(score(*task))
    return found


def left_out_in_turn(scores: np.ndarray) -> float:
    """Give each set the one of (sets, settings) that is best on the others, and take the mean."""
    chosen = (scores.sum(0) - scores).argmax(1)
    return float(scores[np.arange(len(scores)), chosen].mean())


def main() -> None:
    options = parser(__doc__, needs_data=True)
    options.add_argument("--most-rows", type=int, default=5000, help="skip larger sets")
    args = options.parse_args()
    names = labelled_names(args.data)
    names = [name for name in names if len(labelled(name, args.data)[1]) <= args.most_rows]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        scores = np.array(list(pool.map(partial(scores_of, args.data), names)))
    is_shape = np.array([kind_of(name) == "shapes" for name in names])
    real = scores[~is_shape]
    means = np.column_stack([real.mean(0), scores[is_shape, :, 0].mean(0)])

    lines: list[list[object]] = [["as shipped", "", *means[0]]]
    for (name, value), halves, doubles in zip(
        VALUES.items(), means[1::2], means[2::2], strict=True
    ):
        pairs = (f"{half:.3f}, {twice:.3f}" for half, twice in zip(halves, doubles, strict=True))
        lines.append([f"`{name}`", f"{value:g}", *pairs])
    lines.append(["each set left out", "", *map(left_out_in_turn, real.transpose(2, 0, 1)), ""])
    columns = [f"Default, {len(real)} sets", "Named", "Best level", f"{is_shape.sum()} shapes"]
    table(["At half, and twice", "Value", *columns], lines)


if __name__ == "__main__":
    main()
