"""What all the steps of one fit share, whichever method it uses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch

from smlsom_torch.core.chunks import fingerprints
from smlsom_torch.data.known import Known
from smlsom_torch.data.rows import Rows
from smlsom_torch.run import budget
from smlsom_torch.run.progress import Progress, Snapshot
from smlsom_torch.run.settings import Settings


class Run:
    """One fit's rows, arguments, random numbers and progress bar. Close it when the fit ends."""

    def __init__(
        self,
        rows: Rows,
        settings: Settings,
        seed: int,
        observe: Callable[[Snapshot], None] | None = None,
        known: Known | None = None,
    ) -> None:
        ranks = rows.ranks
        self.rows, self.settings, self.known = rows, settings, known
        self.generator = torch.Generator().manual_seed((seed + 0x9E3779B1 * ranks.rank) % 2**63)
        self.available = min(ranks.exchange(budget.bytes_available(rows.device)))
        self.progress = Progress(settings.verbose and not ranks.rank, observe)

    def close(self) -> None:
        self.progress.close()

    def draw(self, size: int) -> Rows:
        """Sample about ``size`` rows, with weights whose mean is one."""
        # The tree draws nothing else, so with a fixed sample the seed cannot matter to it.
        is_fixed = self.settings.merge and self.settings.n_init == 1
        generator = torch.Generator().manual_seed(0) if is_fixed else self.generator
        sample = self.rows.sample(size, generator).normalised()
        if self.settings.method != "auto":
            return sample
        # In an order of their own, the same rows give the same map however they were shuffled.
        stored = sample
        if sample.source.sparse:  # They are held on the host, and need not leave it for this.
            stored = replace(sample, keep_sparse=True, device=torch.device("cpu"))
        keys = torch.cat([fingerprints(x) for x, _ in stored])
        order = keys[:, 0].argsort(stable=True)
        return sample.subset(order[keys[order, 1].argsort(stable=True)].cpu())
