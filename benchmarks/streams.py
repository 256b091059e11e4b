"""Warm refits, loaders and ranks, each against the plain in-memory fit."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from sklearn.metrics import adjusted_rand_score as ari
from torch.utils.data import DataLoader

from benchmarks.common import parser, planted, table, timed
from benchmarks.sets import labelled
from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback

SEEDS = range(3)
SETS = ["stackoverflow", "mnist_hog"]


def warm(folder: Path | None, device: str) -> None:
    """Drift is noise of 5% of the columns' deviation."""
    x, y = labelled("stackoverflow", folder)
    drifted = x + 0.05 * x.std(0) * np.random.default_rng(0).standard_normal(x.shape, np.float32)
    lines = []
    for seed in SEEDS:
        cold = SMLSOMTorch(device=device, random_state=seed)
        callback = ClusterCallback(cold)
        epochs = []
        for rows in (x, drifted):
            callback.collect(torch.from_numpy(rows), torch.arange(len(x)))
            epochs.append(callback.end_epoch().labels.cpu())
        kept = float((epochs[0] == epochs[1]).float().mean())
        model = SMLSOMTorch(device=device, random_state=seed, warm_start=True).fit(x)
        seconds = [timed(estimator.fit, drifted)[1] for estimator in (cold, model)]
        lines.append([*seconds, ari(y, cold.labels_), ari(y, model.labels_), kept])
    header = ["Cold seconds", "Warm seconds", "Cold ARI", "Warm ARI", "Rows that keep their id"]
    table(header, [np.mean(lines, 0)])


def on_ranks(size: int, job: Callable[..., Any], *args: Any) -> Any:
    """Run a job on gloo processes of one thread each, and return the first one's result."""
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (size, folder, job, args), size)
        return json.loads(Path(folder, "0.json").read_text())


def _rank(rank: int, size: int, folder: str, job: Callable[..., Any], args: Any) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=size)
    Path(folder, f"{rank}.json").write_text(json.dumps(job(rank, size, *args)))
    dist.destroy_process_group()


def by_class(rank: int, size: int, folder: Path | None) -> list[float]:
    scores = []
    for x, y in (labelled(name, folder) for name in SETS):
        fits = (
            SMLSOMTorch(distributed=True, random_state=s).fit(x[y % size == rank]) for s in SEEDS
        )
        scores.append(float(np.mean([ari(y, model.predict(x)) for model in fits])))
    return scores


def million(rank: int, size: int) -> list[float]:
    """Return the seconds of a fit, and the bytes that a rank hands to collectives in a cycle."""
    shard = planted(1_000_000, 384, 60)[0][rank::size].copy()
    SMLSOMTorch(distributed=True).fit(shard)  # Warms up.
    sent = []

    def watch(name: str, position: int) -> None:
        collective = getattr(dist, name)

        def watched(*args: Any, **kwargs: Any) -> Any:
            sent.append(args[position].nbytes)
            return collective(*args, **kwargs)

        setattr(dist, name, watched)

    for name, position in [("all_reduce", 0), ("broadcast", 0), ("all_gather", 1)]:
        watch(name, position)
    seconds, cycles = [], 0
    for seed in SEEDS:
        dist.barrier()
        model, elapsed = timed(SMLSOMTorch(distributed=True, random_state=seed).fit, shard)
        seconds.append(elapsed)
        cycles += len(model.history_)
    return [float(np.mean(seconds)), round(sum(sent) / cycles)]


def main() -> None:
    args = parser(__doc__).parse_args()
    warm(args.data, args.device)
    lines = []
    for name, sharded in zip(SETS, on_ranks(3, by_class, args.data), strict=True):
        x, y = labelled(name, args.data)
        models = [SMLSOMTorch(device=args.device, random_state=seed) for seed in SEEDS]
        forms = (x, DataLoader(torch.from_numpy(x), batch_size=512, shuffle=True))
        scores = [np.mean([ari(y, m.fit(form).predict(x)) for m in models]) for form in forms]
        lines.append([name, *scores, sharded])
    table(["ARI", "In memory", "Shuffled loader", "3 ranks by class"], lines)
    # The sizes take turns, so that a slow spell of the machine falls on both.
    one, two = np.mean([[on_ranks(n, million) for n in (1, 2)] for _ in range(3)], 0)
    header = ["Seconds on 1 rank", "On 2", "Speed-up", "Bytes a cycle"]
    table(header, [[one[0], two[0], one[0] / two[0], round(two[1])]])


if __name__ == "__main__":
    main()
