"""Time and memory on a million rows, and the rate at which rows are scored. Needs Linux."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

import torch
from sklearn.metrics import adjusted_rand_score as ari

from benchmarks.common import parser, planted, table, timed
from smlsom_torch import MLSOM, SMLSOMTorch
from smlsom_torch._numerics import blocks


def resident_gib(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20


def best_seconds(function: Callable[[], object]) -> float:
    return min(timed(function)[1] for _ in range(5))


def growth(device: str) -> None:
    x, y = planted(1_000_000, 384, 60)
    lines = []
    for n in (100_000, 1_000_000):
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
        before = resident_gib("VmRSS")
        model, seconds = timed(
            SMLSOMTorch(device=device, random_state=0).fit, torch.from_numpy(x[:n])
        )
        peak = resident_gib("VmHWM") - before
        lines.append([n, model.n_clusters_, ari(y[:n], model.labels_), seconds, peak])
    table(["Rows", "K", "ARI", "Seconds", "GiB above the input"], lines)


def scoring_rate(covariance: str, side: int, d: int, device: str) -> float:
    """Return the floating-point operations a second of the products that scoring needs."""
    x = torch.from_numpy(planted(60_000, d, 60)[0]).to(device)
    family = MLSOM(covariance_type=covariance, map_size=(side, side)).fit(x).model_.family
    score, width = family.make_scorer()
    seconds = best_seconds(lambda: [score(part).shape for (part,) in blocks(width, x)])
    terms = side**2 * (d + 1) * (d + 2) / 2 if covariance == "full" else (side**2 + d) * d
    return 2 * len(x) * terms / seconds


def main() -> None:
    device = parser(__doc__).parse_args().device
    square = torch.randn(2048, 2048, device=device)
    peak = 2 * 2048**3 / best_seconds(lambda: square @ square)
    rates = {
        f"{side**2} {kind} nodes in {d}-d": scoring_rate(kind, side, d, device)
        for kind, side, d in [("tied", 16, 64), ("full", 8, 48)]
    }
    header = ["Scoring", "GFLOP/s", f"Share of a 2048² product ({peak / 1e9:.0f} GFLOP/s)"]
    table(header, ([name, round(rate / 1e9), rate / peak] for name, rate in rates.items()))
    growth(device)


if __name__ == "__main__":
    main()
