"""Levels finer than a map's nodes, from the tree over all the rows that it was fitted on."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.auto.leaves import Leaves, leaves_of
from smlsom_torch.auto.links import Graph
from smlsom_torch.auto.metric import Space, linked
from smlsom_torch.auto.nodes import draft_of, with_pins_for_strays
from smlsom_torch.auto.shrink import tree_of
from smlsom_torch.core.groups import Moments
from smlsom_torch.core.numerics import to_host, uploaded
from smlsom_torch.data.rows import Rows
from smlsom_torch.fit.finishing import Finished, finish
from smlsom_torch.fit.labelling import label
from smlsom_torch.model.dendrogram import Dendrogram
from smlsom_torch.model.projection import Projection
from smlsom_torch.model.tree import cut_tree
from smlsom_torch.prepare.preparation import Prepared
from smlsom_torch.run.progress import Progress
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.draft import Draft

#: The nats by which a fence clears the rows on either side, so that rounding takes none across.
_MARGIN = 0.01


class RowTree(NamedTuple):
    """The tree over a fit's rows. A map keeps only its top, so it is grown again when needed."""

    space: Space
    leaves: Leaves
    graph: Graph
    tree: Dendrogram

    @classmethod
    def of(cls, rows: Rows, projection: Projection) -> RowTree:
        keep_sparse = rows.source.sparse and projection.takes_sparse()
        projected = replace(rows, transform=projection, keep_sparse=keep_sparse)
        leaves = leaves_of(Prepared(projection, projected, rows), None, has_outliers=True)
        space, graph = linked(leaves, projection, rows.ranks)
        return cls(space, leaves, graph, tree_of(graph)[0])

    def parts(self, old: Draft, node: Tensor, size: int) -> Tensor:
        """Return the leaves' parts, given the rows' (N,) nodes in the ``old`` map."""
        return self.tree.parted(self._groups(old, node), size)

    def draft(self, old: Draft, node: Tensor, size: int) -> Draft:
        """Make a map with a cluster for each part, whose tree goes on as the old one does."""
        z, part = self.leaves.z, self.parts(old, node, size)
        group = to_host(part.new_zeros(size).scatter(0, part, self._groups(old, node)))
        # Parts are numbered by group, so each joins the one before, or else its group's first.
        later = np.flatnonzero(np.diff(group) == 0)
        first = np.searchsorted(group, cut_tree(old.tree, len(old) - old.n_bonds))
        joins = np.concatenate([np.stack([later, later + 1], 1), first[old.tree[old.n_bonds :]]])
        nodes = Moments.of_rows(z @ self.space.whitener.T, self.leaves.weights).pooled(part, size)
        draft = draft_of(
            self.space, nodes, len(z), self.graph.links().of(part), uploaded(joins, part)
        )
        close = self.graph.found[:, 0]
        agreement = float((part[close] == part).float().mean())
        draft = replace(draft, levels=old.levels, named=old.named, agreement=agreement)
        return with_pins_for_strays(draft, z, part)

    def _groups(self, old: Draft, node: Tensor) -> Tensor:
        group = uploaded(cut_tree(old.tree, len(old) - old.n_bonds), node)[node]
        return torch.zeros_like(self.tree.position).scatter(0, self.leaves.mine, group)


def finish_finer(draft: Draft, rows: Rows, is_noise: Tensor | None) -> Finished:
    """End as a fit does, but keep its (N,) noise, if it was asked for any.

    Where most rows have a node to themselves, a fence of their own would make noise of the others.
    """
    result = finish(draft, rows, rows, Settings(), Progress(shown=False), keep_nodes=True)
    if is_noise is None:
        return result
    model, (node, misfit, *_) = result.model, result.labelling.placed
    assert model.fence is not None
    is_outside = is_noise if rows.weights is None else is_noise & (rows.weights > 0).to(rows.device)
    inside = (misfit + _MARGIN).masked_fill(is_noise, -torch.inf)
    outside = (misfit - _MARGIN).masked_fill(~is_outside, torch.inf)
    model.fence.misfit = model.fence.misfit.maximum(inside.max())
    fences = model.fence.misfit.repeat(model.n_nodes).scatter_reduce(0, node, outside, "amin")
    model.fence.noise = fences.scatter_reduce(0, node, inside, "amax")
    return result._replace(labelling=label(model, rows, True, lambda *_: None))
