"""Whatever each rank holds, real gloo processes end with one model, or all with an error."""

import datetime
import os
import sys
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse
import torch
import torch.distributed as dist
from samples import ari, blobs, counts, run_ranks
from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh
from torch.utils.data import DataLoader
from torch.utils.serialization import config

from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback
from smlsom_torch.core import numerics
from smlsom_torch.data import sources
from smlsom_torch.data.ranks import Ranks, wire_device
from smlsom_torch.data.rows import read_rows

WORLD, N_ROWS, N_FITS, N_READINGS = 3, 450, 4, 30
#: Loaders of more rows than this are too large to copy, which is within the range of the shards.
COPIED_ROWS = 120

DENSE = {
    "array": lambda x: x,
    "float64": lambda x: x.astype(np.float64),
    "tensor": lambda x: torch.from_numpy(x).float(),
    "loader": lambda x: DataLoader(torch.from_numpy(x).float(), 64),
    "batches": lambda x: np.array_split(x, 3),
}
SPARSE = {
    "scipy": scipy.sparse.csr_matrix,
    "torch": lambda x: torch.from_numpy(x).to_sparse(),
    "sparse batches": lambda x: [scipy.sparse.csr_matrix(part) for part in np.array_split(x, 2)],
    "mixed batches": lambda x: [x[:5], scipy.sparse.csr_matrix(x[5:])],
}


