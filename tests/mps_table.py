"""What a Mac's GPU cannot run, read from torch's own table of kernels."""

from functools import cache
from importlib.resources import files

import yaml

#: Ops that have a kernel, but not a sound one for these types in every torch that we support.
#: ``topk`` casts int64 to int32, and Metal has no 64-bit atomics but addition. The rest are
#: among the expected failures in ``torch/testing/_internal/common_mps.py``.
UNSOUND_TYPES = {
    "topk": {"int64"},
    "scatter_reduce:amax": {"int64"},
    "scatter_reduce:amin": {"int64"},
    "scatter_reduce:prod": {"int64"},
    "median": {"bool"},
    "nanmedian": {"bool"},
}


@cache
def _entries():
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    loader = yaml.CSafeLoader if yaml.__with_libyaml__ else yaml.SafeLoader
    return {entry["func"].partition("(")[0]: entry for entry in yaml.load(text, loader)}


def has_kernel(op):
    """Tell whether an overload, such as ``"add.Tensor"``, runs on MPS or is made of other ops."""
    entry = _entries()[op]
    if "structured_delegate" in entry:
        return has_kernel(entry["structured_delegate"]) or _lists_mps(entry)
    return _lists_mps(entry) or not ("dispatch" in entry or "ufunc_inner_loop" in entry)


def _lists_mps(entry):
    backends = ", ".join(entry.get("dispatch", ())).split(", ")
    wanted = "SparseMPS" if entry["func"].startswith("_sparse_") else "MPS"
    return any(name == wanted or name.startswith("Composite") for name in backends)


def faults(calls):
    """Describe those ``(overload, reduction, type)`` calls that would fail or go wrong on MPS."""
    found = set()
    for op, reduction, dtype in calls:
        name = op.partition(".")[0].rstrip("_") + (f":{reduction}" if reduction else "")
        if not has_kernel(op):
            found.add(f"{op} has no kernel")
        elif dtype in {"float64", "complex128", *UNSOUND_TYPES.get(name, ())}:
            found.add(f"{name} is unsound on {dtype}")
    return sorted(found)
