"""Entering a context around a Hugging Face ``Trainer``'s next training step.

A callback is shown no batch and told of no exception, so it could neither find the rows' indices
nor take its hooks off the model. The trainer's ``training_step`` is therefore shadowed, but only
from just before a step until that step begins.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any

#: Makes the context of a step from its batch.
Watcher = Callable[[Any], AbstractContextManager[object]]


def watch_next_step(trainer: Any, watcher: Watcher) -> None:
    """Have the trainer run its next step, and no later one, inside ``watcher(batch)``."""
    if not isinstance(trainer.training_step, _NextStep):
        trainer.training_step = _NextStep(trainer)
    if watcher not in trainer.training_step.watchers:
        trainer.training_step.watchers.append(watcher)


def release(trainer: Any) -> None:
    """Give the trainer its own ``training_step`` back, if a step was awaited."""
    step = trainer.training_step
    if isinstance(step, _NextStep):
        del trainer.training_step
        if step.shadowed is not None:
            trainer.training_step = step.shadowed


class _NextStep:
    def __init__(self, trainer: Any) -> None:
        self.trainer = trainer
        #: What the user or another library had put in the place of the class's method.
        self.shadowed = vars(trainer).get("training_step")
        self.step = trainer.training_step
        self.watchers: list[Watcher] = []

    def __call__(self, model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        release(self.trainer)
        watchers, self.watchers = self.watchers, []
        with ExitStack() as contexts:
            for watcher in watchers:
                contexts.enter_context(watcher(inputs))
            return self.step(model, inputs, *args, **kwargs)
