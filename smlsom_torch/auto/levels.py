"""Choose the levels of the tree that people may mean.

merit = clarity − charges for collision, links and labels
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.auto import constants
from smlsom_torch.auto.measures import Levels, are_small
from smlsom_torch.auto.silhouette import best_of_each_step
from smlsom_torch.model.tree import MOST_LEVELS
from smlsom_torch.run.settings import GRANULARITIES


def merits(levels: Levels, granularity: str) -> Tensor:
    """Rate each level by how likely it is to be the one that is meant."""
    merit = levels.clarity - constants.COLLISION * levels.collision
    merit -= levels.leakage if granularity == "topics" else levels.intrusion
    if granularity != "identities":
        merit -= levels.label_length
    return pad(merit[1:], (1, 0), value=-torch.inf)


def choose(
    levels: Levels, granularity: str, least: int = 1, most: int = 2**62, noise: bool = False
) -> int:
    """Return the level of most merit within the bounds, with its strangers set apart.

    A row alone adds nothing to the silhouette, so merit would rather pair it with any stranger.
    A finer level that is nearly as clear therefore wins if it has a gap, or else if it is purer.
    If strangers may be ``noise``, it need be less clear.
    """
    n_rows = len(levels.collision)
    least, most = min(least, n_rows), min(most, n_rows)
    best = least + int(merits(levels, granularity)[least - 1 : most].argmax())
    if granularity == "topics":
        return best

    finer = Levels(*(measure[best - 1 : most] for measure in levels))
    clarity = finer.clarity / levels.clarity.max()
    gapped = ((finer.gap > constants.GAP) & (clarity >= constants.AS_CLEAR**2)).nonzero()[:, 0]
    if len(gapped):
        finest, clearest = gapped[-1], gapped[clarity[gapped].argmax()]
        return best + int(finest if granularity == "identities" else clearest)

    is_purer = finer.intrusion < constants.PURER * finer.intrusion[0]
    is_purer &= clarity >= constants.AS_CLEAR ** (2 if noise else 1)
    if not are_small(best, n_rows):  # Strangers may leave large clusters, which must stay whole.
        is_purer &= finer.collision >= constants.AS_CLEAR * finer.collision[0]
    return best + int(torch.where(is_purer, finer.intrusion, torch.inf).argmin())


def worth_a_look(levels: Levels, chosen: int, most: int) -> list[int]:
    """Add to the ``chosen`` level those that come closest to whichever is really meant."""
    candidates, belief = _beliefs(levels, most)
    counts = pad(candidates, (1, 0), value=chosen)
    collision = levels.collision[counts - 1].cpu()
    likeness, belief = _nested_ari(collision[:, None], collision[1:]), belief.cpu()
    offered = [0]
    for _ in range(MOST_LEVELS - 1):
        gains = (likeness - likeness[offered].amax(0)).clamp(min=0)
        offered.append(int((gains @ belief).argmax()))
    return sorted(set(counts.cpu()[offered].tolist()))


def _beliefs(levels: Levels, most: int) -> tuple[Tensor, Tensor]:
    """Return some counts up to ``most``, and the odds that each is the one that is meant."""
    # Any granularity may be meant, and one class may hold most rows after all.
    views = {granularity: merits(levels, granularity) for granularity in GRANULARITIES}
    with_a_giant = views["auto"] + constants.COLLISION * levels.collision
    merit = torch.stack([*views.values(), with_a_giant])[:, :most]
    merit = (merit - merit.amax(1, keepdim=True)).nan_to_num(neginf=-torch.inf)
    has_gap = (levels.gap > constants.GAP) & (levels.silhouette > levels.silhouette.max() / 2)
    merit = torch.where(has_gap[:most], levels.gap[:most], merit)
    # Counts compete on a logarithmic scale, each step of which is stood for by its best level.
    counts = best_of_each_step(merit.amax(0))
    belief = (merit[:, counts - 1] / constants.DOUBT).softmax(1).sum(0)
    return counts, belief * (levels.silhouette[counts - 1] > 0)  # Nobody means every row alone.


def _nested_ari(one: Tensor, other: Tensor) -> Tensor:
    """Return the adjusted Rand index of partitions that nest, which their collisions settle."""
    chance = one * other
    return (torch.minimum(one, other) - chance) / ((one + other) / 2 - chance + 1e-12)
