"""The study of β: the K that a 3 × 3 map finds as links get harder to cut."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.common import table
from benchmarks.paper._shared import TRUE_K, parser, positive, simulated_fit, simulated_set, spread
from benchmarks.pictures import save

BETAS = (0.0, 0.5, 1.0, 5.0, 15.0, 30.0)
OVERLAPS = (0.001, 0.01, 0.05, 0.1)
PAPER = ["little effect", "little effect", "small β is better", "small β is better"]
#: In MixSim's unit square, h is negative and β multiplies its floor of 0. Enlarged, β acts.
SCALES = (1, 10)


def cluster_counts(n_sets: int, scale: float, device: str) -> np.ndarray:
    """Return K for each overlap, set and β."""
    found = np.empty((len(OVERLAPS), n_sets, len(BETAS)))
    for level, index in np.ndindex(found.shape[:2]):
        x = scale * simulated_set(OVERLAPS[level], index)[0]
        found[level, index] = [simulated_fit(x, index, device, beta).n_clusters for beta in BETAS]
    return found


def main() -> None:
    options = parser(f"{__doc__} The sets are always generated, so --data is not read.")
    options.add_argument("--sets", type=positive, default=10, help="sets at each overlap")
    options.add_argument("--full", action="store_true", help="the paper's 20 sets")
    args = options.parse_args()
    _, axes = plt.subplots(1, len(OVERLAPS), figsize=(11, 2.8), sharey=True, layout="constrained")
    for shift, scale in zip((-0.1, 0.1), SCALES, strict=True):
        found = cluster_counts(20 if args.full else args.sets, scale, args.device)
        table(
            [f"K at scale {scale}", *(f"β = {beta:g}" for beta in BETAS), "Paper"],
            (
                [f"overlap {overlap}", *map(spread, sizes.T), claim]
                for overlap, sizes, claim in zip(OVERLAPS, found, PAPER, strict=True)
            ),
        )
        places = np.arange(len(BETAS)) + shift
        for ax, sizes in zip(axes, found, strict=True):
            ax.errorbar(places, sizes.mean(0), sizes.std(0), fmt="o", label=f"scale {scale}")
    for ax, overlap in zip(axes, OVERLAPS, strict=True):
        ax.axhline(TRUE_K, color="grey", ls="--", lw=0.8)
        ax.set_xticks(range(len(BETAS)), [f"{beta:g}" for beta in BETAS])
        ax.set(title=f"overlap {overlap}", xlabel="β")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].legend(frameon=False, loc="lower left")
    axes[0].set_ylabel("K, mean and deviation")
    save(axes[0], args.out / "paper_beta.png")


if __name__ == "__main__":
    main()
