"""A pretend accelerator for testing device code on a machine with no GPU.

Tensors on ``sim:0`` hold real values and compute on the CPU. Mixing them with host
tensors raises, as on CUDA, and every operation that would make the host wait for a GPU
is counted::

    with simulated_device() as (device, waits):
        model = SMLSOMTorch(device=device).fit(x.to(device))
    print(waits)  # Counter({'download': 12, '_local_scalar_dense': 30, ...})

It shows placement and synchronisation, never speed. It registers a PrivateUse1 backend
through private torch APIs (checked on torch 2.13), so use it in a process of its own.
Not covered: autograd, enabled autocast, collectives, scalar assignment such as ``x[0] = 1``.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("sim")
# Lets torch.autocast("sim", enabled=False) be entered.
torch.sim.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]

aten = torch.ops.aten
DEVICE = torch.device("sim", 0)
INDEXING = {aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_}
CHECKED_ON_HOST = {aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd}
READS_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}

_waits: Counter[str] = Counter()
_allow_float64 = True


class SimTensor(torch.Tensor):
    """Reports ``sim:0`` as its device and keeps its values in ``host``."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    host: torch.Tensor

    def __new__(cls, host: torch.Tensor) -> SimTensor:
        if host.dtype == torch.float64 and not _allow_float64:
            raise TypeError("this device has no float64")
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            host.shape,
            strides=host.stride(),
            storage_offset=host.storage_offset(),
            dtype=host.dtype,
            device=DEVICE,
        )
        tensor.host = host
        return tensor

    def __repr__(self) -> str:
        return f"SimTensor({self.host})"

    def __reduce_ex__(self, protocol: Any) -> Any:
        return SimTensor, (self.host,)

    def __deepcopy__(self, memo: dict[int, Any]) -> SimTensor:
        return SimTensor(self.host.clone())

    def tolist(self) -> Any:
        return self.cpu().tolist()

    # To torch the wrapper is always dense, so what only sparse tensors have is passed on here.
    @property
    def is_sparse(self) -> bool:
        return self.host.is_sparse

    def indices(self) -> SimTensor:
        return SimTensor(self.host.indices())

    def values(self) -> SimTensor:
        return SimTensor(self.host.values())

    def coalesce(self) -> SimTensor:
        _waits["coalesce"] += not self.host.is_coalesced()
        return SimTensor(self.host.coalesce())

    def to_dense(self) -> SimTensor:
        return SimTensor(self.host.to_dense())

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class _Factories(TorchDispatchMode):
    """Catches calls such as ``torch.zeros(3, device="sim")`` that have no tensor argument."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


def _check(func, args, tensors, from_device: bool, to_device: bool) -> None:
    """Raise where CUDA would, and count what would make the host wait."""
    op = func.overloadpacket
    on_host = [t for t in tensors if not isinstance(t, SimTensor) and t.dim()]
    if op is aten.copy_:
        if isinstance(args[0], SimTensor) != isinstance(args[1], SimTensor):
            _waits["upload" if isinstance(args[0], SimTensor) else "download"] += 1
    elif op is aten._to_copy:
        if from_device != to_device:
            _waits["upload" if to_device else "download"] += 1
    elif op in INDEXING:
        if not isinstance(args[0], SimTensor):
            raise RuntimeError("device index into a host tensor")
        if on_host:
            _waits["upload"] += 1
        masked = any(i is not None and i.dtype == torch.bool for i in args[1])
        if masked and (op is aten.index or args[2].dim()):
            _waits["boolean mask"] += 1
    elif on_host and from_device:
        raise RuntimeError(f"{func}: host and device tensors mixed")
    elif _reads_values(func):
        _waits[op.__name__] += 1


def _mapped(function, value):
    """Apply a function to the tensors of an op's arguments or results, faster than a pytree."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, item) for item in value])
    return value


@cache
def _reads_values(func) -> bool:
    return func.overloadpacket in CHECKED_ON_HOST or bool(READS_VALUES & set(func.tags))


@cache
def _is_in_place(func) -> bool:
    return func._schema.is_mutable and func._schema.arguments[0].is_write


def _run(func, args, kwargs):
    tensors = []

    def unwrapped(tensor):
        tensors.append(tensor)
        return tensor.host if isinstance(tensor, SimTensor) else tensor

    host_args = _mapped(unwrapped, args)
    host_kwargs = {name: _mapped(unwrapped, value) for name, value in kwargs.items()}
    from_device = any(isinstance(t, SimTensor) for t in tensors)
    target = kwargs.get("device")
    to_device = from_device if target is None else torch.device(target).type == "sim"
    if not (from_device or to_device):
        return func(*args, **kwargs)
    _check(func, args, tensors, from_device, to_device)
    if kwargs.get("generator") is not None:
        raise RuntimeError("host generator used for a draw on the device")

    if target is not None:
        host_kwargs["device"] = torch.device("cpu")
    if func is aten._to_copy.default:
        host_kwargs.pop("layout", None)  # It is the wrapper's, which is never sparse.
    result = func(*host_args, **host_kwargs)
    if _is_in_place(func):
        return args[0]
    return _mapped(SimTensor, result) if to_device else result


@contextmanager
def simulated_device(float64: bool = True) -> Iterator[tuple[torch.device, Counter[str]]]:
    """Yield the device and its live count of host waits. ``float64=False`` acts like MPS."""
    global _allow_float64
    _allow_float64 = float64
    _waits.clear()
    # Makes torch.tensor(..., device=) arrive as a visible copy.
    before = torch._C._only_lift_cpu_tensors()
    torch._C._set_only_lift_cpu_tensors(True)
    try:
        with _Factories():
            yield DEVICE, _waits
    finally:
        torch._C._set_only_lift_cpu_tensors(before)
        _allow_float64 = True