def draw(seed):
    """Return a fit's arguments, all its rows and classes, and each rank's rows and weights."""
    rng = np.random.default_rng(seed)
    are_counts, kinds = seed % 2, DENSE | SPARSE if seed % 2 else DENSE
    x, y = counts("poisson", N_ROWS, 8) if are_counts else blobs((N_ROWS // 3,) * 3, d=8, gap=20)
    options = {"family": "poisson"} if are_counts else {}
    if seed % 4 > 1:
        options |= {"method": "paper", "map_size": (3, 2), "sweep_samples": 200, "batch_size": 50}
        # With full covariances, so small a map loses a blob half the time in one process too.
        options |= {} if are_counts else {"covariance_type": "spherical"}
    sizes = [rng.choice([0, 1, COPIED_ROWS, COPIED_ROWS + 1, rng.integers(200)]) for _ in "ab"]
    sizes = rng.permutation([*sizes, N_ROWS - sum(sizes)])
    shards = [
        (kinds[rng.choice(list(kinds))](part), np.ones(len(part)) if rng.random() < 0.3 else None)
        for part in np.split(x.astype(np.float32), sizes.cumsum()[:-1])
    ]
    return options, x, y, shards


def facts(rows):
    """Return all that code could branch on, for the rows and what derives from them."""
    sample = rows.sample(100, torch.Generator().manual_seed(0))
    return [
        [type(r.source).__name__, r.is_resident, r.dtype, r.weights is None, r.count]
        + [getattr(r.source, name) for name in ("sparse", "precise", "copy_limit", "names")]
        for r in (rows, rows.resident(), sample, sample.resident())
    ]


class Exhausting:
    """Batches that run out of memory on one pass, well after the input was checked."""

    def __init__(self, x, fatal_pass):
        self.x, self.passes_left = x, fatal_pass

    def __iter__(self):
        self.passes_left -= 1
        if not self.passes_left:
            raise torch.OutOfMemoryError("Tried to allocate 2 GiB")
        return iter([self.x])


def failure(call, *arguments):
    try:
        call(*arguments)
    except Exception as error:
        return type(error), str(error)


def on_accelerator(rank):
    """Return what comes of rows that lie in different places. It registers a device for good."""
    from sim_device import simulated_device

    x, y = blobs((40,) * 3)
    x, found = torch.from_numpy(x), {}

    def fit(data, **options):
        model = SMLSOMTorch(random_state=0, **{"distributed": True, **options}).fit(data)
        return model.model_.log_weights.device.type, ari(y, model.predict(x))

    with simulated_device() as (device, _):
        there = x.to(device)
        found["first rank empty"] = fit(there[rank - 1 :: 2] if rank else x[:0])
        found["mixed batches"] = fit([x[:50], there[50:]], device=device, distributed=False)
        found["first rank on the host"] = failure(fit, (there if rank else x)[rank::WORLD])
        callback = ClusterCallback(SMLSOMTorch(distributed=True, random_state=0))
        callback.collect(there[rank - 1 :: 2] if rank else there[:0])
        with patch.object(Ranks, "work_on", autospec=True) as work_on:
            callback.end_epoch()
        found["collectives"] = {str(call.args[1]) for call in work_on.call_args_list[:2]}
    return found


def work(rank, folder):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    timeout = datetime.timedelta(seconds=90)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, WORLD, rank)
    sources.Stream.copy_limit, numerics.CHUNK["cpu"] = 8 * COPIED_ROWS, 1500
    results = {"facts": [], "sums": [], "fits": []}

    x, ranks = blobs()[0], Ranks(True)
    model = SMLSOMTorch(method="paper", map_size=(2, 2), distributed=True, random_state=0)
    results["memory"] = [failure(model.fit, Exhausting(x, n * (rank == 1))) for n in (2, 3, 6)]
    results["fitted"] = hasattr(model, "model_")
    results["astray"] = failure(ranks.sum, torch.ones(2 + (rank == 2)))

    for seed in range(N_READINGS):
        rows = read_rows(*draw(seed)[3][rank], "real", None, ranks)
        results["facts"].append(facts(rows))
        results["sums"].append(rows.sum(lambda x, w: w @ x))
    for seed in range(N_FITS):
        options, x, _, shards = draw(seed)
        data, weights = shards[rank]
        model = SMLSOMTorch(distributed=True, random_state=0, **options)
        labels = model.fit_predict(data, sample_weight=weights)
        first = np.asarray(labels), model.predict(x)
        data, weights = draw(seed + 100)[3][rank]
        model.partial_fit(data, sample_weight=weights)
        results["fits"].append((*first, model.model_.state_dict()))
    sharded = distribute_tensor(torch.ones(6, 2), init_device_mesh("cpu", (WORLD,)), [Shard(0)])
    results["DTensor"] = [failure(call, sharded) for call in (model.fit, ClusterCallback().collect)]
    with config.patch("load.mmap", True):
        results["mmap"] = ranks.from_first(lambda: torch.arange(3), torch.device("cpu")).tolist()
    results |= on_accelerator(rank)
    torch.save(results, f"{folder}/{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shards")
    run_ranks(work, WORLD, folder)
    results = [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(WORLD)]
    return {name: [result[name] for result in results] for name in results[0]}


def test_all_ranks_see_the_same_facts_and_every_row(ranks):
    assert ranks["facts"][0] == ranks["facts"][1] == ranks["facts"][2]
    assert {rows[0] for rows, *_ in ranks["facts"][0]} == {"Dense", "Sparse", "Stream"}
    for seed, found in enumerate(ranks["sums"][0]):
        np.testing.assert_allclose(found, draw(seed)[1].sum(0, dtype=float), rtol=1e-5)


@pytest.mark.parametrize("seed", range(N_FITS))
def test_random_shards_give_one_model(seed, ranks):
    labels, predictions, states = zip(*(fits[seed] for fits in ranks["fits"]), strict=True)
    y = draw(seed)[2]
    np.testing.assert_array_equal(np.concatenate(labels), predictions[0])
    assert ari(y, predictions[0]) > 0.95
    for state in states[1:]:
        torch.testing.assert_close(state, states[0], rtol=0, atol=0)


def test_a_rank_that_runs_out_of_memory_takes_the_others_with_it(ranks):
    own = torch.OutOfMemoryError, "Tried to allocate 2 GiB"
    told = torch.OutOfMemoryError, f"Rank 1 failed with OutOfMemoryError: {own[1]}"
    assert ranks["memory"] == [[told] * 3, [own] * 3, [told] * 3]
    assert not any(ranks["fitted"])


def test_ranks_that_are_out_of_step_raise_instead_of_aborting(ranks):
    for kind, message in ranks["astray"]:
        assert kind is RuntimeError
        assert "'sum of 2 torch.float32', 'sum of 3 torch.float32'" in message


@pytest.mark.parametrize("case", ["first rank empty", "mixed batches"])
def test_rows_in_different_places_are_clustered_on_the_accelerator(case, ranks):
    assert ranks[case] == [("sim", 1)] * WORLD


def test_a_first_rank_that_alone_computes_on_the_host_is_refused(ranks):
    for kind, message in ranks["first rank on the host"]:
        assert kind is ValueError
        assert "Set device on every rank" in message


def test_a_callback_communicates_on_the_device_of_its_embeddings(ranks):
    assert ranks["collectives"] == [{"sim:0"}] * WORLD


def test_a_dtensor_is_refused_with_the_remedy(ranks):
    for failures in ranks["DTensor"]:
        assert [(kind, "to_local()" in text) for kind, text in failures] == [(TypeError, True)] * 2


def test_the_first_ranks_result_arrives_though_mmap_is_the_default(ranks):
    assert ranks["mmap"] == [[0, 1, 2]] * WORLD


def test_nccl_is_given_the_fits_gpu(monkeypatch):
    group = type("Group", (), {"bound_device_id": None})()
    answers = {"is_initialized": True, "get_rank": 1, "get_world_size": 2}
    for name, answer in (answers | {"get_backend_config": "cuda:nccl"}).items():
        monkeypatch.setattr(dist, name, lambda *_, answer=answer: answer)
    ranks = Ranks(group, "cuda:1")
    ranks.work_on(torch.device("cpu"))
    assert ranks._wire == ranks._signal_device == torch.device("cuda:1")
    group.bound_device_id = torch.device("cuda:3")
    assert Ranks(group, "cuda:1")._wire == group.bound_device_id
    assert wire_device("cpu:gloo,cuda:gloo", torch.device("cuda:1")).type == "cpu"
