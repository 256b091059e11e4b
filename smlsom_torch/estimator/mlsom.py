"""The estimator of a map that never shrinks."""

from __future__ import annotations

from typing import Any

import torch

from smlsom_torch.estimator.arguments import map_settings
from smlsom_torch.estimator.base import MapEstimator
from smlsom_torch.families import Family
from smlsom_torch.settings import Settings


class MLSOM(MapEstimator):
    """A self-organizing map of distributions, of fixed size: one sweep, then one re-estimation.

    Every node is a cluster, and its label is its place on the lattice, line by line; a node
    may win no rows. Arguments and attributes are those of :class:`SMLSOMTorch`.
    """

    def __init__(
        self,
        *,
        family: str | Family | type[Family] = "gaussian",
        covariance_type: str = "auto",
        map_size: str | int | tuple[int, int] = "auto",
        lattice: str = "hex",
        init: str = "pca",
        sweep_samples: int | None = None,
        learning_rate: tuple[float, float] = (0.05, 0.01),
        batch_size: str | int = "auto",
        device: str | torch.device | None = None,
        distributed: bool | torch.distributed.ProcessGroup = False,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        vars(self).update({name: value for name, value in locals().items() if name != "self"})

    def _settings(self) -> Settings:
        return Settings(method="fixed", **map_settings(self._arguments()))
