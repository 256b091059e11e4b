"""A callback's last clusters, on their way to a checkpoint and back."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from smlsom_torch.callbacks._layout import Layout
from smlsom_torch.callbacks._record import Clustering
from smlsom_torch.core.numerics import host_default_device, widest_float
from smlsom_torch.data.checks import check_device
from smlsom_torch.estimator import SMLSOMTorch
from smlsom_torch.model import ClusterMap

VERSION = 4


def check_state(state: Mapping[str, Any]) -> None:
    """Refuse what is not a callback's state, or is too new to read."""
    if not isinstance(state, Mapping):
        raise TypeError(
            f"state_dict must be a dictionary, not {type(state).__name__}. Read a file with "
            "torch.load first."
        )
    if missing := {"version", "epoch", "next_id", "seed"} - state.keys():
        raise ValueError(f"This is not a ClusterCallback's state: it lacks {sorted(missing)}.")
    if state["version"] > VERSION:
        raise ValueError(
            f"This state has version {state['version']}, from a newer smlsom_torch; "
            f"this one reads up to {VERSION}. Upgrade smlsom_torch."
        )


def pack_clusters(last: Clustering, model: ClusterMap, layout: Layout) -> dict[str, Any]:
    """Describe a clustering in host tensors and plain values."""
    return {
        "last": asdict(last),
        "model": {name: value.cpu() for name, value in model.state_dict().items()},
        "layout": layout._asdict(),
        "device": next(model.buffers()).device.type,
    }


def unpack_clusters(
    state: Mapping[str, Any], clusterer: SMLSOMTorch
) -> tuple[Clustering, ClusterMap, Layout]:
    """Undo :func:`pack_clusters`. The ``clusterer`` supplies the family, and may name a device."""
    family = clusterer.family
    family = family() if isinstance(family, type) else family
    with host_default_device(), torch.inference_mode(False):
        model = ClusterMap(None if isinstance(family, str) else family)
        model.load_state_dict(state["model"])
    device = torch.device("cpu")
    with suppress(RuntimeError, ValueError):
        device = check_device(clusterer.device or state.get("device", "cpu"))
    last, layout = _on_host(state["last"]), _on_host(state["layout"])
    return Clustering(**last), place(model, device), Layout(**layout)


def place(model: ClusterMap, device: torch.device) -> ClusterMap:
    """Move a map to a device, in float32 if the device has nothing wider."""
    with torch.inference_mode(False):
        return (model.float() if widest_float(device) == torch.float32 else model).to(device)


def _on_host(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Undo a ``map_location`` that put a checkpoint on an accelerator."""
    return {name: v.cpu() if isinstance(v, Tensor) else v for name, v in fields.items()}
