"""The end of every fit: build the model, label all rows, and hold it to what was asked."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.numerics import to_host, uploaded
from smlsom_torch.data.rows import Rows
from smlsom_torch.fit import sizes
from smlsom_torch.fit.building import build, index_of, set_tree
from smlsom_torch.fit.calibration import calibrate
from smlsom_torch.fit.labelling import Labelling, label
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.tree import cut_tree
from smlsom_torch.neighbours.products import best_keys, keys_of, lift
from smlsom_torch.run.progress import Progress
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.draft import Draft

#: The rows on which a map is calibrated.
_PROBES = 2048


class Finished(NamedTuple):
    """A model, what it says of the rows, warnings, and the draft that it was built from."""

    model: ClusterMap
    labelling: Labelling
    advice: list[str]
    draft: Draft


def finish(
    draft: Draft,
    rows: Rows,
    sample: Rows,
    settings: Settings,
    progress: Progress,
    keep_nodes: bool = False,
) -> Finished:
    """Label every row. No cluster is left too small, nor a node empty unless ``keep_nodes``.

    The rows are labelled again only if deleting nodes or joining clusters has changed the model.
    """
    probes = draw_probes(sample)
    n_rows = sample.count if draft.groups is None else rows.count
    if settings.merge and not keep_nodes and (settings.noise or not draft.vouched):
        draft = _without_outliers(draft.bounded(settings.least, settings.most), n_rows)
    dropped = draft.is_dropped()
    while True:
        draft = draft.bounded(settings.least, settings.most)
        model = calibrated(draft, probes, n_rows)
        seal(model, dropped if settings.noise else None, rows)
        advance = progress.passing(rows, "labelling")
        labelling = label(model, rows, settings.method == "auto", advance)
        occupied = (labelling.wins > 0) | keep_nodes
        if draft.pins is not None:
            occupied[to_host(draft.pins.nodes)] = True
        if not occupied.all():
            draft, dropped = draft.keeping(occupied), dropped[occupied]
            continue
        if not sizes.least_size(settings):
            break
        sized, now_dropped = sizes.enforce(draft, to_host(labelling.sizes), dropped, settings)
        is_same = _cut_alike(draft, sized) and np.array_equal(dropped, now_dropped)
        draft, dropped = sized if is_same else with_best_nodes(sized), now_dropped
        if is_same:
            set_tree(model, draft)
            break
    if model.groups is not None:
        model.groups.tallies = uploaded(labelling.wins, model.log_weights)
        model.groups.n_rows = torch.full_like(model.groups.n_rows, n_rows)
    return Finished(model, labelling, advice_on(draft, settings), draft)


def draw_probes(rows: Rows) -> Rows:
    """Draw the rows on which a map is calibrated."""
    return rows.sample(_PROBES, torch.Generator().manual_seed(0))


def calibrated(draft: Draft, probes: Rows, n_rows: float) -> ClusterMap:
    """Build the model of nodes that ``n_rows`` estimated, and settle what its scores mean."""
    model = build(draft, index_of(draft, probes.ranks))
    calibrate(model, probes, draft.agreement, n_rows)
    return model


def seal(model: ClusterMap, dropped: np.ndarray | None, rows: Rows) -> None:
    """Say which rows are noise, and give all ranks the first one's model, bit for bit.

    Args:
        dropped: (M,) the nodes all of whose rows are noise. ``None`` if no row ever is.
    """
    if dropped is not None:
        assert model.fence is not None
        fences: Tensor = model.fence.misfit.expand(model.n_nodes)
        if model.pins is not None:  # The user or the data have vouched for those rows.
            fences = fences.index_fill(0, model.pins.nodes, torch.inf)
        model.fence.noise = fences.masked_fill(uploaded(dropped, fences), -torch.inf)
    if rows.ranks.size > 1:
        model.load_state_dict(rows.ranks.from_first(model.state_dict, rows.device))


def with_best_nodes(draft: Draft) -> Draft:
    """Let each row go with its best node, so that joining clusters takes no rows from others."""
    return draft if draft.agreement is not None else replace(draft, agreement=1.0)


def advice_on(draft: Draft, settings: Settings) -> list[str]:
    """Return the warnings that the user gets with the final draft."""
    if draft.n_clusters >= settings.least:
        return list(draft.advice)
    remedy = " or min_cluster_size" if settings.min_cluster_size > 1 else ", or raise map_size"
    shortfall = f"The rows support only {draft.n_clusters} clusters, not {settings.least}."
    return [*draft.advice, f"{shortfall} Lower n_clusters{remedy}."]


def _without_outliers(draft: Draft, n_rows: float) -> Draft:
    """Delete each node that a far row of a larger cluster has to itself, and so would seem to fit.

    A row's whitened distance from its node is about √d. Far is twice that from all others.
    """
    if draft.groups is not None or not draft.family.shared_buffer_names:
        return draft
    is_lone = to_host(draft.log_weights) < math.log(1.5 / n_rows)
    if draft.pins is not None:
        is_lone[to_host(draft.pins.nodes)] = False
    cluster = cut_tree(draft.tree, draft.n_clusters)
    is_lone &= np.isin(cluster, cluster[~is_lone])
    if not is_lone.any():
        return draft
    means = draft.family.get_buffer("mean") @ draft.family.get_buffer("whitener").T
    lone = means[uploaded(np.flatnonzero(is_lone), means)]
    closeness = best_keys(lift(lone), keys_of(means), 2)[0][:, 1]  # The closest is the node itself.
    keep = ~is_lone
    keep[is_lone] = to_host(squared_lengths(lone) - 2 * closeness) < 4 * means.shape[1]
    return draft if keep.all() else draft.keeping(keep)


def _cut_alike(a: Draft, b: Draft) -> bool:
    return np.array_equal(cut_tree(a.tree, a.n_clusters), cut_tree(b.tree, b.n_clusters))
