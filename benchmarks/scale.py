"""Time and memory of large fits beside faiss, and the share of matrix products. Needs Linux."""

from __future__ import annotations

import multiprocessing
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics.cluster import contingency_matrix

from benchmarks.common import parser, planted, table, timed
from benchmarks.sets import crowd, identities
from smlsom_torch import SMLSOMTorch

PRODUCTS = {"aten::mm", "aten::bmm", "aten::addmm", "aten::baddbmm"}
SETS: dict[str, Any] = {
    "200,000 × 256 in 5,000": lambda: identities(200_000, 5_000),
    "200,000 × 256, a crowd": lambda: crowd(200_000),
    "1,000,000 × 256 in 20,000": lambda: identities(1_000_000, 20_000),
    "100,000 × 384 in 60": lambda: planted(100_000, 384, 60),
    "1,000,000 × 384 in 60": lambda: planted(1_000_000, 384, 60),
}


def resident_gib(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20


def b_cubed(y: Any, labels: Any) -> float:
    """Return the F score of each row's cluster against its class, in which lone rows count."""
    counts = contingency_matrix(y, labels, sparse=True)
    precision, recall = (np.sum(counts.power(2).sum(i) / counts.sum(i)) / len(y) for i in (0, 1))
    return 2 * precision * recall / (precision + recall)


def measure(name: str, device: str) -> list[Any]:
    """Fit in a process of its own, where no memory that an earlier fit freed hides the peak."""
    x, y = SETS[name]()
    SMLSOMTorch(device=device).fit(x[:500])  # Loads the kernels.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = resident_gib("VmRSS")
    model, seconds = timed(SMLSOMTorch(device=device, random_state=0).fit, x)
    peak = resident_gib("VmHWM") - before
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "map.pt"))
        size = round(path.stat().st_size / 2**20)
    scores = ari(y, model.labels_), b_cubed(y, model.labels_)
    return [name, len(np.unique(y)), model.n_clusters_, *scores, seconds, peak, size]


def faiss_k_means(x: torch.Tensor, k: int) -> Any:
    import faiss

    search = faiss.Kmeans(x.shape[1], k, niter=25, max_points_per_centroid=len(x))
    search.train(x.numpy())
    return search.assign(x.numpy())[1]


def product_share(x: torch.Tensor) -> float:
    with torch.profiler.profile() as profile:
        seconds = timed(SMLSOMTorch(random_state=0).fit, x)[1]
    spent = sum(e.self_cpu_time_total for e in profile.key_averages() if e.key in PRODUCTS)
    return spent / 1e6 / seconds


def main() -> None:
    device = parser(__doc__).parse_args().device
    faces, people = identities(200_000, 5_000)

    def lines() -> Any:
        for name in SETS:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                yield pool.submit(measure, name, device).result()
        labels, seconds = timed(faiss_k_means, faces, 5_000)
        scores = ari(people, labels), b_cubed(people, labels)
        yield ["faiss told K, on the first", "", 5_000, *scores, seconds, "", ""]

    header = ["Rows", "Classes", "K", "ARI", "B-cubed F", "Seconds"]
    table([*header, "GiB above the input", "MiB saved"], lines())
    print(f"\nMatrix products take {product_share(faces):.0%} of the first fit on the CPU.")


if __name__ == "__main__":
    main()
