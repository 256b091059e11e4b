"""Check that a device agrees with the CPU, and time both. It needs no outside data."""

from __future__ import annotations

import platform
from collections.abc import Iterator
from typing import Any

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score as ari

import smlsom_torch
from benchmarks.common import parser, planted, table, timed
from benchmarks.sets import identities
from smlsom_torch import SMLSOMTorch

#: Rounding differs between devices and can tip a join, so fits agree about as two seeds do.
LEAST_AGREEMENT = 0.8


def cases() -> Iterator[tuple[str, torch.Tensor, dict[str, Any]]]:
    yield "digits, 1,797 × 64", torch.from_numpy(load_digits().data).float(), {}
    yield "60 Gaussians, 100,000 × 384", torch.from_numpy(planted(100_000, 384, 60)[0]), {}
    yield "5,000 identities, 200,000 × 256", identities(200_000, 5_000)[0], {}
    published = {"method": "paper", "beta": 0.0, "n_init": 2}
    yield "method='paper', 20,000 × 8", torch.from_numpy(planted(20_000, 8, 4)[0]), published


def compare(name: str, x: torch.Tensor, options: dict[str, Any], device: str) -> list[Any]:
    placed = x.to(device)
    SMLSOMTorch(**options).fit(placed[:2000])  # Loads the device's kernels.
    host, host_seconds = timed(SMLSOMTorch(random_state=0, **options).fit, x)
    model, seconds = timed(SMLSOMTorch(random_state=0, **options).fit, placed)
    agreement = ari(host.labels_, model.labels_.cpu())
    return [name, host.n_clusters_, model.n_clusters_, agreement, host_seconds, seconds]


def main() -> None:
    device = parser(__doc__).parse_args().device
    hardware = torch.cuda.get_device_name(device) if device.startswith("cuda") else device
    print(
        f"smlsom_torch {smlsom_torch.__version__}, torch {torch.__version__}, {hardware}, "
        f"{platform.machine()} with {torch.get_num_threads()} threads"
    )
    lines = [compare(*case, device) for case in cases()]
    table(["Fit", "K, CPU", "K, device", "ARI between", "Seconds, CPU", "Seconds, device"], lines)
    if differing := [line[0] for line in lines if line[3] < LEAST_AGREEMENT]:
        raise SystemExit(f"The device disagrees with the CPU on: {'; '.join(differing)}.")


if __name__ == "__main__":
    main()
