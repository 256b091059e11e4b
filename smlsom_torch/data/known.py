"""The rows whose class the user knows."""

from __future__ import annotations

from collections.abc import Hashable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.numerics import group_sum
from smlsom_torch.data.rows import Rows
from smlsom_torch.data.sources import join_rows


class Known(NamedTuple):
    """All ranks' (A, D) known rows on the host, and their (A,) classes as places in ``names``."""

    x: Tensor
    classes: Tensor
    names: list[Hashable]

    def followed_by(self, later: Known | None) -> Known:
        """Add the known rows of a later batch."""
        if later is None:
            return self
        names = list(dict.fromkeys([*self.names, *later.names]))
        classes = torch.cat([self.classes, places_among(later.names, names)[later.classes]])
        return Known(join_rows([self.x, later.x.to(self.x.dtype)]), classes, names).distinct()

    def distinct(self) -> Known:
        """Of identical rows, which no map could tell apart, keep the last."""
        keys, order = _keys(self.x).sort(stable=True)
        kept = order[keys.diff(append=keys.new_full((1,), torch.inf)) != 0].sort().values
        if len(kept) == len(keys):
            return self
        present, classes = self.classes[kept].unique(return_inverse=True)
        x = self.x.index_select(0, kept)
        names = [self.names[place] for place in present.tolist()]
        return Known(x.coalesce() if x.is_sparse else x, classes, names)


def read_known(labels: Any, rows: Rows) -> Known | None:
    """Check a label or a gap for each row, on every rank. Return ``None`` if no row has one."""
    ranks = rows.ranks
    with ranks.fail_together():
        index, values = given_labels(labels, len(rows))
        if rows.weights is not None:
            weighs = rows.weights.numpy()[index] > 0
            index, values = index[weighs], values[weighs]
        mine = values.tolist()
        names = list(
            dict.fromkeys(n for part in ranks.exchange([*dict.fromkeys(mine)]) for n in part)
        )
        if not names:
            return None
        x = rows.source.take(torch.from_numpy(index)).cpu()
    x = ranks.concatenate(x.to_dense().to(rows.dtype)) if ranks.size > 1 else x
    return Known(x, ranks.concatenate(places_among(mine, names)), names).distinct()


def _keys(x: Tensor) -> Tensor:
    """Return (A,) projections, which in float64 are equal only for identical rows."""
    axis = torch.arange(1, x.shape[1] + 1, dtype=torch.float64).sqrt().mul(1e3).sin()
    if not x.is_sparse:
        return torch.cat([(part * axis).sum(1) for part in x.split(1024)])
    x = x.coalesce()
    return group_sum(x.values() * axis[x.indices()[1]], x.indices()[0], len(x))


def given_labels(labels: Any, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of the rows that have a label, and those labels."""
    if labels is None:
        return np.empty(0, dtype=np.int64), np.empty(0)
    if isinstance(labels, Tensor):
        labels = labels.detach().cpu()
        labels = labels.double() if labels.is_floating_point() else labels
    if isinstance(labels, np.ma.MaskedArray):
        labels = labels.tolist()  # What is masked becomes None.
    # Left to itself, NumPy would turn the −1 among a list's strings into a string.
    values = (
        np.array(labels, dtype=object) if isinstance(labels, list | tuple) else np.asarray(labels)
    )
    if values.shape != (n_rows,):
        raise ValueError(
            f"known has shape {values.shape}, but X has {n_rows} rows. Give one label for each "
            "row, and −1 where it is unknown."
        )
    if values.dtype.kind in "iufb":
        index = np.flatnonzero((values != -1) & (values == values))
        values = values[index]
        is_whole = values.dtype.kind == "f" and (values == values.round()).all()
        return index, values.astype(np.int64) if is_whole else values
    values = np.array([_plain(value) for value in values.tolist()], dtype=object)
    index = np.flatnonzero([value is not None for value in values])
    return index, values[index]


def _plain(label: Any) -> str | float | None:
    """Reduce a label to a string or a number, and a gap to ``None``."""
    label = label.item() if isinstance(label, np.generic | Tensor) else label
    if isinstance(label, str):
        return None if label in ("", "-1") else label
    if isinstance(label, Real):
        return None if label == -1 or label != label else label  # type: ignore[return-value]
    if label is None or type(label).__name__ == "NAType":
        return None
    raise TypeError(
        f"known holds a {type(label).__name__}. Give numbers or strings, and −1 or None where a "
        "row's class is unknown."
    )


def places_among(labels: list[Any], names: list[Any]) -> Tensor:
    place = {name: i for i, name in enumerate(names)}
    return torch.tensor([place[label] for label in labels], dtype=torch.int64, device="cpu")
