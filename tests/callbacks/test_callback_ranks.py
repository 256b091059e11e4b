"""Two real gloo processes on loopback. One pair serves every test here."""

import copy
import os
import socket
import sys
import warnings

import pytest
import torch
import torch.distributed as dist
from samples import run_ranks

from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback


def run_lightning(folder):
    from lightning.pytorch.callbacks import ModelCheckpoint
    from lightning.pytorch.plugins.environments import LightningEnvironment
    from test_callback_lightning import fit_on

    from smlsom_torch.callbacks.lightning import LightningClusterCallback

    def ddp():
        return {"devices": 2, "strategy": "ddp", "plugins": [LightningEnvironment()]}

    first, resumed = (LightningClusterCallback(module="encoder", indices=1) for _ in range(2))
    fit_on("cpu", [first, ModelCheckpoint(folder, "{epoch}")], epochs=2, **ddp())
    fit_on("cpu", [resumed], checkpoint=folder / "epoch=1.ckpt", **ddp())
    return {"lightning": first.last.labels.tolist(), "resumed": summary(resumed.last)}


def run_trainer(folder):
    from test_callback_transformers import trainer_on, watch

    results = {}
    for name, epochs, checkpoint in (("trainer", 2, None), ("trainer resumed", 3, True)):
        options = {"num_train_epochs": epochs, "save_strategy": "epoch", "ddp_backend": "gloo"}
        trainer = trainer_on("cpu", folder / "trainer", n_rows=121, **options)
        callback = watch(trainer)
        trainer.train(resume_from_checkpoint=checkpoint)
        dist.barrier()
        results[name] = {**summary(callback.last), "ranks": trainer.args.world_size}
    return results


def run_loss(rank):
    x = torch.randn(300, 16, generator=torch.Generator().manual_seed(0))
    x += 12 * torch.eye(3, 16).repeat(100, 1)
    clusterer = SMLSOMTorch(distributed=dist.new_group([0, 1]), random_state=0)
    twin = copy.deepcopy(clusterer)
    callback = copy.deepcopy(ClusterCallback(twin))
    mine = torch.arange(300).chunk(2)[rank]

    def gradient(rows, wrap):
        torch.manual_seed(0)
        layer = torch.nn.Linear(16, 16)
        model = wrap(layer)
        callback.loss(x[rows] + model(x[rows]), rows).backward()
        return layer.weight.grad.tolist()

    before = gradient(mine, torch.nn.parallel.DistributedDataParallel)
    callback.collect(x[mine], mine)
    n_rows = len(callback.end_epoch().labels)
    joint = gradient(mine, torch.nn.parallel.DistributedDataParallel)
    return {
        "copied": [twin.distributed is clusterer.distributed, n_rows],
        "gradients": [before, joint, gradient(torch.arange(300), lambda layer: layer)],
    }


def run_loop(rank):
    x = torch.randn(300, 16, generator=torch.Generator().manual_seed(0))
    x += 12 * torch.eye(3, 16).repeat(100, 1)
    everything, results = torch.arange(300), {}
    callback = ClusterCallback(SMLSOMTorch(distributed=True, random_state=0), max_samples=240)

    def epoch(name, *batch):
        if batch:
            callback.collect(*batch)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = callback.end_epoch()
                results[name] = summary(result) if result else str(caught[0].message)
            except ValueError as error:
                results[name] = str(error)

    mine = everything[:200] if rank else everything[100:]
    epoch("overlapping", x[mine], mine)
    epoch("one empty", *([x, everything] if rank else []))
    epoch("one diverged", x[mine] * (torch.nan if rank else 1), mine)
    epoch("both empty")
    epoch("unlike widths", x[:, : 8 + rank])
    epoch("split by class", x[(everything % 3 == 0) == bool(rank)] + 50)
    epoch("one empty, no indices", *([] if rank else [x]))
    clusterer, known = SMLSOMTorch(distributed=True), {0: "pet", 3: "pet", 298: "pet", 299: "car"}
    callback = ClusterCallback(clusterer, max_samples=120, known=known)
    epoch("known", x[mine], mine)
    epoch("known, one empty", *([x, everything] if rank else []))
    callback = ClusterCallback(clusterer, known=known if rank else None)
    epoch("unlike known", x[mine], mine)
    alone = ClusterCallback(max_samples=240)
    alone.collect(x, everything)
    return {**results, "alone": summary(alone.end_epoch())}


def summary(result):
    indices = None if result.indices is None else result.indices.tolist()
    return {**vars(result), "labels": result.labels.tolist(), "indices": indices, "ids": None}


def run_rank(rank, folder, environment):
    os.environ.update(environment, RANK=str(rank), LOCAL_RANK=str(rank))
    torch.set_num_threads(1)
    results = run_lightning(folder)  # Lightning starts the process group.
    results |= run_loop(rank) | run_loss(rank) | run_trainer(folder)
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def by_rank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "OMP_NUM_THREADS": "1"}
    shared["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    shared |= {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    run_ranks(run_rank, 2, folder, shared)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def test_all_ranks_get_the_same_results(by_rank):
    assert by_rank[0] == by_rank[1]


def test_lightning_ddp_counts_the_padded_row_once_and_resumes(by_rank):
    resumed = by_rank[0]["resumed"]
    assert resumed["indices"] == list(range(303))
    assert resumed["sizes"] == {0: 101, 1: 101, 2: 101}
    assert (resumed["labels"], resumed["epoch"]) == (by_rank[0]["lightning"], 2)


def test_the_joint_sample_is_that_of_one_process(by_rank):
    results = by_rank[0]
    assert results["overlapping"]["indices"] == results["alone"]["indices"]
    assert results["one empty"]["labels"] == results["overlapping"]["labels"]


@pytest.mark.parametrize("case", ["one empty", "split by class", "one empty, no indices"])
def test_ids_last_over_uneven_shards(by_rank, case):
    result = by_rank[0][case]
    assert (list(result["sizes"]), len(result["labels"])) == ([0, 1, 2], 240)
    assert result["agreement"] == 1


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("one diverged", "NaN"),
        ("both empty", "no rows"),
        ("unlike widths", "ranks differ"),
        ("unlike known", "differ in known"),
    ],
)
def test_trouble_is_named_and_hangs_nobody(by_rank, case, cause):
    assert all(cause in results[case] for results in by_rank)


@pytest.mark.parametrize("case", ["known", "known, one empty"])
def test_known_rows_steer_all_ranks_whichever_holds_them(by_rank, case):
    result = by_rank[0][case]
    ids = [result["known_ids"][name] for name in ("pet", "pet", "car")]
    assert {0, 3, 298, 299} <= set(result["indices"])
    assert result["labels"] == [ids[index % 3] for index in result["indices"]]
    assert result["n_clusters"] == 2


def test_the_trainer_counts_the_padded_row_once_and_resumes(by_rank):
    first, resumed = by_rank[0]["trainer"], by_rank[0]["trainer resumed"]
    assert (first["ranks"], first["epoch"], resumed["epoch"]) == (2, 1, 2)
    assert first["indices"] == resumed["indices"] == list(range(121))
    assert first["labels"] == resumed["labels"] == (first["labels"][:3] * 41)[:121]
    assert len(set(first["labels"])) == 3


def test_a_copy_shares_the_process_group(by_rank):
    assert by_rank[0]["copied"] == [True, 300]


def test_the_loss_over_ranks_has_the_gradient_of_the_joint_batch(by_rank):
    before, joint, alone = map(torch.tensor, by_rank[0]["gradients"])
    assert not before.any()
    assert alone.abs().max() > 1e-3
    torch.testing.assert_close(joint, alone)
