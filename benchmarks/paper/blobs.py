"""How often each β finds four well-separated Gaussians, and how often a miss is warned of."""

from __future__ import annotations

import warnings

from benchmarks.common import planted, table
from benchmarks.paper._shared import parser, positive
from smlsom_torch import SMLSOMTorch


def main() -> None:
    options = parser(__doc__, draws=False)
    options.add_argument("--runs", type=positive, default=50)
    args = options.parse_args()

    def run(beta: float, seed: int) -> tuple[bool, bool]:
        model = SMLSOMTorch(method="paper", beta=beta, device=args.device, random_state=seed)
        x = planted(600, 8, 4, seed)[0]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = model.fit(x).n_clusters_ == 4
        return found, any("passed a better" in str(warning.message) for warning in caught)

    def line(beta: int) -> list[int]:
        runs = [run(beta, seed) for seed in range(args.runs)]
        return [beta, *(runs.count((f, w)) for f in (True, False) for w in (False, True))]

    header = ["β", "Found four", "Found four, warned", "Missed", "Missed, warned"]
    table(header, map(line, (15, 5, 2, 0)))


if __name__ == "__main__":
    main()
