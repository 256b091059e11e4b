"""Checking an estimator's arguments, and turning them into settings."""

from __future__ import annotations

import copy
import secrets
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch

from smlsom_torch.auto import constants
from smlsom_torch.families import COVARIANCES, DISCRETE, Family
from smlsom_torch.run.settings import GRANULARITIES, Settings
from smlsom_torch.som.lattice import lattice_shape


def map_settings(arguments: dict[str, Any]) -> dict[str, Any]:
    """Check the arguments that every map takes."""
    family = _family(arguments["family"])
    covariance = _option(arguments, "covariance_type", ["auto", *COVARIANCES])
    if family is not None and covariance != "auto":
        raise ValueError('covariance_type applies only to family="gaussian". Leave it at "auto".')
    rate = arguments["learning_rate"]
    rates = tuple(rate) if isinstance(rate, list | tuple) else (rate, rate)
    if len(rates) != 2 or not all(isinstance(r, Real) and 0 < float(r) < 1 for r in rates):
        raise _refusal(arguments, "learning_rate", "a first and a last rate, each between 0 and 1")
    return {
        "family": family,
        "covariance_type": None if covariance == "auto" else covariance,
        "map_size": _count_or_pair(arguments, "map_size", "auto", "a pair (P, Q)"),
        "lattice": _option(arguments, "lattice", ["hex", "rect"]),
        "init": _option(arguments, "init", ["pca", "random"]),
        "sweep_samples": _count(arguments, "sweep_samples", unset=[None]),
        "learning_rate": (float(rates[0]), float(rates[1])),
        "batch_size": _count(arguments, "batch_size", unset=["auto"]),
        "verbose": bool(arguments["verbose"]),
    }


def shrinking_settings(arguments: dict[str, Any]) -> Settings:
    """Check the arguments of ``SMLSOMTorch``."""
    common = map_settings(arguments)
    method = _option(arguments, "method", ["auto", "paper"])
    extended = method == "auto" and common["family"] is None
    beta = arguments["beta"]
    if not (isinstance(beta, Real) and float(beta) >= 0):
        raise _refusal(arguments, "beta", "a number that is not negative")
    reduce: Any = _count(arguments, "reduce", unset=["auto", None])
    if reduce and common["family"] is not None:
        raise ValueError('Only Gaussian nodes can be projected. Leave reduce at "auto".')
    merge = _option(arguments, "merge", ["auto", True, False])
    if merge is True and not extended:
        raise ValueError('merge=True needs method="auto" and Gaussian nodes. Leave it at "auto".')
    _option(arguments, "warm_start", [False, True])
    cosine = _option(arguments, "metric", ["euclidean", "cosine"]) == "cosine"
    if cosine and common["family"] is not None:
        raise ValueError(
            'metric="cosine" applies only to family="gaussian", as other families bring their '
            'own measure. For counts whose total does not matter, use family="multinomial".'
        )
    level = _level(arguments, has_tree=extended and bool(merge))
    is_stated = level["distance_threshold"] is not None  # It is measured in all the columns.
    free_reduce = extended and arguments["reduce"] == "auto" and not is_stated
    least_size = _count(arguments, "min_cluster_size") or 1
    return Settings(
        method=method,
        beta=float(beta),
        reduce=constants.DIMENSIONS if free_reduce else reduce,
        free_reduce=free_reduce,
        cosine=cosine,
        min_cluster_size=least_size,
        noise=_option(arguments, "noise", [False, True]),
        merge=extended and bool(merge),
        em_steps=_count(arguments, "em_steps", least=0) or 0,
        n_init=_count(arguments, "n_init") or 1,
        **_cluster_bounds(arguments, common["map_size"]),
        **level,
        **common,
    )


def draw_seed(random_state: Any) -> int:
    """Turn ``random_state`` into a seed, leaving the global generators alone."""
    if random_state is None:
        return secrets.randbits(62)
    if _is_count(random_state, 0):
        return int(random_state) % 2**63
    if isinstance(random_state, torch.Generator):
        return int(torch.randint(2**62, (), generator=random_state, device=random_state.device))
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(7), "little")
    raise ValueError(
        "random_state must be None, an integer that is not negative, or a NumPy or torch "
        f"generator, not {random_state!r}."
    )


