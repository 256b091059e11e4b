"""The state that the steps of one fit share, and what a fit yields."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch

from smlsom_torch.auto.search import Search
from smlsom_torch.data.rows import Rows
from smlsom_torch.fit.finishing import Finished
from smlsom_torch.progress import Cycle, Progress
from smlsom_torch.settings import Settings
from smlsom_torch.som import budget
from smlsom_torch.som.draft import Snapshot


class Fit(NamedTuple):
    """All that a fit yields.

    Attributes:
        sample: A bounded sample of the rows, from which ``partial_fit`` can go on.
        followed: Whether the last map was kept, so that every cluster has its old label.
    """

    result: Finished
    history: list[Cycle]
    sample: Rows
    followed: bool = False


class Run:
    """One fit's rows, arguments, random numbers and progress bar. Close it when the fit ends."""

    def __init__(
        self,
        rows: Rows,
        settings: Settings,
        seed: int,
        observe: Callable[[Snapshot], None] | None = None,
    ) -> None:
        ranks = rows.ranks
        self.rows, self.settings = rows, settings
        self.generator = torch.Generator().manual_seed((seed + 0x9E3779B1 * ranks.rank) % 2**63)
        self.available = min(ranks.exchange(budget.bytes_available(rows.device)))
        self.progress = Progress(settings.verbose and not ranks.rank, observe)

    def close(self) -> None:
        self.progress.close()

    def draw(self, size: int) -> Rows:
        """Sample about ``size`` rows, with weights whose mean is one."""
        return self.rows.sample(size, self.generator).normalised()

    def search(self, sample: Rows) -> Search:
        """Set up the default method on a sample."""
        return Search(
            self.rows, sample, self.settings, self.generator, self.progress, self.available
        )
