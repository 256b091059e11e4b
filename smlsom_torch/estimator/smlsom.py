"""The estimator that finds the number of clusters."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch

from smlsom_torch.core.numerics import full_precision, host_default_device, to_host
from smlsom_torch.data.known import read_known
from smlsom_torch.data.replay import Replay
from smlsom_torch.data.rows import Rows
from smlsom_torch.estimator import results
from smlsom_torch.estimator.arguments import shrinking_settings
from smlsom_torch.estimator.identity import carried_ids, lasting_ids
from smlsom_torch.estimator.results import Output, deliver, home_of, on_host
from smlsom_torch.estimator.steering import Steerable
from smlsom_torch.estimator.summary import Summary, summarise
from smlsom_torch.families import Family
from smlsom_torch.fit.pipeline import Fit, fit_map
from smlsom_torch.fit.streaming import Past, fit_batch, keep_corrections
from smlsom_torch.run.settings import Settings


class SMLSOMTorch(Steerable):
    """Clusters rows, such as embeddings, and finds how many clusters there are.

    It fits a *map*: a set of distributions, called *nodes*, and a tree that says in which order
    they join. A cluster is one node or several joined ones. Below, N counts rows, D columns,
    M nodes and K clusters. The arguments from ``method`` on rarely need changing.

    Args:
        n_clusters: The number of clusters, or a range ``(least, most)``. By default it is found.
        granularity: What a cluster is. ``"topics"`` are broad groups, whatever near copies lie
            inside them. ``"identities"`` are people, products or records, where a row may stand
            alone. ``"auto"`` guesses.
        distance_threshold: Join groups while the mean distance between their rows, in ``metric``
            and the rows' own units, is below this. It excludes the two arguments above.
        metric: ``"euclidean"``, or ``"cosine"`` if only a row's direction counts.
        min_cluster_size: The fewest rows, or least weight, of a cluster. Smaller ones join
            others or, with ``noise=True``, become noise.
        noise: Give the label −1 to rows that belong nowhere, and to those that hold NaN or
            infinity, which are otherwise refused.
        family: The nodes' distribution: ``"gaussian"``; for counts, ``"multinomial"``,
            ``"poisson"``, ``"negative_binomial"`` or ``"zero_inflated_poisson"``; for zeros and
            ones, ``"bernoulli"``; or your own :class:`Family`.
        warm_start: Keep the last fit's map if it suits the new rows, and carry on its ids.
        device: Where to compute. ``None`` follows the input.
        distributed: ``True`` or a process group, to fit on all processes' rows together.
        random_state: A seed, or a NumPy or torch generator to draw one from.
        verbose: Show a progress bar.
        method: ``"auto"``, or ``"paper"`` for Algorithm 1 of Motegi and Seki as published.
        covariance_type: The shape of Gaussian nodes: ``"auto"``, ``"full"``, ``"tied"``,
            ``"diag"``, ``"spherical"`` or ``"identity"``.
        map_size: The most nodes: a number, a grid ``(P, Q)``, or ``"auto"``.
        reduce: The most principal components that are kept, or ``"auto"``. ``None`` keeps all.
        merge: ``"auto"`` joins nodes that are pieces of one cluster. ``False`` never does.
        em_steps: Steps of expectation-maximisation that refine the nodes at the end.
        n_init: The number of searches. The one with the lowest description length is kept.
        beta: How hard it is to cut the link between two nodes of a mixture.
        lattice: ``"hex"`` or ``"rect"``, the grid on which the nodes start. This argument and the
            next four act only under ``method="paper"``, ``merge=False`` or another ``family``.
        init: ``"pca"`` starts the nodes on the rows' principal plane, and ``"random"`` at random.
        sweep_samples: The rows drawn in a *sweep*, the pass that moves nodes towards rows.
            ``None`` is as many as there are.
        learning_rate: The rates at the start and at the end of a sweep.
        batch_size: The rows in one step of a sweep. 1 is the paper's sequential rule.

    Attributes:
        labels_: (N,) clusters of the training rows, 0 … K − 1, or −1 for noise.
        probabilities_: (N,) how sure each label is, from 0 to 1.
        outlier_scores_: (N,) how unlike its cluster each row is, from 0 to 1. Noise is above ½.
        n_clusters_, n_nodes_: K and M.
        levels_: At most five cluster counts worth a look, ascending, with K among them.
        cluster_sizes_: (K,) the number, or the weight, of each cluster's rows.
        cluster_centers_: (K, D) means of the clusters' rows.
        cluster_ids_: (K,) ids that last through ``partial_fit`` and warm starts.
        known_clusters_: The cluster of each class that was given as ``known``.
        exemplars_: (K, 5) indices of each cluster's most typical rows.
        node_labels_: (N,) nodes of the training rows.
        linkage_: The tree over the nodes, for ``scipy.cluster.hierarchy``.
        mdl_: The description length: the nats that it takes to encode the map and the rows.
        history_: For each cycle of the search, a dictionary of ``n_nodes``, ``n_links``, ``mdl``.
        model_: The fitted :class:`ClusterMap`, a torch module.

    Example:
        >>> from smlsom_torch import SMLSOMTorch
        >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
        >>> SMLSOMTorch(random_state=0).fit(x).n_clusters_
        3
    """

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
        granularity: str = "auto",
        distance_threshold: float | None = None,
        metric: str = "euclidean",
        min_cluster_size: int = 1,
        noise: bool = False,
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
        self.granularity = granularity
        self.distance_threshold = distance_threshold
        self.metric = metric
        self.min_cluster_size = min_cluster_size
        self.noise = noise
        self.em_steps = em_steps
        self.n_init = n_init
        self.warm_start = warm_start
        self.device = device
        self.distributed = distributed
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, known: Any = None
    ) -> SMLSOMTorch:
        """Find the clusters of ``X``, and return the estimator.

        Args:
            X: (N, D) rows: a tensor, array, memory map, data frame or sparse matrix, or a
                ``DataLoader`` or other re-iterable of such batches.
            y: Ignored.
            sample_weight: (N,) frequencies. 2 repeats a row, and 0 leaves it out.
            known: (N,) a class for some rows, as a number or a string, and −1, ``None`` or NaN for
                the rest. Rows of one class share a cluster, and rows of two never do.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
            >>> SMLSOMTorch().fit(x).cluster_sizes_
            tensor([100, 100, 100])
            >>> SMLSOMTorch().fit(x, known=["cat", "cat", "dog"] + [None] * 297).n_clusters_
            2
        """
        settings, rows, seed = self._read(X, sample_weight)
        with rows.computing():
            given = read_known(known, rows)
            is_warm = self.warm_start and self.__sklearn_is_fitted__()
            previous = self._model_for(rows) if is_warm else None
            fit = fit_map(rows, settings, seed, previous, known=given)
            if is_warm and self._is_corrected:
                fit = keep_corrections(fit, self._past(rows, settings), rows, settings, given)
            # With all its rows, a fit can later be cut finer than its map.
            n_broken = 0 if rows.source.is_broken is None else int(rows.source.is_broken.sum())
            has_sampled_all = fit.sample.count + n_broken == len(rows)
            is_whole = settings.merge and rows.ranks.size == 1 and has_sampled_all
            memory = Replay.of_all(rows) if is_whole else Replay.of_sample(fit.sample, rows, seed)
            fitted = results.describe(fit, rows, seed, given)
            fitted.update(self._lasting(fit, fitted, settings, may_drift=True, keeps_ids=is_warm))
        self._adopt({**fitted, "_replay": memory, "_has_all_rows": is_whole}, fit.result.advice)
        return self

    def fit_predict(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, known: Any = None
    ) -> Output:
        """Find the clusters of ``X`` as :meth:`fit` does, and return ``labels_``.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> SMLSOMTorch(n_clusters=2).fit_predict(torch.randn(50, 3)).shape
            torch.Size([50])
        """
        steering = {} if known is None else {"known": known}  # A subclass's fit may not take it.
        return self.fit(X, sample_weight=sample_weight, **steering).labels_

    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, known: Any = None
    ) -> SMLSOMTorch:
        """Update the clusters with one more batch, in bounded memory, and return the estimator.

        It takes the same arguments as :meth:`fit`. The attributes that have a value for each row
        then describe this batch, while sizes and centres count all rows seen. Labels may be
        renumbered, but ``cluster_ids_`` follows each cluster.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> model, rows = SMLSOMTorch(random_state=0), torch.randn(200, 16)
            >>> model.partial_fit(rows[:100]).n_clusters_
            1
            >>> model.partial_fit(rows[100:] + 10).n_clusters_
            2
        """
        settings, batch, seed = self._read(X, sample_weight)
        with batch.computing():
            given, is_fitted = read_known(known, batch), self.__sklearn_is_fitted__()
            past = self._past(batch, settings) if is_fitted else None
            fit, memory = fit_batch(batch, settings, seed, past, given)
            if self._known is not None:
                given = self._known.followed_by(given)
            fitted = results.describe(fit, batch, seed, given)
            fitted.update(
                self._lasting(fit, fitted, settings, may_drift=False, keeps_ids=is_fitted)
            )
        self._adopt({**fitted, "_replay": memory, "_has_all_rows": False}, fit.result.advice)
        return self

    def summary(self) -> Summary:
        """Return a table with a line for each cluster, largest first.

        It prints as a table, in a notebook too, and ``pandas.DataFrame(summary)`` takes it. Its
        columns are ``cluster``, ``size``, ``share``, ``spread`` (the root mean square distance of
        a row from the centre), ``nearest`` (the cluster with the closest centre) and ``overlap``
        (the mean probability that the cluster's rows belong to that one). Below it stand the
        other levels on offer.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
            >>> SMLSOMTorch(n_clusters=3).fit(x).summary()["size"]
            array([100, 100, 100])
        """
        model = self._fitted_model()
        with full_precision(model.tree.device):
            labels = on_host(self.labels_).to(model.tree.device)
            table = summarise(model, self._known_evidence("summary"), labels)
        table.levels, table.named = self.levels_, self._reachable_names()
        return table

    @property
    def known_clusters_(self) -> dict[Any, int]:
        """The cluster of each class that was given as ``known``.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.randn(100, 8) + 20 * torch.eye(2, 8).repeat(50, 1)
            >>> model = SMLSOMTorch().fit(x, known=["cat", "dog"] + [None] * 98)
            >>> model.known_clusters_["dog"] == int(model.labels_[3])
            True
        """
        clusters = self._fitted_model().clusters.tolist()
        return {name: clusters[node] for name, node in self._known_nodes.items()}

    @cached_property
    @host_default_device()
    def exemplars_(self) -> Output:
        """The (K, 5) indices of each cluster's most typical training rows, best first.

        A cluster of fewer than five rows is padded with −1.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.randn(100, 8) + 20 * torch.eye(2, 8).repeat(50, 1)
            >>> model = SMLSOMTorch(n_clusters=2).fit(x)
            >>> model.labels_[model.exemplars_[1]]
            tensor([1, 1, 1, 1, 1])
        """
        self._fitted_model()
        evidence, labels = self._known_evidence("exemplars_"), on_host(self.labels_)
        labels = labels.masked_fill(evidence.weighed(torch.ones(len(labels))) == 0, -1)
        typicality = on_host(self.probabilities_) * (1 - on_host(self.outlier_scores_))
        table = results.exemplars(labels, typicality, self.n_clusters_)
        return deliver(table, home_of(self.labels_))

    @cached_property
    def linkage_(self) -> np.ndarray:
        """The tree over the M nodes, as a matrix that ``scipy.cluster.hierarchy`` accepts.

        A join's height is log(M / k), for the k clusters that are left after it. Its leaves are
        nodes, and ``node_labels_`` gives the leaf of each row.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.randn(100, 8) + 20 * torch.eye(2, 8).repeat(50, 1)
            >>> model = SMLSOMTorch(n_clusters=2).fit(x)
            >>> model.linkage_.shape == (model.n_nodes_ - 1, 4)
            True
        """
        return results.linkage(to_host(self._fitted_model().tree))

    def _settings(self) -> Settings:
        return shrinking_settings(self._arguments())

    def _past(self, rows: Rows, settings: Settings) -> Past:
        model = self._model_for(rows)
        draft = results.draft_of({**self._fitted(), "model_": model})
        is_same_request = self._request in (None, settings.checksum)
        return Past(model, draft, self._replay, self._known, self._is_corrected, is_same_request)

    def _lasting(
        self, fit: Fit, fitted: dict[str, Any], settings: Settings, may_drift: bool, keeps_ids: bool
    ) -> dict[str, Any]:
        """Return the attributes that carry on from the last fit."""
        lasting: dict[str, Any] = {
            "_request": settings.checksum,
            "_is_corrected": fit.extended and self._is_corrected,
        }
        if fit.followed:
            lasting["_named"] = dict(self._named)
        if fit.extended:
            return {**lasting, **carried_ids(vars(self), fitted)}
        ids = lasting_ids(vars(self), fitted, fit.followed, may_drift) if keeps_ids else {}
        return {**lasting, **ids}
