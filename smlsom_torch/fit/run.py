"""What a fit hands to the estimator."""

from __future__ import annotations

from typing import NamedTuple

from smlsom_torch.data.rows import Rows
from smlsom_torch.fit.finishing import Finished
from smlsom_torch.progress import Cycle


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
