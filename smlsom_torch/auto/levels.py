"""Choose the levels of the tree that people may mean.

Topics are compact and well linked. Identities are compact, and each row's nearest are of its own.

    topics      merit = clarity · modularity · brevity ** BREVITY
    identities  merit = clarity · (1 − collision) · (odds against intrusion) ** PURITY
"""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.auto import constants
from smlsom_torch.auto.measures import Levels, are_topics
from smlsom_torch.auto.silhouette import best_of_each_step
from smlsom_torch.model.tree import MOST_LEVELS

#: The least that a factor of the merit can be, so that the other factors still tell levels apart.
_FAINT = 1e-3


def merits(levels: Levels, granularity: str, noise: bool = False) -> Tensor:
    """Rate each level as "topics" or as "identities". The best has 1.

    Where strangers may be ``noise``, setting them apart counts twice.
    """
    if granularity == "topics":
        # Where all topics are faint, a few near copies would make a fine level the clearest by far.
        allowance = constants.WEAK / levels.silhouette.max().clamp(min=constants.WEAK)
        modularity = 1 - levels.leakage - levels.collision
        return _rated(levels.clarity + allowance, modularity * levels.brevity**constants.BREVITY)
    odds = (1 - levels.intrusion) / (levels.intrusion + _FAINT)
    purity = odds ** (constants.PURITY * (1 + noise))
    return _rated(levels.clarity, (1 - levels.collision) * purity)


def _rated(clarity: Tensor, factor: Tensor) -> Tensor:
    """Multiply by the clarity. One cluster has no merit here: the mixture judges that."""
    merit = (clarity.clamp(min=_FAINT) * factor.clamp(min=_FAINT))[1:]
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
    # The less pure the best level, the less its lead says, so the median of the belief is taken.
    belief = _belief(merit, doubt=finer.intrusion[best] / 2)
    identities = (belief.cumsum(0) < 0.5).sum()

    # Any topic has parts. They are meant if they stand out enough to pay for their labels.
    # Any corpus has some near copies too, so the gain counts only for rows that are in a part.
    gain = finer.coverage[best] * finer.contrast[best] * (merit[best] / merit[0]).log()
    cost = constants.BREVITY * (finer.brevity[0] / finer.brevity[best]).log()
    parts, are_meant = identities, gain > cost

    # A row alone adds nothing to the silhouette, so merit would rather pair it with any stranger.
    is_clear = finer.clarity > finer.clarity.max() / 2
    gapped = ((finer.gap > constants.GAP) & is_clear).nonzero()[:, 0]
    if len(gapped):
        parts, identities = gapped[merit[gapped].argmax()], gapped[-1].clamp(min=identities)
        # A few near copies leave a gap in any corpus. That alone does not overrule real topics.
        are_meant |= (finer.coverage[parts] > 1 / 2) | ~are_topics(levels, topics)
    auto = parts * are_meant
    return {"auto": topics + int(auto), "topics": topics, "identities": topics + int(identities)}


def _belief(merit: Tensor, doubt: Tensor | float) -> Tensor:
    """Return each level's chance of being meant, if ``doubt`` nats of merit are a factor of e."""
    return (merit.clamp(min=1e-30).log() / (doubt + 1e-6)).softmax(0)


def worth_a_look(levels: Levels, given: Iterable[int], most: int) -> tuple[int, ...]:
    """Add to the ``given`` levels those up to ``most`` that come closest to whichever is meant."""
    # Modularity is at most 1 − collision, so by itself it would never offer a giant topic whole.
    ceiling = (1 - levels.collision).clamp(min=_FAINT)
    # A few sharp levels would leave the compact ones no chance, so here neither kind counts more.
    evened = levels._replace(clarity=levels.clarity.clamp(max=1))
    merit = (merits(evened, "topics") / ceiling)[:most]
    # Counts compete on a logarithmic scale, each step of which is stood for by its best level.
    counts = best_of_each_step(merit)
    belief = _belief(merit[counts - 1], constants.DOUBT).cpu()
    counts, collision = counts.cpu(), levels.collision.cpu()
    candidates, offered = collision[counts - 1], set(given)
    likeness = _nested_ari(candidates[:, None], candidates)
    for _ in range(MOST_LEVELS - len(offered)):
        on_offer = collision[torch.tensor(list(offered)) - 1]
        reached = _nested_ari(on_offer[:, None], candidates).amax(0)
        gain = (likeness - reached).clamp(min=0) @ belief
        offered.add(int(counts[gain.argmax()]))
    return tuple(sorted(offered))


def _nested_ari(one: Tensor, other: Tensor) -> Tensor:
    """Return the adjusted Rand index of partitions that nest, which their collisions settle."""
    chance = one * other
    return (torch.minimum(one, other) - chance) / ((one + other) / 2 - chance + 1e-12)
