"""The contract between the trainer and a kind of distribution."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from smlsom_torch.core.buffers import BufferModule
from smlsom_torch.core.numerics import blocks
from smlsom_torch.data.rows import Rows
from smlsom_torch.families.reassignment import Reassignment

F = TypeVar("F", bound="Family")


class Family(BufferModule, ABC):
    """A kind of distribution for the nodes of a map. Subclass it to cluster with your own.

    A subclass defines :meth:`features`, :meth:`solve` and :meth:`log_prob`. It may override
    :meth:`log_base`, :meth:`degrees_of_freedom` and, for speed, :meth:`score` and
    :meth:`code_length`, and may call :meth:`moments` and :meth:`log_likelihood`. Leave its other
    methods to the fit: they may change between releases.

    One object holds all M nodes, as stacked buffers. They are estimated from *statistics*, an
    (M, 1 + F) table of each node's weight and then its weighted sums of F features of the rows.
    Statistics add, so one sum serves chunks, sample weights, loaders and several processes.

    Attributes:
        support: ``"real"``, ``"counts"`` or ``"binary"``. Other input is refused.

    Example:
        >>> from smlsom_torch import Family, SMLSOMTorch
        >>> class Exponential(Family):
        ...     def features(self, x):
        ...         return x
        ...     def solve(self, stats):
        ...         return {"mean": self.moments(stats).clamp(min=1e-9)}
        ...     def log_prob(self, x, parameters):
        ...         return -(x / parameters["mean"] + parameters["mean"].log()).sum(-1)
        >>> waits = torch.empty(200, 10).exponential_() * torch.tensor([[1], [50]]).repeat(100, 1)
        >>> SMLSOMTorch(family=Exponential(), random_state=0).fit(waits).n_clusters_
        2
    """

    support: ClassVar[str] = "real"

    #: Whether rows may be centred and projected, and nodes joined by near neighbours.
    is_euclidean: ClassVar[bool] = False
    #: What to tell the user when rows scatter more than the family allows.
    misfit_remedy: ClassVar[str] = ""
    #: Buffers that all nodes share, and so have no node dimension.
    shared_buffer_names: ClassVar[tuple[str, ...]] = ()
    #: Attributes that hold what a fit knows of its rows.
    _context: ClassVar[tuple[str, ...]] = ("_average",)

    def __init__(self) -> None:
        super().__init__()
        self._average: Tensor | None = None
        self._regularised = False

    @abstractmethod
    def features(self, x: Tensor) -> Tensor:
        """Map (N, D) rows to the (N, F) values whose means determine a node.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.tensor([[1.0], [3.0]])
            >>> family = SMLSOMTorch(family="negative_binomial", n_clusters=1).fit(x).model_.family
            >>> family.features(x)  # A mean and a variance take x and x².
            tensor([[1., 1.],
                    [3., 9.]])
        """

    @abstractmethod
    def solve(self, stats: Tensor) -> dict[str, Tensor]:
        """Estimate named (M, ...) parameters from (M, 1 + F) statistics. They become buffers.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.tensor([[1.0], [3.0]])
            >>> family = SMLSOMTorch(family="poisson", n_clusters=1).fit(x).model_.family
            >>> family.solve(torch.tensor([[4.0, 20.0]]))  # Four rows that sum to 20.
            {'rate': tensor([[5.]])}
        """

    def log_prob(self, x: Tensor, parameters: dict[str, Tensor]) -> Tensor:
        """Return the log-likelihood of rows, less :meth:`log_base`, under what :meth:`solve` gave.

        It must broadcast (..., D) rows against the parameters, and sum over the last dimension.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.tensor([[1.0], [3.0]])
            >>> family = SMLSOMTorch(family="negative_binomial", n_clusters=1).fit(x).model_.family
            >>> family.log_prob(x, {"mean": torch.ones(1), "excess": torch.zeros(1)})
            tensor([-1., -1.])
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_prob(x, parameters).")

    def log_base(self, x: Tensor) -> Tensor:
        """Return the (N,) part of the log-likelihood that no parameter affects. By default, 0.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.tensor([[1.0], [3.0]])
            >>> family = SMLSOMTorch(family="poisson", n_clusters=1).fit(x).model_.family
            >>> family.log_base(x).neg().exp().round()  # The Poisson's is −log x!.
            tensor([1., 6.])
        """
        return x.new_zeros(x.shape[0])

    def score(self, x: Tensor) -> Tensor:
        """Return :meth:`log_prob` of (N, D) rows under every node, as (N, M).

        Override it if a matrix product gives that table faster than broadcasting does.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.tensor([[1.0], [3.0]])
            >>> family = SMLSOMTorch(family="poisson", n_clusters=1).fit(x).model_.family
            >>> family.score(x.double()).shape
            torch.Size([2, 1])
        """
        return self.log_prob(x[:, None], self.get_node_parameters())

    def code_length(self, stats: Tensor) -> Tensor | None:
        """Return −Σ :meth:`log_prob` of each node's rows under ``solve(stats)``, as (M,).

        ``None`` means that statistics do not tell, and the rows are scored instead.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.tensor([[1.0], [3.0]])
            >>> family = SMLSOMTorch(family="poisson", n_clusters=1).fit(x).model_.family
            >>> family.code_length(torch.tensor([[4.0, 4.0]]))  # Four rows at the rate 1.
            tensor([4.])
        """
        return None

    def degrees_of_freedom(self, n_nodes: int) -> int:
        """Count the free parameters of ``n_nodes`` nodes. By default, all that are solved for.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.tensor([[1.0], [3.0]])
            >>> family = SMLSOMTorch(family="negative_binomial", n_clusters=1).fit(x).model_.family
            >>> family.degrees_of_freedom(5)  # Each has a mean and an excess of variance.
            10
        """
        return n_nodes * sum(value[0].numel() for value in self.get_node_parameters().values())

    def log_likelihood(self, x: Tensor) -> Tensor:
        """Return the whole log-likelihood of (N, D) rows under every node, as (N, M).

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.tensor([[1.0], [3.0]])
            >>> family = SMLSOMTorch(family="poisson", n_clusters=1).fit(x).model_.family
            >>> round(family.log_likelihood(x.double())[0, 0].exp().item(), 3)  # P(1) at rate 2.
            0.271
        """
        return self.score(x) + self.log_base(x)[:, None]

    def moments(self, stats: Tensor) -> Tensor:
        """Turn (M, 1 + F) statistics into the (M, F) means of each node's features.

        During a fit, the default method adds a tenth of an average row, so that what a node has
        not yet seen is unlikely rather than impossible.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> x = torch.tensor([[1.0], [3.0]])
            >>> family = SMLSOMTorch(family="poisson", n_clusters=1).fit(x).model_.family
            >>> family.moments(torch.tensor([[4.0, 20.0], [2.0, 6.0]])).tolist()
            [[5.0], [3.0]]
        """
        if self._regularised and self._average is not None:
            stats = stats + 0.1 * self._average
        return stats[:, 1:] / stats[:, :1].clamp(min=1e-30)

    # The trainer's interface: all that other modules may ask of a family. Users' subclasses share
    # this namespace and name their buffers with nouns, so every name here is a phrase.

    @property
    def parameter_dtype(self) -> torch.dtype:
        """The type in which parameters are kept."""
        return self._anchor.dtype

    @property
    def is_regularised(self) -> bool:
        """Whether estimates are drawn toward those of all rows, as the default method asks."""
        return self._regularised

    # Statistics.

    def sum_weighted_rows(self, x: Tensor, weights: Tensor) -> Tensor:
        """Sum rows that every node weighs by (N, M) ``weights``."""
        return weights.T @ torch.nn.functional.pad(self.features(x), (1, 0), value=1.0)

    def sum_grouped_rows(self, x: Tensor, weights: Tensor, group: Tensor, size: int) -> Tensor:
        """Sum rows of (N,) ``weights``, each into its own one of ``size`` groups."""
        sums = x.new_zeros(size, self.count_statistics(x.shape[1]))
        for part, weight, own in blocks(sums.shape[1], x, weights[:, None], group):
            sums.index_add_(0, own, torch.cat([weight, self.features(part) * weight], 1))
        return sums

    def start_statistics(self, points: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Return statistics of weight one for nodes that start at (M, D) points.

        A ``generator`` marks a random start, for which a family may draw its own points.
        """
        return self._start(points)

    # Estimation. Each method returns a new family and leaves this one as it was.

    def prepared_for(self: F, rows: Rows, regularised: bool, noise: Tensor | None = None) -> F:
        """Learn what unfitted nodes need to know of all rows together.

        Args:
            noise: (D,) variances of the grid to which the rows were rounded.
        """
        totals = rows.sum(lambda x, w: self._totals(x.to(rows.wide), w.to(rows.wide)))
        return self._prepared(totals, rows.dtype, regularised, noise)

    def fitted_to(self: F, stats: Tensor) -> F:
        """Estimate the nodes by moments, from the statistics of all rows."""
        return self.with_parameters(self.solve(stats))

    def moved_to(self: F, stats: Tensor) -> F:
        """Estimate the nodes from statistics that need not add up to those of all rows."""
        return self.fitted_to(stats)

    def maximised_for(self: F, stats: Tensor) -> F:
        """Take EM's maximisation step."""
        return self.fitted_to(stats)

    def with_parameters(self: F, parameters: dict[str, Tensor]) -> F:
        """Replace the named buffers."""
        family = copy.copy(self)
        buffers = {name: value.to(self.parameter_dtype) for name, value in parameters.items()}
        vars(family)["_buffers"] = {**self._buffers, **buffers}
        return family

    def without_training_state(self: F) -> F:
        """Drop the tensors that only training needs, which would not follow ``.to()``."""
        family = self.with_parameters({})
        vars(family).update({name: None for name in self._context if name in vars(self)})
        return family

    def get_node_parameters(self) -> dict[str, Tensor]:
        """Return the buffers that have a line for each node."""
        skipped = (*self._non_persistent_buffers_set, *self.shared_buffer_names)
        return {k: v for k, v in self._buffers.items() if k not in skipped and v is not None}

    # Costs, by which callers size their blocks and steps.

    def count_statistics(self, n_columns: int) -> int:
        """Count the numbers that a node's statistics hold."""
        return 1 + self.features(torch.ones(1, n_columns)).shape[1]

    def count_temporaries(self) -> int:
        """Count the temporaries that scoring one row takes."""
        parameters = self.get_node_parameters().values()
        if type(self).score is Family.score:
            return max(value.numel() for value in parameters)
        return max(len(value) for value in parameters)

    def make_scorer(self) -> tuple[Callable[[Tensor], Tensor], int]:
        """Return a :meth:`score` for choosing among nodes, and its temporaries a row.

        It may trade a little precision for speed, and do work once that serves many blocks.
        """
        return self.score, self.count_temporaries()

    def count_sweep_steps(self) -> int:
        """Return the steps of a sweep under ``batch_size="auto"``. Each re-estimates all nodes."""
        return 32

    # Judging rows and nodes.

    def mask_sweep_rates(self, x: Tensor, rates: Tensor) -> Tensor:
        """Zero the (N, M) rates of the rows that must not move a node."""
        return rates

    def least_node_weight(self) -> float:
        """Return the weight of rows below which a node cannot be estimated."""
        return 1.0

    def measure_dispersion(self, x: Tensor, node: Tensor) -> Tensor:
        """Return (N,) squared residuals of rows under their nodes; they average 1 if they fit."""
        return x.new_ones(len(x))

    def score_deletions(self, stats: Tensor, reassignment: Reassignment) -> Tensor:
        """Return by how much deleting each node lengthens the code of the rows, as (M,)."""
        present = self.code_length(stats)
        if present is None:
            return self._deletion_costs_by_row(stats, reassignment)
        costs = -present
        for owner, heir, passed in reassignment.slabs():
            for m, h, part in blocks(stats.shape[1], owner, heir, passed):
                enlarged = self.code_length(stats[h] + part)
                assert enlarged is not None
                costs = costs.index_add(0, m, enlarged - present[h])
        return costs

    # What only the families themselves call.

    def _totals(self, x: Tensor, weights: Tensor) -> Tensor:
        """Return the additive summary of rows that :meth:`_prepared` takes."""
        return self.sum_weighted_rows(x, weights[:, None])

    def _prepared(
        self: F, totals: Tensor, dtype: torch.dtype, regularised: bool, noise: Tensor | None
    ) -> F:
        family = self.with_parameters({})
        family._anchor = totals.new_empty(0, dtype=dtype)
        family._average = totals / totals[:, :1]
        family._regularised = regularised
        return family

    def _start(self, points: Tensor) -> Tensor:
        stats = torch.nn.functional.pad(self.features(points), (1, 0), value=1.0)
        assert self._average is not None
        return (stats + self._average) / 2  # One point alone has no spread to estimate.

    def _deletion_costs_by_row(self, stats: Tensor, reassignment: Reassignment) -> Tensor:
        size = len(stats)
        # One table of parameters: the M nodes as they are, then each heir enlarged by a pair.
        solved = [
            self.solve(stats),
            *(self.solve(stats[h] + s) for _, h, s in reassignment.slabs()),
        ]
        table = {name: torch.cat([part[name] for part in solved]) for name in solved[0]}
        nodes = torch.arange(size, device=stats.device)
        entry = torch.where(
            reassignment.slot < 0, nodes, reassignment.slot + size
        )  # [deleted, holder]

        def log_prob(x: Tensor, index: Tensor) -> Tensor:
            return self.log_prob(x[:, None], {name: v[index] for name, v in table.items()})

        def losses(x: Tensor, weights: Tensor, owner: Tensor, heir: Tensor) -> Tensor:
            holder = torch.where(owner[:, None] == nodes, heir[:, None], owner[:, None])
            loss = log_prob(x, owner[:, None]) - log_prob(x, entry[nodes, holder])
            return weights.to(loss.dtype) @ loss

        width = sum(value[0].numel() for value in table.values()) * size
        return reassignment.rows.add(
            losses(*block) for share in reassignment.shares for block in blocks(width, *share)
        )

    def _accepts(self, name: str) -> bool:
        return True  # Only `solve` knows the names, and an unfitted family has never run it.
