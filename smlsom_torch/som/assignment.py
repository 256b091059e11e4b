"""Passes that give rows to nodes, and the statistics that follow."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from smlsom_torch.core.numerics import blocks, group_sum
from smlsom_torch.data.rows import Rows
from smlsom_torch.families import Family
from smlsom_torch.families.reassignment import Share
from smlsom_torch.neighbours.products import largest_along

T = TypeVar("T")


class Pass(Generic[T]):
    """A result for each chunk: kept if the rows are resident, else computed at each reading."""

    def __init__(self, rows: Rows, compute: Callable[[], Iterable[T]]) -> None:
        self._compute = compute
        self._kept = list(compute()) if rows.is_resident else None

    def __iter__(self) -> Iterator[T]:
        return iter(self._compute() if self._kept is None else self._kept)


class Held(NamedTuple):
    """A chunk of rows, each with its weight and its node."""

    x: Tensor
    weights: Tensor
    owner: Tensor


class Ranked(NamedTuple):
    """A chunk of rows with their two most probable nodes, and those nodes' log joints."""

    x: Tensor
    weights: Tensor
    nodes: Tensor
    scores: Tensor

    def shares(self) -> Iterator[Share]:
        """Split each row between its two nodes by their posterior odds."""
        first, second = self.nodes.unbind(1)
        odds = (self.scores[:, 1] - self.scores[:, 0]).clamp(min=-40)
        yield Share(self.x, self.weights * (-odds).sigmoid(), first, second)
        yield Share(self.x, self.weights * odds.sigmoid() * (odds > -10), second, first)


def assign(family: Family, rows: Rows) -> Pass[Held]:
    """Give each row to the node under which it is most likely."""
    return Pass(rows, lambda: (Held(x, weights, winners(family, x)) for x, weights in rows))


def owners(family: Family, rows: Rows, log_weights: Tensor | None = None) -> Tensor:
    """Return the (N,) most likely nodes or, given their weights, the most probable."""
    return torch.cat([winners(family, x, log_weights) for x, _ in rows])


def winners(family: Family, x: Tensor, log_weights: Tensor | None = None) -> Tensor:
    """Return the (N,) best nodes of one chunk."""
    found, (score, width) = [], family.make_scorer()
    for (part,) in blocks(width, x):
        scores = score(part)
        joint = scores if log_weights is None else scores.add_(log_weights)
        found.append(largest_along(joint, 1)[1][:, 0])
    return found[0] if len(found) == 1 else torch.cat(found)


def rank_nodes(family: Family, log_weights: Tensor, rows: Rows) -> Pass[Ranked]:
    """Find each row's two most probable nodes. A lone node is also its own runner-up."""

    def top_two(x: Tensor) -> tuple[Tensor, Tensor]:
        joint = family.score(x).add_(log_weights)
        if len(log_weights) == 1:
            scores = torch.nn.functional.pad(joint, (0, 1), value=-math.inf)
            return scores, torch.zeros_like(scores, dtype=torch.int64)
        return largest_along(joint, 2)

    def ranked(x: Tensor, weights: Tensor) -> Ranked:
        scores, nodes = zip(
            *(top_two(p) for (p,) in blocks(family.count_temporaries(), x)), strict=True
        )
        return Ranked(x, weights, torch.cat(nodes), torch.cat(scores))

    return Pass(rows, lambda: (ranked(*chunk) for chunk in rows))


def given(rows: Rows, owner: Tensor) -> Iterator[Held]:
    """Pair the rows with (N,) nodes that are already known."""
    start = 0
    for x, weights in rows:
        yield Held(x, weights, owner[start : start + len(x)])
        start += len(x)


def statistics(family: Family, held: Iterable[Held | Share], size: int, rows: Rows) -> Tensor:
    """Sum the (M, 1 + F) statistics of each node's rows."""
    return rows.add(
        family.sum_grouped_rows(part.x.to(rows.wide), part.weights.to(rows.wide), part.owner, size)
        for part in held
    )


def cross_scores(family: Family, held: Iterable[Held], size: int, rows: Rows) -> Tensor:
    """Sum, as (M, M), the scores of each node's rows under every node."""
    score, width = family.make_scorer()
    return rows.add(
        group_sum(score(x) * weights[:, None], owner, size)
        for part in held
        for x, weights, owner in blocks(width, *part)
    )
