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


def main() -> None:
    options = parser(f"{__doc__} The sets are always generated, so --data is not read.")
    options.add_argument("--sets", type=positive, default=10, help="sets at each overlap")
    options.add_argument("--full", action="store_true", help="the paper's 20 sets")
    args = options.parse_args()
    found = np.empty((len(OVERLAPS), 20 if args.full else args.sets, len(BETAS)))
    for level, index in np.ndindex(found.shape[:2]):
        x, _ = simulated_set(OVERLAPS[level], index)
        found[level, index] = [simulated_fit(x, index, args.device, b).n_clusters for b in BETAS]
    table(
        [f"K over {found.shape[1]} sets", *(f"β = {beta:g}" for beta in BETAS), "Paper"],
        (
            [f"overlap {overlap}", *map(spread, sizes.T), claim]
            for overlap, sizes, claim in zip(OVERLAPS, found, PAPER, strict=True)
        ),
    )
    _, axes = plt.subplots(1, len(OVERLAPS), figsize=(11, 2.8), sharey=True, layout="constrained")
    for ax, overlap, sizes in zip(axes, OVERLAPS, found, strict=True):
        ax.axhline(TRUE_K, color="grey", ls="--", lw=0.8)
        ax.errorbar(
            [f"{beta:g}" for beta in BETAS], sizes.mean(0), sizes.std(0), fmt="o", capsize=3
        )
        ax.set(title=f"overlap {overlap}", xlabel="β")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("K, mean and deviation")
    save(axes[0], args.out / "paper_beta.png")


if __name__ == "__main__":
    main()
