"""The callback for Lightning."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import torch

from smlsom_torch.callbacks._framework import METRICS, FrameworkCallback, missing_extra
from smlsom_torch.callbacks._tap import Pool, Tap, explain_untraceable, find_module
from smlsom_torch.estimator import SMLSOMTorch

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
except ImportError as error:
    raise missing_extra("lightning") from error

__all__ = ["LightningClusterCallback"]


class LightningClusterCallback(FrameworkCallback, Callback):
    """Clusters the embeddings of a Lightning run's training steps, over all its processes.

    It clusters after each epoch's last step, logs the figures, and is saved in checkpoints.
    Lightning calls the ``on_...`` methods. You read ``last``, and may use ``loss``, ``predict``
    and ``pseudo_labels``, as on any :class:`ClusterCallback`.

    Args:
        clusterer: Supplies the arguments of the fits. By default, ``SMLSOMTorch(random_state=0)``.
        every_n_epochs: Cluster at the end of every n-th epoch.
        max_samples: The most rows that are held and clustered, over all processes.
        module: The dotted name of the submodule that outputs the embeddings.
        output: Or their key in the dictionary that ``training_step`` returns.
        indices: The key or position, in a batch, of the rows' dataset indices.
        pool: ``pool(output, batch)`` makes (B, D) embeddings of any other output.
        name: The prefix of the logged metrics. It tells several callbacks apart.
        known: Classes of some rows, as for :class:`ClusterCallback`. It needs ``indices``.

    Example:
        >>> from lightning import LightningModule, Trainer
        >>> from smlsom_torch.callbacks.lightning import LightningClusterCallback
        >>> from torch.utils.data import DataLoader, TensorDataset
        >>> class Model(LightningModule):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.encoder = torch.nn.Linear(16, 8)
        ...     def training_step(self, batch, batch_idx):
        ...         return self.encoder(batch[0]).square().mean()
        ...     def configure_optimizers(self):
        ...         return torch.optim.SGD(self.parameters(), lr=1e-5)
        >>> x = torch.randn(300, 16) + 40 * torch.eye(3, 16).repeat(100, 1)
        >>> loader = DataLoader(TensorDataset(x, torch.arange(300)), batch_size=100)
        >>> callback = LightningClusterCallback(module="encoder", indices=1)
        >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
        >>> trainer = Trainer(
        ...     max_epochs=1, devices=1, callbacks=[callback], enable_checkpointing=False, **quiet
        ... )
        >>> trainer.fit(Model(), loader)
        >>> callback.last.labels.shape
        torch.Size([300])
    """

    #: Holds the hooks of the step under way.
    _step: ExitStack | None = None
    #: Whether the restored state may be from the middle of an epoch.
    _saved_midway = True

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
        known: Any = None,
    ) -> None:
        if (module is None) == (output is None):
            raise ValueError("Say where the embeddings are with one of module= and output=.")
        super().__init__(
            clusterer,
            every_n_epochs,
            max_samples,
            indices=indices,
            pool=pool,
            name=name,
            known=known,
        )
        self._module, self._output = module, output
        self._metrics: dict[str, float] = {}

    @property
    def state_key(self) -> str:
        """The name of this callback's entry in a checkpoint."""
        return type(self).__qualname__ + repr({"name": self._name})

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Note whether an epoch is under way, which a stream's resumed batch count won't tell."""
        if state := checkpoint.get("callbacks", {}).get(self.state_key):
            state["midway"] = self._in_epoch

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Read the note that :meth:`on_save_checkpoint` left."""
        self._saved_midway = checkpoint["callbacks"].get(self.state_key, {}).get("midway", True)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Join the trainer's ranks, and give checkpoints a value for the metric they monitor."""
        self._begin_run(trainer.world_size, pl_module.device)
        self._tap = Tap(self._pool)
        # A checkpoint raises if it validates before its metric exists. Until then, it is the worst.
        ours, most = [f"{self._name}/{key}" for key in METRICS], torch.finfo(torch.float32).max
        for checkpoint in trainer.checkpoint_callbacks:
            if (monitor := getattr(checkpoint, "monitor", None)) in ours:
                worst = most if getattr(checkpoint, "mode", "min") == "min" else -most
                _publish(trainer, {str(monitor): worst})
        _publish(trainer, self._last_metrics())

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        """Watch the module for the length of this step."""
        # Not in on_train_epoch_start, which a run resumed within an epoch may skip.
        if not self._in_epoch:
            self._open_epoch(resumed_midway=batch_idx > 0 and self._saved_midway)
        self._end_step()  # A step that the model's own hook cancelled has had no end.
        if self._module is not None:
            module, self._step = find_module(pl_module, self._module), ExitStack()
            self._step.enter_context(self._tap.attached(module, batch, self._wants_rows()))

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Collect the step's embeddings, and cluster if it was the epoch's last."""
        caught = self._tap.caught
        self._end_step()
        if self._wants_rows():
            for rows in caught if self._output is None else self._returned(outputs, batch):
                self.collect(rows, self._indices_in(batch))
        # Validation, and the checkpoints that follow it or a step, precede on_train_epoch_end.
        if trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches:
            self._metrics = self._close_epoch()
            _publish(trainer, self._metrics)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Log the epoch's figures, having clustered it if it was cut short."""
        self._end_step()
        metrics, self._metrics = self._metrics or self._close_epoch(), {}
        # The ranks agree already, but Lightning warns of epoch metrics that it did not reduce.
        pl_module.log_dict(metrics, sync_dist=True, reduce_fx="max")

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        """Take the hook off the model, and say so if it was the cause."""
        self._end_step()
        explain_untraceable(
            exception, "Return the embeddings from training_step, and name them with output=."
        )

    def _end_step(self) -> None:
        if self._step is not None:
            self._step.close()
            self._step = None

    def _returned(self, outputs: Any, batch: Any) -> list[Any]:
        """Return the embeddings among a step's outputs, or nothing if the step was skipped."""
        if not outputs:
            return []
        if not isinstance(outputs, Mapping) or self._output not in outputs:
            raise ValueError(
                f"training_step returned no {self._output!r}. Return a dictionary such as "
                f"{{'loss': loss, {self._output!r}: embeddings}}."
            )
        output = outputs[self._output]
        with torch.no_grad():
            return [output if self._pool is None else self._pool(output, batch)]


def _publish(trainer: Trainer, metrics: Mapping[str, float]) -> None:
    """Show metrics to other callbacks at once. Logged ones reach them only at the epoch's end."""
    device = trainer.lightning_module.device
    trainer.callback_metrics.update({k: torch.tensor(v, device=device) for k, v in metrics.items()})
