"""What can be changed in a fit without fitting again: its level, and single clusters and rows."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from functools import cached_property
from numbers import Integral
from typing import Any, TypeVar

import torch
from torch import Tensor

from smlsom_torch.core.numerics import full_precision, host_default_device, to_host
from smlsom_torch.data.inputs import open_matrix
from smlsom_torch.data.replay import Replay
from smlsom_torch.data.rows import Rows
from smlsom_torch.estimator import corrections, results
from smlsom_torch.estimator.base import MapEstimator
from smlsom_torch.estimator.protocol import NotFittedError
from smlsom_torch.estimator.results import Evidence, Output, deliver, home_of, on_host
from smlsom_torch.fit.finer import RowTree, finish_finer
from smlsom_torch.fit.pipeline import Fit
from smlsom_torch.fit.sizes import least_size
from smlsom_torch.model.tree import cut_tree
from smlsom_torch.run.settings import GRANULARITIES

S = TypeVar("S", bound="Steerable")


class Steerable(MapEstimator):
    """Each method leaves the estimator as it is, so keeping the old one is how to undo it."""

    _replay: Replay | None = None

    @host_default_device()
    def cut(self, n_clusters: int, X: Any = None) -> Output:
        """Return the labels of a coarser or finer clustering from the same fit.

        Args:
            n_clusters: Any number from 1 to ``n_nodes_``, or to the number of distinct rows if
                ``fit`` took up to 32,768. Those in ``levels_`` are worth a look.
            X: The rows to label. By default, the training rows.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.randn(200, 2) + torch.tensor([[0.0], [10], [50], [60]]).repeat(50, 1)
            >>> model = SMLSOMTorch(n_clusters=4, random_state=0).fit(x)
            >>> model.cut(2).bincount()
            tensor([100, 100])
        """
        model, size = self._fitted_model(), self._level(n_clusters)
        if size > self._finest and X is not None:
            return self.recut(size).predict(X)
        if size > self._finest:
            with full_precision(model.tree.device):
                tree = self._row_tree
                parts = tree.parts(results.draft_of(self._fitted()), self._nodes(), size)
                labels = torch.full((len(self.labels_),), -1)
                labels[self._leaf_rows()] = parts[tree.leaves.mine].cpu()
        else:
            clusters = torch.from_numpy(cut_tree(to_host(model.tree), size))
            if X is not None:
                return self._labels(self._queries(X), clusters.to(model.tree.device))
            labels = clusters[on_host(self.node_labels_)]
        return deliver(labels.masked_fill(on_host(self.labels_) < 0, -1), home_of(self.labels_))

    def recut(self: S, n_clusters: int | None = None, *, granularity: str | None = None) -> S:
        """Return a new fitted estimator at another level, without fitting again.

        The labels are those of :meth:`cut`, and ``predict``, ``model_``, ``save`` and the rest
        follow them. ``probabilities_`` is estimated from each row's few best nodes.

        Args:
            n_clusters: Any number that :meth:`cut` takes.
            granularity: In its place, ``"topics"``, ``"identities"`` or ``"auto"``.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.randn(200, 2) + torch.tensor([[0.0], [10], [50], [60]]).repeat(50, 1)
            >>> model = SMLSOMTorch(n_clusters=4, random_state=0).fit(x)
            >>> model.recut(2).n_clusters_, model.n_clusters_
            (2, 4)
        """
        model = self._fitted_model()
        if (n_clusters is None) == (granularity is None):
            raise ValueError("recut takes either n_clusters or granularity. Give one of them.")
        size = self._level(n_clusters if granularity is None else self._level_of(granularity))
        self._known_evidence("recut")
        with full_precision(model.tree.device):
            if size == model.n_clusters:
                twin = self._twin({"model_": copy.deepcopy(model)}, is_same_level=True)
            elif size > self._finest:
                twin = self._twin(self._finer(size))
            else:
                twin = self._twin(results.recut(vars(self), size))
        level = {"n_clusters": size if granularity is None else None, "distance_threshold": None}
        vars(twin).update(level, granularity=granularity or "auto")
        if twin._is_corrected:  # So that `partial_fit` does not take this for another request.
            twin._request = twin._settings().checksum
        return twin

    def merge_clusters(self: S, labels: Iterable[int]) -> S:
        """Return a new fitted estimator in which these clusters are one, with the largest one's id.

        Like the other corrections, it lasts through ``save``, ``recut``, ``partial_fit`` and warm
        starts. Labels are numbered anew, and other clusters keep their ``cluster_ids_``.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
            >>> SMLSOMTorch().fit(x).merge_clusters([0, 2]).cluster_sizes_
            tensor([200, 100])
        """
        model = self._fitted_model()
        chosen = [self._label(label) for label in labels] if isinstance(labels, Iterable) else []
        if len(set(chosen)) < 2:
            raise ValueError(f"merge_clusters takes a list of two or more labels, not {labels!r}.")
        self._known_evidence("merge_clusters")
        with full_precision(model.tree.device):
            return self._twin(corrections.merged(self._fitted(), sorted(set(chosen))))

    def split_cluster(self: S, label: int) -> S:
        """Return a new fitted estimator in which a cluster is two. The larger keeps its id.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
            >>> SMLSOMTorch(n_clusters=1).fit(x).split_cluster(0).n_clusters_
            2
        """
        model, label = self._fitted_model(), self._label(label)
        self._known_evidence("split_cluster")
        with full_precision(model.tree.device):
            return self._twin(
                corrections.split(self._fitted(), label, least_size(self._settings()))
            )

    def move_rows(self: S, rows: Any, label: int) -> S:
        """Return a new fitted estimator in which some rows belong to a cluster. No others move.

        Args:
            rows: (A, D) vectors, in any form that ``predict`` takes.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
            >>> model = SMLSOMTorch().fit(x)
            >>> sorted(model.move_rows(x[:1], model.labels_[1]).cluster_sizes_.tolist())
            [99, 100, 101]
        """
        model, label = self._fitted_model(), self._label(label)
        if len(self._known_evidence("move_rows").marks) < len(self.labels_):
            raise NotFittedError(
                "move_rows needs what version 0.2.0 did not save of a fit. Call fit or partial_fit."
            )
        queries = self._queries(rows, may_be_noise=False)
        has_ranks = self._arguments()["distributed"] is not False
        with full_precision(model.tree.device):
            return self._twin(corrections.moved(self._fitted(), queries.dense(), label, has_ranks))

    @cached_property
    def _row_tree(self) -> RowTree:
        with full_precision(self.model_.tree.device):
            rows = self._training_rows().subset(self._leaf_rows())
            return RowTree.of(rows, self.model_.projection)

    def _training_rows(self) -> Rows:
        assert self._replay is not None
        like, source = self.model_.log_weights, open_matrix(self._replay.x)
        source.home, weights = home_of(self.labels_), self._replay.weights
        source.is_broken = None if weights.all() else weights == 0
        return Rows(source, None if (weights == 1).all() else weights, like.device, like.dtype)

    def _leaf_rows(self) -> Tensor:
        """Return the positions of the training rows that the tree holds: those that were finite."""
        assert self._replay is not None
        return self._replay.weights.nonzero()[:, 0]

    def _finer(self, size: int) -> dict[str, Any]:
        """Return the attributes of a level that the map's own nodes are too few for."""
        rows, fence, is_noise = self._training_rows(), self.model_.fence, None
        if fence is not None and fence.noise is not None:
            is_noise = (on_host(self.labels_) < 0).to(rows.device)
        draft = self._row_tree.draft(results.draft_of(self._fitted()), self._nodes(), size)
        result = finish_finer(draft, rows, is_noise)
        return results.describe(Fit(result, self.history_, rows), rows, self._seed, self._known)

    def _twin(self: S, changes: dict[str, Any], is_same_level: bool = False) -> S:
        twin = copy.copy(self)
        if is_same_level:
            vars(twin).update(changes)
        else:
            twin._adopt(changes, [])
        if hasattr(self, "feature_names_in_"):
            twin.feature_names_in_ = self.feature_names_in_
        return twin

    def _fitted(self) -> dict[str, Any]:
        return {"_coarsest": self._coarsest, "_named": dict(self._named), **vars(self)}

    def _nodes(self) -> Tensor:
        return on_host(self.node_labels_)[self._leaf_rows()].to(self.model_.tree.device)

    def _has_finer_levels(self) -> bool:
        """Tell that the rows are at hand, and that nothing forbids parting those of one node."""
        is_free = self._arguments()["min_cluster_size"] == 1 and not self._is_corrected
        return is_free and self._has_all_rows and len(self.labels_) > 1

    def _level(self, n_clusters: Any) -> int:
        size = int(n_clusters) if isinstance(n_clusters, Integral) else 0
        most, limit = self._finest, f"n_nodes_ = {self._finest}"
        if not self._coarsest <= size <= most and self._has_finer_levels():
            most = max(most, len(self._row_tree.leaves.z))
            limit = f"{most}, the number of distinct rows"
            if size in (*self.levels_, *self._named.values()):
                size = min(size, most)  # Rows that nearly are copies can have counted as distinct.
        elif most < self.n_nodes_:
            limit = f"{most}, the most that min_cluster_size, noise and corrections allow"
        if self._coarsest <= size <= most:
            return size
        raise ValueError(
            f"n_clusters must be an integer from {self._coarsest} to {limit}, not {n_clusters!r}. "
            "To get another, refit with n_clusters set."
        )

    def _reachable_names(self) -> dict[str, int]:
        most = len(self.labels_) if self._has_finer_levels() else self._finest
        return {name: k for name, k in self._named.items() if self._coarsest <= k <= most}

    def _level_of(self, granularity: str) -> int:
        if granularity not in GRANULARITIES:
            names = ", ".join(map(repr, GRANULARITIES))
            raise ValueError(f"granularity must be one of {names}, not {granularity!r}.")
        if granularity not in (named := self._reachable_names()):
            raise ValueError(
                f"This fit holds no level for granularity={granularity!r}. Refit with it set."
            )
        return named[granularity]

    def _label(self, label: Any) -> int:
        label = label.item() if getattr(label, "ndim", None) == 0 else label
        if isinstance(label, Integral) and 0 <= int(label) < self.n_clusters_:
            return int(label)
        raise ValueError(
            f"There is no cluster {label!r}. Labels run from 0 to {self.n_clusters_ - 1}, as in "
            "labels_, and are not cluster_ids_."
        )

    def _known_evidence(self, wanted: str) -> Evidence:
        if self._evidence is None:
            raise NotFittedError(
                f"{wanted} needs what version 0.1.0 did not save of a fit. Call fit again, or use "
                "cut, which works on any model."
            )
        return self._evidence
