"""The callback for a plain training loop."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smlsom_torch.callbacks._checks import (
    as_indices,
    check_batch,
    check_counts,
    count_non_finite,
    warn_of_repeats,
)
from smlsom_torch.callbacks._epoch import describe, fit_sample
from smlsom_torch.callbacks._ids import Predecessor
from smlsom_torch.callbacks._known import KnownRows, check_alike
from smlsom_torch.callbacks._layout import Layout
from smlsom_torch.callbacks._loss import Prototypes
from smlsom_torch.callbacks._record import Clustering, look_up, with_noise
from smlsom_torch.callbacks._reservoir import Reservoir, Sample
from smlsom_torch.callbacks._state import VERSION, check_state, pack_clusters, unpack_clusters
from smlsom_torch.core.numerics import copy_to, full_precision, host_default_device
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.estimator import SMLSOMTorch
from smlsom_torch.estimator.arguments import draw_seed
from smlsom_torch.estimator.results import Output
from smlsom_torch.model import ClusterMap

_HOST = torch.device("cpu")


class ClusterCallback:
    """Clusters each epoch's embeddings in a plain training loop.

    Give :meth:`collect` every batch, and then call :meth:`end_epoch`. Each cluster has an *id*,
    a number that it keeps from epoch to epoch for as long as it persists.

    Args:
        clusterer: Supplies the arguments of the fits, and is itself left alone. By default,
            ``SMLSOMTorch(random_state=0)``.
        every_n_epochs: Cluster at the end of every n-th epoch.
        max_samples: The most rows that are held and clustered.
        known: Classes that steer every clustering: a label for each row of the dataset, with −1,
            ``None`` or NaN where it is unknown, or a dictionary from index to label.

    Attributes:
        last: The latest :class:`Clustering`, or ``None`` before the first.

    Example:
        >>> from smlsom_torch.callbacks import ClusterCallback
        >>> callback = ClusterCallback()
        >>> callback.collect(torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1))
        >>> callback.end_epoch().sizes
        {0: 100, 1: 100, 2: 100}
    """

    _no_rows_advice = "Call collect with each batch's embeddings"
    #: Where this rank's embeddings were last seen.
    _device: torch.device | None = None
    _known: KnownRows | None = None

    def __init__(
        self,
        clusterer: SMLSOMTorch | None = None,
        every_n_epochs: int = 1,
        max_samples: int = 200_000,
        *,
        known: Any = None,
    ) -> None:
        if not isinstance(clusterer, SMLSOMTorch | None):
            raise TypeError(f"clusterer must be an SMLSOMTorch or None, not {clusterer!r}.")
        check_counts(every_n_epochs=every_n_epochs, max_samples=max_samples)
        self._known = KnownRows.of(known)
        template = SMLSOMTorch(random_state=0) if clusterer is None else clusterer
        self._template = _unfitted(template).set_params(
            warm_start=True, random_state=draw_seed(copy.deepcopy(template.random_state))
        )
        if type(template).fit is SMLSOMTorch.fit:  # A fit of the user's own may take other values.
            settings = self._template._settings()  # Refuse bad ones before an epoch is spent.
            if self._known is not None:
                self._known.check_suits(settings)
        self._every_n_epochs = int(every_n_epochs)
        self._reservoir = self._new_reservoir(int(max_samples))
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
            >>> from smlsom_torch.callbacks import ClusterCallback
            >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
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
            >>> from smlsom_torch.callbacks import ClusterCallback
            >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
            >>> callback = ClusterCallback()
            >>> for indices in torch.randperm(300).split(100):
            ...     callback.collect(x[indices], indices)
            >>> len(callback.end_epoch().labels)
            300
        """
        indices = check_batch(embeddings, indices)
        if indices is None and self._known is not None:
            raise ValueError("known names rows by their dataset index. Pass indices to collect.")
        self._device = embeddings.device
        if not (self._is_due() and len(embeddings)):
            return
        dtype = torch.float64 if embeddings.dtype == torch.float64 else torch.float32
        with torch.inference_mode(False):
            if indices is not None:
                indices = copy_to(indices, embeddings.device)
            self._reservoir.add(embeddings.detach().to(dtype), indices)

    def end_epoch(self) -> Clustering | None:
        """Cluster what was collected. In a distributed run, every process must call it.

        Returns:
            The new :class:`Clustering`. It is ``None`` if the epoch is not due, or, with a warning,
            if it had no rows or non-finite ones. The last clustering then stays in force.

        Example:
            >>> from smlsom_torch.callbacks import ClusterCallback
            >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
            >>> callback = ClusterCallback()
            >>> callback.collect(x, torch.arange(300))
            >>> callback.end_epoch().n_clusters
            3
        """
        is_due, epoch = self._is_due(), self._epoch
        self._epoch += 1
        if not is_due:
            return None
        ranks = Ranks(self._template.distributed, self._template.device or self._device)
        with torch.inference_mode(False), host_default_device():
            check_alike(self._known, ranks)
            sample = self._take_reservoir().share(ranks, self._device)
        if sample is None:
            cause = f"no rows were collected. {self._no_rows_advice}"
        elif n_bad := int(ranks.sum(count_non_finite(sample.rows))):
            cause = f"{n_bad} sampled embeddings hold NaN or inf. The model may have diverged"
        else:
            warn_of_repeats(sample, self._reservoir.capacity)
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

        Pass embeddings of augmented inputs. Each is drawn to the middle of the part of a cluster
        that its row lay in, and away from other parts and clusters, which are held fixed. Noise
        weighs nothing. It reads nothing back from the device, and the ranks exchange nothing.

        Args:
            embeddings: (B, D) from the layer that was collected, with their graph.
            indices: (B,) the rows' dataset indices. A row that has none, or that is outside
                the sample, is drawn to its nearest centre unless the batch crowds that one.

        Returns:
            A scalar, which is 0 until there are two clusters.

        Example:
            >>> from smlsom_torch.callbacks import ClusterCallback
            >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
            >>> callback = ClusterCallback()
            >>> callback.collect(x, torch.arange(300))
            >>> callback.loss(x)
            tensor(0.)
            >>> result = callback.end_epoch()
            >>> z = (x + torch.randn(300, 16)).requires_grad_()
            >>> callback.loss(z, torch.arange(300)).backward()
            >>> z.grad.shape
            torch.Size([300, 16])
        """
        indices = check_batch(embeddings, indices)
        # A compiler fixes any number that it reads here, so K must show only in tensors.
        last, device = self._prototypes.get(_HOST), embeddings.device
        if last is not None and embeddings.shape[1] != len(last.origin):
            raise ValueError(
                f"embeddings has {embeddings.shape[1]} columns, but the last clustering had "
                f"{len(last.origin)}. Pass the output of the layer that is collected."
            )
        if last is None or len(last.shares) < 2 or not len(embeddings):
            return embeddings[:0].float().sum()  # A zero that backward accepts.
        if indices is not None:
            indices = copy_to(indices, device)
        return self._prototypes_on(device).loss(embeddings, indices)

    def pseudo_labels(self, indices: Any) -> Tensor:
        """Return the latest ids of dataset rows, on the device of ``indices``.

        Noise and rows outside the sample get −1, as do all rows before the first clustering.

        Example:
            >>> from smlsom_torch.callbacks import ClusterCallback
            >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
            >>> callback = ClusterCallback()
            >>> callback.collect(x, torch.arange(300))
            >>> result = callback.end_epoch()
            >>> callback.pseudo_labels([0, 3, 999]).tolist() == [result.labels[0]] * 2 + [-1]
            True
        """
        indices = as_indices(indices)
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
            >>> from smlsom_torch.callbacks import ClusterCallback
            >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
            >>> callback = ClusterCallback()
            >>> callback.collect(x, torch.arange(300))
            >>> result = callback.end_epoch()
            >>> torch.equal(callback.predict(x), result.labels)
            True
        """
        if self.last is None:
            raise RuntimeError("Nothing is clustered yet. Call collect and end_epoch first.")
        clusters = self._estimator().predict(embeddings)
        ids = with_noise(self.last.ids)
        return (ids.to(clusters.device) if isinstance(clusters, Tensor) else ids.numpy())[clusters]

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed run needs, in types that ``weights_only=True`` loads.

        Rows collected in an unfinished epoch are no part of it.

        Example:
            >>> from smlsom_torch.callbacks import ClusterCallback
            >>> torch.save(ClusterCallback().state_dict(), "clusters.pt")
            >>> torch.load("clusters.pt", weights_only=True)["epoch"]
            0
        """
        state: dict[str, Any] = {
            "version": VERSION,
            "epoch": self._epoch,
            "next_id": self._next_id,
            "seed": self._template.random_state,
        }
        if self.last is not None and self._model is not None and self._layout is not None:
            state.update(pack_clusters(self.last, self._model, self._layout))
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue from a :meth:`state_dict`, dropping any rows collected so far.

        The map goes to the clusterer's device if it names one, and else to the kind of device
        that it was saved from. If this machine lacks that, it goes to the CPU.

        Example:
            >>> from smlsom_torch.callbacks import ClusterCallback
            >>> x = torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1)
            >>> callback = ClusterCallback()
            >>> callback.collect(x, torch.arange(300))
            >>> result = callback.end_epoch()
            >>> resumed = ClusterCallback()
            >>> resumed.load_state_dict(callback.state_dict())
            >>> torch.equal(resumed.predict(x), result.labels)
            True
        """
        check_state(state_dict)
        if "last" in state_dict:
            self._adopt(*unpack_clusters(state_dict, self._template))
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

    def _new_reservoir(self, capacity: int, expected: int = 0) -> Reservoir:
        return Reservoir(capacity, expected, None if self._known is None else self._known.indices)

    def _take_reservoir(self) -> Reservoir:
        taken = self._reservoir
        self._reservoir = self._new_reservoir(taken.capacity, taken.n_seen or taken.expected)
        return taken

    def _adopt(
        self, last: Clustering | None, model: ClusterMap | None, layout: Layout | None
    ) -> None:
        self.last, self._model, self._layout = last, model, layout
        self._tables: dict[torch.device, tuple[Tensor, Tensor]] = {}
        self._prototypes: dict[torch.device, Prototypes] = {}
        if last is not None and layout is not None:
            with torch.inference_mode(False):
                self._prototypes[_HOST] = Prototypes.of(last, layout, self._compares_directions)

    def _prototypes_on(self, device: torch.device) -> Prototypes:
        if device not in self._prototypes:
            with torch.inference_mode(False):
                self._prototypes[device] = self._prototypes[_HOST].to(device)
        return self._prototypes[device]

    def _estimator(self) -> SMLSOMTorch:
        """Make an estimator that holds the latest map, and nothing else of its fit."""
        estimator = _unfitted(self._template)
        if self._model is not None and self._layout is not None:
            estimator.model_, estimator.n_features_in_ = self._model, self._layout.centers.shape[1]
        return estimator

    def _refit(self, sample: Sample, epoch: int, ranks: Ranks) -> None:
        if self._compares_directions:
            normalize(sample.rows, out=sample.rows)
        before = None
        if self.last is not None and self._layout is not None:
            before = Predecessor(self.last, self._layout, self._estimator())
        fit = fit_sample(self._estimator(), sample, self._known)
        last, layout = describe(
            fit, sample, before, epoch=epoch, next_id=self._next_id, ranks=ranks
        )
        if self._known is not None:
            last = replace(last, known_ids=self._known.ids_of(fit.known_clusters_, last.ids))
        self._next_id += int((last.ids >= self._next_id).sum())
        self._adopt(last, fit.model_, layout)
        self._prototypes_on(sample.rows.device)  # Now, so that no step waits for the upload.


def _unfitted(clusterer: SMLSOMTorch) -> SMLSOMTorch:
    return type(clusterer)(**clusterer.get_params())
