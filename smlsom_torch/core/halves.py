"""Compute in float32 while the user's program has made half precision torch's default type."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from smlsom_torch.core.overrides import Override

HALVES = (torch.float16, torch.bfloat16)

#: Factories that always give the default type, and those that give it for Python's floats.
_OF_FLOATS = {"empty", "zeros", "ones", "eye", "rand", "randn", "linspace", "logspace"}
_OF_VALUES = {"tensor", "as_tensor", "asarray", "full", "arange", "sparse_coo_tensor"}


class SingleByDefault(Override):
    """Gives float32 wherever torch would fall back on its default type."""

    def call(self, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        name = getattr(func, "__name__", "")
        if name in _OF_FLOATS and kwargs.get("dtype") is None and "out" not in kwargs:
            return func(*args, **{**kwargs, "dtype": torch.float32})
        result = func(*args, **kwargs)
        if not isinstance(result, Tensor) or result.dtype not in HALVES:
            return result
        if _holds_half([*args, *kwargs.values()]):
            return result
        # Nothing asked for half precision, so it came of Python's floats or of integer tensors.
        if name in _OF_VALUES:
            return func(*args, **{**kwargs, "dtype": torch.float32})
        if name == "where":
            return func(*map(_as_single_tensor, args), **kwargs)
        return func(*(arg.float() if isinstance(arg, Tensor) else arg for arg in args), **kwargs)


def _holds_half(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_half, value))
    dtype = value.dtype if isinstance(value, Tensor) else value
    return isinstance(dtype, torch.dtype) and dtype in HALVES


def _as_single_tensor(value: Any) -> Any:
    if isinstance(value, float):
        return torch.tensor(value, dtype=torch.float32, device="cpu")
    return value
