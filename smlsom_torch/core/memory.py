"""How much memory is free, beside whatever the user's program already holds."""

from __future__ import annotations

import math
import os
import re
from contextlib import suppress
from pathlib import Path

import torch


def free_bytes(device: torch.device) -> float:
    """Return what this process could still allocate on a device, or infinity if unknown."""
    if device.type == "cpu":
        return _free_on_host()
    if device.type == "mps":
        return max(0, torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory())
    module = getattr(torch, device.type, None)
    if module is None or not hasattr(module, "mem_get_info"):
        return math.inf
    free, total = module.mem_get_info(device)
    try:
        # The driver counts as taken what torch's allocator has cached and would hand out again.
        reach = free + module.memory_reserved(device)
        if hasattr(module, "get_per_process_memory_fraction"):
            reach = min(reach, total * module.get_per_process_memory_fraction(device.index))
        return max(0, reach - module.memory_allocated(device))
    except RuntimeError:  # An allocator of the user's own, such as RMM's, keeps no statistics.
        return free


def _free_on_host() -> float:
    rooms = [math.inf, _kernel_figure("/proc/meminfo", "MemAvailable", math.inf)]
    with suppress(AttributeError, ValueError):  # Windows has neither this nor the next.
        rooms.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        for cap, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(cap)[0]) > 0:
                rooms.append(limit - _kernel_figure("/proc/self/status", used, 0))
    for container_cap in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limit = int(Path("/sys/fs/cgroup", container_cap).read_text())
            rooms.append(limit - _kernel_figure("/proc/self/status", "RssAnon", 0))
    return max(0, min(rooms))


def _kernel_figure(path: str, name: str, default: float) -> float:
    """Read a number of bytes that Linux reports."""
    with suppress(OSError):
        if found := re.search(rf"^{name}:\s+(\d+) kB", Path(path).read_text(), re.MULTILINE):
            return 1024 * int(found[1])
    return default
