"""Fixed MixSim sets: a 3 × 3 map against scikit-learn's mixtures for K = 1…9 with BIC."""

from __future__ import annotations

import numpy as np
from sklearn.metrics import adjusted_rand_score

from benchmarks.common import load, table
from benchmarks.paper._shared import TRUE_K, parser, positive, simulated_fit, simulated_set
from benchmarks.paper.rivals import mixture_by_bic

OVERLAPS = (0.001, 0.01, 0.05, 0.1)
#: Measured once on mixsim.npz with the authors' C code. The paper itself has only curves.
AUTHORS = ["0.85, 0.966", "1.00, 0.943", "0.75, 0.735", "0.35, 0.551", "0.799", "–"]


def main() -> None:
    options = parser(__doc__, draws=False)
    options.add_argument("--sets", type=positive, default=20, help="sets at each overlap")
    args = options.parse_args()
    if args.data is None:
        print("(the sets are generated: pass --data for those of mixsim.npz)")
        sets = [[simulated_set(overlap, i) for i in range(args.sets)] for overlap in OVERLAPS]
    else:
        stored = load("mixsim", args.data)
        levels = zip(stored["X"], stored["y"], strict=True)
        sets = [list(zip(xs, ys, strict=True))[: args.sets] for xs, ys in levels]
    methods = {
        "SMLSOM": lambda x, seed: simulated_fit(x, seed, args.device),
        "GaussianMixture, BIC": lambda x, seed: mixture_by_bic(x, seed, 1, 9),
    }
    lines, times = [], []
    for name, method in methods.items():
        method(sets[0][0][0], 0)  # The first call pays for imports.
        scores = np.empty((len(sets), len(sets[0]), 3))
        for level, index in np.ndindex(scores.shape[:2]):
            x, y = sets[level][index]
            result = method(x, index)
            ari = adjusted_rand_score(y, result.labels)
            scores[level, index] = result.n_clusters == TRUE_K, ari, result.seconds
        cells = [f"{right:.2f}, {ari:.3f}" for right, ari, _ in scores.mean(1)]
        lines.append([name, *cells, *scores.mean((0, 1))[1:]])
        times.append(scores[..., 2].sum())
    if args.data is not None:
        lines.append(["The authors' C code, all 80 sets", *AUTHORS])
    table(["Share that chose 6, ARI", *map(str, OVERLAPS), "Mean ARI", "Seconds a fit"], lines)
    print(f"\nSMLSOM takes {times[0] / times[1]:.2f} of scikit-learn's time.")


if __name__ == "__main__":
    main()
