"""The saved-model file: format 3, and the way from earlier formats to it.

It is a dictionary of tensors and plain Python values, described in ``docs/saving.md``.
"""

from __future__ import annotations

import os
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.numerics import host_default_device
from smlsom_torch.data.checks import check_device
from smlsom_torch.data.known import Known
from smlsom_torch.data.replay import Replay
from smlsom_torch.estimator import files
from smlsom_torch.estimator.results import OCCASIONAL, Evidence, capped, deliver, home_of, on_host
from smlsom_torch.families import Family, name_of
from smlsom_torch.model import ClusterMap

E = TypeVar("E")

MAGIC = "smlsom_torch"
VERSION = 3
_ARRAYS = (
    *("labels_", "node_labels_", "cluster_centers_", "cluster_sizes_", "cluster_ids_"),
    *("probabilities_", "outlier_scores_"),
)
_VALUES = (
    *("n_clusters_", "n_nodes_", "n_features_in_", "mdl_", "history_", "levels_"),
    *("_seed", "_finest", "_next_id"),
    *("_coarsest", "_named", "_request", "_is_corrected", "_known_nodes"),
)
_FITTED = (
    *_ARRAYS,
    *_VALUES,
    *OCCASIONAL,
    "model_",
    "_replay",
    "_evidence",
    "_known",
    "_has_all_rows",
)


@host_default_device()
def pack(estimator: Any, rows: bool = True) -> dict[str, Any]:
    """Describe a fitted estimator in what ``torch.load(weights_only=True)`` reads."""
    replay = getattr(estimator, "_replay", None) if rows else None
    evidence, known = estimator._evidence, estimator._known if rows else None
    values = {name: getattr(estimator, name) for name in _VALUES}
    if replay is None:
        values["levels_"] = capped(values["levels_"], values["_finest"])
    return {
        "format": MAGIC,
        "version": VERSION,
        "estimator": "SMLSOMTorch" if hasattr(estimator, "partial_fit") else "MLSOM",
        "arguments": {name: _plain(name, value) for name, value in estimator.get_params().items()},
        "model": {name: value.cpu() for name, value in estimator.model_.state_dict().items()},
        "arrays": {
            name: on_host(v).clone() for name, v in vars(estimator).items() if name in _ARRAYS
        },
        "evidence": None if evidence is None else [part.cpu() for part in evidence],
        "as_numpy": not isinstance(estimator.labels_, Tensor),
        "values": values,
        "columns": [str(name) for name in getattr(estimator, "feature_names_in_", [])],
        "replay": None if replay is None else [part.cpu() for part in replay if part is not None],
        "has_all_rows": replay is not None and estimator._has_all_rows,
        "known": None if known is None else list(known),
    }


@host_default_device()
def load(
    kind: type[E], path: str | os.PathLike[str], device: torch.device | None, family: Family | None
) -> E:
    """Read a file into a new estimator of class ``kind``."""
    contents = files.read(path)
    if not isinstance(contents, dict) or contents.get("format") != MAGIC:
        raise files.foreign(path)
    _check_version(contents, path)
    try:
        if contents["estimator"] not in [base.__name__ for base in kind.__mro__]:
            raise ValueError(f"{path} holds an {contents['estimator']}. Use that class's load.")
        return _unpack(kind, contents, device, family)
    except (KeyError, TypeError, AttributeError) as error:
        raise files.damaged(path) from error


def _unpack(
    kind: type[E], contents: dict[str, Any], device: torch.device | None, family: Family | None
) -> E:
    arguments = dict(contents["arguments"])
    if device is not None:
        arguments["device"] = str(device)
    device = _present(arguments.get("device") or "cpu")
    if device is None:
        arguments["device"], device = None, torch.device("cpu")
    family = family() if isinstance(family, type) else family
    if arguments.get("family", "") is None:
        arguments["family"] = family
    # A subclass's constructor may take only some of the arguments. The rest are set afterwards.
    taken = kind._defaults()  # type: ignore[attr-defined]
    estimator = kind(**{name: value for name, value in arguments.items() if name in taken})
    vars(estimator).update({name: value for name, value in arguments.items() if name not in taken})
    vars(estimator).update(_fitted_state(contents, device, family))
    return estimator


def _fitted_state(
    contents: dict[str, Any], device: torch.device, family: Family | None
) -> dict[str, Any]:
    def place(tensor: Tensor) -> Tensor:
        return deliver(tensor, device)

    model = ClusterMap(family).to(device)
    model.load_state_dict({name: place(value) for name, value in contents["model"].items()})
    home = None if contents["as_numpy"] else device
    state = {name: deliver(value, home) for name, value in contents["arrays"].items()}
    state.update(contents["values"], model_=model)
    if contents["columns"]:
        state["feature_names_in_"] = np.array(contents["columns"], dtype=object)
    if contents["replay"] is not None:
        state["_replay"] = Replay(*contents["replay"])
    state["_known"] = contents.get("known") and Known(*contents["known"])
    state["_has_all_rows"] = contents.get("has_all_rows", False)
    if contents["version"] == 1:
        return _upgraded(state)
    evidence = contents["evidence"]
    if evidence and contents["version"] == 2:
        evidence = [*evidence, torch.empty(0, 4), torch.empty(0, 0)]
    return {**state, "_evidence": evidence and Evidence(*map(place, evidence))}


def _upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Add to the attributes of format 1 the later ones that follow from them."""
    size, home = state["n_clusters_"], home_of(state["labels_"])
    return {
        **state,
        "cluster_sizes_": deliver(on_host(state["labels_"]).bincount(minlength=size), home),
        "cluster_ids_": deliver(torch.arange(size), home),
        "levels_": [size],
        "_evidence": None,
        "_finest": state["n_nodes_"],
        "_next_id": size,
    }


@host_default_device()
def pickled(estimator: Any) -> dict[str, Any]:
    """Return a state that holds the fit in the versioned format, and the rest as it is."""
    state = vars(estimator)
    if "labels_" not in state:
        return dict(state)
    model, home = estimator.model_, home_of(estimator.labels_)
    own = model.family if name_of(model.family).startswith("custom:") else None
    places = str(model.log_weights.device), home and str(home)
    others = {name: value for name, value in state.items() if name not in _FITTED}
    return {**others, "_packed": (pack(estimator), own, *places)}


@host_default_device()
def unpickled(state: dict[str, Any]) -> dict[str, Any]:
    """Undo :func:`pickled`, or bring up to date the attributes that version 0.1.0 pickled."""
    if "_packed" not in state:
        return _upgraded(state) if "labels_" in state else state
    others = dict(state)
    contents, family, device, home = others.pop("_packed")
    _check_version(contents, "This pickle")
    fitted = _fitted_state(contents, _present(device) or torch.device("cpu"), family)
    if home:
        place = _present(home) or torch.device("cpu")
        fitted.update({name: deliver(value, place) for name, value in contents["arrays"].items()})
    return {**others, **fitted}


def _present(device: Any) -> torch.device | None:
    try:
        return check_device(device)
    except (RuntimeError, ValueError):
        return None


def _check_version(contents: dict[str, Any], origin: object) -> None:
    version = contents.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{origin} has format version {version}, from a newer smlsom_torch; this one reads "
            f"up to {VERSION}. Upgrade smlsom_torch."
        )


def _plain(name: str, value: Any) -> Any:
    """Reduce an argument to plain values. Live objects give way to what stands for them."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return tuple(_plain(name, item) for item in value)
    if isinstance(value, str | int | float | None):
        return value
    return {"device": str(value), "distributed": True}.get(name)
