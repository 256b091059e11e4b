"""The share of a fit that goes to hop distances, when the map starts with 1024 nodes."""

from __future__ import annotations

import cProfile
import pstats

from benchmarks.common import planted, table
from benchmarks.paper._shared import fit, parser


def main() -> None:
    device = parser(__doc__, draws=False).parse_args().device

    def line(n_columns: int) -> list[object]:
        x, profile = planted(20_000, n_columns, 30)[0], cProfile.Profile()
        model, seconds = profile.runcall(fit, x, 0, device, map_size=1024)
        hops = pstats.Stats(profile).get_stats_profile().func_profiles["hop_distances"].cumtime
        return [n_columns, len(model.history_), seconds, hops / seconds]

    table(["Columns", "Cycles", "Seconds", "Share of hop distances"], map(line, (2, 8)))


if __name__ == "__main__":
    main()
