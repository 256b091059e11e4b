"""MNIST on HOG features: K, time, and ARI and NMI on the training and test rows."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score
from sklearn.mixture import GaussianMixture

from benchmarks.common import load, table, timed
from benchmarks.paper import rivals
from benchmarks.paper._shared import parser, positive, spread
from smlsom_torch import SMLSOMTorch

#: Mean K and seconds of 20 runs. Then training and test ARI, and NMI, each of its best run.
PAPER = {
    "SMLSOM": ("36.4", "309.7", 0.333, 0.350, 0.511, 0.524),
    "X-means": ("100", "1.0", 0.124, 0.038, 0.347, 0.117),
    "G-means": ("100", "1.5", 0.150, 0.037, 0.375, 0.109),
    "Dip-means": ("8.1", "798.6", 0.317, 0.061, 0.436, 0.056),
    "PG-means": ("100", "7900.6", 0.154, 0.158, 0.444, 0.450),
    "MML-EM": ("60.4", "659.7", 0.246, 0.257, 0.459, 0.465),
    "Mclust (BIC)": ("93.1", "3034.4", 0.197, 0.211, 0.459, 0.469),
    "Mclust (ICL)": ("93.1", "3034.4", 0.197, 0.211, 0.459, 0.469),
}


def agreement(y: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """Return the ARI, and the paper's NMI, which divides by the larger entropy."""
    nmi = normalized_mutual_info_score(y, labels, average_method="max")
    return adjusted_rand_score(y, labels), nmi


def best_scores(models: list[Any], data: dict[str, np.ndarray]) -> list[float]:
    """Return training and test ARI, then NMI, each of the run that is best on the training rows."""
    train = np.array([agreement(data["y"], model.predict(data["X"])) for model in models])
    test = np.array([agreement(data["y_test"], model.predict(data["X_test"])) for model in models])
    return [part[run, index] for index, run in enumerate(train.argmax(0)) for part in (train, test)]


def rival_lines(
    methods: dict[str, rivals.Method], x: np.ndarray, y: np.ndarray
) -> Iterator[list[Any]]:
    for name, method in methods.items():
        least, most = {"Dip-means": (4, 100), "MML-EM": (1, 64)}.get(name, (2, 100))
        label = f"{name}, {len(x)} rows"
        try:
            result = method(x, 0, least, most)
        except Exception as error:  # gmm-mml raises nothing narrower.
            yield [f"{label}: failed with {type(error).__name__}", *"–" * 6]
        else:
            ari, nmi = agreement(y, result.labels)
            yield [label, result.n_clusters, f"{result.seconds:.1f}", ari, "–", nmi, "–"]


def main() -> None:
    options = parser(__doc__, draws=False)
    options.add_argument("--runs", type=positive, default=3)
    options.add_argument("--rows", type=positive, help="use only the first training rows")
    options.add_argument("--rivals", type=positive, metavar="ROWS", help="run them on these rows")
    options.add_argument("--full", action="store_true", help="the paper's 20 runs")
    args = options.parse_args()
    data = load("mnist_hog", args.data)
    data |= {name: data[name][: args.rows] for name in ("X", "y")}
    x, n_runs = data["X"], 20 if args.full else args.runs

    makers = {
        "SMLSOM": partial(
            SMLSOMTorch, method="paper", map_size=(8, 8), sweep_samples=10_000, device=args.device
        ),
        "The default method": partial(SMLSOMTorch, device=args.device),
        "GaussianMixture(36)": partial(GaussianMixture, 36),
    }
    # The methods take turns, so that a slow spell of the machine falls on all of them.
    rounds = [
        [timed(make(random_state=i).fit, x) for make in makers.values()] for i in range(n_runs)
    ]
    lines, seconds = [], []
    for name, runs in zip(makers, zip(*rounds, strict=True), strict=True):
        models, times = map(list, zip(*runs, strict=True))
        sizes = spread([getattr(model, "n_clusters_", 36) for model in models], 1)
        lines.append([name, sizes, spread(times, 1), *best_scores(models, data)])
        seconds.append(np.mean(times))
    lines += [[f"Paper: {name}", *figures] for name, figures in PAPER.items()]
    header = ["K", "Seconds", "Train ARI", "Test ARI", "Train NMI", "Test NMI"]
    table([f"{len(x)} rows, best of {n_runs}", *header], lines)
    published, default = seconds[2] / np.array(seconds[:2])
    print(
        f"\nFaster than GaussianMixture(36): SMLSOM {published:.1f}×, the default {default:.1f}×."
    )
    if args.rivals:
        methods = rivals.installed()
        table(["Rival", *header], rival_lines(methods, x[: args.rivals], data["y"][: args.rivals]))


if __name__ == "__main__":
    main()
