"""Checks on values, weights and devices, each naming the cause and the remedy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.numerics import CHUNK
from smlsom_torch.data.sources import Source

_Rule = tuple[Callable[[Tensor], Tensor], str, str]
_FINITE: _Rule = (
    lambda x: ~x.isfinite(),
    "non-finite",
    "Drop or impute the rows that hold NaN or inf, or fit SMLSOMTorch with noise=True, which "
    "labels them −1.",
)
_SUPPORTS: dict[str, _Rule] = {
    "counts": (
        lambda x: (x < 0) | (x != x.round()),
        "negative or fractional",
        'This family models counts: pass raw counts, or use family="gaussian".',
    ),
    "binary": (
        lambda x: (x != 0) & (x != 1),
        "non-binary",
        "This family models 0 and 1: threshold X, or use a count family.",
    ),
}


def check_values(source: Source, support: str, must_be_finite: bool = True) -> float:
    """Refuse values that are not finite or outside a family's support.

    Of sparse rows only the stored entries are read, as every support holds zero.

    Returns:
        The largest magnitude among the values, which is infinite if they are let be so.
    """
    rule = _SUPPORTS.get(support)
    verdicts = []
    for chunk in source.stored_chunks(CHUNK["cpu"]):
        x = chunk.values() if chunk.is_sparse else chunk
        if x.numel():
            low, high = torch.aminmax(x)
            outside = rule[0](x).any() if rule else torch.zeros_like(low)
            verdicts.append(torch.stack([-low, high, outside.to(x.dtype)]))
    if not verdicts:
        return 0.0
    if len({verdict.device for verdict in verdicts}) > 1:
        verdicts = [verdict.cpu() for verdict in verdicts]
    below, above, is_outside = torch.stack(verdicts).amax(0).tolist()
    if not np.isfinite([below, above]).all():
        if not must_be_finite:
            return np.inf
        raise ValueError(_describe(source, _FINITE))
    if rule and is_outside:
        raise ValueError(_describe(source, rule))
    return float(max(below, above))


def _describe(source: Source, rule: _Rule) -> str:
    is_bad, adjective, remedy = rule
    count, start, first = 0, 0, ""
    for x in source.stored_chunks(CHUNK["cpu"]):
        bad = is_bad(x.values() if x.is_sparse else x).cpu()
        if not first and bad.any():
            place = int(bad.flatten().byte().argmax())
            row, column = (
                x.indices()[:, place].tolist() if x.is_sparse else divmod(place, x.shape[1])
            )
            name = f" ({source.names[column]!r})" if source.names else ""
            first = f"row {start + row}, column {column}{name}"
        count += int(bad.sum())
        start += len(x)
    return f"X has {count} {adjective} value{'s' * (count > 1)}, the first at {first}. {remedy}"


def check_local(tensor: Tensor, name: str) -> None:
    """Refuse a ``DTensor``, whose every operation may be a collective of its own."""
    if hasattr(tensor, "to_local"):
        raise TypeError(
            f"{name} is a DTensor. Pass {name}.to_local() under distributed=True if its rows are "
            f"sharded over the ranks, or else {name}.full_tensor()."
        )


def check_weights(weights: Any, n_rows: int) -> Tensor | None:
    """Return one finite, non-negative float64 weight a row, on the host."""
    if weights is None:
        return None
    if isinstance(weights, Tensor):
        check_local(weights, "sample_weight")
        weights = weights.detach().cpu().double().numpy()
    try:
        values = np.asarray(weights).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError("sample_weight must hold numbers, one for each row of X.") from error
    if values.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {values.shape}, but X has {n_rows} rows. "
            "Give one weight for each row."
        )
    bad = np.flatnonzero(~np.isfinite(values) | (values < 0))
    if len(bad):
        raise ValueError(
            f"sample_weight must be finite and not negative, but row {bad[0]} has "
            f"{values[bad[0]]}. Use 0 to leave a row out."
        )
    return torch.from_numpy(values)


def check_columns(source: Source, n_columns: int, names: list[str] | None, owner: str) -> None:
    """Refuse columns other than those of the fit."""
    if names and source.names and source.names != names:
        missing = [name for name in names if name not in source.names]
        unseen = [name for name in source.names if name not in names]
        cause = f"missing {missing}, unseen {unseen}" if missing or unseen else "in another order"
        raise ValueError(
            f"The columns of X differ from those of the fit: {cause}. "
            "Select them with X[list(model.feature_names_in_)]."
        )
    if source.shape[1] != n_columns:
        raise ValueError(
            f"X has {source.shape[1]} features, but {owner} is expecting {n_columns} features "
            "as input. Pass the columns that it was fitted on."
        )


def check_device(device: Any) -> torch.device:
    """Resolve a device, and refuse one that this machine lacks."""
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(
            f'device={device!r} is not a device. Use "cpu", "cuda", "cuda:1", "mps" or None.'
        ) from error
    if resolved.type in ("cuda", "mps", "xpu"):
        count = torch.get_device_module(resolved.type).device_count()
        if (resolved.index or 0) >= count:
            found = f"only {count}" if count else "no"
            raise RuntimeError(
                f"device={device!r} was requested, but torch finds {found} "
                f'{resolved.type.upper()} GPU. Use device="cpu", or None to follow the input.'
            )
    return resolved
