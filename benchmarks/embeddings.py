"""Speed of the defaults on five sets of embeddings, beside peers."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import combinations, product

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_mutual_info_score as ami
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import pairwise_distances_argmin

from benchmarks.common import parser, table, timed
from benchmarks.sets import FIVE, labelled
from smlsom_torch import SMLSOMTorch

#: Takes rows, the true number of classes and a seed. Returns labels, −1 for noise.
Method = Callable[[np.ndarray, int, int], np.ndarray]
#: Labels, and the seconds that they took.
Run = tuple[np.ndarray, float]


def ours(device: str, x: np.ndarray, _: int, seed: int) -> np.ndarray:
    return SMLSOMTorch(device=device, random_state=seed).fit_predict(x)


def evoc(x: np.ndarray, _: int, __: int) -> np.ndarray:
    from evoc import EVoC

    return EVoC().fit_predict(x)  # A seed would switch off its parallel code.


def k_means(x: np.ndarray, k: int, seed: int) -> np.ndarray:
    return KMeans(k, random_state=seed).fit_predict(x)


def without_noise(x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Give noise rows to the nearest cluster mean, which raises the peers' scores."""
    found = np.unique(labels[labels >= 0])
    if not len(found) or (labels >= 0).all():
        return labels
    means = np.stack([x[labels == label].mean(0) for label in found])
    return np.where(labels < 0, found[pairwise_distances_argmin(x, means)], labels)


def scored(runs: list[Run], x: np.ndarray, y: np.ndarray) -> list[float]:
    """Return the means of K, AMI, ARI, seconds, and the ARI between seeds."""
    found = [without_noise(x, labels) for labels, _ in runs]
    scores = np.mean([(len(np.unique(f)), ami(y, f), ari(y, f)) for f in found], 0)
    between = [ari(*pair) for pair in combinations(found, 2)] or [np.nan]
    return [*scores, np.mean([seconds for _, seconds in runs]), np.mean(between)]


def warmed_up(methods: dict[str, Method], x: np.ndarray) -> dict[str, Method]:
    """Run each method once, which compiles some. Return those that are installed."""
    ready = {}
    for name, method in methods.items():
        try:
            method(x, 5, 0)
        except ImportError:
            print(f"{name} is not installed: skipped")
        else:
            ready[name] = method
    return ready


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=5)
    args = options.parse_args()
    warnings.simplefilter("ignore")
    sets = {name: labelled(name, args.data) for name in FIVE}
    methods = warmed_up(
        {"SMLSOMTorch": partial(ours, args.device), "EVoC": evoc, "k-means told K": k_means},
        sets["banking77"][0][:5000],
    )

    # The methods take turns, so that a slow spell of the machine falls on them all.
    runs: dict[tuple[str, str], list[Run]] = defaultdict(list)
    for seed, name, method in product(range(args.seeds), FIVE, methods):
        x, y = sets[name]
        runs[method, name].append(timed(methods[method], x, len(np.unique(y)), seed))

    for method in methods:
        scores = np.array([scored(runs[method, name], *sets[name]) for name in FIVE])
        summary = ["five", "", *scores[:, 1:3].mean(0), scores[:, 3].sum(), scores[:, 4].mean()]
        lines = [[n, round(s[0]), *s[1:]] for n, s in zip(FIVE, scores, strict=True)]
        table([method, "K", "AMI", "ARI", "Seconds", "ARI between seeds"], [*lines, summary])


if __name__ == "__main__":
    main()