def _family(value: Any) -> Family | None:
    if isinstance(value, type) and issubclass(value, Family):
        return value()
    if isinstance(value, Family):
        return copy.deepcopy(value)
    name = _option({"family": value}, "family", ["gaussian", *DISCRETE], ", or a Family")
    return None if name == "gaussian" else DISCRETE[name]()


def _level(arguments: dict[str, Any], has_tree: bool) -> dict[str, Any]:
    """Check the arguments that say where to cut the default method's tree."""
    granularity = _option(arguments, "granularity", list(GRANULARITIES))
    distance = arguments["distance_threshold"]
    stated = ["granularity"] if granularity != "auto" else []
    if distance is not None:
        if isinstance(distance, bool) or not (isinstance(distance, Real) and float(distance) >= 0):
            raise _refusal(arguments, "distance_threshold", "None or a number that is not negative")
        distance = float(distance)
        stated.append("distance_threshold")
    if stated and not has_tree:
        raise ValueError(
            f"{stated[0]} picks a level of the default method's tree. Leave method and merge at "
            '"auto" and family at "gaussian", or use n_clusters.'
        )
    count = arguments["n_clusters"]
    # A range only bounds the level that a granularity picks.
    if count is not None and (distance is not None or _is_count(count, 1)):
        stated.append("n_clusters")
    if distance is not None:
        stated += [name for name in ("map_size", "covariance_type") if arguments[name] != "auto"]
        stated += ["em_steps"] if arguments["em_steps"] else []
    if len(stated) > 1:
        raise ValueError(f"{stated[0]} and {stated[1]} exclude each other. Set only one of them.")
    return {"granularity": granularity, "distance_threshold": distance}


def _cluster_bounds(arguments: dict[str, Any], map_size: Any) -> dict[str, Any]:
    bounds = _count_or_pair(arguments, "n_clusters", None, "a range (least, most)")
    if bounds is None:
        return {}
    least, most = bounds if isinstance(bounds, tuple) else (bounds, bounds)
    if least > most:
        raise _refusal(arguments, "n_clusters", "a range (least, most) with least <= most")
    if map_size is not None and lattice_shape(map_size)[1] < least:
        raise ValueError(f"n_clusters asks for {least} clusters of a smaller map. Raise map_size.")
    return {"least": least, "most": most}


def _option(arguments: dict[str, Any], name: str, valid: list[Any], extra: str = "") -> Any:
    value = arguments[name]
    if not isinstance(value, str | bool | np.bool_) or value not in valid:
        raise _refusal(arguments, name, f"one of {', '.join(map(repr, valid))}{extra}")
    return valid[valid.index(value)]


def _count(
    arguments: dict[str, Any], name: str, least: int = 1, unset: Iterable[str | None] = ()
) -> int | None:
    value = arguments[name]
    if _is_count(value, least):
        return int(value)
    if isinstance(value, str | None) and value in unset:
        return None
    raise _refusal(arguments, name, " or ".join([f"an integer from {least} up", *map(repr, unset)]))


def _count_or_pair(
    arguments: dict[str, Any], name: str, unset: str | None, pair: str
) -> int | tuple[int, int] | None:
    value = arguments[name]
    if isinstance(value, list | tuple) and len(value) == 2 and all(_is_count(v, 1) for v in value):
        return int(value[0]), int(value[1])
    if _is_count(value, 1):
        return int(value)
    if isinstance(value, str | None) and value == unset:
        return None
    raise _refusal(arguments, name, f"{unset!r}, a positive integer or {pair} of them")


def _is_count(value: Any, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _refusal(arguments: dict[str, Any], name: str, expected: str) -> ValueError:
    return ValueError(f"{name} must be {expected}, not {arguments[name]!r}.")
