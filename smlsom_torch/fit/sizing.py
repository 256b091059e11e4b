"""What ``"auto"`` means for the covariance and the size of the map."""

from __future__ import annotations

import math

from smlsom_torch.auto.covariance import default_gaussian
from smlsom_torch.families import COVARIANCES, Family
from smlsom_torch.settings import Settings

#: The default method enlarges a map up to this many nodes.
MOST_NODES = 2048


def choose_families(settings: Settings, n_rows: int, n_columns: int) -> list[Family]:
    """Return unfitted nodes of the one or two kinds to try, the simpler first."""
    if settings.family is not None:
        return [settings.family]
    if settings.covariance_type is not None or settings.method != "auto":
        return [COVARIANCES[settings.covariance_type or "full"]()]
    family = default_gaussian(n_rows, n_columns)
    # Left to themselves, full covariances string touching clusters together on long ellipses.
    return [family] if family.shared_buffer_names else [COVARIANCES["spherical"](), family]


def choose_size(settings: Settings, n_rows: int) -> int | tuple[int, int]:
    """Return the first lattice."""
    if settings.map_size is not None:
        return settings.map_size
    if settings.method != "auto":
        # The paper uses 3 × 3 for a few thousand rows and 8 × 8 for 60,000.
        side = min(8, max(3, round(n_rows**0.25 / 2)))
        return (side, side) if side**2 >= 2 * settings.least else 2 * settings.least
    # √n nodes of √n rows balance resolution against noise. Joining needs several a cluster.
    size = math.sqrt(n_rows) * (2 if settings.family is None else 1)
    return min(n_rows, max(round(size), 2 * settings.least))


def choose_capacity(settings: Settings, n_start: int, n_rows: int) -> int:
    """Return the most nodes that the default method may enlarge its map to."""
    if settings.map_size is not None:
        return n_start
    return max(n_start, min(MOST_NODES, n_rows // 4))
