"""The overlap simulation: K, ARI and time as six Gaussians run into each other."""

from __future__ import annotations

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.metrics import adjusted_rand_score

from benchmarks.common import table
from benchmarks.paper import rivals
from benchmarks.paper._shared import TRUE_K, parser, positive, simulated_fit, simulated_set, spread
from benchmarks.pictures import save

#: The paper gives these results as curves, so its side of the table is what its text says.
PAPER = {
    "SMLSOM": "least bias in K; best ARI at low overlap; 80–100× faster than Mclust",
    "X-means": "poor at high overlap; 700× faster than Mclust",
    "G-means": "too many clusters",
    "PG-means": "too few clusters at high overlap",
    "Dip-means": "too few clusters at high overlap; as slow as Mclust",
    "MML-EM": "best ARI at high overlap; 15× faster than Mclust",
    "Mclust (BIC)": "among the best in ARI",
    "Mclust (ICL)": "much less accurate than BIC",
}
#: Without --full, these get one set at every so many overlaps.
SLOW = {"PG-means": 7, "Dip-means": 7, "Mclust (BIC)": 2, "Mclust (ICL)": 2}


def measure(
    method: rivals.Method, most: int, overlaps: np.ndarray, n_sets: int, n_runs: int
) -> np.ndarray:
    """Return K, ARI and seconds, as (overlaps, sets, runs, 3)."""
    scores = np.empty((len(overlaps), n_sets, n_runs, 3))
    for level, index in np.ndindex(scores.shape[:2]):
        x, y = simulated_set(overlaps[level], index)
        for run in range(n_runs):
            result = method(x, index * n_runs + run, 1, most)
            ari = adjusted_rand_score(y, result.labels)
            scores[level, index, run] = result.n_clusters, ari, result.seconds
    return scores


def draw(curves: dict[str, tuple[np.ndarray, np.ndarray]], path: Path) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
    titles = ["K, mean", "ARI, mean", "seconds", "K, standard deviation", "ARI, standard deviation"]
    for i, (name, (overlaps, scores)) in enumerate(curves.items()):
        series = list(scores.mean((1, 2)).T)
        if scores[0, ..., 0].size > 1:
            series += list(scores.std((1, 2), ddof=1).T[:2])
        colour, width = (f"C{i - 1}", 1.1) if i else ("black", 2.2)
        for ax, values in zip(axes.flat, series, strict=False):
            ax.plot(overlaps, values, ".-", color=colour, lw=width, label=name)
    for ax, title in zip(axes.flat, titles, strict=False):
        ax.set(title=title, xscale="log", xlabel="mean overlap")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0, 0].axhline(TRUE_K, color="grey", ls="--", lw=0.8)
    axes[0, 0].set_ylim(2, 10)  # G-means would flatten every other curve.
    axes[1, 0].set_ylim(0, 3)
    axes[0, 2].set_yscale("log")
    axes[1, 2].legend(*axes[0, 0].get_legend_handles_labels(), loc="center", frameon=False)
    axes[1, 2].set_axis_off()
    save(figure.axes[0], path)


def main() -> None:
    options = parser(f"{__doc__} The sets are always generated, so --data is not read.")
    options.add_argument("--overlaps", type=positive, default=15)
    options.add_argument("--sets", type=positive, default=10, help="sets at each overlap")
    options.add_argument("--rival-sets", type=positive, default=2, help="of those, for rivals")
    options.add_argument("--full", action="store_true", help="100 sets × 10 runs for every method")
    args = options.parse_args()
    overlaps = np.geomspace(0.001, 0.1, args.overlaps)
    n_sets, n_runs = (100, 10) if args.full else (args.sets, 1)
    rival_sets = n_sets if args.full else min(args.rival_sets, n_sets)

    simulated_fit(simulated_set(0.01, 0)[0], 0, args.device)  # The first call pays for imports.
    ours = measure(
        lambda x, seed, *_: simulated_fit(x, seed, args.device), 9, overlaps, n_sets, n_runs
    )
    curves, matched = {"SMLSOM": (overlaps, ours)}, {"SMLSOM": ours}
    for name, method in rivals.installed().items():
        step, count = (SLOW[name], 1) if name in SLOW and not args.full else (1, rival_sets)
        most = rivals.most_clusters(name, 9)
        curves[name] = overlaps[::step], measure(method, most, overlaps[::step], count, n_runs)
        matched[name] = ours[::step, :count]

    table(
        ["Overlap", "SMLSOM's K", "ARI", "Seconds"],
        (
            [f"{overlap:.4f}", spread(s[..., 0]), spread(s[..., 1], 3), s[..., 2].mean()]
            for overlap, s in zip(overlaps, ours, strict=True)
        ),
    )
    lines = []
    for name, (_, scores) in curves.items():
        _, ari, seconds = scores.mean((0, 1, 2))
        size = " × ".join(map(str, scores.shape[:3]))
        beside = matched[name][..., 1].mean()
        lines.append([name, size, spread(scores[..., 0]), ari, beside, seconds, PAPER[name]])
    header = ["Method", "Overlaps × sets × runs", "K", "ARI", "SMLSOM's ARI on those sets"]
    table([*header, "Seconds", "Paper"], lines)
    draw(curves, args.out / "paper_overlap.png")


if __name__ == "__main__":
    main()
