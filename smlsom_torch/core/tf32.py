"""Keep float32 products exact while the user's program allows TF32 or bfloat16 in them."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

#: torch's switches, as (backend, operation). One that is "none" follows its backend's "all",
#: and that follows the generic one. The public attributes cannot set each of them alone.
_SWITCHES = (("cuda", "matmul"), ("mkldnn", "matmul"), ("mkldnn", "conv"))
_PARENTS = (("generic", "all"), ("cuda", "all"), ("mkldnn", "all"))
_get, _set = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter


def is_reduced() -> bool:
    """Tell whether float32 products may now be rounded."""
    return any(_get(*switch) not in ("none", "ieee") for switch in _SWITCHES)


# What torch.compiler.assume_constant_result does, without the second that its import takes.
is_reduced._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _own_settings() -> dict[tuple[str, str], str]:
    """Read what each switch was set to. Its getter shows its parent's value in place of "none"."""
    settings = {}
    for switch in _PARENTS + _SWITCHES:
        settings[switch] = _get(*switch)
        if switch in _PARENTS:
            _set(*switch, "none")
    for switch in _PARENTS:
        _set(*switch, settings[switch])
    return settings


class _Suspension:
    """Turns the switches off while any thread is inside, then leaves them as they were set."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0
        self._settings: dict[tuple[str, str], str] = {}
        self._legacy = "highest"

    def __enter__(self) -> None:
        with self._lock:
            if not self._settings and is_reduced():
                self._settings, self._legacy = _own_settings(), "highest"
                with suppress(RuntimeError):  # Unreadable once the newer switches disagree with it.
                    self._legacy = torch.get_float32_matmul_precision()
                if self._legacy != "highest":
                    torch.set_float32_matmul_precision("highest")
                for switch in _SWITCHES:
                    _set(*switch, "ieee")
            self._depth += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._settings and not self._depth:
                if self._legacy != "highest":
                    torch.set_float32_matmul_precision(self._legacy)
                for switch in _SWITCHES:
                    _set(*switch, self._settings[switch])
                self._settings = {}


suspended = _Suspension()

_PRODUCTS = {"matmul", "__matmul__", "mm", "addmm", "bmm", "baddbmm", "linear", "einsum"}


class WideProducts(TorchFunctionMode):
    """Runs float32 products in float64, for a traced graph, which cannot hold a switch."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if getattr(func, "__name__", "") not in _PRODUCTS or not any(map(_is_single, args)):
            return func(*args, **kwargs)
        return func(*[arg.double() if _is_single(arg) else arg for arg in args], **kwargs).float()


def _is_single(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.float32
