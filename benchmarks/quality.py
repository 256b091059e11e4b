"""Mean ARI on every labelled set of a folder, beside the peers' figures in its peers.json."""

from __future__ import annotations

import json
import warnings

import numpy as np
from sklearn.metrics import adjusted_rand_score

from benchmarks.common import parser, table
from benchmarks.sets import labelled
from smlsom_torch import SMLSOMTorch


def score(x: np.ndarray, y: np.ndarray, seed: int, device: str) -> list[float]:
    """Return K, and the ARI with no arguments, at the best level on offer, and told K."""
    scored = y >= 0  # Rows labelled as noise are fitted, but not scored.
    free, told = (
        SMLSOMTorch(n_clusters=k, random_state=seed, device=device).fit(x)
        for k in (None, len(np.unique(y[scored])))
    )
    answers = [free.labels_, *map(free.cut, free.levels_), told.labels_]
    default, *levels, exact = (adjusted_rand_score(y[scored], a[scored]) for a in answers)
    return [free.n_clusters_, default, max(levels), exact]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=3)
    args = options.parse_args()
    if args.data is None:
        options.error("this benchmark needs --data")
    warnings.simplefilter("ignore")
    peers, lines = json.loads((args.data / "peers.json").read_text()), {}
    for name, theirs in sorted(peers.items()):
        x, y = labelled(name, args.data)
        k, *ours = np.mean([score(x, y, seed, args.device) for seed in range(args.seeds)], 0)
        rivals = theirs["kmeans"], theirs["leiden"], theirs.get("evoc", theirs.get("hdbscan"))
        lines[name] = [len(np.unique(y[y >= 0])), round(k), *ours, *rivals]
    shapes = [name for name in lines if name.startswith("shape")]
    real = [name for name in lines if name not in shapes]
    aside = real[2::3]
    parts = {
        "real sets": real,
        "tuning sets": [name for name in real if name not in aside],
        "sets held aside": aside,
        "shapes": shapes,
    }
    columns = ["Default", "Best level", "Told K", "k-means told K", "Leiden", "EVoC or HDBSCAN"]
    means = (
        [f"{len(names)} {part}", *np.mean([lines[name][2:] for name in names], 0)]
        for part, names in parts.items()
    )
    table(["Mean ARI", *columns], means)
    table(["Set", "Classes", "K", *columns], ([name, *lines[name]] for name in real + shapes))


if __name__ == "__main__":
    main()
