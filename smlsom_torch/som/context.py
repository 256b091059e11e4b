"""What stays the same throughout one fit, which its steps take as their first argument."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from smlsom_torch.data.rows import Rows
from smlsom_torch.families import Family
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.lattice import hop_distances, lattice_links, lattice_shape
from smlsom_torch.som.state import Map


@dataclass(frozen=True)
class Context:
    """The rows of a fit, and what it was asked to do with them.

    Attributes:
        family: Prepared for ``rows``.
        pool: The rows that sweeps draw from: all of them, unless they come from a stream.
        size: The first lattice.
        offset: What the projection adds to each row's log density.
        report: Told of the map at the end of each cycle.
    """

    family: Family
    rows: Rows
    pool: Rows
    size: int | tuple[int, int]
    offset: float
    settings: Settings
    generator: torch.Generator
    report: Callable[[Map], None]

    @property
    def n_start(self) -> int:
        """The number of nodes in the first lattice."""
        return lattice_shape(self.size)[1]

    @cached_property
    def radius(self) -> float:
        """The radius at which every sweep begins: it covers two thirds of the first lattice."""
        hops = hop_distances(lattice_links(*lattice_shape(self.size), self.settings.lattice))
        return float(np.quantile(hops[np.isfinite(hops)], 0.67))

    @cached_property
    def constant(self) -> float:
        """The part of the rows' code length that no map changes. All ranks must ask in step."""
        rows = self.rows
        base = rows.sum(lambda x, w: (self.family.log_base(x) * w).sum(dtype=rows.wide))
        return -float(base) - self.offset * rows.total
