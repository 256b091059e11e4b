"""The contract between the trainer and a kind of distribution."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from smlsom_torch._buffers import BufferModule
from smlsom_torch._numerics import blocks, group_sum
from smlsom_torch.families.handover import Handover

F = TypeVar("F", bound="Family")


class Family(BufferModule, ABC):
    """A kind of distribution, holding all M nodes of a map as stacked buffers.

    A subclass defines :meth:`features`, :meth:`solve` and :meth:`log_prob`. It may override
    :meth:`log_base`, :meth:`degrees_of_freedom` and, for speed, :meth:`score` and
    :meth:`code_length`. Members with a leading underscore belong to the trainer.

    *Statistics* are (M, 1 + F): each node's weight, then its weighted sums of the features.
    They add, so one sum serves chunks, sample weights, loaders and ranks.

    Attributes:
        support: ``"real"``, ``"counts"`` or ``"binary"``. Other input is refused.
    """

    support: ClassVar[str] = "real"

    #: Whether rows may be centred and projected, and nodes joined by near neighbours.
    _euclidean: ClassVar[bool] = False
    #: What to tell the user when rows scatter more than the family allows.
    _remedy: ClassVar[str] = ""
    #: Buffers that all nodes share, and so have no node dimension.
    _shared: ClassVar[tuple[str, ...]] = ()
    #: Attributes that hold what a fit knows of its rows.
    _context: ClassVar[tuple[str, ...]] = ("_average",)

    def __init__(self) -> None:
        super().__init__()
        self._average: Tensor | None = None
        self._regularised = False

    @abstractmethod
    def features(self, x: Tensor) -> Tensor:
        """Map (N, D) rows to the (N, F) values whose means determine a node."""

    @abstractmethod
    def solve(self, stats: Tensor) -> dict[str, Tensor]:
        """Estimate named (M, ...) parameters from statistics. They become buffers."""

    def log_prob(self, x: Tensor, parameters: dict[str, Tensor]) -> Tensor:
        """Return the log-likelihood, less :meth:`log_base`, broadcasting (..., D) to (...)."""
        raise NotImplementedError(f"{type(self).__name__} must define log_prob(x, parameters).")

    def log_base(self, x: Tensor) -> Tensor:
        """Return the (N,) part of the log-likelihood that no parameter affects."""
        return x.new_zeros(x.shape[0])

    def score(self, x: Tensor) -> Tensor:
        """Return :meth:`log_prob` of (N, D) rows under every node, as (N, M)."""
        return self.log_prob(x[:, None], self._node_parameters())

    def code_length(self, stats: Tensor) -> Tensor | None:
        """Return −Σ :meth:`log_prob` of each node's rows under ``solve(stats)``, as (M,).

        ``None`` means that statistics do not tell, and the rows are scored instead.
        """
        return None

    def degrees_of_freedom(self, n_nodes: int) -> int:
        """Count the free parameters of a map of ``n_nodes`` such nodes."""
        return n_nodes * sum(value[0].numel() for value in self._node_parameters().values())

    def log_likelihood(self, x: Tensor) -> Tensor:
        """Return log f(x | θ_m) for (N, D) rows and every node, as (N, M)."""
        return self.score(x) + self.log_base(x)[:, None]

    def moments(self, stats: Tensor) -> Tensor:
        """Turn statistics into (M, F) feature means.

        The default method adds a tenth of an average row, so that what a node has not yet
        seen is unlikely rather than impossible.
        """
        if self._regularised and self._average is not None:
            stats = stats + 0.1 * self._average
        return stats[:, 1:] / stats[:, :1].clamp(min=1e-30)

    # Statistics.

    def _statistics(self, x: Tensor, weights: Tensor) -> Tensor:
        """Sum rows that every node weighs by (N, M) ``weights``."""
        return weights.T @ torch.nn.functional.pad(self.features(x), (1, 0), value=1.0)

    def _group_statistics(self, x: Tensor, weights: Tensor, group: Tensor, size: int) -> Tensor:
        """Sum rows of (N,) ``weights``, each into its own one of ``size`` groups."""
        sums = group_sum(self.features(x) * weights[:, None], group, size)
        return torch.cat([group_sum(weights, group, size)[:, None], sums], 1)

    def _totals(self, x: Tensor, weights: Tensor) -> Tensor:
        """Return the additive summary of rows that :meth:`_prepared` takes."""
        return self._statistics(x, weights[:, None])

    def _width(self, n_columns: int) -> int:
        """Count the numbers that a node's statistics hold."""
        return 1 + self.features(torch.ones(1, n_columns)).shape[1]

    def _row_width(self) -> int:
        """Count the temporaries that scoring one row takes."""
        parameters = self._node_parameters().values()
        if type(self).score is Family.score:
            return max(value.numel() for value in parameters)
        return max(len(value) for value in parameters)

    def _scorer(self) -> tuple[Callable[[Tensor], Tensor], int]:
        """Return a :meth:`score` for choosing among nodes, and its :meth:`_row_width`.

        It may trade a little precision for speed, and do work once that serves many blocks.
        """
        return self.score, self._row_width()

    def _sweep_steps(self) -> int:
        """Return the steps of a sweep under ``batch_size="auto"``. Each re-estimates all nodes."""
        return 32

    def _sweep_rates(self, x: Tensor, rates: Tensor) -> Tensor:
        """Adjust the (N, M) rates at which rows move nodes."""
        return rates

    # Estimation. Each method returns a new family and leaves this one as it was.

    def _prepared(
        self: F, totals: Tensor, dtype: torch.dtype, regularised: bool, noise: Tensor | None
    ) -> F:
        """Learn the sum of all rows' :meth:`_totals`, and the (D,) variances of their grid."""
        family = self._with({})
        family._anchor = totals.new_empty(0, dtype=dtype)
        family._average = totals / totals[:, :1]
        family._regularised = regularised
        return family

    def _fitted(self: F, stats: Tensor) -> F:
        """Estimate the nodes by moments."""
        return self._with(self.solve(stats))

    def _moved(self: F, stats: Tensor) -> F:
        """Like :meth:`_fitted`, for statistics that need not add up to those of all rows."""
        return self._fitted(stats)

    def _maximised(self: F, stats: Tensor) -> F:
        """Take EM's maximisation step."""
        return self._fitted(stats)

    def _selected(self: F, nodes: Tensor) -> F:
        return self._with({name: value[nodes] for name, value in self._node_parameters().items()})

    def _stripped(self: F) -> F:
        """Drop the tensors that only training needs, which would not follow ``.to()``."""
        family = self._with({})
        vars(family).update({name: None for name in self._context if name in vars(self)})
        return family

    def _start(self, points: Tensor) -> Tensor:
        """Return statistics of weight one for nodes that start at (M, D) points."""
        stats = torch.nn.functional.pad(self.features(points), (1, 0), value=1.0)
        assert self._average is not None
        return (stats + self._average) / 2  # One point alone has no spread to estimate.

    def _random_start(self, points: Tensor, generator: torch.Generator) -> Tensor:
        return self._start(points)

    # Judging nodes.

    def _least_weight(self) -> float:
        """Return the weight of rows below which a node cannot be estimated."""
        return 1.0

    def _dispersion(self, x: Tensor, node: Tensor) -> Tensor:
        """Return (N,) squared residuals of rows under their nodes; they average 1 if they fit."""
        return x.new_ones(len(x))

    def _deletion_costs(self, stats: Tensor, handover: Handover) -> Tensor:
        """Return by how much deleting each node lengthens the code of the rows, as (M,)."""
        present = self.code_length(stats)
        if present is None:
            return self._deletion_costs_by_row(stats, handover)
        costs = -present
        for owner, heir, passed in handover.slabs():
            for m, h, part in blocks(stats.shape[1], owner, heir, passed):
                enlarged = self.code_length(stats[h] + part)
                assert enlarged is not None
                costs = costs.index_add(0, m, enlarged - present[h])
        return costs

    def _deletion_costs_by_row(self, stats: Tensor, handover: Handover) -> Tensor:
        size = len(stats)
        # One table of parameters: the M nodes as they are, then each heir enlarged by a pair.
        solved = [self.solve(stats), *(self.solve(stats[h] + s) for _, h, s in handover.slabs())]
        table = {name: torch.cat([part[name] for part in solved]) for name in solved[0]}
        nodes = torch.arange(size, device=stats.device)
        entry = torch.where(handover.slot < 0, nodes, handover.slot + size)  # [deleted, holder]

        def log_prob(x: Tensor, index: Tensor) -> Tensor:
            return self.log_prob(x[:, None], {name: v[index] for name, v in table.items()})

        def losses(x: Tensor, weights: Tensor, owner: Tensor, heir: Tensor) -> Tensor:
            holder = torch.where(owner[:, None] == nodes, heir[:, None], owner[:, None])
            loss = log_prob(x, owner[:, None]) - log_prob(x, entry[nodes, holder])
            return weights.to(loss.dtype) @ loss

        width = sum(value[0].numel() for value in table.values()) * size
        return handover.rows.add(
            losses(*block) for share in handover.shares for block in blocks(width, *share)
        )

    def _node_parameters(self) -> dict[str, Tensor]:
        skipped = (*self._non_persistent_buffers_set, *self._shared)
        return {k: v for k, v in self._buffers.items() if k not in skipped and v is not None}

    def _with(self: F, parameters: dict[str, Tensor]) -> F:
        family = copy.copy(self)
        dtype = self._anchor.dtype
        buffers = {name: value.to(dtype) for name, value in parameters.items()}
        vars(family)["_buffers"] = {**self._buffers, **buffers}
        return family

    def _accepts(self, name: str) -> bool:
        return True  # Only `solve` knows the names, and an unfitted family has never run it.
