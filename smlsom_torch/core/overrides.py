"""Overrides of torch's functions, which shield one thread's work from the program's settings.

The settings themselves are shared by all threads, so they are only ever read.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torch.overrides import TorchFunctionMode

_in_force: ContextVar[tuple[Override, ...]] = ContextVar("in_force", default=())


class Override(TorchFunctionMode):
    """Has :meth:`call` carry out every torch function that this thread calls."""

    paused = False

    def call(self, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if self.paused:
            return func(*args, **(kwargs or {}))
        return self.call(func, args, kwargs or {})


@contextmanager
def applied(kind: type[Override]) -> Iterator[None]:
    """Put an override in force, unless one of its kind already is."""
    outer = _in_force.get()
    if any(isinstance(override, kind) for override in outer):
        yield
        return
    override = kind()
    token = _in_force.set((*outer, override))
    try:
        with override:
            yield
    finally:
        _in_force.reset(token)


@contextmanager
def paused() -> Iterator[None]:
    """Lift all overrides while the user's own code runs."""
    outer = _in_force.get()
    token = _in_force.set(())
    try:
        for override in outer:
            override.paused = True
        yield
    finally:
        for override in outer:
            override.paused = False
        _in_force.reset(token)
