"""Quality and speed of the defaults on embeddings, beside peers."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import torch
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.metrics import adjusted_mutual_info_score as ami
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import pairwise_distances_argmin

from benchmarks.common import parser, table, timed
from benchmarks.sets import FIVE, UMAP, labelled
from smlsom_torch import SMLSOMTorch

#: Takes rows, the true number of classes and a seed. Returns labels, −1 for noise.
Method = Callable[[np.ndarray, int, int], np.ndarray]


def ours(device: str, x: np.ndarray, _: int, seed: int) -> np.ndarray:
    return SMLSOMTorch(device=device, random_state=seed).fit_predict(x)


def evoc(x: np.ndarray, _: int, __: int) -> np.ndarray:
    from evoc import EVoC

    return EVoC().fit_predict(x)  # A seed would switch off its parallel code.


def umap_hdbscan(x: np.ndarray, _: int, __: int) -> np.ndarray:
    from umap import UMAP

    reduced = UMAP(n_components=5, min_dist=0, metric="cosine").fit_transform(x)
    return HDBSCAN(min_cluster_size=max(10, len(x) // 500), copy=True).fit_predict(reduced)


def k_means(x: np.ndarray, k: int, seed: int) -> np.ndarray:
    return KMeans(k, random_state=seed).fit_predict(x)


def torchgmm(x: np.ndarray, k: int, seed: int) -> np.ndarray:
    from torchgmm.bayes import GaussianMixture

    for name in ("lightning.pytorch", "pytorch_lightning", "torchgmm"):
        logging.getLogger(name).setLevel(logging.ERROR)
    torch.manual_seed(seed)
    mixture = GaussianMixture(k, trainer_params={"enable_progress_bar": False})
    return mixture.fit_predict(torch.from_numpy(x)).numpy()


def without_noise(x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Give noise rows to the nearest cluster mean, which raises the peers' scores."""
    found = np.unique(labels[labels >= 0])
    if not len(found) or (labels >= 0).all():
        return labels
    means = np.stack([x[labels == label].mean(0) for label in found])
    return np.where(labels < 0, found[pairwise_distances_argmin(x, means)], labels)


def measure(method: Method, x: np.ndarray, y: np.ndarray, seeds: int) -> list[float]:
    """Return the means of K, AMI, ARI, seconds, and the ARI between seeds."""
    runs = [timed(method, x, len(np.unique(y)), seed) for seed in range(seeds)]
    found = [without_noise(x, labels) for labels, _ in runs]
    scores = np.mean([(len(np.unique(f)), ami(y, f), ari(y, f)) for f in found], 0)
    between = [ari(*pair) for pair in combinations(found, 2)] or [np.nan]
    return [*scores, np.mean([seconds for _, seconds in runs]), np.mean(between)]


def draw(results: dict[str, np.ndarray], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, scores in results.items():
        point = scores[:, 3].sum(), scores[:, 2].mean()
        axes.scatter(*point, s=70, color="C3" if name == "SMLSOMTorch" else "0.4")
        axes.annotate(name, point, (0, 8), textcoords="offset points", ha="center")
    axes.set(xscale="log", xlabel="Seconds for the five sets", ylabel="Mean ARI")
    axes.margins(0.2)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=120)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=5)
    options.add_argument("--plot", type=Path, help="where to draw quality against time")
    args = options.parse_args()
    warnings.simplefilter("ignore")
    methods: dict[str, tuple[Method, int]] = {
        "SMLSOMTorch": (partial(ours, args.device), args.seeds),
        "EVoC": (evoc, 3),
        "k-means told K": (k_means, 3),
        "UMAP + HDBSCAN": (umap_hdbscan, 1),
        "torchgmm told K": (torchgmm, 1),
    }
    sets = {name: labelled(name, args.data) for name in FIVE + UMAP}
    results = {}
    for name, (method, seeds) in methods.items():
        try:
            method(sets["banking77"][0][:5000], 5, 0)  # Compiles and warms up.
        except ImportError:
            print(f"{name} is not installed: skipped")
            continue
        names = FIVE + UMAP if name in ("SMLSOMTorch", "k-means told K") else FIVE
        scores = np.array([measure(method, *sets[n], seeds) for n in names])
        results[name] = five = scores[:5]
        summary = ["five", "", *five[:, 1:3].mean(0), five[:, 3].sum(), five[:, 4].mean()]
        lines = [[n, round(s[0]), *s[1:]] for n, s in zip(names, scores, strict=True)]
        table([name, "K", "AMI", "ARI", "Seconds", "ARI between seeds"], [*lines, summary])
    if args.plot:
        draw(results, args.plot)


if __name__ == "__main__":
    main()
