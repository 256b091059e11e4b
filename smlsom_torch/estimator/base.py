"""What both estimators share: running a fit, keeping its results, and predicting."""

from __future__ import annotations

import copy
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.numerics import full_precision, host_default_device
from smlsom_torch.data.broken import filled
from smlsom_torch.data.checks import check_columns, check_device, check_weights
from smlsom_torch.data.known import Known
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.data.rows import Rows, read_queries, read_rows
from smlsom_torch.estimator import files, storage
from smlsom_torch.estimator.arguments import draw_seed
from smlsom_torch.estimator.protocol import Parameterised, not_fitted
from smlsom_torch.estimator.results import (
    OCCASIONAL,
    Evidence,
    Output,
    capped,
    deliver,
    describe,
    home_of,
)
from smlsom_torch.families import Family
from smlsom_torch.fit.pipeline import fit_map
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.placing import Placer
from smlsom_torch.run import budget
from smlsom_torch.run.progress import Cycle
from smlsom_torch.run.settings import Settings

E = TypeVar("E", bound="MapEstimator")


class MapEstimator(Parameterised, ABC):
    """Fitted attributes change only when a fit has finished, and then all at once."""

    device: Any
    distributed: Any
    random_state: Any

    model_: ClusterMap
    labels_: Output
    node_labels_: Output
    n_clusters_: int
    n_nodes_: int
    n_features_in_: int
    feature_names_in_: np.ndarray
    mdl_: float
    history_: list[Cycle]
    cluster_sizes_: Output
    cluster_ids_: Output
    probabilities_: Output
    outlier_scores_: Output
    levels_: list[int]
    _seed: int
    _evidence: Evidence | None
    _finest: int
    _next_id: int
    # Earlier formats lack these, and so leave them at their defaults.
    _coarsest: int = 1
    _named: Mapping[str, int] = {}
    _request: int | None = None
    _is_corrected: bool = False
    _has_all_rows: bool = False
    _known: Known | None = None
    _known_nodes: Mapping[Any, int] = {}

    def fit(self: E, X: Any, y: Any = None, sample_weight: Any = None) -> E:
        """Find the clusters of ``X``, and return the estimator.

        Args:
            X: (N, D) rows: a tensor, array, memory map, data frame or sparse matrix, or a
                ``DataLoader`` or other re-iterable of such batches.
            y: Ignored.
            sample_weight: (N,) frequencies. 2 repeats a row, and 0 leaves it out.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
            >>> SMLSOMTorch(n_clusters=3).fit(x).cluster_sizes_
            tensor([100, 100, 100])
        """
        settings, rows, seed = self._read(X, sample_weight)
        with rows.computing():
            fit = fit_map(rows, settings, seed)
            results = describe(fit, rows, seed)
        self._adopt(results, fit.result.advice)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Output:
        """Find the clusters of ``X`` as :meth:`fit` does, and return ``labels_``.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> SMLSOMTorch(n_clusters=2).fit_predict(torch.randn(50, 3)).shape
            torch.Size([50])
        """
        return self.fit(X, sample_weight=sample_weight).labels_

    def predict(self, X: Any) -> Output:
        """Return the cluster of each row of ``X``, as (N,). Under ``noise=True`` it may be −1.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> model = SMLSOMTorch(n_clusters=2).fit(x := torch.randn(50, 3))
            >>> torch.equal(model.predict(x), model.labels_)
            True
        """
        return self._labels(self._queries(X), self.model_.clusters)

    def predict_proba(self, X: Any) -> Output:
        """Return how likely each row of ``X`` is to belong to each cluster, as (N, K).

        Its argmax is :meth:`predict`, noise aside. A table that memory cannot hold is refused.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> model = SMLSOMTorch(n_clusters=2).fit(x := torch.randn(50, 3))
            >>> model.predict_proba(x[:4]).shape
            torch.Size([4, 2])
        """
        rows, model = self._queries(X), self.model_
        budget.check_table(len(rows), model.n_clusters, rows.dtype, rows.device)
        with full_precision(rows.device):
            table = torch.empty(len(rows), model.n_clusters, dtype=rows.dtype, device=rows.device)
            placer, start = Placer(model), 0
            for _, z, _ in placer.chunks(rows):
                for joint in placer.joints(z):
                    table[start : start + len(joint)].copy_(model._log_posteriors(joint).exp_())
                    start += len(joint)
            return deliver(filled(table, rows.source, 0), rows.source.home)

    def score_samples(self, X: Any) -> Output:
        """Return the log density of each row of ``X``, as (N,). Outliers have the lowest.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> model = SMLSOMTorch().fit(torch.randn(200, 2))
            >>> int(model.score_samples(torch.tensor([[0.0, 0.0], [9.0, 9.0]])).argmin())
            1
        """
        rows = self._queries(X)
        with full_precision(rows.device):
            placer = Placer(self.model_, details=True)
            parts = [placer.place(scaled, z).density for scaled, z, _ in placer.chunks(rows)]
            return deliver(filled(torch.cat(parts), rows.source, -torch.inf), rows.source.home)

    @host_default_device()
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean log density of the rows of ``X``. Higher is better.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> model = SMLSOMTorch().fit(x := torch.randn(200, 2))
            >>> model.score(x) > model.score(x + 5)
            True
        """
        density = torch.as_tensor(self.score_samples(X)).cpu().double()
        weights, is_scored = check_weights(sample_weight, len(density)), density > -torch.inf
        if weights is not None:
            weights = weights[is_scored]
        return float(np.average(density[is_scored], weights=weights))

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write the fitted estimator to a file, which is either replaced whole or left alone.

        Args:
            rows: If true, the file holds up to 32,768 of the training rows as they were given,
                and the known ones, which ``partial_fit`` needs to go on. If false, it holds none:
                only the map, the means of its nodes and clusters, and each row's label, scores
                and weight. Mind that the mean of a single row, or of identical ones, is that row,
                and that the map holds each row that was moved, or known and needed pinning.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> SMLSOMTorch(n_clusters=2).fit(torch.randn(50, 3)).save("clusters.pt", rows=False)
            >>> SMLSOMTorch.load("clusters.pt").n_clusters_
            2
        """
        self._fitted_model()
        files.write(storage.pack(self, rows), path)

    @classmethod
    def load(
        cls: type[E],
        path: str | os.PathLike[str],
        *,
        device: str | torch.device | None = None,
        family: Family | None = None,
    ) -> E:
        """Return the estimator in a file that :meth:`save` wrote, running no code from the file.

        Args:
            device: Where the model goes, and where later fits run. By default it opens on
                the device that it was saved with if this machine has that, else on the CPU.
            family: An instance of your own family, if the model was fitted with one.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> model = SMLSOMTorch(n_clusters=2).fit(x := torch.randn(50, 3))
            >>> model.save("clusters.pt")
            >>> torch.equal(SMLSOMTorch.load("clusters.pt", device="cpu").predict(x), model.labels_)
            True
        """
        return storage.load(cls, path, None if device is None else check_device(device), family)

    @cached_property
    def cluster_centers_(self) -> Output:
        """The (K, D) means of the clusters' rows. Those of sparse rows are built when first read.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = 0.1 * torch.randn(100, 1) + torch.tensor([[3.0], [8.0]]).repeat(50, 1)
            >>> sorted(SMLSOMTorch(n_clusters=2).fit(x).cluster_centers_.round().tolist())
            [[3.0], [8.0]]
        """
        model = self._fitted_model()
        assert self._evidence is not None
        with full_precision(model.tree.device):
            return deliver(self._evidence.centers(model), home_of(self.labels_))

    def __copy__(self: E) -> E:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return storage.pickled(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arguments that are younger than the pickle take their defaults.
        vars(self).update(self._own_defaults(), **storage.unpickled(state))

    def __sklearn_is_fitted__(self) -> bool:
        return "model_" in vars(self)

    @abstractmethod
    def _settings(self) -> Settings:
        """Check the arguments."""

    def _read(self, X: Any, sample_weight: Any) -> tuple[Settings, Rows, int]:
        ranks = Ranks(self.distributed, self.device or getattr(X, "device", None))
        with ranks.fail_together():
            settings, seed = self._settings(), draw_seed(self.random_state)
            rows = read_rows(
                X, sample_weight, settings.support, self.device, ranks, noise=settings.noise
            )
        return settings, rows, ranks.exchange(seed)[0]

    def _adopt(self, results: dict[str, Any], advice: list[str]) -> None:
        kept = {name: value for name, value in vars(self).items() if name not in OCCASIONAL}
        fitted = {**kept, **results}
        if fitted.get("_is_corrected") or not fitted.get("_has_all_rows"):
            fitted["levels_"] = capped(fitted["levels_"], fitted["_finest"])
        self.__dict__ = fitted  # One assignment, which Ctrl-C cannot split.
        for message in advice:
            warnings.warn(message, stacklevel=3)

    def _fitted_model(self) -> ClusterMap:
        if not self.__sklearn_is_fitted__():
            raise not_fitted(self)
        return self.model_

    def _model_for(self, rows: Rows) -> ClusterMap:
        """Return a copy of the model on the rows' device, if they have the fitted columns."""
        with rows.ranks.fail_together():
            self._check_columns(rows)
        return copy.deepcopy(self.model_).to(rows.dtype).to(rows.device)

    def _check_columns(self, rows: Rows) -> None:
        names = list(getattr(self, "feature_names_in_", []))
        check_columns(rows.source, self.n_features_in_, names, type(self).__name__)

    def _queries(self, X: Any, may_be_noise: bool = True) -> Rows:
        model = self._fitted_model()
        noise = may_be_noise and model.fence is not None and model.fence.noise is not None
        rows = read_queries(X, model.family.support, model.log_weights, noise=noise)
        self._check_columns(rows)
        return rows

    def _labels(self, rows: Rows, clusters: Tensor) -> Output:
        """Return the rows' clusters, given the (M,) clusters of the nodes."""
        with full_precision(rows.device):
            placer = Placer(self.model_)
            parts = [placer.labels(placer.place(s, z), clusters) for s, z, _ in placer.chunks(rows)]
            return deliver(filled(torch.cat(parts), rows.source, -1), rows.source.home)
