"""The estimator of a map that never shrinks."""

from __future__ import annotations

from typing import Any

import torch

from smlsom_torch.estimator.arguments import map_settings
from smlsom_torch.estimator.base import MapEstimator
from smlsom_torch.families import Family
from smlsom_torch.run.settings import Settings


class MLSOM(MapEstimator):
    """A self-organizing map of fixed size, whose nodes are probability distributions.

    The nodes lie on a grid. One *sweep* moves them towards the rows, so that neighbours on the grid
    come to describe similar rows, and they are then estimated once more. Every node is a cluster,
    whose label is its place on the grid, line by line. A node may win no rows. To have the number
    of clusters found, use :class:`SMLSOMTorch`.

    Args:
        map_size: The grid: ``(P, Q)``, a number of nodes, or ``"auto"``.
        family: The nodes' distribution: ``"gaussian"``, ``"multinomial"``, ``"poisson"``,
            ``"negative_binomial"``, ``"zero_inflated_poisson"``, ``"bernoulli"``, or your own
            :class:`Family`.
        covariance_type: The shape of Gaussian nodes: ``"full"``, which ``"auto"`` means here,
            ``"tied"``, ``"diag"``, ``"spherical"`` or ``"identity"``.
        lattice: ``"hex"`` or ``"rect"``, the kind of grid.
        init: ``"pca"`` starts the nodes on the rows' principal plane, and ``"random"`` at random.
        sweep_samples: The rows drawn in the sweep. ``None`` is as many as there are.
        learning_rate: The rates at the start and at the end of the sweep.
        batch_size: The rows in one step of the sweep.
        device: Where to compute. ``None`` follows the input.
        distributed: ``True`` or a process group, to fit on all processes' rows together.
        random_state: A seed, or a NumPy or torch generator to draw one from.
        verbose: Show a progress bar.

    Attributes:
        labels_: The node of each training row.
        probabilities_, outlier_scores_: How sure each label is, and how unlike its node each row.
        cluster_sizes_, cluster_centers_: The weight and the mean of each node's rows.
        model_: The fitted :class:`ClusterMap`, a torch module.

    Example:
        >>> from smlsom_torch import MLSOM
        >>> MLSOM(map_size=(2, 3), random_state=0).fit(torch.rand(300, 2)).cluster_centers_.shape
        torch.Size([6, 2])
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
