"""Fits over three real gloo processes on loopback."""

import datetime
import os
import sys

import numpy as np
import pytest
import torch
import torch.distributed as dist
from samples import COUNT_FAMILIES, ari, blobs, counts, curved

from smlsom_torch import SMLSOMTorch

WORLD = 3


def by_class(data):
    x, y = data
    return [(x[y % WORLD == rank], y[y % WORLD == rank]) for rank in range(WORLD)]


def unequal(data):
    """The first rank has no rows, and the second has few."""
    x, y = data
    return [(x[part], y[part]) for part in (slice(0), slice(7), slice(7, None))]


CASES = {
    "by class": (by_class(blobs((200,) * 5, d=100)), {}),
    "joined": (by_class(curved()), {}),
    "joined, unequal": (unequal(curved()), {}),
    "unequal": (unequal(blobs(d=2)), {"em_steps": 2}),
    # One run of the published method misses a cluster here about one time in four.
    "paper": (by_class(blobs(d=2)), {"method": "paper", "n_init": 4}),
    "paper, unequal": (unequal(blobs(d=2)), {"method": "paper", "init": "random"}),
    **{family: (unequal(counts(family)), {"family": family}) for family in COUNT_FAMILIES},
}


def work(rank, folder):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    timeout = datetime.timedelta(seconds=90)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, WORLD, rank)
    results = {}
    for name, (shards, options) in CASES.items():
        model = SMLSOMTorch(distributed=True, random_state=rank, **options).fit(shards[rank][0])
        results[name] = (model.labels_, model.model_.state_dict(), model.mdl_)

    x = blobs()[0]
    spoiled = {"nan": x * np.nan, "columns": x[:, :3], "shape": x[0]}
    for name, bad in spoiled.items():
        with pytest.raises(ValueError) as caught:  # noqa: PT011
            SMLSOMTorch(distributed=True).fit(bad if rank == 1 else x)
        results[name] = str(caught.value)

    group = dist.new_group([1, 2])
    if rank:
        model = SMLSOMTorch(distributed=group, random_state=0).fit(x[rank::2])
        results["group"] = model.partial_fit(x[rank::2] + 100 * rank).n_clusters_
    results["traffic"] = [traffic(n) for n in (1000, 30_000)]
    torch.save(results, f"{folder}/{rank}.pt")
    dist.destroy_process_group()


def traffic(n):
    """Return the elements summed in a cycle, watching the real collective."""
    sizes, all_reduce = [], dist.all_reduce
    dist.all_reduce = lambda tensor, **kw: sizes.append(tensor.numel()) or all_reduce(tensor, **kw)
    model = SMLSOMTorch(method="paper", map_size=(3, 3), distributed=True, random_state=0)
    model.fit(blobs((n // 4,) * 4, d=2)[0])
    dist.all_reduce = all_reduce
    return sum(sizes) / len(model.history_)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(work, (folder,), WORLD)
    return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(WORLD)]


@pytest.mark.parametrize("name", CASES)
def test_all_ranks_end_with_one_right_model_and_their_own_labels(name, ranks):
    labels, states, lengths = zip(*(results[name] for results in ranks), strict=True)
    truth = [y for _, y in CASES[name][0]]
    assert list(map(len, labels)) == list(map(len, truth))
    assert ari(np.concatenate(truth), np.concatenate(labels)) > 0.95
    assert len(set(lengths)) == 1
    for state in states[1:]:
        torch.testing.assert_close(state, states[0], rtol=0, atol=0)


@pytest.mark.parametrize(
    ("name", "message"), [("nan", "non-finite"), ("columns", "columns"), ("shape", "2-d")]
)
def test_bad_input_on_one_rank_raises_on_all(name, message, ranks):
    assert all(message in results[name] for results in ranks)


def test_a_subgroup_fits_and_streams_by_itself(ranks):
    assert [results.get("group") for results in ranks] == [None, 12, 12]


def test_traffic_does_not_grow_with_the_rows(ranks):
    few, many = ranks[0]["traffic"]
    assert many < 1.3 * few
