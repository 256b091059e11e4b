"""A map in the middle of a fit, and what a method starts from and ends with."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.numerics import to_host
from smlsom_torch.families import Family
from smlsom_torch.som.lattice import Links, remove_nodes


@dataclass(frozen=True)
class Map:
    """Nodes and links. No step changes a map in place, so keeping the best one is free.

    Attributes:
        family: The nodes' parameters.
        stats: (M, 1 + F) statistics from which they were estimated.
        mdl: The description length, once it has been measured.
    """

    family: Family
    stats: Tensor
    links: Links
    mdl: float = math.inf

    def __len__(self) -> int:
        return len(self.links)

    @cached_property
    def log_weights(self) -> Tensor:
        """The (M,) log shares of the rows."""
        sizes = self.stats[:, 0].clamp(min=1e-30)
        return (sizes / sizes.sum()).log().to(self.family.parameter_dtype)

    def refitted(self, stats: Tensor) -> Map:
        """Estimate the same nodes from new statistics of all rows."""
        return Map(self.family.fitted_to(stats), stats, self.links)

    def occupied(self, stats: Tensor) -> Map:
        """Estimate the nodes that hold any rows, and delete the rest."""
        kept = self.without(to_host(stats[:, 0]) <= 0, stats)
        return kept.refitted(kept.stats)

    def without(self, doomed: np.ndarray, stats: Tensor | None = None) -> Map:
        """Delete the nodes in an (M,) mask and relink their neighbours."""
        stats = self.stats if stats is None else stats
        if doomed.any():
            stats = stats[torch.as_tensor(np.flatnonzero(~doomed), device=stats.device)]
        return Map(self.family.moved_to(stats), stats, remove_nodes(self.links, doomed))


@dataclass(frozen=True)
class Outcome:
    """The last map, the tree by which its nodes join, and the level at which to cut that.

    Attributes:
        levels: Other cuts at which the clusters are clearly apart, the clearest first.
        advice: A warning for the user, or nothing.
    """

    state: Map
    log_weights: Tensor
    tree: np.ndarray
    n_clusters: int
    levels: tuple[int, ...] = ()
    advice: str = ""
