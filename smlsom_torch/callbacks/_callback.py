"""The callback for a plain training loop."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smlsom_torch._numerics import blocks, full_precision, host_default_device, widest_float
from smlsom_torch.callbacks._layout import Drift, Layout, silhouette
from smlsom_torch.callbacks._loss import Prototypes
from smlsom_torch.callbacks._record import UNKNOWN, Clustering, columns_of, look_up
from smlsom_torch.callbacks._reservoir import Reservoir, Sample
from smlsom_torch.data.checks import check_device
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.estimator import SMLSOMTorch
from smlsom_torch.estimator.arguments import draw_seed
from smlsom_torch.estimator.results import Output
from smlsom_torch.matching import inherit_ids
from smlsom_torch.model import ClusterMap

_STATE_VERSION = 2
#: Two samples are matched by index if they share this many rows a cluster, or half their rows.
_SHARED_ROWS = 20
#: Padding, sampling with replacement or a few views repeat an index less often than this.
_MOST_REPEATS = 4
#: The last map labels a sample in pieces, which need not be smaller than this.
_LEAST_CHUNK = 4096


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

    _no_rows_advice = "Call collect with each batch's embeddings"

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
        self._template = _unfitted(template).set_params(
            warm_start=True, random_state=draw_seed(copy.deepcopy(template.random_state))
        )
        self._every_n_epochs = int(every_n_epochs)
        self._reservoir = Reservoir(int(max_samples))
        self._epoch = 0
        self._next_id = 0
        self._adopt(None, None, None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._adopt(self.last, self._model, self._layout)

    @property
    def model(self) -> ClusterMap | None:
        """The latest map, a module that gives each cluster's log probability, or ``None``.

        Column k of its output is the cluster with id ``last.ids[k]``.

        Example:
            >>> x = torch.randn(300, 32) + 20 * torch.eye(3, 32).repeat(100, 1)
            >>> callback = ClusterCallback()
            >>> callback.collect(x, torch.arange(300))
            >>> result = callback.end_epoch()
            >>> torch.equal(result.ids[callback.model(x).argmax(1)], result.labels)
            True
        """
        return self._model

    @torch.compiler.disable
    def collect(self, embeddings: Tensor, indices: Any = None) -> None:
        """Offer a batch to this epoch's sample. Nothing is read back from the device.

        Args:
            embeddings: (B, D), of any real type. They are copied, without their graph.
            indices: (B,) the rows' dataset indices. Rows with one index count once.

        Example:
            >>> x = torch.randn(300, 32) + 20 * torch.eye(3, 32).repeat(100, 1)
            >>> callback = ClusterCallback()
            >>> for indices in torch.randperm(300).split(100):
            ...     callback.collect(x[indices], indices)
            >>> len(callback.end_epoch().labels)
            300
        """
        indices = _check_batch(embeddings, indices)
        if not (self._is_due() and len(embeddings)):
            return
        dtype = torch.float64 if embeddings.dtype == torch.float64 else torch.float32
        with torch.inference_mode(False):
            if indices is not None:
                indices = indices.to(embeddings.device, non_blocking=indices.is_cpu)
            self._reservoir.add(embeddings.detach().to(dtype), indices)

    def end_epoch(self) -> Clustering | None:
        """Cluster what was collected, starting from the last map. All ranks must call it.

        Returns:
            ``None`` if the epoch is not due, or, with a warning, if it had no rows or
            non-finite ones. The last clustering then stays in force.

        Example:
            >>> x = torch.randn(300, 32) + 20 * torch.eye(3, 32).repeat(100, 1)
            >>> callback = ClusterCallback()
            >>> callback.collect(x, torch.arange(300))
            >>> callback.end_epoch().n_clusters
            3
        """
        is_due, epoch = self._is_due(), self._epoch
        self._epoch += 1
        if not is_due:
            return None
        ranks = Ranks(self._template.distributed, self._template.device)
        with torch.inference_mode(False):
            sample = self._take_reservoir().share(ranks)
        if sample is None:
            cause = f"no rows were collected. {self._no_rows_advice}"
        elif n_bad := int(ranks.sum(_count_non_finite(sample.rows))):
            cause = f"{n_bad} sampled embeddings hold NaN or inf. The model may have diverged"
        else:
            n_rows = self._reservoir.capacity if sample.indices is None else len(sample.indices)
            if n_rows < self._reservoir.capacity and sample.n_offered > _MOST_REPEATS * n_rows:
                warnings.warn(
                    f"The epoch's {sample.n_offered} rows have only {n_rows} distinct indices, so "
                    f"only {n_rows} rows are clustered. indices must be the rows' places in the "
                    "dataset: are they class labels, or places in the batch?",
                    stacklevel=2,
                )
            with full_precision(sample.rows.device):
                self._refit(sample, epoch, ranks)
            return self.last
        warnings.warn(
            f"Epoch {epoch} was not clustered: {cause}. The last clustering, if any, is kept.",
            stacklevel=2,
        )
        return None

    def loss(self, embeddings: Tensor, indices: Any = None) -> Tensor:
        """Return a term to add to the training loss, which draws each row to its cluster.

        Pass embeddings of augmented inputs. The term is the cross-entropy of telling each row's
        cluster from its angles to the last clustering's centres, which are held fixed. Rows
        that clearly belong to their cluster weigh most, and noise weighs nothing. It reads
        nothing back from the device, and the ranks exchange nothing.

        Args:
            embeddings: (B, D) from the layer that was collected, with their graph.
            indices: (B,) the rows' dataset indices. A row that has none, or that is outside
                the sample, is drawn to its nearest centre unless the batch crowds that one.

        Returns:
            A scalar, which is 0 until there are two clusters.

        Example:
            >>> x = torch.randn(300, 32) + 20 * torch.eye(3, 32).repeat(100, 1)
            >>> callback = ClusterCallback()
            >>> callback.collect(x, torch.arange(300))
            >>> callback.loss(x)
            tensor(0.)
            >>> result = callback.end_epoch()
            >>> z = (x + torch.randn(300, 32)).requires_grad_()
            >>> callback.loss(z, torch.arange(300)).backward()
            >>> z.grad.shape
            torch.Size([300, 32])
        """
        indices = _check_batch(embeddings, indices)
        last, layout, device = self.last, self._layout, embeddings.device
        if layout is not None and embeddings.shape[1] != layout.centers.shape[1]:
            raise ValueError(
                f"embeddings has {embeddings.shape[1]} columns, but the last clustering had "
                f"{layout.centers.shape[1]}. Pass the output of the layer that is collected."
            )
        if last is None or layout is None or last.n_clusters < 2 or not len(embeddings):
            return embeddings[:0].float().sum()  # A zero that backward accepts.
        if indices is not None:
            indices = indices.to(device, non_blocking=indices.is_cpu)
        return self._prototypes_on(device).loss(embeddings, indices)

    def pseudo_labels(self, indices: Any) -> Tensor:
        """Return the latest ids of dataset rows, on the device of ``indices``.

        Noise and rows outside the sample get −1, as do all rows before the first clustering.

        Example:
            >>> x = torch.randn(300, 32) + 20 * torch.eye(3, 32).repeat(100, 1)
            >>> callback = ClusterCallback()
            >>> callback.collect(x, torch.arange(300))
            >>> result = callback.end_epoch()
            >>> callback.pseudo_labels([0, 3, 999]).tolist() == [result.labels[0]] * 2 + [-1]
            True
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
        """Return the (N,) lasting ids of any embeddings: a tensor for a tensor, else NumPy.

        Noise gets −1.

        Example:
            >>> x = torch.randn(300, 32) + 20 * torch.eye(3, 32).repeat(100, 1)
            >>> callback = ClusterCallback()
            >>> callback.collect(x, torch.arange(300))
            >>> result = callback.end_epoch()
            >>> torch.equal(callback.predict(x), result.labels)
            True
        """
        if self.last is None:
            raise RuntimeError("Nothing is clustered yet. Call collect and end_epoch first.")
        clusters = self._estimator().predict(embeddings)
        ids = _with_noise(self.last.ids)
        return (ids.to(clusters.device) if isinstance(clusters, Tensor) else ids.numpy())[clusters]

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed run needs, in types that ``weights_only=True`` loads.

        Rows collected in an unfinished epoch are no part of it.

        Example:
            >>> x = torch.randn(300, 32) + 20 * torch.eye(3, 32).repeat(100, 1)
            >>> callback = ClusterCallback()
            >>> callback.collect(x, torch.arange(300))
            >>> result = callback.end_epoch()
            >>> callback.state_dict()["epoch"]
            1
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
            state["device"] = next(self._model.buffers()).device.type
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue from a :meth:`state_dict`, dropping any rows collected so far.

        The map goes to the clusterer's device if it names one, and else to the kind of device
        that it was saved from. If this machine lacks that, it goes to the CPU.

        Example:
            >>> x = torch.randn(300, 32) + 20 * torch.eye(3, 32).repeat(100, 1)
            >>> callback = ClusterCallback()
            >>> callback.collect(x, torch.arange(300))
            >>> result = callback.end_epoch()
            >>> resumed = ClusterCallback()
            >>> resumed.load_state_dict(callback.state_dict())
            >>> torch.equal(resumed.predict(x), result.labels)
            True
        """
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
            with host_default_device(), torch.inference_mode(False):
                model = ClusterMap(None if isinstance(family, str) else family)
                model.load_state_dict(state_dict["model"])
            device = torch.device("cpu")
            with suppress(RuntimeError, ValueError):
                device = check_device(self._template.device or state_dict.get("device", "cpu"))
            model = place(model, device)
            last, layout = _on_host(state_dict["last"]), _on_host(state_dict["layout"])
            self._adopt(Clustering(**last), model, Layout(**layout))
        else:
            self._adopt(None, None, None)
        self._epoch, self._next_id = state_dict["epoch"], state_dict["next_id"]
        self._template.random_state = state_dict["seed"]
        self._take_reservoir()

    @property
    def _compares_directions(self) -> bool:
        return self._template.get_params().get("metric") == "cosine"

    def _is_due(self) -> bool:
        return (self._epoch + 1) % self._every_n_epochs == 0

    def _take_reservoir(self) -> Reservoir:
        taken = self._reservoir
        self._reservoir = Reservoir(taken.capacity, expected=taken.n_seen or taken.expected)
        return taken

    def _adopt(
        self, last: Clustering | None, model: ClusterMap | None, layout: Layout | None
    ) -> None:
        self.last, self._model, self._layout = last, model, layout
        self._tables: dict[torch.device, tuple[Tensor, Tensor]] = {}
        self._prototypes: dict[torch.device, Prototypes] = {}

    def _prototypes_on(self, device: torch.device) -> Prototypes:
        if device not in self._prototypes:
            assert self.last is not None
            assert self._layout is not None
            with torch.inference_mode(False):
                self._prototypes[device] = Prototypes.of(
                    self.last, self._layout, self._compares_directions, device
                )
        return self._prototypes[device]

    def _estimator(self) -> SMLSOMTorch:
        """Make an estimator that holds the latest map, and nothing else of its fit."""
        estimator = _unfitted(self._template)
        if self._model is not None and self._layout is not None:
            estimator.model_, estimator.n_features_in_ = self._model, self._layout.centers.shape[1]
        return estimator

    def _refit(self, sample: Sample, epoch: int, ranks: Ranks) -> None:
        rows, indices = sample.rows, sample.indices
        if self._compares_directions:
            normalize(rows, out=rows)
        fit = self._estimator().fit(rows)
        n_clusters, centers = fit.n_clusters_, fit.cluster_centers_.to(rows.dtype)
        clusters = ranks.concatenate(fit.labels_.cpu())
        sizes = clusters[clusters >= 0].bincount(minlength=n_clusters)
        layout = Layout.of(rows, fit.labels_, centers, sizes, ranks)
        ids, agreement = self._next_id + torch.arange(n_clusters), None
        if self.last is not None:
            old, compared = self._compare(self.last, sample, clusters, layout, ranks)
            ids = inherit_ids(old.clamp(min=-1), clusters, self.last.ids, n_clusters, self._next_id)
            kept = _with_noise(self.last.ids)[old.clamp(min=-1)] == _with_noise(ids)[clusters]
            agreement = int((kept & (old != UNKNOWN)).sum()) / compared
        if indices is not None:
            indices, order = indices.sort()
            clusters = clusters[order]
        last = Clustering(
            labels=_with_noise(ids)[clusters],
            indices=indices,
            n_clusters=n_clusters,
            ids=ids,
            sizes=dict(sorted(zip(ids.tolist(), sizes.tolist(), strict=True))),
            mdl=float(fit.mdl_),
            agreement=agreement,
            epoch=epoch,
            silhouette=silhouette(rows, fit.labels_, centers, ranks),
        )
        self._next_id += int((ids >= self._next_id).sum())
        self._adopt(last, fit.model_, layout)
        self._prototypes_on(rows.device)  # Now, so that no training step waits for the upload.

    def _compare(
        self, last: Clustering, sample: Sample, clusters: Tensor, layout: Layout, ranks: Ranks
    ) -> tuple[Tensor, int]:
        """Return the rows' (N,) last clusters, −1 or ``UNKNOWN``, and how many were compared."""
        assert self._model is not None
        assert self._layout is not None
        if last.indices is not None and sample.indices is not None:
            old = look_up(last.indices, columns_of(last), sample.indices, UNKNOWN)
            n_known = int((old != UNKNOWN).sum())
            enough = _SHARED_ROWS * max(last.n_clusters, len(layout.centers), 1)
            if n_known >= min(enough, len(old) / 2):
                return old, n_known
        if not (last.n_clusters and len(layout.centers)):
            return torch.full_like(clusters, UNKNOWN if last.n_clusters else -1), len(clusters)

        # No rows to go by: ask the last map, having undone the drift that can be told.
        drift = Drift(1.0, torch.zeros_like(layout.mean))
        if self._model.family.support not in ("counts", "binary"):
            drift = layout.drift_onto(self._layout)
        rows, estimator = sample.rows, self._estimator()
        with ranks.fail_together():
            chunks = rows.split(max(_LEAST_CHUNK, len(rows) // 32)) if len(rows) else []
            old = torch.cat([clusters[:0], *(estimator.predict(drift(x)).cpu() for x in chunks)])
        old = ranks.concatenate(old)
        # A map has an answer for any row, even one of a cluster that it has never seen.
        near = self._layout.reaches(old, clusters, drift(layout.centers))
        return ranks.agree(old.where(near | (old < 0), UNKNOWN)), len(old)


def place(model: ClusterMap, device: torch.device) -> ClusterMap:
    """Move a map to a device, in float32 if the device has nothing wider."""
    with torch.inference_mode(False):
        return (model.float() if widest_float(device) == torch.float32 else model).to(device)


def _unfitted(clusterer: SMLSOMTorch) -> SMLSOMTorch:
    return type(clusterer)(**clusterer.get_params())


def _with_noise(ids: Tensor) -> Tensor:
    """Extend a table of ids, so that cluster −1 has id −1."""
    return torch.cat([ids, ids.new_full((1,), -1)])


def _count_non_finite(rows: Tensor) -> Tensor:
    counts = [x.isfinite().all(1).logical_not().sum() for (x,) in blocks(rows.shape[1], rows)]
    return torch.stack(counts).sum()


def _check_batch(embeddings: Any, indices: Any) -> Tensor | None:
    """Refuse what is not a batch, and return its indices as a tensor."""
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
    if indices is None:
        return None
    indices = _as_indices(indices)
    if indices.shape != embeddings.shape[:1]:
        raise ValueError(
            f"indices has shape {tuple(indices.shape)}, but embeddings has "
            f"{len(embeddings)} rows. Give one index for each row."
        )
    return indices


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
