"""What a fit is asked to do."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace
from typing import Literal

from smlsom_torch.families import Family

GRANULARITIES = ("auto", "topics", "identities")


@dataclass(frozen=True)
class Settings:
    """An estimator's arguments, checked. ``None`` leaves a choice to the trainer.

    Attributes:
        method: ``"fixed"`` is MLSOM, one sweep of a map that never shrinks.
        family: ``None`` for Gaussian nodes of ``covariance_type``.
        reduce: The most principal components that are kept.
        free_reduce: Whether the user left ``reduce`` to the method, which may then keep fewer.
        least, most: Bounds on the number of clusters.
    """

    method: Literal["auto", "paper", "fixed"] = "auto"
    family: Family | None = None
    covariance_type: str | None = None
    map_size: int | tuple[int, int] | None = None
    lattice: str = "hex"
    init: str = "pca"
    beta: float = 15.0
    sweep_samples: int | None = None
    learning_rate: tuple[float, float] = (0.05, 0.01)
    batch_size: int | None = None
    reduce: int | None = None
    free_reduce: bool = False
    merge: bool = False
    least: int = 1
    most: int = 2**62
    granularity: str = "auto"
    distance_threshold: float | None = None
    cosine: bool = False
    min_cluster_size: int = 1
    noise: bool = False
    em_steps: int = 0
    n_init: int = 1
    verbose: bool = False

    @property
    def checksum(self) -> int:
        """Tells arguments apart by a number that float32 holds exactly."""
        return zlib.crc32(repr(replace(self, verbose=False)).encode()) % 2**24

    @property
    def support(self) -> str:
        return "real" if self.family is None else self.family.support

    @property
    def n_nodes(self) -> int | None:
        """The number of nodes that ``map_size`` allows, if it is set."""
        size = self.map_size
        return size[0] * size[1] if isinstance(size, tuple) else size
