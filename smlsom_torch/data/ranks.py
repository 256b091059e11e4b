"""The processes that share a fit. With one process, every collective is the identity."""

from __future__ import annotations

import io
import json
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from smlsom_torch.core.numerics import summed_entries, to_host

#: What a rank announces in place of its next collective when it has failed.
_FAILED = -1
#: The bytes of an error's description that reach the other ranks.
_REPORT_BYTES = 1024
#: Failures that keep their type on the other ranks, so that all can catch them alike.
_KEPT_TYPES = {"OutOfMemoryError": torch.OutOfMemoryError, "MemoryError": MemoryError}

T = TypeVar("T")


class Ranks:
    """Collectives that take and return tensors on any device.

    Before each collective the ranks announce, in a message of fixed size, which one they are
    about to run. A rank that has failed announces that instead, so the others raise where
    they would have waited for it, and the group stays usable.

    Args:
        distributed: ``False``, ``True`` for the default process group, or a group.
        device: Where the work will run, if that is known. See :meth:`work_on`.
    """

    def __init__(self, distributed: Any = False, device: Any = None) -> None:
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
        self._config = dist.get_backend_config(self.group)
        self._bound = getattr(self.group or dist.group.WORLD, "bound_device_id", None)
        self._wire = wire_device(self._config, self._bound)
        with suppress(RuntimeError, TypeError):  # A bad device is reported with the other input.
            self.work_on(None if device is None else torch.device(device))

    def work_on(self, device: torch.device | None) -> None:
        """Run collectives on this GPU if they need one, unless the group is bound to another.

        NCCL uses the GPU of the tensor that it is given, and refuses two ranks on one GPU.
        The current GPU is the first on every rank, unless the user has set it.
        """
        if self.size > 1 and device is not None and device.type == self._wire.type:
            self._wire = wire_device(self._config, self._bound or device)

    def own_device(self, kind: torch.device) -> torch.device:
        """Return this rank's device of a kind: that of its collectives, or else the current one."""
        return torch.empty(0, device=self._wire if self._wire.type == kind.type else kind).device

    def sum(self, tensor: Tensor) -> Tensor:
        """Add a tensor over the ranks. All get the same bits, so they may branch on it."""
        if self.size == 1:
            return tensor
        if tensor.is_sparse:
            places, values = self.concatenate(tensor.indices().T), self.concatenate(tensor.values())
            return summed_entries(places.T, values, tensor.shape)
        total = self._stage(tensor)
        self._run("sum", total, lambda: dist.all_reduce(total, group=self.group))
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
        self._run("agree", copy, lambda: dist.broadcast(copy, group=self.group, group_src=0))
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
        sizes = self.stack(torch.tensor(len(tensor), device="cpu")).tolist()
        if not any(sizes):
            return [tensor] * self.size
        padding = tensor.new_zeros(max(sizes) - len(tensor), *tensor.shape[1:])
        mine = self._stage(torch.cat([tensor, padding]))
        parts = [torch.empty_like(mine) for _ in sizes]
        self._run("gather", mine, lambda: dist.all_gather(parts, mine, group=self.group))
        return [part[:size].to(tensor.device) for part, size in zip(parts, sizes, strict=True)]

    def concatenate(self, tensor: Tensor) -> Tensor:
        """Join every rank's rows, in rank order."""
        return tensor if self.size == 1 else torch.cat(self.gather(tensor))

    def exchange(self, message: Any) -> list[Any]:
        """Return every rank's small JSON message."""
        if self.size == 1:
            return [message]
        text = "" if message is None else json.dumps(message)  # Nothing to gather is quicker.
        parts = self.gather(torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu"))
        return [json.loads(bytes(part.tolist()) or "null") for part in parts]

    def from_first(self, compute: Callable[[], T], device: torch.device) -> T:
        """Compute on the first rank alone, with no collective, and give all ranks the result."""
        if self.size == 1:
            return compute()
        packed = io.BytesIO()
        with self.fail_together():
            if not self.rank:
                torch.save((device.type, compute()), packed, _use_new_zipfile_serialization=False)
        length = int(self.agree(torch.tensor(packed.tell())))
        mine = bytearray(length) if self.rank else bytearray(packed.getvalue())
        data = io.BytesIO(self.agree(torch.frombuffer(mine, dtype=torch.uint8)).numpy().tobytes())

        def place(storage: Any, location: str) -> Any:
            return storage if location == "cpu" else storage.to(device=device)

        # The bytes come from a process of the same job, as in `broadcast_object_list`.
        origin, result = torch.load(data, map_location=place, weights_only=False, mmap=False)
        # Nothing then tells which tensors belong on the device. A state dict's module knows.
        if origin == "cpu" != device.type and not isinstance(result, OrderedDict):
            raise ValueError(
                f"The first rank computes on the CPU, and rank {self.rank} on {device}. "
                "Set device on every rank."
            )
        return result

    @contextmanager
    def fail_together(self) -> Iterator[None]:
        """Raise on every rank if the body raises on any. It may hold collectives, and nest."""
        if self.size == 1:
            yield
            return
        try:
            yield
        except Exception as error:
            if not hasattr(error, "_known_to_all"):
                with _known_to_all():
                    self._announce(_FAILED)
                    self._reports(f"{type(error).__name__}: {error}")
                error._known_to_all = True  # type: ignore[attr-defined]
            raise
        self._meet("the end of a step")

    def _run(self, name: str, tensor: Tensor, collective: Callable[[], object]) -> None:
        self._meet(f"{name} of {tensor.numel()} {tensor.dtype}")
        with _known_to_all():
            collective()

    def _meet(self, step: str) -> None:
        """Raise on every rank unless all have reached this step."""
        with _known_to_all():
            least, most = self._announce(zlib.crc32(step.encode()))
            if least == most:
                return
            reports = self._reports("" if least == _FAILED else step)
            if least != _FAILED:
                raise RuntimeError(
                    f"The ranks are out of step: they reached {reports}. "
                    "Make the same calls, with the same arguments, on every rank."
                )
            rank, report = next((rank, report) for rank, report in enumerate(reports) if report)
            kind = _KEPT_TYPES.get(report.partition(":")[0], ValueError)
            raise kind(f"Rank {rank} failed with {report}")

    def _announce(self, code: int) -> tuple[int, int]:
        """Return the least and the greatest of the ranks' codes."""
        codes = torch.tensor([-code, code], device=self._signal_device)
        dist.all_reduce(codes, op=dist.ReduceOp.MAX, group=self.group)
        negated, most = codes.tolist()
        return -negated, most

    def _reports(self, text: str) -> list[str]:
        padded = text.encode(errors="replace")[:_REPORT_BYTES].ljust(_REPORT_BYTES)
        mine = torch.tensor(list(padded), dtype=torch.uint8, device=self._signal_device)
        parts = [torch.empty_like(mine) for _ in range(self.size)]
        dist.all_gather(parts, mine, group=self.group)
        return [bytes(part.tolist()).decode(errors="ignore").rstrip() for part in parts]

    @property
    def _signal_device(self) -> torch.device:
        """The host if the group reaches it, because reading from there stalls no GPU."""
        return torch.device("cpu") if "cpu:" in self._config else self._wire

    def _stage(self, tensor: Tensor) -> Tensor:
        return tensor.to(self._wire, copy=True, memory_format=torch.contiguous_format)


@contextmanager
def _known_to_all() -> Iterator[None]:
    """Mark the body's errors as ones that need no announcing: all have them, or the link broke."""
    try:
        yield
    except Exception as error:
        error._known_to_all = True  # type: ignore[attr-defined]
        raise


def wire_device(config: str, preferred: torch.device | None = None) -> torch.device:
    """Choose where collectives run, from a backend configuration such as ``"cuda:nccl"``."""
    backends = dict(entry.split(":") for entry in config.split(","))
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if accelerator is not None and backends.get(accelerator.type, "gloo") != "gloo":
        wire = torch.device(accelerator.type, torch.accelerator.current_device_index())
    else:
        wire = torch.device("cpu" if "cpu" in backends else next(iter(backends)))
    if preferred is not None and preferred.type == wire.type and preferred.index is not None:
        return preferred
    return wire
