"""Going on from the last fit: ``partial_fit``, and the warm start of a corrected map.

Earlier rows are stood for by a bounded memory of them or, if they form many small groups, by the
map's own nodes.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.auto import groups
from smlsom_torch.auto.absorb import gather
from smlsom_torch.auto.metric import Space
from smlsom_torch.core.chunks import scaled_rows, squared_lengths
from smlsom_torch.core.groups import Moments
from smlsom_torch.core.numerics import to_host, uploaded
from smlsom_torch.data import replay
from smlsom_torch.data.known import Known
from smlsom_torch.data.replay import Replay
from smlsom_torch.data.rows import Rows
from smlsom_torch.fit import finishing, sizes
from smlsom_torch.fit.extending import extended, finish_extended, placed_by
from smlsom_torch.fit.labelling import Labelling, label
from smlsom_torch.fit.pinning import honouring
from smlsom_torch.fit.pipeline import Fit, fit_map
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.placing import Placed
from smlsom_torch.run.run import Run
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.draft import Draft

#: A smaller batch cannot tell where outliers begin, so the last map's fence stands.
_FENCE_ROWS = 256
UNDONE = (
    "The corrections made with merge_clusters, split_cluster or move_rows were dropped, because "
    "{}. Make them again on the new clusters."
)


class Past(NamedTuple):
    """The last fit.

    Attributes:
        draft: The same map, open for changes.
        is_corrected, is_same_request: Whether the user has corrected it, and has left the
            arguments as they were.
    """

    model: ClusterMap
    draft: Draft
    memory: Replay | None
    known: Known | None
    is_corrected: bool
    is_same_request: bool

    def known_with(self, later: Known | None) -> Known | None:
        return later if self.known is None else self.known.followed_by(later)

    def honoured_in(self, draft: Draft, later: Known | None, settings: Settings) -> Draft:
        """Hold a map that extends this one to all known rows. Corrections outrank earlier ones."""
        if (known := self.known_with(later)) is None:
            return draft
        n_earlier = len(known.classes) - (0 if later is None else len(later.classes))
        return honouring(draft, known, settings.noise, n_earlier if self.is_corrected else 0)


def fit_batch(
    batch: Rows, settings: Settings, seed: int, past: Past | None, known: Known | None
) -> tuple[Fit, Replay | None]:
    """Return a fit whose values by row are the batch's, and the rows to remember after it.

    Args:
        known: The batch's own known rows.
    """
    if past is None:
        fit = fit_map(batch, settings, seed, known=known)
        return _remembered(fit, batch, batch, len(batch), seed, None)
    if _passes_through(past, batch, settings):
        return _extend_groups(batch, settings, seed, past, known), None
    if past.memory is None:
        raise ValueError(
            "partial_fit has no earlier rows to go on from: this model was saved with rows=False, "
            "or its arguments have changed since it stopped keeping rows. Use fit, with "
            "warm_start=True to keep cluster_ids_."
        )
    rows, counted = past.memory.followed_by(batch)
    start = past.model if settings.method == "paper" else None
    fit = fit_map(rows, settings, seed, start, counted=counted, known=past.known_with(known))
    is_new = torch.arange(len(rows)) >= len(rows) - len(batch)
    is_recent = is_new.clone()
    if past.memory.is_recent is not None:
        is_recent[: len(past.memory.is_recent)] = past.memory.is_recent
    if not _is_settled(past, settings, counted, is_recent, has_news=known is not None):
        if past.is_corrected:
            fit.result.advice.append(UNDONE.format("the arguments have changed"))
        return _remembered(fit, rows, counted, len(batch), seed, None)
    node = placed_by(past.model, rows).node
    masks = is_recent.to(rows.device), is_new.to(rows.device)
    draft = past.honoured_in(extended(past.draft, node, fit, counted, *masks), known, settings)
    fit = fit._replace(result=finish_extended(draft, fit, counted, settings), extended=True)
    return _remembered(fit, rows, counted, len(batch), seed, is_recent)


def keep_corrections(
    fresh: Fit, past: Past, rows: Rows, settings: Settings, known: Known | None
) -> Fit:
    """Put a corrected map in the place of a warm start's, if the rows still lie where it does."""
    placed, fence = placed_by(past.model, rows), past.model.fence
    assert fence is not None
    is_strange = placed.misfit > fence.misfit
    if not past.is_same_request:
        fresh.result.advice.append(UNDONE.format("the arguments have changed"))
    elif 2 * int(rows.ranks.sum(is_strange.sum())) > rows.count:
        fresh.result.advice.append(UNDONE.format("most rows no longer fit the corrected map"))
    else:
        draft = extended(past.draft, placed.node, fresh, rows, is_strange, is_strange)
        draft = draft if known is None else honouring(draft, known, settings.noise)
        return fresh._replace(result=finish_extended(draft, fresh, rows, settings), extended=True)
    return fresh


def _is_settled(
    past: Past, settings: Settings, counted: Rows, is_recent: Tensor, has_news: bool
) -> bool:
    """Tell that the last map's clusters are to stay as they are.

    They do until the rows have doubled since its search, when a new one knows much more.
    """
    if not past.is_same_request or past.is_corrected:
        return past.is_same_request
    if past.model.n_clusters == 1:  # The rows may only have been too few to show any clusters.
        return False
    assert counted.weights is not None
    recent = float(counted.ranks.sum(counted.weights[is_recent].sum()))
    is_free = settings.merge and settings.distance_threshold is None and settings.most == 2**62
    return is_free and not has_news and 2 * recent < counted.total


