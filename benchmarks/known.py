"""What known rows gain and cost, beside two methods given the same rows; and corrections."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans, kmeans_plusplus
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.semi_supervised import LabelSpreading

from benchmarks.common import parser, table, timed
from benchmarks.sets import FIVE, identities, labelled
from smlsom_torch import SMLSOMTorch

#: How many rows are known, and whether they come from all classes or from every second one.
DRAWS = {"10": (10, 1), "100": (100, 1), "1000": (1000, 1), "100, of half the classes": (100, 2)}


def seeded_kmeans(x: np.ndarray, known: np.ndarray, n_classes: int, seed: int) -> np.ndarray:
    """Start from each known class's mean, and from k-means++ for the others. It is told K."""
    means = [x[known == label].mean(0) for label in np.unique(known[known >= 0])]
    if n_unseen := n_classes - len(means):
        means += list(kmeans_plusplus(x, n_unseen, random_state=seed)[0])
    return KMeans(n_classes, init=np.stack(means), n_init=1).fit_predict(x)


def spreading(x: np.ndarray, known: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of rows that no label has reached.
        return LabelSpreading("knn", n_neighbors=30, alpha=0.9).fit(x, known).transduction_


def gains(name: str, folder: Path | None, device: str, n_draws: int) -> np.ndarray:
    """Return, by draw, four ARIs on the unknown rows and the time over a plain fit's."""
    x, y = labelled(name, folder)
    classes, y = np.unique(y, return_inverse=True)
    lines = np.zeros((n_draws, len(DRAWS), 5))
    for seed in range(n_draws):
        plain, plain_seconds = timed(SMLSOMTorch(device=device, random_state=seed).fit_predict, x)
        order = np.random.default_rng(seed).permutation(len(x)).argsort()
        for line, (count, step) in zip(lines[seed], DRAWS.values(), strict=True):
            known, model = np.full(len(y), -1), SMLSOMTorch(device=device)
            shown = order[y[order] % step == 0][:count]
            known[shown] = y[shown]
            ours, seconds = timed(model.set_params(random_state=seed).fit_predict, x, known=known)
            found = plain, ours, spreading(x, known), seeded_kmeans(x, known, len(classes), seed)
            line[:4] = [ari(y[known < 0], labels[known < 0]) for labels in found]
            line[4] = seconds / plain_seconds
    return lines.mean(0)


def corrections(device: str) -> None:
    x, _ = identities(200_000, 5_000)
    model, fit_seconds = timed(SMLSOMTorch(device=device, random_state=0).fit, x)
    large = model.cluster_sizes_.argsort(descending=True)[:6].tolist()
    calls = {
        "merge_clusters": lambda i: model.merge_clusters(large[i : i + 2]),
        "split_cluster": lambda i: model.split_cluster(large[i]),
        "move_rows, of 10 rows": lambda i: model.move_rows(x[10 * i : 10 * i + 10], large[i]),
    }
    seconds = {
        name: np.median([timed(call, i)[1] for i in range(5)]) for name, call in calls.items()
    }
    lines = [[name, s, f"1/{fit_seconds / s:.0f}"] for name, s in seconds.items()]
    first = [f"fit, to {model.n_clusters_} clusters", fit_seconds, "1"]
    table(["Call", "Seconds", "Share of the fit"], [first, *lines])


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sets", nargs="*", default=FIVE)
    options.add_argument("--draws", type=int, default=3)
    args = options.parse_args()
    SMLSOMTorch(device=args.device).fit(identities(2000, 50)[0])  # The first fit loads kernels.
    results = {name: gains(name, args.data, args.device, args.draws) for name in args.sets}
    if results:
        results["mean"] = np.mean(list(results.values()), 0)
    header = ["Set", "Known rows", "Plain fit", "With known", "Label spreading", "Seeded k-means"]
    table(
        [*header, "Time over a plain fit's"],
        (
            [name, count, *line]
            for name, lines in results.items()
            for count, line in zip(DRAWS, lines, strict=True)
        ),
    )
    corrections(args.device)


if __name__ == "__main__":
    main()
