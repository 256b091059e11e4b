"""``partial_fit``: one more batch, in memory that does not grow with the rows seen.

Earlier rows are stood for either by a bounded memory of them, or, if they form tight groups,
by the map's own nodes.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.auto import groups
from smlsom_torch.auto.search import conclude_groups
from smlsom_torch.core.chunks import scaled_rows, squared_lengths
from smlsom_torch.core.numerics import to_host, uploaded
from smlsom_torch.data import replay
from smlsom_torch.data.replay import Replay
from smlsom_torch.data.rows import Rows
from smlsom_torch.fit import finishing, sizes
from smlsom_torch.fit.labelling import Labelling, label
from smlsom_torch.fit.pipeline import Fit, fit_map
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.placing import Placed
from smlsom_torch.run.run import Run
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.draft import Draft

#: A smaller batch cannot tell where outliers begin, so the last map's fence stands.
_FENCE_ROWS = 256


def fit_batch(
    batch: Rows, settings: Settings, seed: int, previous: ClusterMap | None, memory: Replay | None
) -> tuple[Fit, Replay | None]:
    """Return a fit whose values by row are the batch's, and the rows to remember after it."""
    if previous is None:
        return _refit(batch, batch, len(batch), settings, seed, None)
    if _can_extend(previous, settings) and (
        memory is None or float(previous.gap[1]) + batch.count > replay.CAPACITY
    ):
        return _extend_groups(batch, settings, seed, previous), None
    if memory is None:
        raise ValueError(
            "partial_fit has no earlier rows to go on from: this model was saved with rows=False, "
            "or its arguments have changed since it stopped keeping rows. Use fit, with "
            "warm_start=True to keep cluster_ids_."
        )
    start = previous if settings.method == "paper" else None
    return _refit(*memory.followed_by(batch), len(batch), settings, seed, start)


def _refit(
    rows: Rows, counted: Rows, n_batch: int, settings: Settings, seed: int, start: ClusterMap | None
) -> tuple[Fit, Replay]:
    """Search rows of which the last ``n_batch`` are new. ``counted`` is as in :func:`fit_map`."""
    fit = fit_map(rows, settings, seed, start, counted=counted)
    model, labelling = fit.result.model, fit.result.labelling
    clusters = model.clusters[labelling.placed.node].masked_fill(labelling.noise, -1)
    # The seed moves on with the stream, so that no position in it is always dropped.
    memory = Replay.of(rows, counted, clusters.cpu(), hash((seed, labelling.mdl)) % 2**63)
    first = len(rows) - n_batch
    placed = Placed(*(part[first:].clone() for part in labelling.placed))
    labelling = labelling._replace(placed=placed, noise=labelling.noise[first:])
    return fit._replace(result=fit.result._replace(labelling=labelling)), memory


def _can_extend(previous: ClusterMap, settings: Settings) -> bool:
    """Tell that the map is one of tight groups, and that the arguments still allow such a map."""
    return (
        bool(previous.gap.numel())
        and settings.merge
        and not (settings.covariance_type or settings.map_size)
        and settings.cosine == bool(previous.projection.cosine.numel())
    )


def _extend_groups(batch: Rows, settings: Settings, seed: int, previous: ClusterMap) -> Fit:
    """Pass a batch through a map of tight groups. Each row joins a group, or starts one."""
    with closing(Run(batch, settings, seed)) as run:
        gap, n_seen = previous.gap.tolist()
        projection, n_rows = previous.projection, n_seen + batch.count
        stats = groups.statistics_of(previous.family.get_buffer("mean"), previous.tallies)
        stats[:, 1] += previous.tallies * previous.spreads
        keep_sparse = batch.source.sparse and projection.takes_sparse()
        projected = replace(batch, transform=projection, keep_sparse=keep_sparse)
        grown = groups.absorb(stats, projected, gap, run.progress.passing(batch, "grouping"))
        stats = groups.join_groups(grown, gap, batch.ranks)
        total = stats[:, 0].sum(dtype=batch.wide)
        # The nodes' spread is estimated as if the weights' mean were one.
        draft = conclude_groups(run, stats * (n_rows / total), gap, projection)
        tallies = _snapped(draft.log_weights.exp() * total)
        result = _finish(draft, tallies, n_rows, previous, run)
        return Fit(result, run.progress.history, batch)


def _finish(
    draft: Draft, tallies: Tensor, n_rows: float, previous: ClusterMap, run: Run
) -> finishing.Finished:
    """End as any fit does, but take sizes from the nodes' (M,) weights, not from the batch."""
    batch, settings = run.rows, run.settings
    draft = draft.bounded(settings.least, settings.most)
    dropped, finest = np.zeros(len(draft), dtype=bool), len(draft)
    if settings.min_cluster_size > 1:
        draft, dropped, finest = sizes.enforce(draft, to_host(tallies), dropped, settings)
        draft = finishing.with_best_nodes(draft)
    model = finishing.calibrated(draft, finishing.draw_probes(batch), n_rows)
    model.tallies = tallies
    if batch.count < _FENCE_ROWS:
        model.fence = previous.fence
    finishing.seal(model, dropped if settings.noise else None, batch)
    labelling = label(model, batch, True, run.progress.passing(batch, "labelling"))
    labelling = _of_all_rows(labelling, model, tallies.masked_fill(uploaded(dropped, tallies), 0))
    return finishing.Finished(model, labelling, finishing.advice_on(draft, settings), finest)


def _of_all_rows(labelling: Labelling, model: ClusterMap, weights: Tensor) -> Labelling:
    """Replace the batch's sums by node with those of all rows, as far as the map projects them."""
    means = model.family.get_buffer("mean")
    return labelling._replace(
        sizes=weights.to(labelling.sizes.dtype),
        sums=scaled_rows(model.projection.expand(means), weights),
        squares=weights * (squared_lengths(means) + model.spreads),
    )


def _snapped(weights: Tensor) -> Tensor:
    """Make whole again the weights that only rounding keeps from being so."""
    return torch.where((weights.round() - weights).abs() < 1e-5 * weights, weights.round(), weights)
