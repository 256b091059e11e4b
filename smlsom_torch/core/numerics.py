"""Precision, chunk sizes and grouped sums, shared by every layer."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core import overrides, tf32
from smlsom_torch.core.halves import HALVES, SingleByDefault
from smlsom_torch.core.memory import free_bytes

#: Elements in a chunk of rows that is read or uploaded at once, and in a block of
#: temporaries. A CPU wants blocks that stay in its cache; an accelerator wants few launches.
CHUNK = {"cpu": 2**22, "accelerator": 2**26}
BLOCK = {"cpu": 2**19, "accelerator": 2**23}
#: The free bytes that an accelerator's full sizes need. With less they halve, down to 1/256.
_AMPLE_BYTES = 2**32
_MOST_HALVINGS = 8

#: Set once for a whole call, so that all its passes split the rows alike.
_halvings: ContextVar[int | None] = ContextVar("halvings", default=None)
_callers_default: ContextVar[torch.device | None] = ContextVar("callers_default", default=None)


def rows_within(budget: dict[str, int], width: int, device: torch.device) -> int:
    """Count the rows of ``width`` elements that fit ``CHUNK`` or ``BLOCK`` on a device."""
    size = budget["cpu" if device.type == "cpu" else "accelerator"]
    if device.type != "cpu" and not torch.compiler.is_compiling():
        size >>= _halvings.get() or 0
    return max(1, size // max(width, 1))


def blocks(width: int, *tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Split tensors alike, so that temporaries of ``width`` elements a row stay small."""
    size = rows_within(BLOCK, width, tensors[0].device)
    if tensors[0].shape[0] <= size:
        return iter([tensors])
    return zip(*(tensor.split(size) for tensor in tensors), strict=True)


def to_host(tensor: Tensor) -> np.ndarray:
    """Wait for a tensor and return its values."""
    return tensor.cpu().numpy()


def uploaded(array: np.ndarray, like: Tensor) -> Tensor:
    """Put an array on the device of a tensor, and in its type if both hold floats."""
    tensor = torch.from_numpy(np.ascontiguousarray(array))
    floats = tensor.is_floating_point() and like.is_floating_point()
    return (tensor.to(like.dtype) if floats else tensor).to(like.device)


def widest_float(device: torch.device) -> torch.dtype:
    """Return float64, or float32 on a device without it, such as MPS."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        return torch.float32
    return torch.float64


def no_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Switch off autocast on a device that has it."""
    if device.type == "meta":
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def exact_products(device: torch.device) -> AbstractContextManager[object]:
    """Keep TF32 out of this thread's products, whether they run eagerly or are being traced."""
    if torch.compiler.is_compiling():
        from smlsom_torch.core.tracing import is_reduced

        return tf32.WideProducts() if is_reduced() and device.type != "mps" else nullcontext()
    if tf32.is_reduced() and widest_float(device) == torch.float64:
        return overrides.applied(tf32.WideProducts)
    return nullcontext()


def copy_to(tensor: Tensor, device: torch.device) -> Tensor:
    """Move a small tensor, without waiting where the copy is safe if its source is then freed."""
    # CUDA stages host memory before it returns. MPS reads it later, when it may be gone.
    return tensor.to(device, non_blocking=tensor.is_cpu and device.type == "cuda")


@contextmanager
def host_default_device() -> Iterator[None]:
    """Make tensors on the host, and not in half precision, whatever torch's defaults are."""
    with ExitStack() as stack:  # An override slows every op, so it is entered only when needed.
        default = torch.get_default_device()
        if default.type != "cpu":
            stack.callback(_callers_default.reset, _callers_default.set(default))
            stack.enter_context(torch.device("cpu"))
        if torch.get_default_dtype() in HALVES:
            stack.enter_context(overrides.applied(SingleByDefault))
        yield


