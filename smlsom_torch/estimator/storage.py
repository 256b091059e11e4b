"""The saved-model file: format 1.

It is a dictionary of tensors and plain Python values, described in ``docs/saving.md``.
"""

from __future__ import annotations

import os
import pickle
import secrets
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from smlsom_torch._numerics import host_default_device, widest_float
from smlsom_torch.data.checks import check_device
from smlsom_torch.data.replay import Replay
from smlsom_torch.families import Family
from smlsom_torch.model import ClusterMap

E = TypeVar("E")

MAGIC = "smlsom_torch"
VERSION = 1
_ARRAYS = ("labels_", "node_labels_", "cluster_centers_")
_VALUES = ("n_clusters_", "n_nodes_", "n_features_in_", "mdl_", "history_", "_seed")


def save(estimator: Any, path: str | os.PathLike[str]) -> None:
    """Write beside ``path``, then rename, so that a failure leaves the old file whole."""
    contents = pack(estimator)
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist. Create it.")
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as file:
            torch.save(contents, file)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@host_default_device()
def pack(estimator: Any) -> dict[str, Any]:
    """Describe a fitted estimator in what ``torch.load(weights_only=True)`` reads."""
    replay = getattr(estimator, "_replay", None)
    return {
        "format": MAGIC,
        "version": VERSION,
        "estimator": "MLSOM" if replay is None else "SMLSOMTorch",
        "arguments": {name: _plain(name, value) for name, value in estimator.get_params().items()},
        "model": {name: value.cpu() for name, value in estimator.model_.state_dict().items()},
        "arrays": {
            name: torch.as_tensor(getattr(estimator, name)).cpu().clone() for name in _ARRAYS
        },
        "as_numpy": not isinstance(estimator.labels_, Tensor),
        "values": {name: getattr(estimator, name) for name in _VALUES},
        "columns": [str(name) for name in getattr(estimator, "feature_names_in_", [])],
        "replay": None if replay is None else [part.cpu() for part in replay],
    }


@host_default_device()
def load(
    kind: type[E], path: str | os.PathLike[str], device: torch.device | None, family: Family | None
) -> E:
    """Read a file into a new estimator of class ``kind``."""
    contents = _read(path)
    if not isinstance(contents, dict) or contents.get("format") != MAGIC:
        raise _foreign(path)
    version = contents.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer smlsom_torch; this one reads up "
            f"to {VERSION}. Upgrade smlsom_torch."
        )
    try:
        if contents["estimator"] not in [base.__name__ for base in kind.__mro__]:
            raise ValueError(f"{path} holds an {contents['estimator']}. Use that class's load.")
        return _unpack(kind, contents, device, family)
    except (KeyError, TypeError, AttributeError) as error:
        raise _damaged(path) from error


def _unpack(
    kind: type[E], contents: dict[str, Any], device: torch.device | None, family: Family | None
) -> E:
    arguments = dict(contents["arguments"])
    if device is not None:
        arguments["device"] = str(device)
    try:
        device = check_device(arguments["device"] or "cpu")
    except (RuntimeError, ValueError):
        arguments["device"], device = None, torch.device("cpu")
    family = family() if isinstance(family, type) else family
    if arguments["family"] is None:
        arguments["family"] = family

    def place(tensor: Tensor) -> Tensor:
        return (tensor.to(widest_float(device)) if tensor.dtype == torch.float64 else tensor).to(
            device
        )

    model = ClusterMap(family).to(device)
    model.load_state_dict({name: place(value) for name, value in contents["model"].items()})
    estimator = kind(**arguments)
    state = vars(estimator)
    state.update({name: contents["values"][name] for name in _VALUES}, model_=model)
    for name in _ARRAYS:
        value = contents["arrays"][name]
        state[name] = value.numpy() if contents["as_numpy"] else place(value)
    if contents["columns"]:
        state["feature_names_in_"] = np.array(contents["columns"], dtype=object)
    if contents["replay"] is not None:
        state["_replay"] = Replay(*contents["replay"])
    return estimator


def _read(path: str | os.PathLike[str]) -> Any:
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise _foreign(path)
        try:
            with zipfile.ZipFile(file) as archive:
                intact = archive.testzip() is None  # torch.load does not check the sums.
        except (zipfile.BadZipFile, OSError, EOFError, NotImplementedError) as error:
            raise _damaged(path) from error
        if not intact:
            raise _damaged(path)
        file.seek(0)
        try:
            with torch.sparse.check_sparse_tensor_invariants():
                return torch.load(file, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError) as error:
            raise _foreign(path) from error


def _plain(name: str, value: Any) -> Any:
    """Reduce an argument to plain values. Live objects give way to what stands for them."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return tuple(_plain(name, item) for item in value)
    if isinstance(value, str | int | float | None):
        return value
    return {"device": str(value), "distributed": True}.get(name)


def _foreign(path: object) -> ValueError:
    return ValueError(f"{path} is a foreign file: not a model written by smlsom_torch's save.")


def _damaged(path: object) -> ValueError:
    return ValueError(f"{path} is truncated or damaged. Restore it from a copy, or save it again.")
