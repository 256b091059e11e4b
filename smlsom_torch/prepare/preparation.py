"""From the user's rows to the rows on which nodes are fitted."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from smlsom_torch.core.chunks import unit_length
from smlsom_torch.data.rows import Rows
from smlsom_torch.model.parts import are_same
from smlsom_torch.model.projection import LIMIT, Projection
from smlsom_torch.prepare import scaling
from smlsom_torch.prepare.pca import Axes, principal_axes, sparse_axes
from smlsom_torch.run.settings import Settings

#: Wider data are taken for an embedding, whose faint columns are dead units, not other units.
_MEASURED_COLUMNS = 64
_PILOT_ROWS = 512
_FAR_ROWS = 256


@dataclass(frozen=True)
class Prepared:
    """Rows ready for a trainer.

    Attributes:
        rows: What the trainer fits, in the projection's space.
        sample: A bounded sample in the input's space.
        noise: (d,) variances that blur the grid on which values were recorded.
        blocks: (A, D) standardised rows that recur in blocks, and are left out of ``rows``.
        block_weights: (A,) the weight of each block.
    """

    projection: Projection
    rows: Rows
    sample: Rows
    noise: Tensor | None = None
    blocks: Tensor | None = None
    block_weights: Tensor | None = None


def prepare(
    rows: Rows,
    sample: Rows,
    settings: Settings,
    generator: torch.Generator,
    width: int | None = None,
) -> Prepared:
    """Fit the projection on ``sample``, and choose the rows that the trainer will see.

    Args:
        width: Keeps fewer principal components than the settings allow, of rows scaled alike.
    """
    like = torch.empty(0, dtype=rows.dtype, device=rows.device)
    if settings.family is not None:
        chosen = sample if settings.method == "auto" else rows
        return Prepared(Projection(like), chosen.resident(), sample)
    stays_sparse = sample.source.sparse and sample.source.shape[1] > (settings.reduce or math.inf)
    settings = replace(settings, reduce=width or settings.reduce)
    if stays_sparse:
        return _prepare_sparse(replace(sample, keep_sparse=True), settings, like)
    pilot = _gather_pilot(sample, generator)
    pilot = unit_length(pilot) if settings.cosine else pilot
    center = scaling.medians(pilot)
    if settings.method == "auto" and settings.distance_threshold is None:
        return _prepare_sample(sample, pilot, center, settings, like)
    # The published method and a stated distance go by the user's units, unless their squares
    # would not fit the type.
    reach = (
        max(float((pilot - center).abs().max()), 0 if settings.cosine else rows.magnitude * 1e-7)
        or 1.0
    )
    reach = min(max(reach, torch.finfo(rows.dtype).tiny), torch.finfo(rows.dtype).max)
    unit = 1.0 if 1e-6 < reach < 1e6 else reach
    limit = torch.tensor(max(reach / unit, 1.0) * 1e8)
    projection = _projection(like, settings, center, torch.full_like(center, unit), limit)
    if settings.reduce:
        scaled = replace(sample, transform=projection.standardise)
        _add_basis(projection, principal_axes(scaled, settings.reduce))
    chosen = sample if settings.method == "auto" else rows
    return Prepared(projection, replace(chosen, transform=projection).resident(), sample)


def _projection(
    like: Tensor, settings: Settings, center: Tensor, scale: Tensor, limit: Tensor
) -> Projection:
    flags = {"cosine": torch.ones(())} if settings.cosine else {}
    return Projection(like, center=center, scale=scale, limit=limit, **flags)


def _prepare_sparse(sample: Rows, settings: Settings, like: Tensor) -> Prepared:
    """Project without centring, which would make the rows dense: latent semantic analysis."""
    assert settings.reduce
    center = torch.zeros(sample.source.shape[1], dtype=torch.float64)
    unit = 1.0 if settings.cosine else sample.magnitude or 1.0
    projection = _projection(like, settings, center, center + unit, torch.tensor(LIMIT))
    scaled = replace(sample, transform=projection.standardise)
    _add_basis(projection, sparse_axes(scaled, settings.reduce))
    z = torch.cat([projection.reduce(x) for x, _ in scaled])
    return Prepared(projection, scaled.over(z, scaled.weights), sample)


def _gather_pilot(sample: Rows, generator: torch.Generator) -> Tensor:
    drawn = sample.sample(_PILOT_ROWS, generator)
    return sample.ranks.concatenate(drawn.dense()).cpu().double()


def _prepare_sample(
    sample: Rows, pilot: Tensor, center: Tensor, settings: Settings, like: Tensor
) -> Prepared:
    width = pilot.shape[1]
    kept = settings.reduce or width
    blocks = scaling.repeated_rows(pilot)
    if len(blocks):
        pilot = pilot[~(pilot[:, None] == blocks).all(2).any(1)]
        center = scaling.medians(pilot)
    if settings.covariance_type == "identity":  # The one family that depends on units.
        scale = torch.ones_like(center)
    else:
        scale = scaling.column_scales(pilot - center, will_reduce=width > _MEASURED_COLUMNS)
        scale = scale.clamp(torch.finfo(sample.dtype).tiny, torch.finfo(sample.dtype).max)
    pilot = ((pilot - center) / scale).clamp(-1e12, 1e12)
    radius = scaling.radii(pilot)[1]
    limit = torch.tensor(min(LIMIT * radius, 1e12))
    projection = _projection(like, settings, center, scale, limit)
    # Scaling small chunks on each pass spares a second copy of the sample.
    scaled = replace(sample, transform=projection.standardise, chunk_factor=1 / 4)

    repeated = block_weights = None
    ordinary = ~_outliers(scaled, radius)
    if len(blocks):
        repeated = projection.standardise(blocks.to(like.dtype).to(like.device))
        hits = torch.cat([are_same(x[:, None], repeated) for x, _ in scaled])
        weights = torch.cat([w for _, w in scaled])
        block_weights = scaled.add([weights @ hits.to(weights.dtype)])
        ordinary &= ~hits.any(1).cpu()
    if sample.ranks.sum(ordinary.logical_not().sum()):
        sample = sample.subset(ordinary.nonzero()[:, 0])
        scaled = replace(scaled, source=sample.source, weights=sample.weights)

    noise = scaling.grid_noise(pilot).to(like.dtype).to(like.device)
    if settings.reduce is not None:
        _add_basis(projection, principal_axes(scaled, kept))
    if projection.basis.numel():
        noise = noise @ projection.basis.square()
    z = torch.cat([projection.reduce(x) for x, _ in scaled])
    return Prepared(
        projection, sample.over(z, sample.weights), sample, noise, repeated, block_weights
    )


def _outliers(scaled: Rows, radius: float) -> Tensor:
    """Mark, on the host, the rows that lie far from the data and from one another."""
    norms = torch.cat([x.norm(dim=1) for x, _ in scaled]).cpu()
    top = norms.topk(min(_FAR_ROWS, len(norms)))
    index = top.indices[top.values > 3 * radius]
    far = (
        scaled.subset(index).dense().cpu() if len(index) else torch.empty(0, scaled.source.shape[1])
    )
    parts = scaled.ranks.gather(far.double())
    lonely = scaling.isolated(torch.cat(parts), 2 * radius).split([len(part) for part in parts])
    return torch.zeros(len(norms), dtype=torch.bool).scatter_(0, index, lonely[scaled.ranks.rank])


def _add_basis(projection: Projection, axes: Axes) -> None:
    """Keep the leading principal axes, unless that would keep every dimension."""
    width = len(axes.mean)
    resolution = torch.finfo(torch.float32).eps * float(axes.variances[0])
    rank = max(1, int((axes.variances > resolution).sum()))
    if rank == width:
        return
    leftover = (axes.total_variance - float(axes.variances[:rank].sum())) / (width - rank)
    like = projection.center
    projection.basis = axes.directions[:, :rank].to(like.dtype).contiguous().to(like.device)
    projection.leftover = like.new_full(
        (), max(leftover, 1e-3 * axes.total_variance / width, 1e-12)
    )
