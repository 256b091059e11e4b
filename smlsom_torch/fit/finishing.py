"""The end of every fit: build the model, label all rows, and hold it to what was asked."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from smlsom_torch._numerics import to_host, uploaded
from smlsom_torch.data.rows import Rows
from smlsom_torch.fit.building import build
from smlsom_torch.fit.calibration import calibrate
from smlsom_torch.fit.labelling import Labelling, label
from smlsom_torch.fit.sizes import condensed
from smlsom_torch.model import ClusterMap
from smlsom_torch.progress import Progress
from smlsom_torch.settings import Settings
from smlsom_torch.som.draft import Draft
from smlsom_torch.tree import cut_tree

#: The rows on which a map is calibrated.
_PROBES = 2048


class Finished(NamedTuple):
    """A model, what it says of the rows, warnings, and the finest cut that may be asked of it."""

    model: ClusterMap
    labelling: Labelling
    advice: list[str]
    finest: int


def finish(
    draft: Draft,
    rows: Rows,
    sample: Rows,
    settings: Settings,
    progress: Progress,
    n_streamed: float = 0,
) -> Finished:
    """Label every row, with no cluster or node left empty unless the map is fixed.

    Args:
        n_streamed: If the nodes sum up earlier rows too, the number of all. Nodes may then be empty.
    """
    probes = sample.sample(_PROBES, torch.Generator().manual_seed(0))
    n_rows = n_streamed or (rows.count if draft.gap else sample.count)
    n_atoms = 0 if draft.atoms is None else len(draft.atoms)
    banned, finest = np.zeros(len(draft), dtype=bool), None
    while True:
        draft = draft.bounded(settings.least, min(settings.most, finest or len(draft)))
        model = build(draft, rows, n_rows)
        calibrate(model, probes, draft.agreement, n_rows)
        if settings.noise:
            model.noise_fences = (
                model.fence[0]
                .expand(len(draft))
                .masked_fill(uploaded(banned, model.fence), -torch.inf)
            )
        _share(model, rows)
        labelling = label(
            model, rows, settings.method == "auto", progress.passing(rows, "labelling")
        )
        keep = (labelling.wins > 0) | (np.arange(len(draft)) >= len(draft) - n_atoms)
        if settings.method == "fixed" or n_streamed:
            break
        if not keep.all():
            draft, banned, finest = draft.keeping(keep), banned[keep], None
            continue
        # A cluster of nothing but noise must go too, as no label is left unused.
        least = (
            max(settings.min_cluster_size, 1e-9)
            if settings.min_cluster_size > 1
            else 1e-9 * settings.noise
        )
        if not least or finest is not None:
            break
        sizes = to_host(labelling.sizes)
        if settings.noise:
            cluster = cut_tree(draft.tree, draft.n_clusters)
            small = np.bincount(cluster, sizes)[cluster] < least
            banned |= small & ~small.all()
            sizes = sizes * ~banned
        draft, finest = condensed(draft, sizes, least)
        # Joined nodes must not take rows from others by their summed posteriors.
        draft = replace(draft, agreement=1.0 if draft.agreement is None else draft.agreement)
    advice = list(draft.advice)
    if model.n_clusters < settings.least:
        remedy = "min_cluster_size" if settings.min_cluster_size > 1 else "or raise map_size"
        advice.append(
            f"The rows support only {model.n_clusters} clusters, not {settings.least}. "
            f"Lower n_clusters, {'or ' * (settings.min_cluster_size > 1)}{remedy}."
        )
    return Finished(model, labelling, advice, finest or model.n_nodes)


def _share(model: ClusterMap, rows: Rows) -> None:
    """Give all ranks the first one's model, bit for bit."""
    if rows.ranks.size > 1:
        model.load_state_dict(rows.ranks.from_first(model.state_dict, rows.device))
