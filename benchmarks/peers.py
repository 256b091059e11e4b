"""Other clusterers, each with its defaults. They need the ``benchmark`` extra."""

from __future__ import annotations

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.metrics import pairwise_distances_argmin
from sklearn.neighbors import kneighbors_graph

from benchmarks.sets import ari, n_classes


def k_means(x: np.ndarray, y: np.ndarray) -> float:
    """Told the number of classes. Where that is small, the mean of three seeds."""
    k = n_classes(y)
    runs = (KMeans(k, random_state=seed).fit_predict(x) for seed in range(3 if k <= 500 else 1))
    return float(np.mean([ari(y, labels) for labels in runs]))


def leiden(x: np.ndarray, y: np.ndarray) -> float:
    """The partition of best modularity, on the links to each row's 15 nearest."""
    import igraph
    import leidenalg

    graph = igraph.Graph(len(x), np.transpose(kneighbors_graph(x, 15).nonzero()).tolist())
    parts = leidenalg.find_partition(graph, leidenalg.ModularityVertexPartition, seed=0)
    return ari(y, np.array(parts.membership))


def evoc(x: np.ndarray, y: np.ndarray) -> float:
    from evoc import EVoC

    return _whatever_noise_means(x, y, EVoC(random_state=0).fit_predict(x))


def hdbscan(x: np.ndarray, y: np.ndarray) -> float:
    return _whatever_noise_means(x, y, HDBSCAN(min_cluster_size=15).fit_predict(x))


def average_linkage(x: np.ndarray, y: np.ndarray) -> float:
    """By cosine, at the best of 80 thresholds as the labels pick it."""
    tree = linkage(x, "average", "cosine")
    thresholds = np.quantile(tree[:, 2], np.linspace(0.02, 0.998, 80))
    return max(ari(y, fcluster(tree, threshold, "distance")) for threshold in thresholds)


def _whatever_noise_means(x: np.ndarray, y: np.ndarray, labels: np.ndarray) -> float:
    """Score noise rows as lone rows and as their nearest clustered rows, and take the better."""
    is_noise = labels < 0
    readings = [np.where(is_noise, len(x) + np.arange(len(x)), labels)]
    if not is_noise.all():
        readings.append(labels[~is_noise][pairwise_distances_argmin(x, x[~is_noise])])
    return max(ari(y, reading) for reading in readings)
