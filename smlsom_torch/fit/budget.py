"""Refusing a fit that cannot fit in memory, before anything large is allocated."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from pathlib import Path

import torch

from smlsom_torch.families import Family


def bytes_needed(family: Family, n_nodes: int, n_columns: int) -> int:
    """Estimate a fit's peak: six float64 copies of the statistics and of an M × M table."""
    shared = n_columns**2 if family.shared_buffer_names else 0
    return 6 * 8 * (n_nodes * family.count_statistics(n_columns) + n_nodes**2 + shared)


def bytes_available(device: torch.device) -> float:
    """Return the most memory that this process could get on a device."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [math.inf]
    with suppress(AttributeError, ValueError):  # Windows has neither this nor the next.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(cap)[0] for cap in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for container_cap in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", container_cap).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_memory(family: Family, n_nodes: int, n_columns: int, available: float) -> None:
    """Raise if a map of this size cannot be fitted."""
    needed = bytes_needed(family, n_nodes, n_columns)
    if needed > available:
        remedy = ', set reduce=64, or use covariance_type="diag"' if family.is_euclidean else ""
        raise TooLarge(
            f"A map of {n_nodes} nodes in {n_columns} dimensions needs about "
            f"{needed / 2**30:.1f} GiB of memory, but at most {available / 2**30:.1f} GiB is "
            f"available. Lower map_size{remedy}."
        )


class TooLarge(MemoryError, ValueError):
    """Arguments that ask for more memory than there is."""
