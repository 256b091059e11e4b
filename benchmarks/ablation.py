"""What each part of the default method pays: mean ARI with that part switched off."""

from __future__ import annotations

import warnings
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
from sklearn.metrics import adjusted_rand_score as ari

from benchmarks.common import parser, planted, table
from benchmarks.paper._shared import simulated_set
from benchmarks.sets import FIVE, Labelled, few_classes, heavy_tailed, labelled, touching
from smlsom_torch import SMLSOMTorch

#: Arguments to pass, and values to replace under ``smlsom_torch``.
VARIANTS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "The defaults": ({}, {}),
    "No joining": ({"merge": False}, {}),
    "Always joining": (
        {},
        {f"auto.{name}.measure_misfit": lambda *_: 1.2 for name in ("shrinking", "search")},
    ),
    "No joining of tails to cores": (
        {},
        {"auto.search.same_peak": lambda state, _: np.eye(len(state))},
    ),
    "No enlarging": ({}, {"auto.search.CROWDED": 1.0}),
    "No alignment on smoothed rows": ({}, {"auto.alignment.SWEEPS": 0}),
    "Distances in place of directions": ({}, {"neighbours.neighbourhood._FLAT_DIMENSIONS": 10**6}),
    "No preference for small joins": ({}, {"auto.merging.BALANCE": 0.0}),
    "16 dimensions": ({"reduce": 16}, {}),
    "Diagonal covariances": ({"covariance_type": "diag"}, {}),
    "No soft-to-hard sweep": ({"sweep_samples": 1}, {}),
    "No regrowth": ({}, {"auto.search.Search._probe": lambda _, found, __: found}),
}


def score(sets: list[Labelled], seeds: int, **options: Any) -> float:
    fits = (
        (y, SMLSOMTorch(random_state=s, **options).fit(x)) for x, y in sets for s in range(seeds)
    )
    return float(np.mean([ari(y, model.labels_) for y, model in fits]))


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=3)
    args = options.parse_args()
    warnings.simplefilter("ignore")
    groups = {
        "Five sets": [labelled(name, args.data) for name in FIVE],
        "Subsets": [data for _, data in few_classes(args.data, seed=0)][:8],
        "Touching 2-d": [touching(k, seed=0) for k in (20, 40)],
        "Heavy tails": [heavy_tailed(k, seed=0) for k in (2, 4)],
        "MixSim": [simulated_set(overlap, i) for overlap in (0.01, 0.05) for i in range(6)],
        "Crowded": [planted(5000, 32, 200), *(planted(3000, 8, 60, seed) for seed in range(3))],
    }

    def line(name: str) -> list[Any]:
        arguments, replacements = VARIANTS[name]
        with ExitStack() as stack:
            for target, value in replacements.items():
                stack.enter_context(patch(f"smlsom_torch.{target}", value))
            scores = (
                score(sets, args.seeds, device=args.device, **arguments) for sets in groups.values()
            )
            return [name, *scores]

    table(["Variant", *groups], map(line, VARIANTS))


if __name__ == "__main__":
    main()
