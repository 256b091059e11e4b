"""What every method ends with: the parts of a model, while its nodes and level can still change."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.numerics import to_host, uploaded
from smlsom_torch.families import Family
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.parts import Groups, Pins
from smlsom_torch.model.projection import Projection
from smlsom_torch.model.tree import cut_tree, prune_tree
from smlsom_torch.run.progress import Snapshot
from smlsom_torch.som.assignment import winners
from smlsom_torch.som.state import Map, Outcome

#: The log weight of a node that is to win no more rows.
RETIRED = -1e6


@dataclass(frozen=True)
class Draft:
    """Nodes, the tree by which they join, and the level at which to cut it.

    Attributes:
        links: (E, 2).
        levels, named: Other cluster counts worth a look, and the count for each granularity. They
            may exceed the nodes, if the tree was grown over all rows.
        agreement: The share of close neighbours that share a cluster, to which confidence is
            calibrated. ``None`` if the nodes fit the rows, so that posteriors are exact.
        n_bonds, n_barriers: The first joins, which no cut undoes, and the last, which none makes.
        vouched: A node of each known class. Its cluster stays, however small.
        dropped: The nodes of clusters that were too small, all of whose rows are noise.
        advice: Warnings for the user.
    """

    projection: Projection
    family: Family
    log_weights: Tensor
    links: np.ndarray
    tree: np.ndarray
    n_clusters: int
    levels: tuple[int, ...] = ()
    named: dict[str, int] = field(default_factory=dict)
    agreement: float | None = None
    groups: Groups | None = None
    pins: Pins | None = None
    n_bonds: int = 0
    n_barriers: int = 0
    vouched: tuple[int, ...] = ()
    dropped: tuple[int, ...] = ()
    advice: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.tree) + 1

    @classmethod
    def of(cls, outcome: Outcome, projection: Projection) -> Draft:
        """Take over the last map of a method whose links are a dense table."""
        state, advice = outcome.state, (outcome.advice,) if outcome.advice else ()
        parts = state.family, outcome.log_weights, listed(state.links), outcome.tree
        return cls(projection, *parts, outcome.n_clusters, outcome.levels, advice=advice)

    @classmethod
    def of_model(cls, model: ClusterMap) -> Draft:
        """Open a finished map for changes."""
        fences = None if model.fence is None else model.fence.noise
        dropped = [] if fences is None else np.flatnonzero(to_host(fences) == -np.inf).tolist()
        return cls(
            projection=model.projection,
            family=model.family,
            log_weights=model.log_weights,
            links=to_host(model.edges).astype(np.int64),
            tree=to_host(model.tree).astype(np.int64),
            n_clusters=model.n_clusters,
            levels=tuple(model.levels.tolist()),
            agreement=None if model.confidence is None else 1.0,
            groups=model.groups,
            pins=model.pins,
            dropped=tuple(dropped),
        )

    def is_dropped(self) -> np.ndarray:
        """Return ``dropped`` as an (M,) mask."""
        return np.isin(np.arange(len(self)), self.dropped)

    def clusters(self) -> Tensor:
        """Return the (M,) cluster of each node."""
        return uploaded(cut_tree(self.tree, self.n_clusters), self.log_weights)

    def best_nodes(self, z: Tensor) -> Tensor:
        """Return the (N,) most probable nodes of projected rows, pins aside."""
        log_weights = self.log_weights
        if self.pins is not None:
            log_weights = log_weights.index_fill(0, self.pins.nodes, -torch.inf)
        return winners(self.family, z, log_weights)

    def bounded(self, least: int, most: int) -> Draft:
        """Move the cut to a level that the user allows: one worth a look, or else the nearest."""
        most = min(most, len(self) - self.n_bonds)
        allowed = (k for k in (self.n_clusters, *self.levels) if least <= k <= most)
        nearest = max(min(max(self.n_clusters, least), most), self.n_barriers + 1)
        return replace(self, n_clusters=next(allowed, nearest))

    def keeping(self, keep: np.ndarray) -> Draft:
        """Restrict the model to the nodes in an (M,) mask, which holds every pin."""
        nodes, place = uploaded(np.flatnonzero(keep), self.log_weights), keep.cumsum() - 1
        parameters = {name: v[nodes] for name, v in self.family.get_node_parameters().items()}
        groups, pins = self.groups, self.pins

        def left(level: int) -> int:
            if level > len(self):
                return level
            return len(np.unique(cut_tree(self.tree, level)[keep]))

        return replace(
            self,
            family=self.family.with_parameters(parameters),
            log_weights=self.log_weights[nodes].log_softmax(0),
            links=place[self.links[keep[self.links].all(1)]],
            tree=prune_tree(self.tree, keep),
            n_clusters=left(self.n_clusters),
            levels=tuple(map(left, self.levels)),
            named={name: left(level) for name, level in self.named.items()},
            groups=groups
            and groups.replace(spreads=groups.spreads[nodes], tallies=groups.tallies[nodes]),
            pins=pins and pins.replace(nodes=uploaded(place, nodes)[pins.nodes]),
            n_bonds=len(nodes) - left(len(self) - self.n_bonds),
            vouched=tuple(int(place[node]) for node in self.vouched if keep[node]),
            dropped=tuple(np.flatnonzero(self.is_dropped()[keep]).tolist()),
        )

    def reviving(self, is_revived: np.ndarray) -> Draft:
        """Make a cluster of each dropped node in an (M,) mask."""
        others, revived = np.flatnonzero(~is_revived), np.flatnonzero(is_revived)
        cluster, count = cut_tree(self.tree, self.n_clusters), len(revived)
        member = np.zeros(self.n_clusters, dtype=np.int64)
        member[cluster[others]] = others
        tree, made = others[prune_tree(self.tree, ~is_revived)], len(others) - self.n_clusters
        joins = np.stack([member[cluster[revived]], revived], 1)
        return replace(
            self._with_more_clusters(count),
            tree=np.concatenate([tree[:made], joins, tree[made:]]),
            n_bonds=max(self.n_bonds - count, 0),
            dropped=tuple(np.flatnonzero(self.is_dropped() & ~is_revived).tolist()),
        )

    def with_nodes(
        self, beside: Tensor, log_weights: Tensor, parameters: dict[str, Tensor], n_apart: int = 0
    ) -> Draft:
        """Append A nodes, each of which joins the (A,) node ``beside`` it.

        Args:
            parameters: Those in which they differ from that node, which may be a new one before.
            n_apart: The first so many start a cluster each, and the rest join at once.
        """
        size, new = len(self), len(self) + np.arange(len(beside))
        # A new node beside another new one takes after the same old node.
        like = torch.where(beside < size, beside, beside[(beside - size).clamp(min=0)])
        extended = {
            name: torch.cat([own, parameters[name].to(own) if name in parameters else own[like]])
            for name, own in self.family.get_node_parameters().items()
        }
        joins, made = np.stack([to_host(beside), new], 1), size - self.n_clusters
        groups, zeros = self.groups, torch.zeros_like(log_weights)
        log_weights = torch.cat([self.log_weights, log_weights.to(self.log_weights)])
        return replace(
            self._with_more_clusters(n_apart),
            family=self.family.with_parameters(extended),
            log_weights=log_weights.log_softmax(0),
            links=np.concatenate([self.links, joins[n_apart:]]),
            tree=np.concatenate(
                [joins[n_apart:], self.tree[:made], joins[:n_apart], self.tree[made:]]
            ),
            groups=groups
            and groups.replace(
                spreads=torch.cat([groups.spreads, zeros]),
                tallies=torch.cat([groups.tallies, zeros]),
            ),
            n_bonds=self.n_bonds + (len(beside) - n_apart) * bool(self.n_bonds),
        )

    def with_pins(
        self, z: Tensor, beside: Tensor, log_weights: Tensor, n_apart: int = 0, lead: float = 1.0
    ) -> Draft:
        """Append nodes as :meth:`with_nodes` does, each for one (A, d) projected row alone."""
        means = {"mean": z} if self.family.is_euclidean else {}
        draft = self.with_nodes(beside, log_weights, means, n_apart)
        nodes = torch.arange(len(self), len(draft), device=z.device)
        buffers = {"points": z, "nodes": nodes, "leads": torch.full_like(z[:, 0], lead)}
        if (old := self.pins) is not None:
            # An earlier pin of the same row gives way. Between two, rounding would decide.
            is_replaced = Pins(**buffers).match(old.points)[1]
            retired = draft.log_weights.index_fill(0, old.nodes[is_replaced], RETIRED)
            draft = replace(draft, log_weights=retired)
            for name, new in buffers.items():
                buffers[name] = torch.cat([new, old.get_buffer(name)[~is_replaced]])
        return replace(draft, pins=Pins(**buffers), n_bonds=self.n_bonds + len(z) - n_apart)

    def _with_more_clusters(self, count: int) -> Draft:
        def raised(level: int) -> int:
            return level + count * (level >= self.n_clusters)

        named = {name: raised(level) for name, level in self.named.items()}
        levels = tuple(map(raised, self.levels))
        return replace(self, n_clusters=raised(self.n_clusters), levels=levels, named=named)


def snapshot_of(state: Map, projection: Projection, weighted: bool) -> Snapshot:
    """Describe a map whose nodes compete with their weights or, as published, without."""

    def nodes_of(x: Tensor) -> Tensor:
        return winners(state.family, projection(x), state.log_weights if weighted else None)

    links = partial(listed, state.links)
    return Snapshot(len(state), int(state.links.sum()) // 2, float(state.mdl), links, nodes_of)


def listed(links: np.ndarray) -> np.ndarray:
    """Turn a symmetric (M, M) table of links into (E, 2) pairs."""
    return np.argwhere(np.triu(links))
