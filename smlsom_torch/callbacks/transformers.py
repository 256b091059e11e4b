"""The callback for the Hugging Face ``Trainer`` and for ``SentenceTransformerTrainer``."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from smlsom_torch.callbacks._framework import FrameworkCallback, missing_extra
from smlsom_torch.callbacks._sentences import ROWS, count_rows, trains_sentences
from smlsom_torch.callbacks._state import unpack_clusters
from smlsom_torch.callbacks._step import release, watch_next_step
from smlsom_torch.callbacks._tap import Pool, Tap, explain_untraceable, find_module
from smlsom_torch.estimator import SMLSOMTorch

try:
    from transformers import Trainer, TrainerCallback, TrainerState
except ImportError as error:
    raise missing_extra("transformers") from error

__all__ = ["TrainerClusterCallback"]


class TrainerClusterCallback(FrameworkCallback, TrainerCallback):
    """Clusters the embeddings of a Hugging Face run's training steps, over all its processes.

    Add it with ``trainer.add_callback``. It clusters after each epoch's last step, logs the
    figures, and is saved in checkpoints. The trainer calls the ``on_...`` methods. You read
    ``last``, and may use ``loss``, ``predict`` and ``pseudo_labels``, as on any
    :class:`ClusterCallback`. Under a ``SentenceTransformerTrainer`` it clusters the dataset's first
    text column.

    Args:
        trainer: The trainer, whose steps and loggers a callback cannot otherwise reach.
        clusterer: Supplies the arguments of the fits. By default, ``SMLSOMTorch(random_state=0)``.
        every_n_epochs: Cluster at the end of every n-th epoch.
        max_samples: The most rows that are held and clustered, over all processes.
        module: The dotted name of the submodule that outputs the embeddings. For a sentence
            transformer it may be left out, which takes the model's own output.
        indices: The dataset column, or the model's input, that holds the rows' dataset indices.
        pool: ``pool(output, inputs)`` makes (B, D) embeddings of the module's output. By
            default its sentence embedding or else its first tensor is taken, and tokens are
            averaged under the attention mask.
        name: The prefix of the logged metrics. It tells several callbacks apart.
        known: Classes of some rows, as for :class:`ClusterCallback`. It needs ``indices``.

    Example:
        >>> import tempfile
        >>> from smlsom_torch.callbacks.transformers import TrainerClusterCallback
        >>> from transformers import BertConfig, BertForSequenceClassification
        >>> from transformers import Trainer, TrainingArguments
        >>> config = BertConfig(vocab_size=4, hidden_size=24, num_hidden_layers=1)
        >>> data = [{"input_ids": [1 + i % 3] * 8, "labels": i % 2} for i in range(48)]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     arguments = TrainingArguments(folder, num_train_epochs=1, disable_tqdm=True)
        ...     model = BertForSequenceClassification(config)
        ...     trainer = Trainer(model, arguments, train_dataset=data)
        ...     callback = TrainerClusterCallback(trainer, module="bert")
        ...     trainer.add_callback(callback)
        ...     _ = trainer.train()  # doctest: +ELLIPSIS
        {'clusters/n_clusters': ...
        >>> callback.last.labels.shape
        torch.Size([48])
    """

    _missing_indices_advice = (
        "Have the dataset return each row's index, and set remove_unused_columns=False."
    )

    def __init__(
        self,
        trainer: Trainer,
        clusterer: SMLSOMTorch | None = None,
        every_n_epochs: int = 1,
        max_samples: int = 200_000,
        *,
        module: str | None = None,
        indices: str | None = None,
        pool: Pool | None = None,
        name: str = "clusters",
        known: Any = None,
    ) -> None:
        if not isinstance(trainer, Trainer):
            raise TypeError(
                f"The first argument must be the Trainer, not {type(trainer).__name__}. Write "
                "trainer.add_callback(TrainerClusterCallback(trainer, module=...))."
            )
        if module is None and not trains_sentences(trainer):
            raise TypeError(
                "Say where the embeddings are with module=, a name from the model's "
                "named_modules()."
            )
        super().__init__(
            clusterer,
            every_n_epochs,
            max_samples,
            indices=indices,
            pool=pool or _mean_token,
            name=name,
            known=known,
        )
        self._trainer, self._module = trainer, module or ""
        self._state_key = f"smlsom_torch/{name}"
        if trains_sentences(trainer):
            count_rows(trainer, indices)

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Restore the state of a resumed run."""
        if args.n_gpu > 1:
            raise RuntimeError(
                "The Trainer would use DataParallel, whose replicas cannot be collected from. "
                "Launch one process a GPU with torchrun, or make one GPU visible."
            )
        saved = self._saved_in(state)
        if saved:
            self.load_state_dict(saved)
        self._begin_run(args.world_size, args.device)
        self._resumed_midway = not (float(state.epoch or 0).is_integer() or args.ignore_data_skip)
        # A stream has no length, so even the end of its epoch looks like the middle of one.
        self._skips_epoch = self._resumed_midway and saved.get("step") == state.global_step
        self._model_in_training: nn.Module = kwargs["model"]
        # A loss that caches gradients embeds a batch in several calls.
        self._tap = Tap(self._pool, every_call=trains_sentences(self._trainer))

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Start a new sample."""
        if not self._skips_epoch:
            self._open_epoch(self._resumed_midway)
        self._resumed_midway = self._skips_epoch = False

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Watch the step's first batch."""
        watch_next_step(self._trainer, self._watching)

    def on_substep_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Watch the next batch of a step that accumulates gradients."""
        watch_next_step(self._trainer, self._watching)

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Cluster if this was the epoch's last step, whose checkpoint precedes ``on_epoch_end``."""
        if float(state.epoch).is_integer():
            self.on_epoch_end(args, state, control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Cluster the epoch unless that is done, log its figures, and store the state."""
        release(self._trainer)  # The epoch may have been stopped between two batches of a step.
        if not self._in_epoch:
            return
        metrics = self._close_epoch()
        # Callbacks are not told which checkpoint a run resumes from, and ExportableState would
        # replace this object with a new one. The trainer's own state is always restored.
        saved = {**self.state_dict(), "step": state.global_step}
        state.stateful_callbacks[self._state_key] = _encode(saved)
        if metrics:
            should_log = control.should_log  # Logging clears it, which would drop the loss.
            self._trainer.log(metrics)
            control.should_log = should_log

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Go back to the clusters of the best checkpoint, if the model has gone back to it."""
        if not args.load_best_model_at_end or state.best_model_checkpoint is None:
            return
        best = TrainerState()
        with suppress(OSError):
            path = Path(state.best_model_checkpoint, "trainer_state.json")
            best = TrainerState.load_from_json(str(path))
        if best.global_step == state.global_step:
            return
        saved = self._saved_in(best)
        if "last" in saved:
            self._adopt(*unpack_clusters(saved, self._template))
            self._place_map(args.device)
            is_of_that_epoch = saved["last"]["epoch"] + 1 == saved["epoch"]
            if is_of_that_epoch and saved.get("step") == best.global_step:
                return
        if self.last is not None:
            warnings.warn(
                f"load_best_model_at_end went back to {state.best_model_checkpoint}, but no "
                f"clustering was made at that step. The clusters are of epoch {self.last.epoch}, "
                "and may not describe this model. Save and cluster at the end of every epoch, or "
                "fit an SMLSOMTorch on this model's embeddings.",
                stacklevel=2,
            )

    def _saved_in(self, state: Any) -> dict[str, Any]:
        stored = state.stateful_callbacks.get(self._state_key)
        return {} if stored is None else _decode(stored)

    @contextmanager
    def _watching(self, inputs: Any) -> Iterator[None]:
        """Collect the embeddings of the training step that runs within."""
        tap, wanted, root = self._tap, self._wants_rows(), self._model_in_training
        module = find_module(root, self._module)
        if module is root and trains_sentences(self._trainer) and isinstance(root, nn.Sequential):
            module = root[-1]  # MatryoshkaLoss cuts the model's own output short.
        batch = dict(inputs) if isinstance(inputs, Mapping) else {}
        with tap.attached(module, batch, wanted, root):
            try:
                yield
            except Exception as error:
                explain_untraceable(error, "Name a module that is not checkpointed itself.")
                raise
            if wanted and tap.caught:
                rows = tap.caught[0]
                if ROWS in batch and isinstance(rows, Tensor) and rows.dim() == 2:
                    rows = torch.cat(tap.caught)[: len(batch[ROWS])]  # The first column's.
                self.collect(rows, self._indices_in(tap.batch))


def _mean_token(output: Any, inputs: Mapping[str, Any]) -> Tensor:
    """Take a module's embeddings or first tensor, and average over tokens if it is (B, T, D)."""
    if isinstance(output, Mapping):
        if "sentence_embedding" in output:
            return output["sentence_embedding"]
        if "token_embeddings" in output:
            return _mean_token(output["token_embeddings"], output)
        key, output = next(iter(output.items()))
        if isinstance(output, Tensor) and not output.is_floating_point():
            raise ValueError(
                f"The module's output begins with {key!r}, which holds integers and so no "
                "embeddings. Pass pool= to pick them out, or name another module."
            )
    hidden = output[0] if isinstance(output, tuple | list) else output
    if not isinstance(hidden, Tensor) or hidden.dim() != 3:
        return hidden
    hidden, mask = hidden.float(), inputs.get("attention_mask")
    if mask is None:
        return hidden.mean(1)
    if mask.shape != hidden.shape[:2]:
        raise ValueError(
            f"attention_mask has shape {tuple(mask.shape)}, which does not fit the module's "
            f"output of {tuple(hidden.shape)}. Pass pool= to make one embedding a row."
        )
    present = mask.to(hidden.device).bool()[..., None]
    return hidden.where(present, 0).sum(1) / present.sum(1).clamp(min=1)


def _encode(state: dict[str, Any]) -> str:
    """Write tensors as text, for ``trainer_state.json``."""
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return base64.b64encode(buffer.getvalue()).decode()


def _decode(text: str) -> dict[str, Any]:
    return torch.load(io.BytesIO(base64.b64decode(text)), weights_only=True, mmap=False)
