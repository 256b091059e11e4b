"""Warm starts of the default method: keeping the last map while it still serves the rows.

The map is only shifted and scaled onto new rows. They are always compared with the rows of the
search that made it, never with the last ones, so slow drift adds up and ends in a new search.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smlsom_torch.auto import constants
from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.numerics import group_sum, to_host, uploaded
from smlsom_torch.data.rows import Rows
from smlsom_torch.fit.finishing import Finished, draw_probes
from smlsom_torch.fit.labelling import Labelling, label
from smlsom_torch.fit.sizes import finest_level, least_size
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.parts import Baseline
from smlsom_torch.model.placing import Placer
from smlsom_torch.model.projection import Projection
from smlsom_torch.neighbours.index import nearest
from smlsom_torch.prepare.scaling import COMPANIONS
from smlsom_torch.run.progress import Cycle
from smlsom_torch.run.run import Run
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.draft import Draft

#: By how much the rows' pull on the nodes may grow, as a share of the variance within nodes.
_DRIFT = 0.02
#: By what factor the number of rows may change. More rows can show finer clusters.
_GROWTH = 1.25
#: By what factor the rows' scatter about their nodes may grow more elongated, or more clumped.
_STRETCH = 1.1
#: A row is a stray this far beyond the outlier fence, in the scale of outlier scores.
_STRAY = 3.0


def record_baseline(result: Finished, rows: Rows, sample: Rows, settings: Settings) -> None:
    """Note in a new map of dense rows and tied nodes what :func:`follow` will compare with."""
    model = result.model
    if not model.family.shared_buffer_names or rows.source.sparse:
        return
    mean, variance = _moments(model.projection, sample)
    pull, strays, misfits, _ = _misfit(model, result.labelling, rows)
    buffers = {
        "request": torch.full_like(pull, settings.checksum),
        "n_rows": torch.full_like(pull, rows.count),
        "variance": variance,
        "mean": mean,
        "elongation": _elongation(model, sample),
        "pull": pull,
        "strays": strays.clone(),
        "misfits": misfits,
    }
    if model.groups is None and model.n_nodes**2 < sample.count:  # A finer map would notice.
        buffers["spacing"] = _spacing(model, sample)
    model.baseline = Baseline(**{name: rows.ranks.agree(v) for name, v in buffers.items()})


def follow(previous: ClusterMap, run: Run, sample: Rows) -> Finished | None:
    """Label the rows with the last map, unless they or the arguments have really changed."""
    rows, settings, then = run.rows, run.settings, previous.baseline
    if then is None or rows.source.sparse:
        return None
    request, n_rows, variance = torch.stack([then.request, then.n_rows, then.variance]).tolist()
    is_comparable = n_rows / _GROWTH <= rows.count <= n_rows * _GROWTH and variance > 0
    # A stated distance is in the rows' own units, so its map cannot be scaled onto others.
    if request != settings.checksum or not is_comparable or settings.distance_threshold is not None:
        return None
    model = _realigned(previous, then, sample)
    labelling = label(model, rows, True, run.progress.passing(rows, "labelling"))
    if not _still_serves(model, then, labelling, run, sample):
        return None
    finest = model.n_nodes
    if least := least_size(settings):
        finest = finest_level(to_host(model.tree), to_host(labelling.sizes), least)
        model.levels = uploaded(to_host(model.levels).clip(max=finest), model.levels).unique()
    if model.groups is not None:
        model.groups.tallies = uploaded(labelling.wins, model.log_weights)
        model.groups.n_rows = torch.full_like(model.groups.n_rows, rows.count)
    cycle = Cycle(n_nodes=model.n_nodes, n_links=len(model.edges), mdl=labelling.mdl)
    run.progress.history.append(cycle)
    draft = replace(Draft.of_model(model), n_bonds=model.n_nodes - finest)
    return Finished(model, labelling, [], draft)


def _realigned(previous: ClusterMap, then: Baseline, sample: Rows) -> ClusterMap:
    """Shift and scale a copy of the map, so that the rows have the mean and variance it knew."""
    model = copy.deepcopy(previous)
    projection, fence = model.projection, model.fence
    assert fence is not None
    mean, variance = _moments(projection, sample)
    factor = (variance.clamp(min=1e-12) / then.variance).sqrt()
    projection.center += projection.scale * (mean - factor * then.mean)
    projection.scale *= factor
    # Fences are negative log densities in the input's units, so they move with its scale.
    fence.misfit += len(mean) * factor.log()
    if fence.noise is not None:
        fence.noise += len(mean) * factor.log()
    return model


def _still_serves(
    model: ClusterMap, then: Baseline, labelling: Labelling, run: Run, sample: Rows
) -> bool:
    """Tell that no cluster has moved, emptied, appeared or changed its spread or shape."""
    pull, strays, misfits, counts = _misfit(model, labelling, run.rows)
    sizes = group_sum(labelling.sizes, model.clusters, model.n_clusters)
    # Among small groups, even one row can be a new cluster.
    allowed = COMPANIONS if model.groups is None else 0
    verdicts = [
        pull - then.pull < _DRIFT,
        _elongation(model, sample) < _STRETCH * then.elongation,
        (sizes > least_size(run.settings)).all(),
        strays <= 1.5 * then.strays + allowed,
        ((misfits - then.misfits).abs() < 1 + 6 * counts.rsqrt()).all(),
    ]
    if then.spacing is not None:
        verdicts.append(_STRETCH * _spacing(model, sample) >= then.spacing)
    return bool(run.rows.ranks.read(torch.stack(verdicts).all().int()))


def _moments(projection: Projection, rows: Rows) -> tuple[Tensor, Tensor]:
    """Return the (D,) mean and the variance of the standardised rows."""

    def totals(x: Tensor, weights: Tensor) -> Tensor:
        scaled = projection.standardise(x)
        return torch.cat([weights @ scaled, weights[None] @ squared_lengths(scaled)])

    means = rows.sum(totals) / rows.total
    variance = means[-1] - means[:-1].square().sum()
    return means[:-1].to(rows.dtype), variance.to(rows.dtype)


def _elongation(model: ClusterMap, rows: Rows) -> Tensor:
    """Return 1 if the rows scatter about their nodes alike in all whitened directions, else more.

    Rows that part into clusters within one node need not move it, nor change their mean misfit.
    """
    placer, family = Placer(model), model.family

    def scatter(scaled: Tensor, z: Tensor, weights: Tensor) -> Tensor:
        residual = z - family.get_buffer("mean")[placer.place(scaled, z).node]
        residual = normalize(residual @ family.get_buffer("whitener").T)
        return residual.T @ (residual * weights[:, None])

    total = rows.add(scatter(*chunk) for chunk in placer.chunks(draw_probes(rows)))
    trace = total.diagonal().sum().clamp(min=1e-12)
    return (len(total) * (total / trace).square().sum()).to(rows.dtype)


def _spacing(model: ClusterMap, rows: Rows) -> Tensor:
    """Return the mean whitened distance from a row to the nearest other of its rank.

    Rows can gather in many small groups within a node, and leave its moments as they were.
    """
    whitener = model.family.get_buffer("whitener")
    points = torch.cat([model.projection(x) @ whitener.T for x, _ in rows])
    distances = points.new_zeros(0)
    if len(points) > 1:
        distances = nearest(points, 1, constants.PROBES).squared[:, 0].sqrt()
    total, count = rows.add([torch.stack([distances, torch.ones_like(distances)]).sum(1)])
    return (total / count.clamp(min=1)).to(rows.dtype)


def _misfit(
    model: ClusterMap, labelling: Labelling, rows: Rows
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Measure how ill a map suits the rows that it has labelled.

    Returns:
        The pull, which is the mean squared distance from a node to its rows' mean, over the
        variance within nodes. The number of strays. For each cluster, its rows' mean misfit in
        the scale of outlier scores, and their number.
    """
    sizes, whitener = labelling.sizes.to(rows.dtype), model.family.get_buffer("whitener")
    shares = sizes / sizes.sum()
    means = model.projection.reduce(labelling.sums) / sizes.clamp(min=1e-30)[:, None]
    pulls = squared_lengths((means - model.family.get_buffer("mean")) @ whitener.T)
    # Rows that leave a node empty, or crowd into one, have changed as much as if they moved it.
    pull = shares @ pulls / len(whitener) + (shares - model.log_weights.exp()).abs().sum() / 4

    assert model.fence is not None
    beyond = (labelling.placed.misfit - model.fence.misfit) / model.fence.scale
    terms = torch.stack([torch.ones_like(beyond), beyond.clamp(max=_STRAY), beyond > _STRAY], 1)
    if rows.weights is not None:
        terms *= (rows.weights > 0).to(rows.device)[:, None]
    tally = group_sum(terms, model.clusters[labelling.placed.node], model.n_clusters)
    counts, misfits, strays = rows.ranks.sum(tally).T
    return pull, strays.sum(), misfits / counts.clamp(min=1), counts
