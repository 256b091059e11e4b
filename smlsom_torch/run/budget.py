"""Refusing a fit that cannot fit in memory, before anything large is allocated."""

from __future__ import annotations

import torch

from smlsom_torch.core.memory import free_bytes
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


def check_table(n_rows: int, n_clusters: int, dtype: torch.dtype, device: torch.device) -> None:
    """Raise if the posteriors of all rows under all clusters cannot be held."""
    needed = n_rows * n_clusters * dtype.itemsize
    if needed > 2**26 and needed > (available := free_bytes(device)):
        raise TooLarge(
            f"The posteriors of {n_rows:,} rows under {n_clusters:,} clusters need "
            f"{needed / 2**30:.1f} GiB, but {available / 2**30:.1f} GiB is available. Use predict "
            "and probabilities_, which hold one number a row, or pass fewer rows at a time."
        )
