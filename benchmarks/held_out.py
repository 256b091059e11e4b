"""The defaults on sets that they were not chosen on, and on Gaussian mixtures."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_rand_score as ari

from benchmarks.common import load, parser, planted, table
from benchmarks.embeddings import k_means, measure, ours
from benchmarks.sets import held_out


def mixtures(folder: Path | None, device: str) -> None:
    fit = partial(ours, device)
    small = {"faithful": load("faithful", folder)["X"]}
    small |= {f"one blob in {d}-d": planted(2000, d, 1)[0] for d in (2, 20, 200)}
    found = ([name, [int(fit(x, 0, s).max()) + 1 for s in range(3)]] for name, x in small.items())
    table(["Set", "K of 3 seeds"], found)
    if folder is None:
        return
    sets, lines = load("mixsim", folder), []
    for overlap, xs, ys in zip(sets["overlap"], sets["X"], sets["y"], strict=True):
        runs = [[fit(x, 0, seed) for x in xs] for seed in range(3)]
        sixes = [sum(int(labels.max()) == 5 for labels in run) for run in runs]
        lines.append([overlap, sixes, np.mean([list(map(ari, ys, run)) for run in runs])])
    mean = ["mean", "", np.mean([line[2] for line in lines])]
    table(["mixsim overlap", "K = 6, of 20, by seed", "ARI"], [*lines, mean])


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--extra", type=Path, help="folder written by benchmarks.make_sets")
    args = options.parse_args()
    lines = []
    for name, (x, y) in held_out(args.data, args.extra):
        mine, theirs = (measure(m, x, y, 3) for m in (partial(ours, args.device), k_means))
        lines.append([name, len(np.unique(y)), round(mine[0]), mine[2], theirs[2]])
    mean = ["mean", "", "", *np.mean([line[3:] for line in lines], 0)]
    table(["Set", "Classes", "K", "ARI", "k-means told K"], [*lines, mean])
    mixtures(args.data, args.device)


if __name__ == "__main__":
    main()
