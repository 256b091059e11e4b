"""What the pictures show, as arrays on the host: rows, their plane, and the maps over them."""

from __future__ import annotations

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.numerics import full_precision, host_default_device
from smlsom_torch.data.rows import Rows
from smlsom_torch.estimator.base import MapEstimator
from smlsom_torch.fit.pipeline import fit_map
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.placing import Placer
from smlsom_torch.plot._layout import principal_plane
from smlsom_torch.run.progress import Cycle, Snapshot

#: More points than this only make a picture slow.
MOST_POINTS = 10_000


@dataclass(frozen=True)
class Frame:
    """One map: the (N,) node of each drawn row, whether it is noise, and the (E, 2) links."""

    n_nodes: int
    nodes: np.ndarray
    noise: np.ndarray
    links: np.ndarray

    @classmethod
    def of(cls, model: ClusterMap, x: Tensor) -> Frame:
        with full_precision(x.device):
            placer = Placer(model)
            placed = placer.place(*model._embed(x))
            parts = placed.node, placer.is_noise(placed), model.edges
            return cls(model.n_nodes, *map(host, parts))


def fitted_map(estimator: Any) -> ClusterMap:
    """Return the map of a fitted estimator, and refuse anything else."""
    if not isinstance(estimator, MapEstimator):
        raise TypeError(
            "The first argument must be a fitted SMLSOMTorch or MLSOM, not "
            f"{type(estimator).__name__}. Pass the estimator itself, and any rows after it."
        )
    return estimator._fitted_model()


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def finite_rows(rows: Rows) -> Tensor:
    """Return the positions of the rows that have a place: those without NaN or infinity."""
    is_broken = rows.source.is_broken
    return torch.arange(len(rows)) if is_broken is None else (~is_broken).nonzero()[:, 0]


def sample_of(index: Tensor, most: int) -> Tensor:
    """Return up to ``most`` random positions in their order, the same at every call."""
    if not len(index):
        raise ValueError("X has no finite rows, so there is nothing to draw.")
    order = torch.randperm(len(index), generator=torch.Generator().manual_seed(0))
    return index[order[:most].sort().values]


def host(values: Any) -> np.ndarray:
    if not isinstance(values, Tensor):
        return np.asarray(values)
    values = values.detach().cpu()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def node_clusters(model: ClusterMap) -> np.ndarray:
    """Return the (M,) cluster of each node."""
    return host(model.clusters)


@host_default_device()
def take_points(estimator: MapEstimator, X: Any, plane: Any) -> tuple[Tensor, np.ndarray]:
    """Return a bounded sample of rows, on the model's device, and their (N, 2) places."""
    rows = estimator._queries(X)
    index = sample_of(finite_rows(rows), MOST_POINTS)
    x = rows.subset(index).dense()
    if plane is None:
        return x, _project(host(x).astype(float))
    places = host(plane).astype(float)
    if places.shape != (len(rows), 2) or not np.isfinite(places[index.numpy()]).all():
        raise ValueError(
            f"plane must hold two finite coordinates for each row of X, as ({len(rows)}, 2). "
            f"Its shape is {places.shape}."
        )
    return x, places[index.numpy()]


def replay(
    estimator: MapEstimator, X: Any, sample_weight: Any, x: Tensor, most: int
) -> dict[int, Frame]:
    """Run the fit again, and return by cycle up to ``most`` of the maps that led to its result."""
    twin = copy.copy(estimator)
    vars(twin).update(random_state=0, distributed=False, verbose=False)
    settings, rows, _ = twin._read(X, sample_weight)
    seen: dict[tuple[int, int, float], Snapshot] = {}

    def observe(snapshot: Snapshot) -> None:
        seen[snapshot[:3]] = snapshot

    with full_precision(rows.device):
        fit = fit_map(rows, settings, estimator._seed, observe=observe, known=estimator._known)
        if not np.isclose(fit.result.labelling.mdl, estimator.mdl_, rtol=1e-4):
            warnings.warn(
                "The fit did not repeat, so the cycles shown are those of another run. Pass the "
                "rows and weights of a fit that had no warm start.",
                stacklevel=3,
            )
        history = fit.history
        last = len(history) - 1
        if settings.method == "auto" and history:
            last = _cycle_kept(history, stage_kept(estimator, history), fit.result.model)
        frames = {}
        for i in np.linspace(0, last, min(most, last + 1)).round().astype(int).tolist():
            shown = seen[history[i]["n_nodes"], history[i]["n_links"], history[i]["mdl"]]
            nodes = host(shown.nodes_of(x.to(rows.device, rows.dtype)))
            frames[i + 1] = Frame(shown.n_nodes, nodes, np.zeros(len(x), bool), shown.links())
    return frames


def stage_kept(estimator: MapEstimator, history: list[Cycle]) -> range:
    """Return the cycles of the stage that gave the map. Only their lengths compare.

    The default search joins nodes along links, and may then start again with a mixture.
    """
    settings, confidence = estimator._settings(), estimator.model_.confidence
    restarts = np.flatnonzero(np.diff([cycle["n_nodes"] for cycle in history]) >= 0) + 1
    has_stages = settings.method == "auto" and settings.merge and estimator._evidence is not None
    if not has_stages or not len(restarts):
        return range(len(history))
    is_mixture = confidence is None or host(confidence.temperature) == 1  # It is 1 after a recut.
    return range(restarts[0], len(history)) if is_mixture else range(restarts[0])


def _cycle_kept(history: list[Cycle], stage: range, model: ClusterMap) -> int:
    """Find the cycle that the default search returned to, after trying others."""
    size = model.n_nodes if model.confidence is None else model.n_clusters
    return min(stage, key=lambda i: (abs(history[i]["n_nodes"] - size), history[i]["mdl"]))


def _project(x: np.ndarray) -> np.ndarray:
    """Keep two columns as they are, put more on their principal plane, and spread out one."""
    if x.shape[1] == 1:
        return np.column_stack([x, np.random.default_rng(0).uniform(size=len(x))])
    if x.shape[1] == 2:
        return x
    return host(principal_plane(torch.from_numpy(x)))
