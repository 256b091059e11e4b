"""Choose the levels of the tree that people may mean.

Topics are compact and well linked. Identities are compact, and each row's nearest are of its own.

    topics      merit = clarity · modularity · brevity
    identities  merit = clarity · (1 − collision) · (odds against intrusion) ** PURITY
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.auto import constants
from smlsom_torch.auto.measures import Levels
from smlsom_torch.auto.silhouette import best_of_each_step
from smlsom_torch.model.tree import MOST_LEVELS

#: The least that a factor of the merit can be, so that the other factors still tell levels apart.
_FAINT = 1e-3


def merits(levels: Levels, granularity: str, noise: bool = False) -> Tensor:
    """Rate each level as "topics" or as "identities". The best has 1.

    Where strangers may be ``noise``, setting them apart counts twice.
    """
    if granularity == "topics":
        modularity = 1 - levels.leakage - levels.collision
        return _rated(levels, modularity * levels.brevity)
    odds = (1 - levels.intrusion) / (levels.intrusion + _FAINT)
    return _rated(levels, (1 - levels.collision) * odds ** (constants.PURITY * (1 + noise)))


def _rated(levels: Levels, factor: Tensor) -> Tensor:
    """Multiply by the clarity. One cluster has no merit here: the mixture judges that."""
    merit = (levels.clarity.clamp(min=_FAINT) * factor.clamp(min=_FAINT))[1:]
    return pad(merit / merit.max(), (1, 0))


def choose(
    levels: Levels, least: int = 1, most: int = 2**62, noise: bool = False
) -> dict[str, int]:
    """Return the level within the bounds that each granularity means."""
    n_rows = len(levels.collision)
    least, most = min(least, n_rows), min(most, n_rows)
    topics = least + int(merits(levels, "topics")[least - 1 : most].argmax())
    finer = Levels(*(measure[topics - 1 : most] for measure in levels))
    merit = merits(levels, "identities", noise)[topics - 1 : most]
    best = merit.argmax()

    # A row alone adds nothing to the silhouette, so merit would rather pair it with any stranger.
    is_clear = finer.clarity > finer.clarity.max() / 2
    gapped = ((finer.gap > constants.GAP) & is_clear).nonzero()[:, 0]
    if len(gapped):
        auto, identities = gapped[merit[gapped].argmax()], gapped[-1].clamp(min=best)
    else:
        # Any topic has parts. They are meant if they cut few more links, or are far clearer.
        gain = (merit[best] / merit[0]).log()
        allowed = constants.FINER * (1 - finer.intrusion[best]) * (1 + gain)
        auto, identities = best * (finer.leakage[best] - finer.leakage[0] < allowed), best
    return {"auto": topics + int(auto), "topics": topics, "identities": topics + int(identities)}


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
    # One class may hold most rows after all. Its parts are then clearer, so brevity counts more.
    with_a_giant = _rated(levels, (1 - levels.leakage) * levels.brevity**3)
    views = torch.stack([merits(levels, "topics"), merits(levels, "identities"), with_a_giant])
    odds = views[:, :most].clamp(min=1e-30).log().div_(constants.DOUBT)
    odds -= odds.amax(1, keepdim=True)
    # Counts compete on a logarithmic scale, each step of which is stood for by its best level.
    counts = best_of_each_step(odds.amax(0))
    return counts, odds[:, counts - 1].softmax(1).sum(0)


def _nested_ari(one: Tensor, other: Tensor) -> Tensor:
    """Return the adjusted Rand index of partitions that nest, which their collisions settle."""
    chance = one * other
    return (torch.minimum(one, other) - chance) / ((one + other) / 2 - chance + 1e-12)
