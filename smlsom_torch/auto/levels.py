"""Choosing, among the rungs of a ladder, the level that people mean and others worth a look."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.auto import constants
from smlsom_torch.auto.groups import moments
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.neighbours.graph import Graph
from smlsom_torch.neighbours.products import best_keys, keys_of, lift
from smlsom_torch.prepare.scaling import COMPANIONS


class Rung(NamedTuple):
    """A partition of the first nodes, and what speaks for it.

    Attributes:
        group: (M,) the cluster of each node.
        leakage: The share of the links' weight that it cuts.
        collision: The chance that two rows share a cluster.
        label_length: The code length of a row's cluster, as a share of that of the row's number.
        silhouette: The mean of (b − a) / max(a, b), for a row's mean squared distances a to its
            own cluster and b to the nearest other.
        scatter: The rows' mean squared distance from their clusters' means.
        n_strays: The clusters of so few rows that they may be mere outliers.
        is_separated: Whether next to no link is cut, and no cluster is a mere piece or a stray.
    """

    group: np.ndarray
    size: int
    n_links: int
    leakage: float
    collision: float
    label_length: float
    silhouette: float
    scatter: float
    n_strays: int
    is_separated: bool


def measure(
    group: np.ndarray, groups: Graph, stats: Tensor, probes: Tensor, node: np.ndarray
) -> Rung:
    """Measure an (M,) partition, whose groups have this graph, on the host.

    Args:
        stats: (M, 2 + d) each node's count, sum of squared lengths and sum of rows.
        probes, node: (P, d) rows, and their (P,) nodes.
    """
    sums = group_sum(stats, torch.from_numpy(group), len(groups))
    count, (means, variance) = sums[:, 0], moments(sums)
    own, silhouette = torch.from_numpy(group[node]), 0.0
    if len(groups) > 1:
        closeness, found = best_keys(lift(probes), keys_of(means, variance), 2)
        rival = torch.where(found[:, 0] == own, closeness[:, 1], closeness[:, 0])
        b = probes.square().sum(1) - 2 * rival
        a = ((probes - means[own]).square().sum(1) + variance[own]) * (count / (count - 1))[own]
        widths = (b - a) / torch.maximum(a, b).clamp(min=1e-30)
        silhouette = float(torch.where(count[own] > 1, widths, 0).mean())
    scatter = float(count @ variance / count.sum())
    collision = float((groups.volume**2).sum())
    label_length = -float(groups.volume @ np.log(groups.volume)) / math.log(count.sum())
    leakage, n_strays = float(groups.weight.sum()), int((count <= COMPANIONS).sum())
    leaked = np.bincount(groups.source, groups.weight, len(groups)) / groups.volume
    is_separated = leakage < constants.SEPARATED and leaked.max() < constants.LOOSE and not n_strays
    measures = leakage, collision, label_length, silhouette, scatter
    return Rung(group, len(groups), len(groups.weight) // 2, *measures, n_strays, is_separated)


def merits(rungs: Sequence[Rung], n_dimensions: int) -> np.ndarray:
    """Rate the rungs, finest first, by how likely each is to be the level that people mean."""
    leakage, collision, label_length, silhouette, size = np.array(
        [(r.leakage, r.collision, r.label_length, r.silhouette, r.size) for r in rungs]
    ).T
    # Compact clusters are rewarded, relative to the best on offer. Cut links are charged, as are
    # both extremes: one giant cluster, and so many that a label is as long as a row's number.
    compactness = silhouette / max(silhouette.max(), 1e-9)
    merit = compactness - leakage - collision - label_length
    if n_dimensions > constants.THIN_DIMENSIONS:
        if (apart := _separated_level(rungs, int(merit.argmax()))) is not None:
            merit[apart] = merit.max() + 0.01
        return merit
    # A thin cluster is not compact. It shows by how much more a further cut would have to sever.
    severed = np.log(leakage / size + constants.UNLINKED)
    further = np.interp(np.log(constants.RUNG * size), np.log(size[::-1]), severed[::-1])
    return further - (1 + constants.SPARING) * severed + merit / 4


def _separated_level(rungs: Sequence[Rung], best: int) -> int | None:
    """Return the finest rung that next to no link holds together, if it should beat the best."""
    rival = rungs[best]
    for i, rung in enumerate(rungs):
        if not rung.is_separated:
            continue
        if i >= best:  # A coarser one must not be a giant and some pockets, nor far too few.
            is_whole = (
                rung.collision < constants.LOPSIDED and rung.size >= constants.AS_MANY * rival.size
            )
            is_beaten = rival.n_strays or rival.leakage > constants.NECK
            return i if is_whole and is_beaten else None
        # Setting a distinct cluster apart costs no compactness. Cutting at a narrow neck does.
        is_compact = rung.silhouette > constants.AS_COMPACT * rival.silhouette
        if is_compact or rung.leakage < constants.CLEAN:
            return i
    return None


def worth_a_look(rungs: Sequence[Rung], merit: np.ndarray, chosen: int, most: int) -> list[int]:
    """Add to the ``chosen`` rung those that come closest to whichever rung is really meant."""
    place = np.log([rung.size for rung in rungs]) / math.log(constants.SURROUNDINGS)
    collision = np.array([rung.collision for rung in rungs])
    nearness = np.exp(-((place[:, None] - place) ** 2) / 2)
    prominence = merit - np.average(np.broadcast_to(merit, nearness.shape), 1, nearness)
    # A lopsided level is a poor answer, but may be worth a look, so it is charged only half.
    appeal = merit + constants.PROMINENCE * prominence + collision / 2
    belief = np.exp((appeal - appeal.max()) / constants.DOUBT)
    # The adjusted Rand index of two partitions that nest depends on their collisions alone.
    chance = np.outer(collision, collision)
    shared = np.minimum.outer(collision, collision) - chance
    likeness = shared / (np.add.outer(collision, collision) / 2 - chance).clip(1e-12)
    offered = [chosen]
    for _ in range(most - 1):
        covered = likeness[offered].max(0)
        gains = (likeness - covered).clip(0) @ belief
        if gains.max() < 1e-4 * belief.sum():
            break
        offered.append(int(gains.argmax()))
    return sorted(offered)
