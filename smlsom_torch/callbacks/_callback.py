"""The callback for a plain training loop."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from smlsom_torch._numerics import full_precision
from smlsom_torch.callbacks._layout import Layout
from smlsom_torch.callbacks._record import Clustering, look_up
from smlsom_torch.callbacks._reservoir import Reservoir, Sample
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.estimator import SMLSOMTorch
from smlsom_torch.estimator.arguments import draw_seed
from smlsom_torch.estimator.base import Output
from smlsom_torch.matching import inherit_ids
from smlsom_torch.model import ClusterMap

_STATE_VERSION = 1
#: Two samples are matched by index if they share this many rows a cluster, or half their rows.
_SHARED_ROWS = 20


class ClusterCallback:
    """Clusters each epoch's embeddings, under ids that last from epoch to epoch.

    Args:
        clusterer: Supplies the arguments of the fits, and is itself left alone. By default,
            ``SMLSOMTorch(random_state=0)``.
        every_n_epochs: Cluster at the end of every n-th epoch.
        max_samples: The most rows that are held and clustered.

    Attributes:
        last: The latest :class:`Clustering`, or ``None`` before the first.

    Example:
        >>> noise = torch.randn(600, 32, generator=torch.Generator().manual_seed(0))
        >>> callback = ClusterCallback()
        >>> callback.collect(noise + 12 * torch.eye(3, 32).repeat(200, 1), torch.arange(600))
        >>> callback.end_epoch().sizes
        {0: 200, 1: 200, 2: 200}
    """

    def __init__(
        self,
        clusterer: SMLSOMTorch | None = None,
        every_n_epochs: int = 1,
        max_samples: int = 200_000,
    ) -> None:
        if not isinstance(clusterer, SMLSOMTorch | None):
            raise TypeError(f"clusterer must be an SMLSOMTorch or None, not {clusterer!r}.")
        for name, value in (("every_n_epochs", every_n_epochs), ("max_samples", max_samples)):
            if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
                raise ValueError(f"{name} must be a positive integer, not {value!r}.")
        template = SMLSOMTorch(random_state=0) if clusterer is None else clusterer
        self._template = type(template)(**template.get_params()).set_params(
            warm_start=True, random_state=draw_seed(copy.deepcopy(template.random_state))
        )
        self._every_n_epochs = int(every_n_epochs)
        self._reservoir = Reservoir(int(max_samples))
        self._epoch = 0
        self._next_id = 0
        self._adopt(None, None, None)

    @property
    def model(self) -> ClusterMap | None:
        """The latest map. Column k of its output is the cluster with id ``last.ids[k]``."""
        return self._model

    @torch.compiler.disable
    def collect(self, embeddings: Tensor, indices: Any = None) -> None:
        """Offer a batch to this epoch's sample. Nothing is read back from the device.

        Args:
            embeddings: (B, D), of any real type. They are copied, without their graph.
            indices: (B,) the rows' dataset indices. Rows with one index count once.
        """
        _check_embeddings(embeddings)
        if indices is not None:
            indices = _as_indices(indices)
            if indices.shape != embeddings.shape[:1]:
                raise ValueError(
                    f"indices has shape {tuple(indices.shape)}, but embeddings has "
                    f"{len(embeddings)} rows. Give one index for each row."
                )
        if not (self._is_due() and len(embeddings)):
            return
        dtype = torch.float64 if embeddings.dtype == torch.float64 else torch.float32
        with torch.inference_mode(False):
            if indices is not None:
                indices = indices.clone().to(embeddings.device, non_blocking=indices.is_cpu)
            self._reservoir.add(embeddings.detach().to(dtype, copy=True), indices)

    def end_epoch(self) -> Clustering | None:
        """Cluster what was collected, starting from the last map. All ranks must call it.

        Returns:
            ``None`` if the epoch is not due, or, with a warning, if it had no rows or
            non-finite ones. The last clustering then stays in force.
        """
        is_due, epoch = self._is_due(), self._epoch
        self._epoch += 1
        if not is_due:
            return None
        ranks = Ranks(self._template.distributed, self._template.device)
        with torch.inference_mode(False):
            sample = self._take_reservoir().share(ranks)
        if sample is None:
            cause = "no rows were collected. Call collect with each batch's embeddings"
        elif n_bad := int(ranks.sum(sample.rows.isfinite().all(1).logical_not().sum())):
            cause = f"{n_bad} sampled embeddings hold NaN or inf. The model may have diverged"
        else:
            with full_precision(sample.rows.device):
                self._refit(sample, epoch, ranks)
            return self.last
        warnings.warn(
            f"Epoch {epoch} was not clustered: {cause}. The last clustering, if any, is kept.",
            stacklevel=2,
        )
        return None

    def pseudo_labels(self, indices: Any) -> Tensor:
        """Return the latest ids of dataset rows, on the device of ``indices``.

        A row outside the sample gets −1, as does every row before the first clustering.
        """
        indices = _as_indices(indices)
        if self.last is None:
            return torch.full_like(indices, -1)
        if self.last.indices is None:
            raise RuntimeError(
                "The last epoch was collected without indices. Pass them to collect, or get "
                "ids from embeddings with predict."
            )
        device = indices.device
        if device not in self._tables:
            self._tables[device] = self.last.indices.to(device), self.last.labels.to(device)
        return look_up(*self._tables[device], indices)

    def predict(self, embeddings: Any) -> Output:
        """Return the (N,) lasting ids of any embeddings: a tensor for a tensor, else NumPy."""
        if self.last is None:
            raise RuntimeError("Nothing is clustered yet. Call collect and end_epoch first.")
        clusters = self._estimator().predict(embeddings)
        if isinstance(clusters, Tensor):
            return self.last.ids.to(clusters.device)[clusters]
        return self.last.ids.numpy()[clusters]

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed run needs, in types that ``weights_only=True`` loads.

        Rows collected in an unfinished epoch are no part of it.
        """
        state: dict[str, Any] = {
            "version": _STATE_VERSION,
            "epoch": self._epoch,
            "next_id": self._next_id,
            "seed": self._template.random_state,
        }
        if self.last is not None and self._model is not None and self._layout is not None:
            model = {name: value.cpu() for name, value in self._model.state_dict().items()}
            state.update(last=asdict(self.last), model=model, layout=self._layout._asdict())
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue from a :meth:`state_dict`, dropping any rows collected so far."""
        if missing := {"version", "epoch", "next_id", "seed"} - state_dict.keys():
            raise ValueError(f"This is not a ClusterCallback's state: it lacks {sorted(missing)}.")
        if state_dict["version"] > _STATE_VERSION:
            raise ValueError(
                f"This state has version {state_dict['version']}, from a newer smlsom_torch; "
                f"this one reads up to {_STATE_VERSION}. Upgrade smlsom_torch."
            )
        if "last" in state_dict:
            family = self._template.family
            family = family() if isinstance(family, type) else family
            with torch.inference_mode(False):
                model = ClusterMap(None if isinstance(family, str) else family)
                model.load_state_dict(state_dict["model"])
            last, layout = _on_host(state_dict["last"]), _on_host(state_dict["layout"])
            self._adopt(Clustering(**last), model, Layout(**layout))
        else:
            self._adopt(None, None, None)
        self._epoch, self._next_id = state_dict["epoch"], state_dict["next_id"]
        self._template.random_state = state_dict["seed"]
        self._take_reservoir()

    def _is_due(self) -> bool:
        return (self._epoch + 1) % self._every_n_epochs == 0

    def _take_reservoir(self) -> Reservoir:
        taken, self._reservoir = self._reservoir, Reservoir(self._reservoir.capacity)
        return taken

    def _adopt(
        self, last: Clustering | None, model: ClusterMap | None, layout: Layout | None
    ) -> None:
        self.last, self._model, self._layout = last, model, layout
        self._tables: dict[torch.device, tuple[Tensor, Tensor]] = {}

    def _estimator(self) -> SMLSOMTorch:
        """Make an estimator that holds the latest map, and nothing else of its fit."""
        estimator = copy.copy(self._template)
        if self._model is not None and self._layout is not None:
            estimator.model_, estimator.n_features_in_ = self._model, self._layout.centers.shape[1]
        return estimator

    def _refit(self, sample: Sample, epoch: int, ranks: Ranks) -> None:
        rows, indices = sample
        fit = self._estimator().fit(rows)
        clusters = ranks.concatenate(fit.labels_.cpu())
        sizes = clusters.bincount(minlength=fit.n_clusters_)
        layout = Layout.of(rows, fit.labels_, fit.cluster_centers_, sizes, ranks)
        ids, agreement = torch.arange(fit.n_clusters_), None
        if self.last is not None:
            old, n_compared = self._compare(self.last, sample, clusters, layout, ranks)
            ids = inherit_ids(old, clusters, self.last.ids, fit.n_clusters_, self._next_id)
            agreement = int(((old >= 0) & (self.last.ids[old] == ids[clusters])).sum()) / n_compared
        if indices is not None:
            indices, order = indices.sort()
            clusters = clusters[order]
        last = Clustering(
            labels=ids[clusters],
            indices=indices,
            n_clusters=fit.n_clusters_,
            ids=ids,
            sizes=dict(sorted(zip(ids.tolist(), sizes.tolist(), strict=True))),
            mdl=float(fit.mdl_),
            agreement=agreement,
            epoch=epoch,
        )
        self._next_id = max(self._next_id, int(ids.max()) + 1)
        self._adopt(last, fit.model_, layout)

    def _compare(
        self, last: Clustering, sample: Sample, clusters: Tensor, layout: Layout, ranks: Ranks
    ) -> tuple[Tensor, int]:
        """Return the rows' (N,) last clusters or −1, and the number of rows compared."""
        assert self._model is not None
        assert self._layout is not None
        shape = last.n_clusters, len(layout.centers)
        if last.indices is not None and sample.indices is not None:
            old = look_up(*last.ids.sort(), look_up(last.indices, last.labels, sample.indices))
            known = old >= 0
            if known.sum() >= min(_SHARED_ROWS * max(shape), len(known) / 2):
                return old, int(known.sum())

        # No rows to go by: ask the last map, having undone the drift that can be told.
        rows, centers = sample.rows, layout.centers
        if self._model.family.support not in ("counts", "binary"):
            drift = layout.drift_onto(self._layout)
            rows, centers = drift(rows), drift(centers)
        with ranks.fail_together():
            old = self._estimator().predict(rows).cpu() if len(rows) else clusters[:0]
        old = ranks.concatenate(old)
        # A map has an answer for any row, even one of a cluster that it has never seen.
        return ranks.agree(old.where(self._layout.reaches(centers)[old, clusters], -1)), len(old)


def _check_embeddings(embeddings: Any) -> None:
    if not isinstance(embeddings, Tensor) or embeddings.is_complex():
        kind = getattr(embeddings, "dtype", "") if isinstance(embeddings, Tensor) else ""
        raise TypeError(
            f"embeddings must be a tensor of real numbers, not {kind or type(embeddings).__name__}."
        )
    if embeddings.dim() != 2 or not embeddings.shape[1]:
        raise ValueError(
            f"embeddings must have shape (rows, columns), not {tuple(embeddings.shape)}. "
            "Pool or flatten the other dimensions."
        )


def _as_indices(indices: Any) -> Tensor:
    try:
        tensor = indices if isinstance(indices, Tensor) else torch.as_tensor(indices, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError("indices must be integers: the rows' places in the dataset.") from error
    if tensor.numel() and (tensor.is_floating_point() or tensor.dtype == torch.bool):
        raise TypeError(f"indices must be integers, not {tensor.dtype}.")
    return tensor.long()


def _on_host(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Undo a ``map_location`` that put a checkpoint on an accelerator."""
    return {name: v.cpu() if isinstance(v, Tensor) else v for name, v in fields.items()}
