"""The estimator that finds the number of clusters."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import torch

from smlsom_torch.data.replay import Replay
from smlsom_torch.data.rows import Rows
from smlsom_torch.estimator.arguments import shrinking_settings
from smlsom_torch.estimator.base import MapEstimator, Output, deliver
from smlsom_torch.families import Family
from smlsom_torch.fit.pipeline import Fit, fit_map
from smlsom_torch.model import ClusterMap
from smlsom_torch.settings import Settings
from smlsom_torch.tree import cut_tree


class SMLSOMTorch(MapEstimator):
    """Clusters rows, and finds how many clusters there are, by shrinking a map of distributions.

    Args:
        method: ``"auto"``, or ``"paper"`` for Algorithm 1 of Motegi and Seki as published.
        family: ``"gaussian"``, ``"multinomial"``, ``"poisson"``, ``"negative_binomial"``,
            ``"zero_inflated_poisson"``, ``"bernoulli"``, or your own :class:`Family`.
        covariance_type: ``"auto"``, ``"full"``, ``"tied"``, ``"diag"``, ``"spherical"`` or
            ``"identity"``.
        map_size: The first map: ``(P, Q)``, a node count, or ``"auto"``.
        lattice: ``"hex"`` or ``"rect"``.
        init: ``"pca"`` or ``"random"``.
        beta: β, how hard links are to cut.
        sweep_samples: τ_max, the rows drawn in a sweep. ``None`` is as many as there are.
        learning_rate: α at the start and at the end of a sweep.
        batch_size: Rows in one step of a sweep. 1 is the paper's sequential rule.
        reduce: Dimensions that the projection keeps. ``None`` keeps all.
        merge: ``"auto"`` joins nodes that are pieces of one cluster. ``False`` never does.
        n_clusters: A number or a range ``(least, most)``, for those who know.
        em_steps: EM steps that refine the mixture at the end.
        n_init: Restarts, of which the one with the shortest description is kept.
        warm_start: Start from the last fit.
        device: Where to compute. ``None`` follows the input.
        distributed: ``True`` or a process group, to fit on all ranks' rows together.
        random_state: A seed, or a NumPy or torch generator to draw one from.
        verbose: Show a progress bar.

    Attributes:
        labels_: (N,) clusters of the training rows, 0 … K − 1.
        node_labels_: (N,) nodes of the training rows.
        cluster_centers_: (K, D) means of the clusters' rows.
        n_clusters_, n_nodes_: K and M.
        mdl_: The description length of the training rows, in nats.
        history_: For each cycle, a dictionary of ``n_nodes``, ``n_links`` and ``mdl``.
        model_: The fitted :class:`ClusterMap`.

    Example:
        >>> noise = torch.randn(600, 32, generator=torch.Generator().manual_seed(0))
        >>> x = noise + 12 * torch.eye(3, 32).repeat(200, 1)
        >>> SMLSOMTorch(random_state=0).fit(x).n_clusters_
        3
    """

    _replay: Replay

    def __init__(
        self,
        *,
        method: str = "auto",
        family: str | Family | type[Family] = "gaussian",
        covariance_type: str = "auto",
        map_size: str | int | tuple[int, int] = "auto",
        lattice: str = "hex",
        init: str = "pca",
        beta: float = 15.0,
        sweep_samples: int | None = None,
        learning_rate: tuple[float, float] = (0.05, 0.01),
        batch_size: str | int = "auto",
        reduce: str | int | None = "auto",
        merge: str | bool = "auto",
        n_clusters: int | tuple[int, int] | None = None,
        em_steps: int = 0,
        n_init: int = 1,
        warm_start: bool = False,
        device: str | torch.device | None = None,
        distributed: bool | torch.distributed.ProcessGroup = False,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.method = method
        self.family = family
        self.covariance_type = covariance_type
        self.map_size = map_size
        self.lattice = lattice
        self.init = init
        self.beta = beta
        self.sweep_samples = sweep_samples
        self.learning_rate = learning_rate
        self.batch_size = batch_size
        self.reduce = reduce
        self.merge = merge
        self.n_clusters = n_clusters
        self.em_steps = em_steps
        self.n_init = n_init
        self.warm_start = warm_start
        self.device = device
        self.distributed = distributed
        self.random_state = random_state
        self.verbose = verbose

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> SMLSOMTorch:
        """Refit from the last map on one more batch and a bounded memory of earlier rows.

        ``labels_`` and ``node_labels_`` then describe this batch. Clusters may be renumbered.
        """
        settings, batch, seed = self._read(X, sample_weight)
        with batch.computing():
            previous = self._model_for(batch) if self.__sklearn_is_fitted__() else None
            rows = batch if previous is None else self._replay.followed_by(batch)
            fit = fit_map(rows, settings, seed, previous)
            results = super()._results(fit, rows, seed)
            clusters = torch.as_tensor(results["labels_"])
            # The seed moves on with the stream, so that no position in it is always dropped.
            results["_replay"] = Replay.of(rows, clusters, hash((seed, fit.labelling.mdl)) % 2**63)
            for name in ("labels_", "node_labels_"):
                results[name] = results[name][len(rows) - len(batch) :]
        self._adopt(results, fit.advice)
        return self

    def cut(self, n_clusters: int, X: Any = None) -> Output:
        """Return a coarser or finer clustering from the same fit.

        Args:
            n_clusters: Where to cut the tree of nodes, from 1 to ``n_nodes_``.
            X: The rows to label. By default, the training rows.
        """
        model = self._fitted_model()
        if not (isinstance(n_clusters, Integral) and 1 <= n_clusters <= model.n_nodes):
            raise ValueError(
                f"n_clusters must be an integer from 1 to n_nodes_ = {model.n_nodes}, not "
                f"{n_clusters!r}. To get more, refit with n_clusters set."
            )
        nodes = self.node_labels_ if X is None else self._apply(X, _best_nodes)
        table = torch.from_numpy(cut_tree(model.tree.cpu().numpy(), n_clusters))
        home = nodes.device if isinstance(nodes, torch.Tensor) else None
        return deliver(table, home)[nodes]

    def _settings(self) -> Settings:
        return shrinking_settings(self.get_params())

    def _previous(self, rows: Rows) -> ClusterMap | None:
        return self._model_for(rows) if self.warm_start and self.__sklearn_is_fitted__() else None

    def _results(self, fit: Fit, rows: Rows, seed: int) -> dict[str, Any]:
        return {**super()._results(fit, rows, seed), "_replay": Replay.of(fit.sample, None, seed)}


def _best_nodes(model: ClusterMap, x: torch.Tensor) -> torch.Tensor:
    return model._decide(model._joint(*model._embed(x)))[1]
