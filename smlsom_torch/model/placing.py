"""Giving rows their nodes under a fitted map. A fit and a prediction both come through here."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.numerics import BLOCK, log_sum, rows_within
from smlsom_torch.data.rows import Rows
from smlsom_torch.families.cholesky import log_determinant
from smlsom_torch.model.map import LEAD, ClusterMap
from smlsom_torch.model.parts import NodeIndex
from smlsom_torch.neighbours.index import Index
from smlsom_torch.neighbours.products import keys_of, largest_along, lift

#: The best nodes that are remembered for each row, if they are tiles and if they are clusters.
_TILE_RIVALS, _EXACT_RIVALS = 8, 2


class Placed(NamedTuple):
    """What a map says of N rows. Only the first two are filled unless details are asked for.

    Attributes:
        misfit: The negative log-likelihood under the row's own node.
        density: The log density under all nodes.
        confidence: The posterior of the row's own cluster.
        rivals, odds: (N, c) the best nodes, and their posteriors relative to the best.
    """

    node: Tensor
    misfit: Tensor
    density: Tensor
    confidence: Tensor
    rivals: Tensor
    odds: Tensor


class Placer:
    """Places chunks of rows, having done once the work that serves them all."""

    def __init__(self, model: ClusterMap, details: bool = False) -> None:
        self.model, self.details = model, details
        family = model.family
        # Only the shared covariance's scorer is as exact as the family's own score.
        tied = bool(family.shared_buffer_names)
        self._score = family.make_scorer()[0] if tied else family.score
        self._height = rows_within(BLOCK, family.count_temporaries(), model.log_weights.device)
        self._height = max(self._height, 128) if tied else self._height
        self._n_rivals = min(
            model.n_nodes, _TILE_RIVALS if model.n_nodes > model.n_clusters else _EXACT_RIVALS
        )
        if model.index is not None:
            self._whitener = family.get_buffer("whitener")
            means = family.get_buffer("mean") @ self._whitener.T
            self._keys = keys_of(means, -2 * model.log_weights)

    def chunks(self, rows: Rows) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield the standardised rows, their projection and their weights."""
        if rows.source.sparse:
            rows = replace(rows, keep_sparse=self.model.projection.takes_sparse())
        if rows.device.type == "cpu":
            # Each cell of an index costs a few calls a chunk. Otherwise, small chunks save memory.
            rows = replace(rows, chunk_factor=1 / 2 if self.model.index is None else 4)
        for x, weights in rows:
            yield *self.model._embed(x), weights

    def joints(self, z: Tensor) -> Iterator[Tensor]:
        """Yield the log joints of projected rows with every node, a block at a time."""
        for part in z.split(self._height):
            yield self.model._weigh(self._score(part), part)

    def place(self, scaled: Tensor, z: Tensor) -> Placed:
        """Place one chunk."""
        index = self.model.index
        placed = self._by_index(z, index) if index and len(z) else self._by_every_node(z)
        base = self.model._log_base(scaled, z)
        density = placed.density + base if self.details else placed.density
        return placed._replace(misfit=placed.misfit - base, density=density)

    def labels(self, placed: Placed, clusters: Tensor) -> Tensor:
        """Return the rows' clusters, given those of the nodes, and −1 for noise."""
        return clusters[placed.node].masked_fill(self.is_noise(placed), -1)

    def is_noise(self, placed: Placed) -> Tensor:
        fence = self.model.fence
        if fence is None or fence.noise is None:
            return torch.zeros_like(placed.node, dtype=torch.bool)
        return placed.misfit > fence.noise[placed.node]

    def _by_every_node(self, z: Tensor) -> Placed:
        parts = [self._decide(joint) for joint in self.joints(z)]
        return parts[0] if len(parts) == 1 else Placed(*map(torch.cat, zip(*parts, strict=True)))

    def _by_index(self, z: Tensor, stored: NodeIndex) -> Placed:
        """Accept the index's answer for rows well within a node's clearance, and score the rest."""
        model, whitened = self.model, z @ self._whitener.T
        index = Index(stored.cells, stored.shortlists.long())
        lengths = squared_lengths(whitened)

        def needed(asked: Tensor, node: Tensor) -> Tensor:
            return (lengths[asked] - stored.clearance[node]) / 2 + model.log_weights[node]

        closeness, node, doubtful = index.find(lift(whitened), self._keys, needed)
        squared = lengths - 2 * (closeness - model.log_weights[node])
        misfit, sure = squared / 2 - log_determinant(self._whitener), torch.ones_like(squared)
        rivals = node[:, None].int().repeat(1, self._n_rivals)
        odds = pad(sure[:, None].half(), (0, self._n_rivals - 1))
        placed = Placed(node, misfit, model.log_weights[node] - misfit, sure, rivals, odds)
        if model.pins is not None:
            doubtful = model.pins.match(z)[1].index_fill(0, doubtful, True).nonzero()[:, 0]
        scored = self._by_every_node(z[doubtful])
        for whole, part in list(zip(placed, scored, strict=True))[: 6 if self.details else 2]:
            whole[doubtful] = part
        return placed

    def _decide(self, joint: Tensor) -> Placed:
        model, unset = self.model, joint[:0, 0]
        confidence, is_joined = model.confidence, model.n_nodes > model.n_clusters
        best, rivals = largest_along(joint, self._n_rivals if self.details else 1)
        peak, node = best[:, :1], rivals[:, :1]
        if self.details or (is_joined and confidence is None):
            mass = self._masses(joint, peak)
            most, winner = largest_along(mass, 1)
        if is_joined and confidence is None:
            node = joint.masked_fill(model.clusters != winner, -torch.inf).argmax(1, keepdim=True)
        if confidence is not None and confidence.fitted_clusters is not None:
            node = model._eligible(joint).argmax(1, keepdim=True)
        misfit = model.log_weights[node[:, 0]] - joint.gather(1, node)[:, 0]
        if not self.details:
            return Placed(node[:, 0], misfit, unset, unset, unset, unset)
        total, odds = mass.sum(1, keepdim=True), best - peak
        if confidence is not None:
            density, most, odds = log_sum(joint), most * (1 + LEAD), odds / confidence.temperature
            total = total - mass.gather(1, model.clusters[node] if is_joined else node) + most
        else:
            density = (peak + total.log())[:, 0]
        sure = (most / total)[:, 0]
        return Placed(node[:, 0], misfit, density, sure, rivals.int(), odds.exp().half())

    def _masses(self, joint: Tensor, peak: Tensor) -> Tensor:
        """Return (N, K) posteriors up to a factor a row, given the (N, 1) highest log joints."""
        model, confidence = self.model, self.model.confidence
        if confidence is not None and confidence.mean_offsets is not None:
            scores = model._mean_scores(joint, confidence.mean_offsets)
            return _odds(scores - scores.amax(1, keepdim=True), confidence.mean_temperature)
        odds = _odds(joint - peak, None if confidence is None else confidence.temperature)
        if model.n_nodes == model.n_clusters:
            return odds
        empty = odds.new_zeros(len(odds), model.n_clusters)
        return empty.scatter_add_(1, model.clusters.expand_as(odds), odds)


def _odds(shortfalls: Tensor, temperature: Tensor | None) -> Tensor:
    tempered = shortfalls if temperature is None else shortfalls.div_(temperature)
    return tempered.clamp_(min=-60).exp_()  # Smaller terms would be slow denormals.