@contextmanager
def callers_settings() -> Iterator[None]:
    """Give the user's own code, such as a loader, their default device, type and precision."""
    with overrides.paused(), _callers_default.get() or nullcontext():
        yield


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Compute on a device regardless of the caller's settings, which other threads still see.

    Gradients, inference mode and autocast are off, products are exact, new tensors are on the host
    and not in half precision, and chunks fit the memory that is free on entry.
    """
    halvings = _halvings.get()
    if halvings is None and device.type != "cpu":
        free = free_bytes(device)
        halvings = sum(free < _AMPLE_BYTES >> n for n in range(_MOST_HALVINGS))
    token = _halvings.set(halvings)
    try:
        with (
            host_default_device(),
            exact_products(device),
            torch.inference_mode(False),
            torch.no_grad(),
            no_autocast(device),
        ):
            yield
    finally:
        _halvings.reset(token)


def times_transposed(x: Tensor, weights: Tensor) -> Tensor:
    """Return ``x @ weights.T`` for (N, F) rows and (M, F) weights, where F is large and M small.

    On a CPU, a 1 × 1 convolution runs in oneDNN, which handles this shape up to twice as fast
    as the BLAS behind ``@``.
    """
    if not x.is_cpu or x.dtype != torch.float32 or min(x.shape) < 256:
        return x @ weights.T
    size = len(weights)
    if size > 12 and size % 8:  # Both kernels take eight lines at a time, and crawl over the rest.
        weights = torch.nn.functional.pad(weights, (0, 0, 0, -size % 8))
    image = x.view(1, len(x), 1, -1).permute(0, 3, 1, 2)
    return torch.nn.functional.conv2d(image, weights[:, :, None, None])[0, :size, :, 0].T


def largest(keys: Tensor, k: int) -> Tensor:
    """Return the positions of the k largest (N,) int64 keys, which MPS's ``topk`` may truncate."""
    if keys.is_cpu or keys.is_cuda:
        return keys.topk(k).indices
    return keys.argsort(descending=True)[:k]


def log_sum(joint: Tensor) -> Tensor:
    """``logsumexp`` along each line, without the denormal terms that slow a CPU down."""
    peak = joint.amax(1)
    return (joint - peak[:, None]).clamp_(min=-60).exp_().sum(1).log_().add_(peak)


def group_sum(values: Tensor, group: Tensor, n_groups: int) -> Tensor:
    """Sum (N, ...) values by their (N,) group into (n_groups, ...). Sparse rows stay sparse."""
    if values.is_sparse:
        row, column = values.indices()
        places, shape = torch.stack([group[row], column]), (n_groups, values.shape[1])
        return summed_entries(places, values.values(), shape)
    return values.new_zeros(n_groups, *values.shape[1:]).index_add_(0, group, values)


def summed_entries(places: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Make a sparse matrix of (E,) values, adding those that share one of the (2, E) places."""
    return torch.sparse_coo_tensor(
        places, values, shape, device=values.device, check_invariants=False
    ).coalesce()


def group_tiles(group: Tensor, n_groups: int, height: int) -> tuple[Tensor, Tensor, Tensor]:
    """Sort N rows by their (N,) group into padded tiles of one group each.

    Work on them is then a batched matrix product. The tile count is bounded in advance, so the
    host never waits for it.

    Returns:
        The (T, height) rows of each tile, where padding repeats row 0; the (N,) place of each
        row in the flattened tiles; and the (T,) group of each tile.
    """
    n = len(group)
    starts = torch.arange(n // height + min(n, n_groups), device=group.device) * height
    group, order = group.sort(stable=True)
    sizes = group_sum(torch.ones_like(group), group, n_groups)
    padded = (sizes + height - 1) // height * height
    ends = padded.cumsum(0)
    slot = torch.arange(n, device=group.device) + (ends - padded - (sizes.cumsum(0) - sizes))[group]
    rows = order.new_zeros(len(starts) * height).scatter_(0, slot, order)
    owners = torch.searchsorted(ends, starts, right=True).clamp_(max=n_groups - 1)
    return rows.view(-1, height), torch.empty_like(slot).scatter_(0, order, slot), owners


def group_outer(x: Tensor, weights: Tensor, group: Tensor, n_groups: int) -> Tensor:
    """Sum the outer products of (N, D) rows of (N,) ``weights`` by group into (n_groups, D, D)."""
    n, d = x.shape
    total = x.new_zeros(n_groups, d, d)
    if not n:
        return total
    height = max(4, min(128, n // n_groups))
    rows, slot, owners = group_tiles(group, n_groups, height)
    roots = x.new_zeros(rows.numel()).scatter_(0, slot, weights.sqrt())
    for index, root, owner in blocks(d * max(d, height), rows, roots.view(-1, height, 1), owners):
        tile = x.index_select(0, index.flatten()).view(-1, height, d).mul_(root)
        total.index_add_(0, owner, tile.mT @ tile)
    return total
