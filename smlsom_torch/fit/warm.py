"""Warm starts of the default method: keeping the last map while it still serves the rows.

The map is only shifted and scaled onto new rows. They are always compared with the rows of the
search that made it, never with the last ones, so slow drift adds up and ends in a new search.
"""

from __future__ import annotations

import copy
import zlib
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.numerics import group_sum, to_host, uploaded
from smlsom_torch.data.rows import Rows
from smlsom_torch.fit.finishing import Finished, draw_probes
from smlsom_torch.fit.labelling import Labelling, label
from smlsom_torch.fit.sizes import finest_level, least_size
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.placing import Placer
from smlsom_torch.model.projection import Projection
from smlsom_torch.prepare.scaling import COMPANIONS
from smlsom_torch.run.progress import Cycle
from smlsom_torch.run.run import Run
from smlsom_torch.run.settings import Settings

#: By how much the rows' pull on the nodes may grow, as a share of the variance within nodes.
_DRIFT = 0.02
#: By what factor the number of rows may change. More rows can show finer clusters.
_GROWTH = 1.25
#: By what factor the rows' scatter about their nodes may grow more elongated.
_STRETCH = 1.1
#: A row is a stray this far beyond the outlier fence, in the scale of outlier scores.
_STRAY = 3.0


class Footing(NamedTuple):
    """How a map rested on the rows of its search. The model holds it as one vector.

    Attributes:
        request, n_rows: A checksum of the arguments, and the number of rows.
        variance, mean: Of the standardised rows; the mean is (D,).
        elongation: See :func:`_elongation`.
        pull, strays, misfits: See :func:`_strain`.
    """

    request: Tensor
    n_rows: Tensor
    variance: Tensor
    elongation: Tensor
    pull: Tensor
    strays: Tensor
    mean: Tensor
    misfits: Tensor

    @classmethod
    def of(cls, model: ClusterMap) -> Footing:
        width = len(model.projection.center)
        scalars, mean, misfits = model.footing.split([6, width, model.n_clusters])
        return cls(*scalars, mean, misfits)  # type: ignore[call-arg]


def record_footing(result: Finished, rows: Rows, sample: Rows, settings: Settings) -> None:
    """Note in a new map of dense rows and tied nodes what :func:`follow` will compare with."""
    model = result.model
    if not model.family.shared_buffer_names or rows.source.sparse:
        return
    mean, variance = _moments(model.projection, sample)
    pull, strays, misfits, _ = _strain(model, result.labelling, rows)
    request, n_rows = (torch.full_like(pull, n) for n in (_checksum(settings), rows.count))
    elongation = _elongation(model, sample)
    footing = Footing(request, n_rows, variance, elongation, pull, strays, mean, misfits)
    model.footing = rows.ranks.agree(torch.cat([part.view(-1) for part in footing]))


def follow(previous: ClusterMap, run: Run, sample: Rows) -> Finished | None:
    """Label the rows with the last map, unless they or the arguments have really changed."""
    rows, settings = run.rows, run.settings
    if not previous.footing.numel() or rows.source.sparse:
        return None
    request, n_rows, variance = previous.footing[:3].tolist()
    is_comparable = n_rows / _GROWTH <= rows.count <= n_rows * _GROWTH and variance > 0
    if request != _checksum(settings) or not is_comparable:
        return None
    model = _realigned(previous, sample)
    labelling = label(model, rows, True, run.progress.passing(rows, "labelling"))
    if not _still_serves(model, labelling, rows, sample, settings):
        return None
    finest = model.n_nodes
    if least := least_size(settings):
        finest = finest_level(to_host(model.tree), to_host(labelling.sizes), least)
        model.levels = uploaded(to_host(model.levels).clip(max=finest), model.levels).unique()
    if model.gap.numel():
        model.gap[1], model.tallies = rows.count, uploaded(labelling.wins, model.gap)
    cycle = Cycle(n_nodes=model.n_nodes, n_links=len(model.edges), mdl=labelling.mdl)
    run.progress.history.append(cycle)
    return Finished(model, labelling, [], finest)


def _realigned(previous: ClusterMap, sample: Rows) -> ClusterMap:
    """Shift and scale a copy of the map, so that the rows have the mean and variance it knew."""
    model, then = copy.deepcopy(previous), Footing.of(previous)
    projection = model.projection
    mean, variance = _moments(projection, sample)
    factor = (variance.clamp(min=1e-12) / then.variance).sqrt()
    projection.center += projection.scale * (mean - factor * then.mean)
    projection.scale *= factor
    # Fences are negative log densities in the input's units, so they move with its scale.
    model.fence[0] += len(mean) * factor.log()
    model.noise_fences += len(mean) * factor.log()
    return model


def _still_serves(
    model: ClusterMap, labelling: Labelling, rows: Rows, sample: Rows, settings: Settings
) -> bool:
    """Tell that no cluster has moved, emptied, appeared or changed its spread or shape."""
    then = Footing.of(model)
    pull, strays, misfits, counts = _strain(model, labelling, rows)
    sizes = group_sum(labelling.sizes, model.clusters, model.n_clusters)
    # Among tight groups, even one row can be a new cluster.
    allowed = 0 if model.gap.numel() else COMPANIONS
    verdicts = [
        pull - then.pull < _DRIFT,
        _elongation(model, sample) < _STRETCH * then.elongation,
        (sizes > least_size(settings)).all(),
        strays <= 1.5 * then.strays + allowed,
        ((misfits - then.misfits).abs() < 1 + 6 * counts.rsqrt()).all(),
    ]
    return bool(rows.ranks.read(torch.stack(verdicts).all().int()))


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


def _strain(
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

    beyond = (labelling.placed.misfit - model.fence[0]) / model.fence[1]
    terms = torch.stack([torch.ones_like(beyond), beyond.clamp(max=_STRAY), beyond > _STRAY], 1)
    if rows.weights is not None:
        terms *= (rows.weights > 0).to(rows.device)[:, None]
    tally = group_sum(terms, model.clusters[labelling.placed.node], model.n_clusters)
    counts, misfits, strays = rows.ranks.sum(tally).T
    return pull, strays.sum(), misfits / counts.clamp(min=1), counts


def _checksum(settings: Settings) -> int:
    """Tell arguments apart by a number that float32 holds exactly."""
    return zlib.crc32(repr(replace(settings, verbose=False)).encode()) % 2**24
