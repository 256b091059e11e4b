"""Refusing a fit that cannot fit in memory, before anything large is allocated."""

from __future__ import annotations

import torch

from smlsom_torch._memory import free_bytes
from smlsom_torch.families import Family


def bytes_needed(family: Family, n_nodes: int, n_columns: int) -> int:
    """Estimate a fit's peak: six float64 copies of the statistics and of an M × M table."""
    shared = n_columns**2 if family.shared_buffer_names else 0
    return 6 * 8 * (n_nodes * family.count_statistics(n_columns) + n_nodes**2 + shared)


def bytes_available(device: torch.device) -> float:
    """Return the memory that is free on a device, beside what the user's program holds."""
    return free_bytes(device)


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
