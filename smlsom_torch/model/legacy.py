"""The one place that knows how formats 1 and 2 held a map."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

#: The buffers that format 2 held even if they were empty.
_FLAT = (
    *("atoms", "temperature", "mean_temperature", "mean_offsets", "fitted_clusters"),
    *("fence", "noise_fences", "cells", "shortlists", "clearance"),
    *("gap", "spreads", "tallies", "footing", "levels"),
)


def is_old(state: dict[str, Any], prefix: str) -> bool:
    return prefix + "atoms" in state


def upgrade(state: dict[str, Any], prefix: str) -> None:
    """Rewrite the state of a map, whose names begin with ``prefix``, to the present format."""
    if prefix + "membership" in state:
        _from_dense_tables(state, prefix)
    held = {name: state.pop(prefix + name, None) for name in _FLAT}
    old = {name: value for name, value in held.items() if value is not None and value.numel()}
    n_nodes, leaders = len(state[prefix + "clusters"]), state[prefix + "leaders"]
    new: dict[str, Tensor | None] = {
        "levels": old.get("levels", leaders.new_full((1,), len(leaders))),
        "fence.noise": old.get("noise_fences"),
    }
    for name in ("temperature", "mean_temperature", "mean_offsets", "fitted_clusters"):
        new[f"confidence.{name}"] = old.get(name)
    for name in ("cells", "shortlists", "clearance"):
        new[f"index.{name}"] = old.get(name)
    if "fence" in old:
        new["fence.misfit"], new["fence.scale"] = old["fence"]
    if "gap" in old:  # Its groups were measured before whitening, which only scaled them.
        gain = state[prefix + "family.whitener"][0, 0].square()
        new["groups.threshold"], new["groups.n_rows"] = old["gap"][0] * gain, old["gap"][1]
        new["groups.spreads"], new["groups.tallies"] = old["spreads"] * gain, old["tallies"]
    if "atoms" in old:
        atoms, basis = old["atoms"], state[prefix + "projection.basis"]
        new["pins.points"] = atoms @ basis if basis.numel() else atoms
        new["pins.nodes"] = torch.arange(n_nodes - len(atoms), n_nodes, device=atoms.device)
        new["pins.leads"] = atoms.new_full((len(atoms),), 50)
    state.update({prefix + name: value for name, value in new.items() if value is not None})


def _from_dense_tables(state: dict[str, Any], prefix: str) -> None:
    """Format 1 held tables of nodes by clusters, and of nodes by nodes."""
    membership, links = state.pop(prefix + "membership"), state.pop(prefix + "links")
    is_empty = not membership.numel()
    state[prefix + "clusters"] = links if is_empty else membership.argmax(1)
    state[prefix + "leaders"] = links if is_empty else membership.argmax(0)
    state[prefix + "edges"] = links if is_empty else links.triu().nonzero()
    state[prefix + "projection.cosine"] = membership.new_empty(0)
