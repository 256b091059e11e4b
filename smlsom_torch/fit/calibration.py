"""What a map's confidence and outlier scores mean, settled on some rows and without labels."""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch._numerics import group_sum
from smlsom_torch.data.rows import Rows
from smlsom_torch.model import ClusterMap
from smlsom_torch.placing import Placer

#: The temperatures that are tried: 1, √2, … 181.
_TEMPERATURES = 16
#: The rows on which they are tried.
_ROWS = 256


def calibrate(model: ClusterMap, probes: Rows, agreement: float | None, n_rows: float) -> None:
    """Set the model's temperature and fence.

    Args:
        probes: Some of the rows.
        agreement: The mean confidence to aim for, or ``None`` to keep exact posteriors.
        n_rows: The number of rows from which the nodes were estimated.
    """
    if agreement is not None:
        model.temperature = model.log_weights.new_ones(())
    placer, misfits = Placer(model), []
    joints: list[Tensor] = []
    for scaled, z, _ in placer.chunks(probes):
        placed = placer.place(scaled, z)
        misfits.append(placed.misfit + _optimism(model, z, placed.node, n_rows))
        if agreement is not None and not joints:
            step = 1 + len(z) * probes.ranks.size // _ROWS
            joints = list(placer.joints(scaled if scaled.is_sparse else scaled[::step], z[::step]))
    # Tukey's fence: one and a half interquartile ranges above the upper quartile.
    ordered = probes.ranks.concatenate(torch.cat(misfits)).sort().values
    low, high = ordered[len(ordered) // 4], ordered[3 * len(ordered) // 4]
    spread = (high - low).clamp(min=1.0)
    model.fence = torch.stack([high + 1.5 * spread, spread / 2])
    if agreement is not None:
        model.temperature = _temperature(
            model, probes.ranks.concatenate(torch.cat(joints)), agreement
        )


def _optimism(model: ClusterMap, z: Tensor, node: Tensor, n_rows: float) -> Tensor | float:
    """Return how much worse each row would fit had it not helped to place its own node."""
    if not model.family.shared_buffer_names:
        return 0.0
    residual = (z - model.family.get_buffer("mean")[node]) @ model.family.get_buffer("whitener").T
    size = (model.log_weights[node].exp() * n_rows).clamp(min=2)
    return residual.square().sum(1) / (size - 1)


def _temperature(model: ClusterMap, joint: Tensor, agreement: float) -> Tensor:
    """Return the temperature at which the mean confidence is nearest to ``agreement``."""
    temperatures = 2 ** (torch.arange(_TEMPERATURES, device=joint.device).to(joint.dtype) / 2)
    peak, node = joint.max(1)
    odds = ((joint.T - peak)[:, None] / temperatures[:, None]).clamp_(min=-60).exp_()
    mass = group_sum(odds, model.clusters, model.n_clusters)
    own = mass.gather(0, model.clusters[node].expand(1, _TEMPERATURES, -1))[0]
    most = mass.amax(0)
    confidence = (most / (mass.sum(0) - own + most)).mean(1)
    return temperatures.gather(0, (confidence - agreement).abs().argmin(0, keepdim=True))[0].clone()
