"""Adding nodes where the map explains the rows worst."""

from __future__ import annotations

import torch

from smlsom_torch.data.rows import Rows
from smlsom_torch.som.assignment import rank_nodes
from smlsom_torch.som.lattice import attach_nodes
from smlsom_torch.som.state import Map


def grow(state: Map, rows: Rows, n_new: int, generator: torch.Generator) -> Map:
    """Split off up to ``n_new`` nodes, each a step from its parent toward an ill-fitting row.

    Rows are drawn by the square of how much longer their code is than their node's best.
    That finds a small, distant cluster, yet leaves chances for a large one that should split.
    """
    if n_new <= 0:
        return state
    family, ranks = state.family, rows.ranks
    ranked = list(rank_nodes(family, torch.zeros_like(state.log_weights), rows))
    owner = torch.cat([part.nodes[:, 0] for part in ranked])
    fit = torch.cat([part.scores[:, 0] + family.log_base(part.x) for part in ranked])
    best = fit.new_zeros(len(state)).scatter_reduce_(0, owner, fit, "amax", include_self=False)
    best = best.maximum(best.sort().values[len(best) // 2])  # All rows of a wide node fit badly.
    odds = 2 * (best[owner] - fit).cpu().double().nan_to_num().add(1).log()
    if rows.weights is not None:
        odds += rows.weights.log()
    # Gumbel keys: the largest are a draw without replacement, also across ranks.
    keys = odds - torch.empty_like(odds).exponential_(generator=generator).log()
    keys, index = keys.topk(min(n_new, len(keys)))
    keys = ranks.concatenate(keys)
    chosen = keys.topk(min(n_new, len(keys))).indices.to(rows.device)
    seeds = ranks.concatenate(rows.subset(index).dense())[chosen].to(rows.wide)
    parents = ranks.concatenate(owner[index.to(rows.device)])[chosen]

    # A short step halves the parent; a long one reaches a cluster that it barely covers.
    steps = torch.linspace(0.9, 0.1, len(seeds), dtype=rows.wide, device=rows.device)[:, None]
    each = torch.arange(len(seeds), device=rows.device)
    single = family.sum_grouped_rows(seeds, torch.ones_like(seeds[:, 0]), each, len(seeds))
    inherited = state.stats[parents]
    children = inherited.lerp(single * inherited[:, :1], steps)
    stats = torch.cat([state.stats, children])
    return Map(family.moved_to(stats), stats, attach_nodes(state.links, parents.cpu().numpy()))
