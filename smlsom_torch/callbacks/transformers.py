"""The callback for the Hugging Face ``Trainer``."""

from __future__ import annotations

import base64
import io
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from smlsom_torch.callbacks._framework import FrameworkCallback, Pool, find_module, missing_extra
from smlsom_torch.estimator import SMLSOMTorch

try:
    from transformers import Trainer, TrainerCallback
except ImportError as error:
    raise missing_extra("transformers") from error

__all__ = ["TrainerClusterCallback"]


class TrainerClusterCallback(FrameworkCallback, TrainerCallback):
    """A :class:`ClusterCallback` that collects from training steps, over all ranks.

    Add it with ``trainer.add_callback``.

    Args:
        trainer: The trainer, whose loggers a callback cannot otherwise reach.
        clusterer, every_n_epochs, max_samples: As for :class:`ClusterCallback`.
        module: The dotted name of the submodule that outputs the embeddings.
        indices: The key, among the model's inputs, of the rows' dataset indices.
        pool: ``pool(output, inputs)`` makes (B, D) embeddings of the module's output. By
            default its first tensor is taken, and tokens are averaged under the attention mask.
        name: The prefix of the logged metrics. It tells several callbacks apart.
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
        module: str,
        indices: str | None = None,
        pool: Pool | None = None,
        name: str = "clusters",
    ) -> None:
        if not isinstance(trainer, Trainer):
            raise TypeError(
                f"The first argument must be the Trainer, not {type(trainer).__name__}. Write "
                "trainer.add_callback(TrainerClusterCallback(trainer, module=...))."
            )
        super().__init__(clusterer, every_n_epochs, max_samples, indices, pool or _mean_token, name)
        self._trainer, self._module = trainer, module
        self._state_key = f"smlsom_torch/{name}"
        self._input_hook: RemovableHandle | None = None
        self._resumed_midway = False

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if args.n_gpu > 1:
            raise RuntimeError(
                "The Trainer would use DataParallel, whose replicas cannot be collected from. "
                "Launch one process a GPU with torchrun, or make one GPU visible."
            )
        self._span_ranks(args.world_size)
        if (stored := state.stateful_callbacks.get(self._state_key)) is not None:
            self.load_state_dict(_decode(stored))
        self._resumed_midway = not float(state.epoch or 0).is_integer()

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._open_epoch(self._resumed_midway)
        self._resumed_midway = False

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        # Hooks last for one optimizer step, so evaluation never meets them.
        self._release()
        if self._wants_rows():
            model: nn.Module = kwargs["model"]
            module = find_module(model, self._module)
            self._input_hook = model.register_forward_pre_hook(
                lambda _model, _args, inputs: self._tap(module, inputs), with_kwargs=True
            )

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._release()
        # A checkpoint at an epoch's last step is written before on_epoch_end.
        if float(state.epoch).is_integer():
            self.on_epoch_end(args, state, control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._release()
        if not self._in_epoch:
            return
        metrics = self._close_epoch()
        # Callbacks are not told which checkpoint a run resumes from, and ExportableState would
        # replace this object with a new one. The trainer's own state is always restored.
        state.stateful_callbacks[self._state_key] = _encode(self.state_dict())
        if metrics:
            should_log = control.should_log  # Logging clears it, which would drop the loss.
            self._trainer.log(metrics)
            control.should_log = should_log

    def _release(self) -> None:
        self._untap()
        if self._input_hook is not None:
            self._input_hook.remove()
            self._input_hook = None


def _mean_token(output: Any, inputs: Mapping[str, Any]) -> Tensor:
    """Take a module's first tensor, and average it over tokens if it is (B, T, D)."""
    if isinstance(output, Mapping):
        output = tuple(output.values())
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
    return torch.load(io.BytesIO(base64.b64decode(text)), weights_only=True)
