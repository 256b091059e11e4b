"""Fits over three real gloo processes on loopback."""

import datetime
import os
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
import torch.distributed as dist
from samples import COUNT_FAMILIES, ari, blobs, counts, curved, run_ranks, tight_groups

from smlsom_torch import SMLSOMTorch
from smlsom_torch.auto import constants
from smlsom_torch.data import replay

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


#: Two classes are too small, and no rank alone has enough of the third.
SIZED = blobs((300, 200, 60, 32, 35), d=32, gap=30)
#: More groups than are scored without an index.
GROUPS = tight_groups([1, 2, 4, 9] * 550)


def controlled(rank):
    """Fit, follow and stream under all controls. Return each step's ids of all rows."""
    x, steps = SIZED[0], []
    mine = x[rank::WORLD] * np.linspace(0.1, 9, len(x) // WORLD, dtype=np.float32)[:, None]
    controls = {"metric": "cosine", "min_cluster_size": 40, "noise": True}
    model = SMLSOMTorch(distributed=True, warm_start=True, random_state=0, **controls)
    for step, rows in (("fit", mine), ("fit", 2 * mine), ("partial_fit", mine[: 9 * rank])):
        getattr(model, step)(rows)
        ids = np.append(model.cluster_ids_, -1)[model.predict(x)]
        steps.append((ids, model.summary()["size"], len(model.history_), model.recut(2).predict(x)))
    return steps


def grouped(rank):
    """Fit tight groups beyond the sample, and then stream more. The first rank has no rows."""
    x, results = GROUPS[0], []
    constants.SAMPLE_ROWS = replay.CAPACITY = 3000
    model = SMLSOMTorch(distributed=True, random_state=0)
    for step, rows in ((model.fit, x[:8000]), (model.partial_fit, x[8000:])):
        step(rows[rank - 1 :: 2] if rank else rows[:0])
        results.append((model.predict(x), model.cluster_ids_, model.cluster_sizes_))
    return results


#: Five clouds of three classes, and the class of some rows. Only one rank knows of the last class.
CLOUDS = blobs((90,) * 5, d=16)
KNOWN = np.where(np.arange(450) < 60, CLOUDS[1] % 3, -1)
KNOWN[(KNOWN == 2) & (np.arange(450) % 2 == 0)] = -1


def steered(rank):
    """The first rank has no rows, and the last a failed one. Fit, correct, and go on."""
    x, names = CLOUDS[0], np.array(["ant", "bee", "cat", None])
    own = np.arange(450)[rank - 1 :: 2] if rank else np.arange(0)
    mine = x[own]
    mine[-1:] *= np.nan if rank == 2 else 1
    model = SMLSOMTorch(distributed=True, noise=True, random_state=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(mine, known=names[KNOWN[own]] if rank else None)
    found = {"warnings": len(caught), "last": model.labels_[-1:].tolist()}
    found.update(labels=model.predict(x), classes=model.known_clusters_)
    model = model.merge_clusters([model.known_clusters_[name] for name in ("ant", "bee")])
    found["later"] = model.partial_fit(x[own[:30]]).predict(x)
    with pytest.raises(ValueError, match="known has shape"):
        model.fit(x[own], known=KNOWN[own][: -1 if rank == 1 else None])
    within = SMLSOMTorch(distributed=True, distance_threshold=10).fit(x[own])
    return {**found, "within": within.predict(x)}


def moved(rank):
    """The first rank has no rows. Move all of one cloud, which the other two ranks share."""
    (x, y), own = CLOUDS, np.arange(450)[rank - 1 :: 2] if rank else np.arange(0)
    model = SMLSOMTorch(distributed=True, random_state=0).fit(x[own], sample_weight=1.0 + own)
    model = model.move_rows(x[y == 0], model.predict(x[y == 1][:1])[0])
    shared = model.model_.state_dict(), model.cluster_sizes_, model.cluster_centers_
    return shared, model.labels_, model.predict(x[own]) if rank else own


def beyond_the_sample(rank):
    """The first rank has no rows, and the sample lacks a far class that only the last one holds."""
    x, y = blobs((3000, 3000, 6), d=16, gap=40)
    x, y = x[y.argsort()], np.sort(y)
    constants.SAMPLE_ROWS = 128
    model = SMLSOMTorch(distributed=True, random_state=0)
    return ari(y, model.fit(np.split(x, [0, 3000])[rank]).predict(x))


#: Rows of which most entries are zero.
TERMS = blobs((80,) * 3, d=200, gap=40)[0].clip(min=2) - 2


def sparse_centres(rank):
    """The first rank has no rows. Return the centres, and all rows' labels."""
    mine = TERMS[rank - 1 :: 2] if rank else TERMS[:0]
    model = SMLSOMTorch(distributed=True, random_state=0).fit(scipy.sparse.csr_matrix(mine))
    return model.cluster_centers_, model.predict(TERMS)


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
    results["controlled"], results["grouped"] = controlled(rank), grouped(rank)
    results["sparse"], results["steered"] = sparse_centres(rank), steered(rank)
    results["moved"], results["beyond"] = moved(rank), beyond_the_sample(rank)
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
    run_ranks(work, WORLD, folder)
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


def test_the_centres_of_sparse_rows_are_the_means_over_all_ranks(ranks):
    for centres, labels in (results["sparse"] for results in ranks):
        expected = [TERMS[labels == cluster].mean(0) for cluster in range(3)]
        np.testing.assert_allclose(centres, expected, atol=1e-4)


def test_the_controls_and_the_ids_hold_over_ranks(ranks):
    y, (fitted, followed, streamed) = SIZED[1], ranks[0]["controlled"]
    np.testing.assert_equal(
        [results["controlled"] for results in ranks[1:]], [ranks[0]["controlled"]] * 2
    )
    for ids, _, _, coarse in (fitted, followed, streamed):
        assert (ids[y > 2] == -1).all()
        assert ari(y[ids >= 0], ids[ids >= 0]) == 1
        assert np.mean(ids == fitted[0]) > 0.98
        assert set(coarse) == {-1, 0, 1}
    np.testing.assert_allclose(fitted[1], [300, 200, 60], rtol=0.1)
    assert followed[2] == 1


def test_tight_groups_are_fitted_and_streamed_over_ranks(ranks):
    y, ((labels, ids, _), (later, later_ids, sizes)) = GROUPS[1], ranks[0]["grouped"]
    np.testing.assert_equal(
        [results["grouped"] for results in ranks[1:]], [ranks[0]["grouped"]] * 2
    )
    assert len(ids) > 2048
    assert min(ari(y[:8000], labels[:8000]), ari(y, later)) > 0.99
    assert np.mean((ids[labels] == later_ids[later])[:8000]) > 0.99
    assert np.mean(sizes == np.bincount(later)) > 0.99


def test_known_rows_corrections_and_failed_rows_hold_over_ranks(ranks):
    y, found = CLOUDS[1], [results["steered"] for results in ranks]
    assert [each["warnings"] for each in found] == [0, 0, 1]
    assert found[2]["last"] == [-1]
    for each in found:
        labels, later = each["labels"], each["later"]
        np.testing.assert_array_equal(labels, found[0]["labels"])
        clusters = np.array([each["classes"][name] for name in ("ant", "bee", "cat")])
        np.testing.assert_array_equal(labels[KNOWN >= 0], clusters[KNOWN[KNOWN >= 0]])
        assert min(np.mean(labels >= 0), np.mean(later >= 0)) > 0.93
        assert ari(y[labels >= 0] % 3, labels[labels >= 0]) == 1
        assert ari(y[later >= 0] == 2, later[later >= 0]) == 1
        assert ari(y, each["within"]) == 1


def test_a_move_leaves_all_ranks_the_same_model(ranks):
    for shared, labels, predicted in (results["moved"] for results in ranks):
        torch.testing.assert_close(shared, ranks[0]["moved"][0], rtol=0, atol=0)
        np.testing.assert_array_equal(labels, predicted)
        assert len(set(labels)) == (4 if len(labels) else 0)


def test_a_rank_without_rows_takes_part_in_a_second_search(ranks):
    assert [results["beyond"] for results in ranks] == [1] * WORLD


def test_traffic_does_not_grow_with_the_rows(ranks):
    few, many = ranks[0]["traffic"]
    assert many < 1.3 * few
