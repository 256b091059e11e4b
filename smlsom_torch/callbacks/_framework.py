"""What the Lightning and Hugging Face callbacks share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from smlsom_torch.callbacks._callback import ClusterCallback
from smlsom_torch.estimator import SMLSOMTorch

#: Turns what a module or step returned, and the batch, into (B, D) embeddings.
Pool = Callable[[Any, Any], Tensor]


def missing_extra(name: str) -> ImportError:
    """Make the error for a framework that is not installed."""
    return ImportError(
        f'This callback needs {name}. Run pip install ".[{name}]" in a clone of smlsom_torch, '
        f"or pip install {'transformers accelerate' if name == 'transformers' else name}."
    )


class FrameworkCallback(ClusterCallback):
    """A :class:`ClusterCallback` that a framework's hooks drive."""

    _missing_indices_advice = "Have the dataset return each row's index."

    def __init__(
        self,
        clusterer: SMLSOMTorch | None,
        every_n_epochs: int,
        max_samples: int,
        indices: str | int | None,
        pool: Pool | None,
        name: str,
    ) -> None:
        super().__init__(clusterer, every_n_epochs, max_samples)
        self._indices, self._pool, self._name = indices, pool, name
        self._hook: RemovableHandle | None = None
        self._in_epoch = self._is_remainder = False

    def _span_ranks(self, world_size: int) -> None:
        if world_size > 1 and self._template.distributed is False:
            self._template.distributed = True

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
        if (result := self.end_epoch()) is None:
            return {}
        metrics = {
            "n_clusters": result.n_clusters,
            "mdl": result.mdl,
            "largest_share": max(result.sizes.values()) / len(result.labels),
            "agreement": result.agreement,
        }
        return {f"{self._name}/{key}": float(v) for key, v in metrics.items() if v is not None}

    def _wants_rows(self) -> bool:
        return self._in_epoch and not self._is_remainder and self._is_due()

    def _tap(self, module: nn.Module, batch: Any) -> None:
        """Collect the module's next output only: not a second view's, nor a recomputed one."""

        @torch.compiler.disable
        def hook(module: nn.Module, inputs: Any, output: Any) -> None:
            self._untap()
            self._collect_from(output, batch)

        self._untap()
        self._hook = module.register_forward_hook(hook)

    def _untap(self) -> None:
        if self._hook is not None:
            self._hook.remove()
            self._hook = None

    def _collect_from(self, output: Any, batch: Any) -> None:
        indices = None
        if self._indices is not None:
            try:
                indices = batch[self._indices]
            except (KeyError, IndexError, TypeError) as error:
                raise ValueError(
                    f"indices={self._indices!r} is not in the batch. {self._missing_indices_advice}"
                ) from error
        with torch.no_grad():
            self.collect(output if self._pool is None else self._pool(output, batch), indices)


def find_module(model: nn.Module, path: str) -> nn.Module:
    """Return the submodule at a dotted path."""
    try:
        return model.get_submodule(path)
    except AttributeError as error:
        children = [name for name, _ in model.named_children()]
        raise ValueError(
            f"module={path!r} is not a submodule of {type(model).__name__}, whose children are "
            f"{children}. Use a name from named_modules()."
        ) from error
