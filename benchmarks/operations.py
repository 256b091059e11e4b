"""Count the ops that a fit launches and the host's waits, on the simulated accelerator."""

from __future__ import annotations

from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.common import parser, table
from benchmarks.sets import identities, labelled
from smlsom_torch import SMLSOMTorch
from tests.sim_device import simulated_device


class Launches(TorchDispatchMode):
    """Counts the ops that touch the device, views aside."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        tensors = [t for t in tree_leaves((args, result)) if isinstance(t, torch.Tensor)]
        self.count += not func.is_view and any(not tensor.is_cpu for tensor in tensors)
        return result


def count(name: str, x: torch.Tensor) -> list[Any]:
    with simulated_device() as (device, waits):
        placed = x.to(device)
        waits.clear()
        with Launches() as launches:
            model = SMLSOMTorch(random_state=0).fit(placed)
        return [name, model.n_clusters_, launches.count, waits.total()]


def main() -> None:
    folder = parser(__doc__).parse_args().data
    sets = {
        "banking77": torch.from_numpy(labelled("banking77", folder)[0]),
        "200,000 × 256 in 5,000": identities(200_000, 5_000)[0],
    }
    table(["Fit", "K", "Ops", "Waits"], (count(*each) for each in sets.items()))


if __name__ == "__main__":
    main()
