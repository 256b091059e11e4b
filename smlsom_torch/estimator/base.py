"""What both estimators share: running a fit, keeping its results, and predicting."""

from __future__ import annotations

import copy
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from smlsom_torch._numerics import full_precision, host_default_device, widest_float
from smlsom_torch.data.checks import check_columns, check_device, check_weights
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.data.rows import Rows, read_queries, read_rows
from smlsom_torch.estimator import storage
from smlsom_torch.estimator.arguments import draw_seed
from smlsom_torch.estimator.protocol import Parameterised, not_fitted
from smlsom_torch.families import Family
from smlsom_torch.fit.labelling import model_blocks
from smlsom_torch.fit.pipeline import Cycle, Fit, fit_map
from smlsom_torch.model import ClusterMap
from smlsom_torch.settings import Settings

E = TypeVar("E", bound="MapEstimator")
#: A tensor on the input's device if the input was one, else a NumPy array.
Output = Any


class MapEstimator(Parameterised, ABC):
    """Fitted attributes change only when a fit has finished, and then all at once."""

    device: Any
    distributed: Any
    random_state: Any

    model_: ClusterMap
    labels_: Output
    node_labels_: Output
    cluster_centers_: Output
    n_clusters_: int
    n_nodes_: int
    n_features_in_: int
    feature_names_in_: np.ndarray
    mdl_: float
    history_: list[Cycle]
    _seed: int

    def fit(self: E, X: Any, y: Any = None, sample_weight: Any = None) -> E:
        """Find the clusters of ``X``.

        Args:
            X: (N, D) rows: a tensor, array, memory map, data frame or sparse matrix, or a
                ``DataLoader`` or other re-iterable of such batches.
            y: Ignored.
            sample_weight: (N,) frequencies. 2 repeats a row, and 0 leaves it out.
        """
        settings, rows, seed = self._read(X, sample_weight)
        with rows.computing():
            fit = fit_map(rows, settings, seed, self._previous(rows))
            results = self._results(fit, rows, seed)
        self._adopt(results, fit.advice)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Output:
        """Fit, and return ``labels_``."""
        return self.fit(X, sample_weight=sample_weight).labels_

    def predict(self, X: Any) -> Output:
        """Return each row's most probable cluster, as (N,)."""
        return self._apply(X, lambda model, x: model._decide(model._joint(*model._embed(x)))[0])

    def predict_proba(self, X: Any) -> Output:
        """Return each cluster's posterior probability, as (N, K)."""
        return self._apply(X, lambda model, x: model(x).exp())

    def score_samples(self, X: Any) -> Output:
        """Return each row's log density, as (N,). Outliers have the lowest."""
        return self._apply(X, ClusterMap.log_density)

    @host_default_device()
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean log density of the rows."""
        density = torch.as_tensor(self.score_samples(X)).cpu().double()
        return float(np.average(density, weights=check_weights(sample_weight, len(density))))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted estimator to a file, which is either replaced whole or left alone."""
        self._fitted_model()
        storage.save(self, path)

    @classmethod
    def load(
        cls: type[E],
        path: str | os.PathLike[str],
        *,
        device: str | torch.device | None = None,
        family: Family | None = None,
    ) -> E:
        """Read a file that :meth:`save` wrote, running no code from it.

        Args:
            device: Where the model goes, and where later fits run. By default it opens on
                the device that it was saved with if this machine has that, else on the CPU.
            family: An instance of your own family, if the model was fitted with one.
        """
        return storage.load(cls, path, None if device is None else check_device(device), family)

    def __sklearn_is_fitted__(self) -> bool:
        return "model_" in vars(self)

    @abstractmethod
    def _settings(self) -> Settings:
        """Check the arguments."""

    def _previous(self, rows: Rows) -> ClusterMap | None:
        """Return the model that ``fit`` starts from, if any."""
        return None

    def _read(self, X: Any, sample_weight: Any) -> tuple[Settings, Rows, int]:
        ranks = Ranks(self.distributed, self.device or getattr(X, "device", None))
        with ranks.fail_together():
            settings, seed = self._settings(), draw_seed(self.random_state)
            rows = read_rows(X, sample_weight, settings.support, self.device, ranks)
        return settings, rows, ranks.exchange(seed)[0]

    def _results(self, fit: Fit, rows: Rows, seed: int) -> dict[str, Any]:
        model, nodes, source = fit.model, fit.labelling.nodes, rows.source
        results = {
            "model_": model,
            "labels_": deliver(model.membership.argmax(1)[nodes], source.home),
            "node_labels_": deliver(nodes, source.home),
            "cluster_centers_": deliver(fit.labelling.centers, source.home),
            "n_clusters_": model.n_clusters,
            "n_nodes_": model.n_nodes,
            "n_features_in_": source.shape[1],
            "mdl_": fit.labelling.mdl,
            "history_": fit.history,
            "_seed": seed,
        }
        if source.names:
            results["feature_names_in_"] = np.array(source.names, dtype=object)
        return results

    def _adopt(self, results: dict[str, Any], advice: list[str]) -> None:
        kept = {name: value for name, value in vars(self).items() if name != "feature_names_in_"}
        self.__dict__ = {**kept, **results}  # One assignment, which Ctrl-C cannot split.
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

    def _queries(self, X: Any) -> Rows:
        model = self._fitted_model()
        rows = read_queries(X, model.family.support, model.log_weights)
        self._check_columns(rows)
        return rows

    def _apply(self, X: Any, function: Callable[[ClusterMap, Tensor], Tensor]) -> Output:
        rows, model = self._queries(X), self.model_
        with full_precision(rows.device):
            parts = [function(model, x) for x, _ in model_blocks(model, rows)]
            return deliver(torch.cat(parts), rows.source.home)


def deliver(result: Tensor, home: torch.device | None) -> Output:
    """Return a result in the form of the input that it answers."""
    if home is None:
        return result.cpu().numpy()
    return result.to(widest_float(home) if result.dtype == torch.float64 else result.dtype).to(home)
