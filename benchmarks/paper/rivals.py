"""The paper's rivals, through existing implementations and with the paper's parameters."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.mixture import GaussianMixture

from benchmarks.common import timed

_MCLUST = """
suppressMessages(library(mclust))
args <- commandArgs(TRUE)
x <- as.matrix(read.table(args[1]))
sizes <- seq(as.integer(args[2]), as.integer(args[3]))
set.seed(as.integer(args[4]))
seconds <- system.time({
  if (args[5] == "ICL") {
    scores <- mclustICL(x, G = sizes, modelNames = "VVV", verbose = FALSE)
    sizes <- sizes[which.max(scores[, 1])]
  }
  fit <- Mclust(x, G = sizes, modelNames = "VVV", verbose = FALSE)
})[["elapsed"]]
cat(seconds, fit$classification)
"""


@dataclass(frozen=True)
class Result:
    """The (N,) labels that a method gave, and the time of its search."""

    labels: np.ndarray
    seconds: float

    @property
    def n_clusters(self) -> int:
        return len(np.unique(self.labels))


#: Takes rows, a seed, and the least and most clusters to consider.
Method = Callable[[np.ndarray, int, int, int], Result]


def installed() -> dict[str, Method]:
    """Return the rivals that can run here, and report the others as skipped."""
    means = {
        "X-means": partial(_clustpy, "XMeans", {}),
        "G-means": partial(_clustpy, "GMeans", {"significance": 1e-4}),
        "PG-means": partial(_clustpy, "PGMeans", {"significance": 1e-3, "n_projections": 12}),
        "Dip-means": partial(_clustpy, "DipMeans", {"significance": 1e-16}),
    }
    mclust = {f"Mclust ({name})": partial(_mclust, name) for name in ("BIC", "ICL")}
    sources: list[tuple[Any, dict[str, Any], str]] = [
        (find_spec("clustpy"), means, "pip install --no-deps clustpy==0.0.3"),
        (find_spec("gmm_mml"), {"MML-EM": _mml_em}, "pip install --no-deps gmm-mml"),
        (_has_mclust(), mclust, "apt-get install r-cran-mclust"),
    ]
    found: dict[str, Method] = {}
    for present, methods, remedy in sources:
        if present:
            found |= methods
        else:
            print(f"Skipped {', '.join(methods)}: not installed ({remedy}).")
    return found


def most_clusters(name: str, start: int) -> int:
    """The methods that split may go up to 100. The others get the size of the first map."""
    return 100 if name.endswith("-means") else start


def mixture_by_bic(x: np.ndarray, seed: int, least: int, most: int) -> Result:
    """Fit scikit-learn's ``GaussianMixture`` at every size, and keep the best by BIC."""

    def search() -> np.ndarray:
        fits = (GaussianMixture(k, random_state=seed).fit(x) for k in range(least, most + 1))
        return min(fits, key=lambda fit: fit.bic(x)).predict(x)

    return Result(*timed(search))


def _clustpy(
    kind: str, options: dict[str, Any], x: np.ndarray, seed: int, least: int, most: int
) -> Result:
    from clustpy import centroid

    model = getattr(centroid, kind)(
        n_clusters_init=least, max_n_clusters=most, random_state=seed, **options
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return Result(*timed(model.fit_predict, x.astype(float)))


def _mml_em(x: np.ndarray, seed: int, least: int, most: int) -> Result:
    from gmm_mml import GmmMml

    np.random.seed(seed)  # noqa: NPY002 (the package draws from the global generator)
    # Its max_iters is in effect a least number of iterations, which the paper does not have.
    model = GmmMml(kmin=least, kmax=most, threshold=1e-4, max_iters=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _, seconds = timed(model.fit, x.astype(float))
        return Result(model.predict(x.astype(float)), seconds)


def _mclust(criterion: str, x: np.ndarray, seed: int, least: int, most: int) -> Result:
    """Time the search inside R, so that starting R does not count."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.txt"
        np.savetxt(path, x)
        command = ["Rscript", "-", *map(str, (path, least, most, seed, criterion))]
        run = subprocess.run(command, input=_MCLUST, stdout=subprocess.PIPE, text=True, check=True)
    seconds, *labels = run.stdout.split()
    return Result(np.array(labels, dtype=int), float(seconds))


def _has_mclust() -> bool:
    command = ["Rscript", "-e", "library(mclust)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )
