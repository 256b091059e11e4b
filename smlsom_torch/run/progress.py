"""A fit's record of its cycles, and its progress bar."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypedDict

import numpy as np
from torch import Tensor
from tqdm.auto import tqdm

from smlsom_torch.data.rows import Rows


class Snapshot(NamedTuple):
    """A map at the end of a cycle.

    Attributes:
        links: Returns its (E, 2) links.
        nodes_of: Gives (N, D) rows of the input their (N,) nodes.
    """

    n_nodes: int
    n_links: int
    mdl: float
    links: Callable[[], np.ndarray]
    nodes_of: Callable[[Tensor], Tensor]


class Cycle(TypedDict):
    """One record of ``history_``."""

    n_nodes: int
    n_links: int
    mdl: float


class Progress:
    """Counts cycles while the map shrinks, and rows, with the time left, while they pass.

    Args:
        observe: Is shown the map at the end of each cycle.
    """

    def __init__(self, shown: bool, observe: Callable[[Snapshot], None] | None = None) -> None:
        self.history: list[Cycle] = []
        self._observe, self._shown = observe, shown
        self._bar = tqdm(disable=True)
        self._stage = ""

    def cycle(self, snapshot: Snapshot) -> None:
        """Record the map at the end of a cycle."""
        n_nodes, n_links, mdl, *_ = snapshot
        self.history.append(Cycle(n_nodes=n_nodes, n_links=n_links, mdl=mdl))
        if self._stage != "shrinking":
            self._begin("shrinking", "cycle", None)
        self._bar.set_postfix(nodes=n_nodes, mdl=f"{mdl:.1f}", refresh=False)
        self._bar.update()
        if self._observe is not None:
            self._observe(snapshot)

    def passing(self, rows: Rows, stage: str) -> Callable[[int, int], None]:
        """Begin a pass. Return what to call with each number of rows, and the number of nodes."""
        self._begin(stage, "row", len(rows))

        def advance(n_rows: int, n_nodes: int) -> None:
            self._bar.set_postfix(nodes=n_nodes, refresh=False)
            self._bar.update(n_rows)

        return advance

    def close(self) -> None:
        self._bar.close()

    def _begin(self, stage: str, unit: str, total: int | None) -> None:
        self._bar.close()
        self._stage = stage
        self._bar = tqdm(desc=f"SMLSOM, {stage}", unit=unit, total=total, disable=not self._shown)
