"""scikit-learn's estimator protocol, without depending on scikit-learn."""

from __future__ import annotations

import copy
import inspect
import sys
from typing import Any, TypeVar

P = TypeVar("P", bound="Parameterised")


class NotFittedError(ValueError, AttributeError):
    """A fitted model is needed, and ``fit`` has not run."""


def not_fitted(owner: object) -> Exception:
    """Make the error, as scikit-learn's own where the caller could be catching that."""
    kind = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", NotFittedError)
    return kind(f"This {type(owner).__name__} is not fitted yet. Call fit first.")


class Parameterised:
    """An object whose constructor only stores its arguments."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments by name. ``deep`` is scikit-learn's, and is ignored.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> SMLSOMTorch(metric="cosine").get_params()["metric"]
            'cosine'
        """
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self: P, **params: Any) -> P:
        """Change arguments, and return the estimator. They are checked and used at the next fit.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> SMLSOMTorch().set_params(noise=True)
            SMLSOMTorch(noise=True)
        """
        valid = self._defaults()
        if unknown := [name for name in params if name not in valid]:
            raise ValueError(
                f"{type(self).__name__} has no argument {unknown[0]!r}. It has {', '.join(valid)}."
            )
        vars(self).update(params)
        return self

    def __deepcopy__(self: P, memo: dict[int, Any]) -> P:
        """Copy all but a process group, which cannot be copied and so is shared."""
        group = vars(self).get("distributed")
        memo[id(group)] = group
        memo[id(self)] = twin = type(self).__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __repr__(self) -> str:
        defaults = self._defaults()
        changed = [
            f"{name}={value!r}"
            for name, value in self.get_params().items()
            if repr(value) != repr(defaults[name])
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        arguments = self._arguments()
        is_projected = arguments.get("method") == "auto" and arguments["reduce"] is not None
        sparse = InputTags(sparse=is_projected or arguments["family"] != "gaussian")
        return Tags("clusterer", TargetTags(required=False), input_tags=sparse)

    def _arguments(self) -> dict[str, Any]:
        """Return all that a fit is steered by, of which a subclass may expose only some."""
        return {name: getattr(self, name, value) for name, value in self._own_defaults().items()}

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        """Return the constructor's arguments. A subclass's ``**kwargs`` stand for all of ours."""
        parameters = inspect.signature(cls).parameters.values()
        named = {
            p.name: p.default for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        }
        passes_on = any(p.kind == p.VAR_KEYWORD for p in parameters)
        return {**cls._own_defaults(), **named} if passes_on else named

    @classmethod
    def _own_defaults(cls) -> dict[str, Any]:
        """Return the arguments of this package's class, from which a user's may derive."""
        own = next(base for base in cls.__mro__ if base.__module__.startswith(__package__))
        return {name: p.default for name, p in inspect.signature(own).parameters.items()}
