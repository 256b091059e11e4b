"""Keep float32 products exact while the user's program allows TF32 or bfloat16 in them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from smlsom_torch.core.overrides import Override

#: The functions whose float32 kernels obey torch's precision switches.
_PRODUCTS = {
    *("matmul", "__matmul__", "__rmatmul__", "mm", "bmm", "mv", "linear", "conv2d"),
    *("addmm", "addbmm", "baddbmm", "addmv", "einsum", "tensordot", "inner", "cdist", "cov"),
    *("linalg_matmul", "linalg_multi_dot", "linalg_solve_triangular"),
}
_IN_PLACE = {"addmm_", "addbmm_", "baddbmm_", "addmv_"}


def is_reduced() -> bool:
    """Tell whether float32 products may now be rounded."""
    backends: Any = torch.backends
    switches = backends.cuda.matmul, backends.mkldnn.matmul, backends.mkldnn.conv
    return any(switch.fp32_precision not in ("none", "ieee") for switch in switches)


class WideProducts(Override):
    """Runs float32 products in float64, which the switches leave alone."""

    def call(self, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        name = getattr(func, "__name__", "")
        is_product = name in _PRODUCTS or name in _IN_PLACE
        if not (is_product and _holds_single([*args, *kwargs.values()])):
            return func(*args, **kwargs)
        options = {key: _widened(value) for key, value in kwargs.items() if key != "out"}
        product = func(*_widened(args), **options)
        out = args[0] if name in _IN_PLACE else kwargs.get("out")
        if out is None:
            return product.float()
        return (out if out.shape == product.shape else out.resize_(product.shape)).copy_(product)


def _holds_single(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(_holds_single(item) for item in value)
    return isinstance(value, Tensor) and value.dtype == torch.float32


def _widened(value: Any) -> Any:
    if not _holds_single(value):
        return value
    return value.double() if isinstance(value, Tensor) else [_widened(item) for item in value]
