"""From a draft to the module that users get."""

from __future__ import annotations

import copy
from dataclasses import replace

import torch
from torch import Tensor

from smlsom_torch.data.ranks import Ranks
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.parts import NodeIndex
from smlsom_torch.model.tree import MOST_LEVELS
from smlsom_torch.neighbours.index import SHORTLIST, Index, nearest
from smlsom_torch.prepare.preparation import Prepared
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.draft import Draft
from smlsom_torch.som.em import refine

#: A row is clearly a node's within this share of the squared distance to the next node. A row of
#: that other node would lie further than all of it, as its own noise points elsewhere.
_CLEARANCE = 0.9


def refined(draft: Draft, prepared: Prepared, settings: Settings) -> Draft:
    """Take the EM steps that were asked for. Small groups share no rows, and so need none."""
    if not settings.em_steps or draft.groups is not None:
        return draft
    family = draft.family
    if settings.method == "auto" and not family.is_regularised:
        # Nodes that came straight from the rows' links have not yet seen the rows' totals.
        ready = family.prepared_for(prepared.rows, True, prepared.noise)
        family = ready.with_parameters(family.state_dict())
    family, log_weights = refine(family, draft.log_weights, prepared.rows, settings.em_steps)
    return replace(draft, family=family, log_weights=log_weights)


def with_blocks(draft: Draft, prepared: Prepared) -> Draft:
    """Append a node and a cluster for each block of identical rows."""
    if prepared.blocks is None or prepared.block_weights is None:
        return draft
    z = prepared.projection.reduce(prepared.blocks)
    shares = (prepared.block_weights / prepared.rows.total).log()
    # Such a node has infinite density on its own row, for which a lead of 50 nats stands in.
    return draft.with_pins(z, draft.best_nodes(z), shares, n_apart=len(z), lead=50)


def build(draft: Draft, index: NodeIndex | None) -> ClusterMap:
    """Make the module, free of what only training needs, and as yet uncalibrated."""
    model = ClusterMap(draft.family.without_training_state())
    model.log_weights, model.edges = draft.log_weights, torch.from_numpy(draft.links)
    model.tree, model.levels = _tree_and_levels(draft)
    model._cut(draft.n_clusters)
    model.projection = copy.deepcopy(draft.projection)  # Models share nothing that `.to()` changes.
    model.index, model.groups = index and index.replace(), draft.groups and draft.groups.replace()
    model.pins = draft.pins and draft.pins.replace()
    for module in model.modules():
        for name, buffer in module._buffers.items():
            if buffer is not None:
                module._buffers[name] = _placed(buffer, draft.log_weights.device)
    return model


def set_tree(model: ClusterMap, draft: Draft) -> None:
    """Give a built model another draft's tree, whose cut yields the same clusters."""
    model.tree, model.levels = (_placed(t, model.tree.device) for t in _tree_and_levels(draft))


def _tree_and_levels(draft: Draft) -> tuple[Tensor, Tensor]:
    others = [
        k for k in dict.fromkeys(draft.levels) if k != draft.n_clusters and k > draft.n_barriers
    ]
    levels = sorted([draft.n_clusters, *others[: MOST_LEVELS - 1]])
    return torch.from_numpy(draft.tree), torch.tensor(levels)


def index_of(draft: Draft, ranks: Ranks) -> NodeIndex | None:
    """Index the nodes of a map that has many groups."""
    if draft.groups is None or draft.agreement is not None or len(draft) <= SHORTLIST:
        return None
    means = draft.family.get_buffer("mean") @ draft.family.get_buffer("whitener").T
    cells, shortlists = Index.for_nodes(means)
    clearance = _CLEARANCE * nearest(means, 1, ranks=ranks).squared[:, 0]
    if draft.pins is not None:
        clearance = clearance.index_fill(0, draft.pins.nodes, -1)
    return NodeIndex(cells=cells, shortlists=shortlists.int(), clearance=clearance)


def _placed(buffer: Tensor, device: torch.device) -> Tensor:
    if not buffer.numel():  # Even an empty upload would make the host wait.
        return torch.empty_like(buffer, device=device)
    return buffer.to(device).clone(memory_format=torch.contiguous_format)
