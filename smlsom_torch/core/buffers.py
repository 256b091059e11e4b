"""A module whose buffers take their shapes from the state that is loaded."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn


class BufferModule(nn.Module):
    """Holds fitted buffers, whose shapes are unknown until a fit ends."""

    _anchor: Tensor

    def __init__(self) -> None:
        super().__init__()
        # Follows `.to()`, so that even an empty module knows where to load its state.
        self.register_buffer("_anchor", torch.empty(0), persistent=False)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        for key, value in state.items():
            name = key.removeprefix(prefix)
            if key.startswith(prefix) and "." not in name and self._accepts(name):
                self.register_buffer(name, torch.empty_like(value, device=self._anchor.device))
        super()._load_from_state_dict(state, prefix, *args)

    def _accepts(self, name: str) -> bool:
        return name in self._buffers
