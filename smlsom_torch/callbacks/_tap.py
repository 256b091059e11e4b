"""Catching a submodule's output during a training step, compiled or not."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

#: Turns what a module or step returned, and the batch, into (B, D) embeddings.
Pool = Callable[[Any, Any], Tensor]


class Tap:
    """Forward hooks that put a module's pooled output aside until the step is over.

    ``torch.compile`` traces the hooks into its graph, so they do nothing but tensor work and
    appending to a list. It does not notice a hook that comes later, so they are attached in
    every training step, whether or not its rows are wanted.

    Args:
        every_call: Catch all the module's calls. By default only the first is caught: not a
            second view's, nor a recomputed one.
    """

    def __init__(self, pool: Pool | None, every_call: bool = False) -> None:
        self._pool, self._every_call = pool, every_call
        self._wanted = self._was_bypassed = False
        self.batch: Any = None
        self.caught: list[Any] = []

    @contextmanager
    def attached(
        self, module: nn.Module, batch: Any, wanted: bool, model: nn.Module | None = None
    ) -> Iterator[None]:
        """Fill ``caught`` during one step, and leave nothing behind however the step ends.

        Args:
            wanted: Whether the step's rows are of use. If not, only compiled code catches them.
            model: A module whose keyword arguments are added to ``batch``.
        """
        self.batch, self._wanted = batch, wanted
        try:
            with ExitStack() as hooks:
                hooks.enter_context(module.register_forward_hook(self._catch))
                if model is not None:
                    hooks.enter_context(
                        model.register_forward_pre_hook(self._note_inputs, with_kwargs=True)
                    )
                if self._was_bypassed:
                    hooks.enter_context(_recompiling(module))
                yield
            self._was_bypassed |= wanted and not self.caught
        finally:
            self.batch, self.caught = None, []

    def _note_inputs(self, model: nn.Module, args: Any, kwargs: Mapping[str, Any]) -> None:
        if not self.caught:
            self.batch = {**self.batch, **kwargs}

    def _catch(self, module: nn.Module, args: Any, output: Any) -> None:
        if not (torch.compiler.is_compiling() or self._wanted):
            return
        if self._every_call or not self.caught:
            with torch.no_grad():
                rows = output if self._pool is None else self._pool(output, self.batch)
                # A copy, since a later layer may work in place.
                self.caught.append(rows.detach().clone() if isinstance(rows, Tensor) else rows)


@contextmanager
def _recompiling(module: nn.Module) -> Iterator[None]:
    """Keep code that was compiled before the hooks came from running in the module's place.

    Such code is not guarded against new hooks, but it is against an instance's own ``forward``.
    So the graphs that hold this module get a second version, and no compiled code is lost.
    """
    if "forward" in vars(module):
        yield
        return
    vars(module)["forward"] = module.forward
    try:
        yield
    finally:
        vars(module).pop("forward", None)


def explain_untraceable(error: BaseException, remedy: str) -> None:
    """Raise with a remedy if ``error`` is the compiler's refusal to trace the hooks."""
    if "dynamo" in type(error).__module__ and f'File "{__file__}"' in str(error):
        raise RuntimeError(
            "torch.compile cannot trace the callback's hook under fullgraph=True. That happens if "
            "the module runs under activation checkpointing, or if pool cannot be compiled. "
            f"{remedy}"
        ) from error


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
