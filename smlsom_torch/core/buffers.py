"""A module whose buffers take their shapes from the state that is loaded, and keep their digits."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from smlsom_torch.core.halves import HALVES


class BufferModule(nn.Module):
    """Holds fitted buffers, whose shapes are unknown until a fit ends.

    A score is a small difference of large terms, which half precision loses. So a module that is
    cast to half precision keeps float32 buffers, and only rounds its answers to half rows.
    """

    _anchor: Tensor

    def __init__(self) -> None:
        super().__init__()
        # Follows `.to()`, so that even an empty module knows where to load its state.
        self.register_buffer("_anchor", torch.empty(0), persistent=False)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        output, dtype = super().__call__(*args, **kwargs), self._anchor.dtype
        given = (*args, *kwargs.values())
        if dtype in HALVES and any(isinstance(x, Tensor) and x.dtype == dtype for x in given):
            return output.to(dtype)  # As the next layer of the network expects.
        return output

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        def convert(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            if converted.dtype not in HALVES or tensor is self._anchor:
                return converted
            return tensor.float().to(converted.device)

        return super()._apply(convert, *args, **kwargs)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        for key, value in state.items():
            name = key.removeprefix(prefix)
            if key.startswith(prefix) and "." not in name and self._accepts(name):
                self.register_buffer(name, torch.empty_like(value, device=self._anchor.device))
                is_half = value.dtype in HALVES or self._anchor.dtype in HALVES
                if value.is_floating_point() and not is_half:
                    self._anchor = self._anchor.to(value.dtype)  # Later parameters take its type.
        super()._load_from_state_dict(state, prefix, *args)

    def _accepts(self, name: str) -> bool:
        return name in self._buffers
