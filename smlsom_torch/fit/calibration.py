"""What a map's confidence and outlier scores mean, settled on some rows and without labels."""

from __future__ import annotations

import torch
from torch import Tensor

from smlsom_torch.core.numerics import group_sum
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.data.rows import Rows
from smlsom_torch.model import ClusterMap
from smlsom_torch.model.parts import Confidence, Fence
from smlsom_torch.model.placing import Placer

#: The temperatures that are tried: 1, √2, … 181.
_TEMPERATURES = 16
#: The rows on which they are tried.
_ROWS = 256
#: Means may give another label than nodes this many times as often as neighbours differ.
_MEANS_ERR = 1.5


def calibrate(model: ClusterMap, probes: Rows, agreement: float | None, n_rows: float) -> None:
    """Set the model's temperature and fence.

    Args:
        probes: Some of the rows.
        agreement: The mean confidence to aim for, or ``None`` to keep exact posteriors.
        n_rows: The number of rows from which the nodes were estimated.
    """
    if agreement is not None:
        model.confidence = Confidence(temperature=model.log_weights.new_ones(()))
    placer, misfits = Placer(model), []
    joints: list[Tensor] = []
    for scaled, z, _ in placer.chunks(probes):
        placed = placer.place(scaled, z)
        misfits.append(placed.misfit + _correction(model, z, placed.node, n_rows))
        if agreement is not None and not joints:
            step = 1 + len(z) * probes.ranks.size // _ROWS
            joints = list(placer.joints(z[::step]))
    # Tukey's fence: one and a half interquartile ranges above the upper quartile.
    ordered = probes.ranks.concatenate(torch.cat(misfits)).sort().values
    low, high = ordered[len(ordered) // 4], ordered[3 * len(ordered) // 4]
    spread = (high - low).clamp(min=1.0)
    misfit, scale = high + 1.5 * spread, spread / 2
    if model.groups is not None:
        misfit, scale = misfit + model.groups.threshold / 2, scale + model.groups.threshold / 16
    model.fence = Fence(misfit=misfit, scale=scale)
    if agreement is not None:
        _temper(model, probes.ranks.concatenate(torch.cat(joints)), agreement, probes.ranks)


def _correction(model: ClusterMap, z: Tensor, node: Tensor, n_rows: float) -> Tensor | float:
    """Return how much worse each row would fit had it not helped to place its own node.

    Small groups end at their threshold, however many rows are alone. So there the distance is
    taken out.
    """
    if not model.family.shared_buffer_names:
        return 0.0
    residual = (z - model.family.get_buffer("mean")[node]) @ model.family.get_buffer("whitener").T
    if model.groups is not None:
        return residual.square().sum(1) / -2
    size = (model.log_weights[node].exp() * n_rows).clamp(min=2)
    return residual.square().sum(1) / (size - 1)


def _temper(model: ClusterMap, joint: Tensor, agreement: float, ranks: Ranks) -> None:
    """Set the temperatures at which the mean confidence is ``agreement``, from (P, M) log joints.

    Where the clusters' means tell them apart about as well as neighbours agree, posteriors go by
    those. A row in a far pocket of its cluster is close to its node, yet another fit may move it.
    """
    label = model.clusters[joint.argmax(1)]
    temperature = _temperature(joint, model.clusters, label, model.n_clusters, agreement)
    model.confidence = Confidence(temperature=temperature)
    is_tied = model.family.shared_buffer_names and model.pins is None
    if not is_tied or model.n_clusters in (1, model.n_nodes):
        return
    means = model.family.get_buffer("mean") @ model.family.get_buffer("whitener").T
    shares, size = model._node_shares(), model.n_clusters
    centres = group_sum(means * shares[:, None], model.clusters, size)
    halved = (means - centres[model.clusters]).square().sum(1) / 2
    offsets = group_sum(shares * (halved - model.log_weights), model.clusters, size)
    scores = model._mean_scores(joint, offsets)
    n_errors = ranks.read((scores.argmax(1) != label).sum())
    if n_errors < _MEANS_ERR * (1 - agreement) * len(joint):
        own = torch.arange(size, device=joint.device)
        of_means = _temperature(scores, own, label, size, agreement)
        model.confidence = model.confidence.replace(mean_temperature=of_means, mean_offsets=offsets)


def _temperature(
    scores: Tensor, clusters: Tensor, label: Tensor, n_clusters: int, agreement: float
) -> Tensor:
    """Interpolate the temperature at which (P, M) scores give (P,) labels a mean confidence."""
    temperatures = 2 ** (torch.arange(_TEMPERATURES, device=scores.device).to(scores.dtype) / 2)
    odds = ((scores.T - scores.amax(1))[:, None] / temperatures[:, None]).clamp_(min=-60).exp_()
    mass = group_sum(odds, clusters, n_clusters)
    own, most = mass.gather(0, label.expand(1, _TEMPERATURES, -1))[0], mass.amax(0)
    excess = (most / (mass.sum(0) - own + most)).mean(1) - agreement
    # Each step up is taken whole while confidence stays too high, and the last one in part.
    steps = (excess[:-1] / (excess[:-1] - excess[1:]).clamp(min=1e-6)).clamp(0, 1)
    return 2 ** (steps.sum() / 2)
