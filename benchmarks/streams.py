"""Warm refits, callbacks and streams against one cold fit, and two ranks against one."""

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

from benchmarks.common import parser, table, timed
from benchmarks.sets import identities, labelled
from benchmarks.training import titles
from examples.cluster_loss import score, train
from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback

SEEDS = range(5)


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


def in_training(folder: Path | None, device: str) -> None:
    """A callback watches eight epochs of contrastive training."""
    lines = []
    for seed in SEEDS:
        x, y, augment = titles(folder, seed)
        callback = ClusterCallback(SMLSOMTorch(random_state=seed))
        for epochs in range(1, 9):
            embeddings = train(x.to(device), augment, seed, False, epochs)
            callback.collect(embeddings, torch.arange(len(x)))
            labels = callback.end_epoch().labels.cpu()
        lines.append([ari(y, labels), score(embeddings, y, seed)[0]])
    table(["ARI of the callback's last epoch", "Of a cold fit"], [np.mean(lines, 0)])


def settled(folder: Path | None, device: str) -> None:
    """5,000 texts are clustered, and three batches of 1,000 on the same topics follow."""
    texts, topics = labelled("stackoverflow", folder)
    lines = []
    for seed in SEEDS:
        drawn = np.random.default_rng(seed).permutation(len(texts))[:8000]
        x, y = texts[drawn], topics[drawn]
        model, kept = SMLSOMTorch(device=device, random_state=seed).partial_fit(x[:5000]), []
        for start in (5000, 6000, 7000):
            before = model.cluster_ids_[model.predict(x[:start])]
            model.partial_fit(x[start : start + 1000])
            kept.append(np.mean(model.cluster_ids_[model.predict(x[:start])] == before))
        at_once = SMLSOMTorch(device=device, random_state=seed).fit_predict(x)
        lines.append([min(kept), ari(y, model.predict(x)), ari(y, at_once)])
    table(["Old rows that keep their id", "ARI of the stream", "Of one fit"], [np.mean(lines, 0)])


def streamed(device: str) -> None:
    x, y = identities(200_000, 5_000)
    model = SMLSOMTorch(device=device, random_state=0)
    seconds = sum(timed(model.partial_fit, batch)[1] for batch in x.chunk(20))
    line = [model.n_clusters_, ari(y, model.predict(x).cpu()), seconds]
    table(["K after 20 batches of faces", "ARI", "Seconds"], [line])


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


def sharded(rank: int, size: int) -> list[float]:
    """Return the seconds of a fit, the bytes that a rank hands to collectives, and the ARI."""
    shard, y = (part[rank::size].clone() for part in identities(200_000, 5_000))
    sent = []

    def watch(name: str, position: int) -> None:
        collective = getattr(dist, name)

        def watched(*args: Any, **kwargs: Any) -> Any:
            sent.append(args[position].nbytes)
            return collective(*args, **kwargs)

        setattr(dist, name, watched)

    for name, position in [("all_reduce", 0), ("broadcast", 0), ("all_gather", 1)]:
        watch(name, position)
    dist.barrier()
    model, seconds = timed(SMLSOMTorch(distributed=True, random_state=0).fit, shard)
    return [seconds, sum(sent) / 2**20, ari(y, model.labels_)]


def main() -> None:
    args = parser(__doc__).parse_args()
    warm(args.data, args.device)
    in_training(args.data, args.device)
    settled(args.data, args.device)
    streamed(args.device)
    one, two = np.median([[on_ranks(size, sharded) for size in (1, 2)] for _ in range(3)], 0)
    header = ["Seconds on 1 rank", "On 2", "Speed-up", "MiB sent by a rank", "ARI"]
    table(header, [[one[0], two[0], one[0] / two[0], *two[1:]]])


if __name__ == "__main__":
    main()
