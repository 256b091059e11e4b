"""The processes that share a fit. With one process, every collective is the identity."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from smlsom_torch._numerics import to_host


class Ranks:
    """Collectives that take and return tensors on any device.

    Args:
        distributed: ``False``, ``True`` for the default process group, or a group.
    """

    def __init__(self, distributed: Any = False) -> None:
        self.group = None if isinstance(distributed, bool) else distributed
        self.rank, self.size = 0, 1
        if distributed is False:
            return
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "distributed is set, but there is no process group. "
                "Call torch.distributed.init_process_group first, or pass distributed=False."
            )
        self.rank, self.size = dist.get_rank(self.group), dist.get_world_size(self.group)
        self._wire = wire_device(dist.get_backend_config(self.group))

    def sum(self, tensor: Tensor) -> Tensor:
        """Add a tensor over the ranks. All get the same bits, so they may branch on it."""
        if self.size == 1:
            return tensor
        total = self._stage(tensor)
        dist.all_reduce(total, group=self.group)
        return total.to(tensor.device)

    def sum_each(self, *tensors: Tensor) -> list[Tensor]:
        """Add several tensors of one type over the ranks, in one collective."""
        if self.size == 1:
            return list(tensors)
        total = self.sum(torch.cat([tensor.flatten() for tensor in tensors]))
        parts = total.split([tensor.numel() for tensor in tensors])
        return [part.view_as(tensor) for part, tensor in zip(parts, tensors, strict=True)]

    def agree(self, tensor: Tensor) -> Tensor:
        """Return the first rank's copy of a tensor."""
        if self.size == 1 or not tensor.numel():
            return tensor
        copy = self._stage(tensor)
        dist.broadcast(copy, group=self.group, group_src=0)
        return copy.to(tensor.device)

    def read(self, tensor: Tensor) -> np.ndarray:
        """Bring to the host, to decide on, a tensor that each rank has computed by itself.

        All ranks read the first rank's copy: if rounding sent them down different branches,
        their next collectives would not match and they would hang.
        """
        return to_host(self.agree(tensor))

    def stack(self, tensor: Tensor) -> Tensor:
        """Stack every rank's small tensor of one shape."""
        table = tensor.new_zeros(self.size, *tensor.shape)
        table[self.rank] = tensor
        return self.sum(table)

    def gather(self, tensor: Tensor) -> list[Tensor]:
        """Return every rank's tensor. Their first dimensions may differ."""
        if self.size == 1:
            return [tensor]
        sizes = self.stack(torch.tensor(len(tensor))).tolist()
        if not any(sizes):
            return [tensor] * self.size
        padding = tensor.new_zeros(max(sizes) - len(tensor), *tensor.shape[1:])
        mine = self._stage(torch.cat([tensor, padding]))
        parts = [torch.empty_like(mine) for _ in sizes]
        dist.all_gather(parts, mine, group=self.group)
        return [part[:size].to(tensor.device) for part, size in zip(parts, sizes, strict=True)]

    def concatenate(self, tensor: Tensor) -> Tensor:
        """Join every rank's rows, in rank order."""
        return tensor if self.size == 1 else torch.cat(self.gather(tensor))

    def exchange(self, message: Any) -> list[Any]:
        """Return every rank's small JSON message."""
        if self.size == 1:
            return [message]
        text = "" if message is None else json.dumps(message)  # Nothing to gather is quicker.
        parts = self.gather(torch.tensor(list(text.encode()), dtype=torch.uint8))
        return [json.loads(bytes(part.tolist()) or "null") for part in parts]

    @contextmanager
    def fail_together(self) -> Iterator[None]:
        """Raise on every rank if the body, which must hold no collective, raises on any."""
        try:
            yield
        except Exception as error:
            self.exchange(f"{type(error).__name__}: {error}")
            raise
        for rank, message in enumerate(self.exchange(None)):
            if message is not None:
                raise ValueError(f"Rank {rank} failed with {message}")

    def _stage(self, tensor: Tensor) -> Tensor:
        return tensor.to(self._wire, copy=True, memory_format=torch.contiguous_format)


def wire_device(config: str) -> torch.device:
    """Choose where collectives run, from a backend configuration such as ``"cuda:nccl"``."""
    backends = dict(entry.split(":") for entry in config.split(","))
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if accelerator is not None and backends.get(accelerator.type, "gloo") != "gloo":
        return torch.device(accelerator.type, torch.accelerator.current_device_index())
    return torch.device("cpu" if "cpu" in backends else next(iter(backends)))
