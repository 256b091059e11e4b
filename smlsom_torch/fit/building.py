"""From a draft to the module that users get."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.auto.constants import MOST_LEVELS
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.data.rows import Rows
from smlsom_torch.model import ClusterMap
from smlsom_torch.neighbours.index import SHORTLIST, Index, nearest
from smlsom_torch.prepare.preparation import Prepared
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.draft import Draft
from smlsom_torch.som.em import refine

#: A row is clearly a node's within this share of the squared distance to the next node. A row of
#: that other node would lie further than all of it, as its own noise points elsewhere.
_CLEARANCE = 0.9


def refined(draft: Draft, prepared: Prepared, settings: Settings) -> Draft:
    """Take the EM steps that were asked for. Tight groups share no rows, and so need none."""
    if not settings.em_steps or draft.gap:
        return draft
    family = draft.family
    if settings.method == "auto" and not family.is_regularised:
        # Nodes that came straight from the rows' links have not yet seen the rows' totals.
        ready = family.prepared_for(prepared.rows, True, prepared.noise)
        family = ready.with_parameters(family.state_dict())
    family, log_weights = refine(family, draft.log_weights, prepared.rows, settings.em_steps)
    return replace(draft, family=family, log_weights=log_weights)


def with_atoms(draft: Draft, prepared: Prepared) -> Draft:
    """Append a node and a cluster for each block of identical rows."""
    if prepared.atoms is None or prepared.atom_weights is None or draft.gap:
        return draft
    points, size = prepared.projection.reduce(prepared.atoms), len(draft)
    parameters = {  # Each has the spread of the first node.
        name: torch.cat(
            [own, points if name == "mean" else own[:1].expand(len(points), *own.shape[1:])]
        )
        for name, own in draft.family.get_node_parameters().items()
    }
    shares = (prepared.atom_weights / prepared.rows.total).log().to(draft.log_weights.dtype)
    last_joins = np.array([(0, size + atom) for atom in range(len(points))])
    return replace(
        draft,
        family=draft.family.with_parameters(parameters),
        log_weights=torch.cat([draft.log_weights, shares]).log_softmax(0),
        tree=np.concatenate([draft.tree, last_joins]),
        n_clusters=draft.n_clusters + len(points),
        levels=tuple(level + len(points) for level in draft.levels),
        atoms=prepared.atoms,
    )


def build(draft: Draft, rows: Rows, n_rows: float) -> ClusterMap:
    """Make the module of nodes that ``n_rows`` estimated, free of what only training needs."""
    model = ClusterMap(draft.family.without_training_state())
    model.projection, model.log_weights = draft.projection, draft.log_weights
    model.edges = torch.from_numpy(draft.links)
    model.tree, model.levels = _tree_and_levels(draft)
    model._cut(draft.n_clusters)
    if draft.atoms is not None:
        model.atoms = draft.atoms
    if draft.gap and draft.spreads is not None:
        model.gap = torch.tensor([draft.gap, n_rows], dtype=rows.dtype)
        model.spreads = draft.spreads
        if len(draft) > SHORTLIST:
            _add_index(model, rows.ranks)
    for module in model.modules():
        for name, buffer in module._buffers.items():
            assert buffer is not None
            module._buffers[name] = _placed(buffer, rows.device)
    return model


def set_tree(model: ClusterMap, draft: Draft) -> None:
    """Give a built model another draft's tree, whose cut yields the same clusters."""
    model.tree, model.levels = (_placed(t, model.tree.device) for t in _tree_and_levels(draft))


def _tree_and_levels(draft: Draft) -> tuple[Tensor, Tensor]:
    others = sorted(set(draft.levels) - {draft.n_clusters}, key=draft.levels.index)
    levels = sorted([draft.n_clusters, *others[: MOST_LEVELS - 1]])
    return torch.from_numpy(draft.tree), torch.tensor(levels)


def _add_index(model: ClusterMap, ranks: Ranks) -> None:
    means = model.family.get_buffer("mean") @ model.family.get_buffer("whitener").T
    index = Index.for_nodes(means)
    model.cells, model.shortlists = index.cells, index.shortlists.int()
    model.clearance = _CLEARANCE * nearest(means, 1, ranks=ranks).squared[:, 0]


def _placed(buffer: Tensor, device: torch.device) -> Tensor:
    if not buffer.numel():  # Even an empty upload would make the host wait.
        return torch.empty_like(buffer, device=device)
    return buffer.to(device).clone(memory_format=torch.contiguous_format)
