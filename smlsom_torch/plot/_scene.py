"""What the pictures show, as arrays on the host: rows, their plane, and the maps over them."""

from __future__ import annotations

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smlsom_torch._numerics import full_precision, host_default_device
from smlsom_torch.estimator.base import MapEstimator
from smlsom_torch.fit.pipeline import fit_map
from smlsom_torch.model import ClusterMap
from smlsom_torch.placing import Placer
from smlsom_torch.som.draft import Snapshot

#: More points than this only make a picture slow.
MOST_POINTS = 10_000


@dataclass(frozen=True)
class Frame:
    """One map: the (N,) node of each drawn row, and the (M, M) links."""

    nodes: np.ndarray
    links: np.ndarray

    @classmethod
    def of(cls, model: ClusterMap, x: Tensor) -> Frame:
        with full_precision(x.device):
            return cls(host(Placer(model).place(*model._embed(x)).node), host(model.links) > 0)


def host(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def node_clusters(model: ClusterMap) -> np.ndarray:
    """Return the (M,) cluster of each node."""
    return host(model.clusters)


@host_default_device()
def take_points(estimator: MapEstimator, X: Any, plane: Any) -> tuple[Tensor, np.ndarray]:
    """Return a bounded sample of rows, on the model's device, and their (N, 2) places."""
    rows = estimator._queries(X)
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
    index = order[:MOST_POINTS].sort().values
    x = rows.subset(index).dense()
    if plane is None:
        return x, _project(host(x).astype(float))
    places = host(plane).astype(float)
    if places.shape != (len(rows), 2) or not np.isfinite(places).all():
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
        fit = fit_map(rows, settings, estimator._seed, observe=observe)
        if not np.isclose(fit.result.labelling.mdl, estimator.mdl_, rtol=1e-4):
            warnings.warn(
                "The fit did not repeat, so the cycles shown are those of another run. Pass the "
                "rows and weights of a fit that had no warm start.",
                stacklevel=3,
            )
        history = fit.history
        # The default search tries regrown maps after its best one, and then returns to it.
        last = len(history) - 1
        if settings.method == "auto":
            last = int(np.argmin([cycle["mdl"] for cycle in history]))
        frames = {}
        for i in np.linspace(0, last, min(most, last + 1)).round().astype(int).tolist():
            shown = seen[history[i]["n_nodes"], history[i]["n_links"], history[i]["mdl"]]
            links = np.zeros((shown.n_nodes, shown.n_nodes), dtype=bool)
            links[tuple(shown.links().T)] = True
            nodes = shown.nodes_of(x.to(rows.device, rows.dtype))
            frames[i + 1] = Frame(host(nodes), links | links.T)
    return frames


def _project(x: np.ndarray) -> np.ndarray:
    """Keep two columns as they are, put more on their principal plane, and spread out one."""
    if x.shape[1] == 1:
        return np.column_stack([x, np.random.default_rng(0).uniform(size=len(x))])
    if x.shape[1] == 2:
        return x
    centred = torch.from_numpy(x - x.mean(0))
    # Subspace iteration never forms a D × D matrix, which wide counts could not afford.
    basis = torch.from_numpy(np.random.default_rng(0).standard_normal((x.shape[1], 10)))
    for _ in range(8):
        basis = torch.linalg.qr(centred.T @ (centred @ basis)).Q
    reduced = centred @ basis
    return host(reduced @ torch.linalg.eigh(reduced.T @ reduced).eigenvectors[:, [-1, -2]])