def _remembered(
    fit: Fit, rows: Rows, counted: Rows, n_batch: int, seed: int, is_recent: Tensor | None
) -> tuple[Fit, Replay]:
    """Thin the rows to a memory, and keep the values by row of only the last ``n_batch``."""
    model, labelling = fit.result.model, fit.result.labelling
    clusters = model.clusters[labelling.placed.node].masked_fill(labelling.noise, -1)
    # The seed moves on with the stream, so that no position in it is always dropped.
    seed = hash((seed, labelling.mdl)) % 2**63
    memory, first = Replay.of(rows, counted, clusters.cpu(), seed, is_recent), len(rows) - n_batch
    labelling = labelling._replace(
        placed=Placed(*(part[first:].clone() for part in labelling.placed)),
        noise=labelling.noise[first:],
        marks=labelling.marks[first:].clone(),
    )
    return fit._replace(result=fit.result._replace(labelling=labelling)), memory


def _passes_through(past: Past, batch: Rows, settings: Settings) -> bool:
    """Tell that the map has more groups than a memory could stand for, and may go on so."""
    model = past.model
    if model.groups is None or not settings.merge or settings.covariance_type or settings.map_size:
        return False
    if past.memory is None:
        return settings.cosine == bool(model.projection.cosine.numel())
    is_full = float(model.groups.n_rows) > replay.CAPACITY
    return is_full and past.is_same_request


def _extend_groups(
    batch: Rows, settings: Settings, seed: int, past: Past, known: Known | None
) -> Fit:
    """Pass a batch through a map of groups. Each row joins a group, or starts one."""
    if past.is_corrected:  # A correction outranks n_clusters.
        settings = replace(settings, least=1, most=2**62)
    with closing(Run(batch, settings, seed)) as run:
        assert past.model.groups is not None
        n_rows = float(past.model.groups.n_rows) + batch.count
        space, nodes, threshold = groups.groups_of(past.draft)
        passed = Moments.of_sums(groups.passed_through(run, space, nodes.sums(), threshold))
        is_steered = past.is_corrected or past.known is not None
        if is_steered:
            draft = _with_new_groups(past.draft, space, passed, n_rows)
        else:
            nodes, _ = gather(passed, threshold, batch.ranks)
            draft, _ = groups.draft_of_groups(run, space, nodes, threshold, n_rows)
        result = _finish_groups(past.honoured_in(draft, known, settings), n_rows, past.model, run)
        return Fit(result, run.progress.history, batch, extended=is_steered)


def _with_new_groups(old: Draft, space: Space, passed: Moments, n_rows: float) -> Draft:
    """Leave the old nodes where they are, and make each new one a cluster."""
    means, shares = space.unwhitened(passed.mean[len(old) :]), passed.count / passed.count.sum()
    log_weights = shares[len(old) :].log()
    draft = old.with_nodes(old.best_nodes(means), log_weights, {"mean": means}, len(means))
    assert draft.groups is not None
    seen = torch.full_like(draft.groups.n_rows, n_rows)
    kept = draft.groups.replace(n_rows=seen, spreads=passed.spread, tallies=passed.count)
    return replace(draft, groups=kept)


def _finish_groups(
    draft: Draft, n_rows: float, previous: ClusterMap, run: Run
) -> finishing.Finished:
    """End as any fit does, but take sizes from the nodes' weights, not from the batch."""
    batch, settings = run.rows, run.settings
    assert draft.groups is not None
    tallies = draft.groups.tallies = _snapped(draft.groups.tallies)
    has_grown = draft.is_dropped() & (to_host(tallies) >= sizes.least_size(settings))
    if settings.min_cluster_size > 1 and has_grown.any():
        draft = draft.reviving(has_grown)
    draft = draft.bounded(settings.least, settings.most)
    dropped = draft.is_dropped() & (settings.min_cluster_size > 1)
    if settings.min_cluster_size > 1:
        draft, dropped = sizes.enforce(draft, to_host(tallies), dropped, settings)
        draft = finishing.with_best_nodes(draft)
    model = finishing.calibrated(draft, finishing.draw_probes(batch), n_rows)
    if batch.count < _FENCE_ROWS and previous.fence is not None:
        model.fence = previous.fence.replace(noise=None)
    finishing.seal(model, dropped if settings.noise else None, batch)
    labelling = label(model, batch, True, run.progress.passing(batch, "labelling"))
    labelling = _of_all_rows(labelling, model, tallies.masked_fill(uploaded(dropped, tallies), 0))
    return finishing.Finished(model, labelling, finishing.advice_on(draft, settings), draft)


def _of_all_rows(labelling: Labelling, model: ClusterMap, weights: Tensor) -> Labelling:
    """Replace the batch's sums by node with those of all rows, as far as the map projects them."""
    assert model.groups is not None
    means, gain = model.family.get_buffer("mean"), model.family.get_buffer("whitener").diagonal()
    return labelling._replace(
        sizes=weights.to(labelling.sizes.dtype),
        sums=scaled_rows(model.projection.expand(means), weights),
        squares=weights * (squared_lengths(means) + model.groups.spreads / gain.square().mean()),
    )


def _snapped(weights: Tensor) -> Tensor:
    """Make whole again the weights that only rounding keeps from being so."""
    return torch.where((weights.round() - weights).abs() < 1e-5 * weights, weights.round(), weights)
