"""Old Faithful: how often a 3 × 3 map ends at two clusters."""

from __future__ import annotations

import numpy as np

from benchmarks.common import load, table
from benchmarks.paper import rivals
from benchmarks.paper._shared import fit, parser, positive
from benchmarks.pictures import save
from smlsom_torch import plot


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--runs", type=positive, default=100)
    args = options.parse_args()
    x = load("faithful", args.data)["X"]
    runs = [fit(x, seed, args.device, map_size=(3, 3)) for seed in range(args.runs)]
    twos = sum(model.n_clusters_ == 2 for model, _ in runs)
    lines = [
        ["SMLSOM: runs that chose 2", f"{twos} of {args.runs}", "99 of 100"],
        ["SMLSOM: median MDL", f"{np.median([model.mdl_ for model, _ in runs]):.2f}", "–"],
        ["SMLSOM: median seconds", np.median([seconds for _, seconds in runs]), "–"],
    ]
    for name, method in rivals.installed().items():
        found = method(x, 0, 1, rivals.most_clusters(name, 9)).n_clusters
        lines.append([f"{name}: K", found, 2 if name.startswith("Mclust") else "–"])
    table(["Old Faithful", "Here", "Paper"], lines)
    save(plot.shrinking(runs[0][0], x)[0], args.out / "paper_faithful.png")


if __name__ == "__main__":
    main()
