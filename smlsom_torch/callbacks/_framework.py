"""What the Lightning and Hugging Face callbacks share."""

from __future__ import annotations

from typing import Any

import torch

from smlsom_torch.callbacks._callback import ClusterCallback
from smlsom_torch.callbacks._state import place
from smlsom_torch.callbacks._tap import Pool
from smlsom_torch.estimator import SMLSOMTorch

#: The figures that are logged, each after the callback's name and a slash.
METRICS = ("n_clusters", "mdl", "silhouette", "largest_share", "agreement")


def missing_extra(name: str) -> ImportError:
    """Make the error for a framework that is not installed."""
    return ImportError(
        f'This callback needs {name}. Run pip install ".[{name}]" in a clone of smlsom_torch, '
        f"or pip install {'transformers accelerate' if name == 'transformers' else name}."
    )


class FrameworkCallback(ClusterCallback):
    """A :class:`ClusterCallback` that a framework's hooks drive."""

    _missing_indices_advice = "Have the dataset return each row's index."
    _no_rows_advice = (
        "Check that training steps reach the module or return the output you named. If compiled "
        "code ran before the callback was added, call torch.compiler.reset() before training"
    )

    def __init__(
        self,
        clusterer: SMLSOMTorch | None,
        every_n_epochs: int,
        max_samples: int,
        indices: str | int | None,
        pool: Pool | None,
        name: str,
        known: Any,
    ) -> None:
        super().__init__(clusterer, every_n_epochs, max_samples, known=known)
        if self._known is not None and indices is None:
            raise ValueError(
                "known names rows by their dataset index. Say where a batch holds those with "
                "indices=."
            )
        self._indices, self._pool, self._name = indices, pool, name
        self._in_epoch = self._is_remainder = False

    def _begin_run(self, world_size: int, device: torch.device) -> None:
        """Span the trainer's ranks, and bring a restored map to its device."""
        if world_size > 1 and self._template.distributed is False:
            self._template.distributed = True
        self._device, self._in_epoch = device, False
        self._place_map(device)

    def _place_map(self, device: torch.device) -> None:
        if self._model is not None:
            if self._template.device is None:
                self._adopt(self.last, place(self._model, device), self._layout)
            self._prototypes_on(torch.empty(0, device=device).device)  # With its index.

    def _open_epoch(self, resumed_midway: bool) -> None:
        """Begin an epoch. What remains of one is too few rows to replace a whole clustering."""
        self._take_reservoir()
        self._in_epoch = True
        self._is_remainder = resumed_midway and self.last is not None

    def _close_epoch(self) -> dict[str, float]:
        """End the epoch, if one is open, and return the metrics to log."""
        if not self._in_epoch:
            return {}
        self._in_epoch = False
        if self._is_remainder:
            self._epoch += 1
            return {}
        return {} if self.end_epoch() is None else self._last_metrics()

    def _last_metrics(self) -> dict[str, float]:
        if (last := self.last) is None:
            return {}
        largest_share = max(last.sizes.values(), default=0) / len(last.labels)
        figures = {**vars(last), "largest_share": largest_share}
        known = [key for key in METRICS if figures.get(key) is not None]
        return {f"{self._name}/{key}": float(figures[key]) for key in known}

    def _wants_rows(self) -> bool:
        return self._in_epoch and not self._is_remainder and self._is_due()

    def _indices_in(self, batch: Any) -> Any:
        if self._indices is None:
            return None
        try:
            return batch[self._indices]
        except (KeyError, IndexError, TypeError) as error:
            raise ValueError(
                f"indices={self._indices!r} is not in the batch. {self._missing_indices_advice}"
            ) from error
