"""The callback for Lightning."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from smlsom_torch.callbacks._framework import FrameworkCallback, Pool, find_module, missing_extra
from smlsom_torch.estimator import SMLSOMTorch

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
except ImportError as error:
    raise missing_extra("lightning") from error

__all__ = ["LightningClusterCallback"]


class LightningClusterCallback(FrameworkCallback, Callback):
    """A :class:`ClusterCallback` that collects from training steps, over all ranks.

    Args:
        clusterer, every_n_epochs, max_samples: As for :class:`ClusterCallback`.
        module: The dotted name of the submodule that outputs the embeddings.
        output: Or their key in the dictionary that ``training_step`` returns.
        indices: The key or position, in a batch, of the rows' dataset indices.
        pool: ``pool(output, batch)`` makes (B, D) embeddings of any other output.
        name: The prefix of the logged metrics. It tells several callbacks apart.
    """

    def __init__(
        self,
        clusterer: SMLSOMTorch | None = None,
        every_n_epochs: int = 1,
        max_samples: int = 200_000,
        *,
        module: str | None = None,
        output: str | None = None,
        indices: str | int | None = None,
        pool: Pool | None = None,
        name: str = "clusters",
    ) -> None:
        if (module is None) == (output is None):
            raise ValueError("Say where the embeddings are with one of module= and output=.")
        super().__init__(clusterer, every_n_epochs, max_samples, indices, pool, name)
        self._module, self._output = module, output
        self._metrics: dict[str, float] = {}

    @property
    def state_key(self) -> str:
        return self._generate_state_key(name=self._name)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._span_ranks(trainer.world_size)
        self._in_epoch = False

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        # Not in on_train_epoch_start, which a run resumed within an epoch may skip.
        if not self._in_epoch:
            self._open_epoch(resumed_midway=batch_idx > 0)
        if self._module is not None and self._wants_rows():
            self._tap(find_module(pl_module, self._module), batch)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._untap()
        if self._output is not None and outputs and self._wants_rows():  # Empty if skipped.
            if not isinstance(outputs, Mapping) or self._output not in outputs:
                raise ValueError(
                    f"training_step returned no {self._output!r}. Return a dictionary such as "
                    f"{{'loss': loss, {self._output!r}: embeddings}}."
                )
            self._collect_from(outputs[self._output], batch)
        # Validation, and the checkpoints that follow it or a step, precede on_train_epoch_end.
        if trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches:
            self._metrics = self._close_epoch()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        metrics, self._metrics = self._metrics or self._close_epoch(), {}
        # The ranks agree already, but Lightning warns of epoch metrics that it did not reduce.
        pl_module.log_dict(metrics, sync_dist=True, reduce_fx="max")

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._untap()
