"""Loaders, memory maps, streams, warm starts and weights."""

import pickle
import tracemalloc

import numpy as np
import pytest
import torch
from samples import ari, blobs, counts, curved, host, ids_of, reopened, tight_groups, topics
from torch.utils.data import DataLoader, TensorDataset

from smlsom_torch import SMLSOMTorch
from smlsom_torch.auto import constants
from smlsom_torch.core import numerics
from smlsom_torch.data import replay, sources
from smlsom_torch.fit import pipeline


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_loader_of_tuples_equals_the_tensor(method, device):
    x, y = map(torch.from_numpy, blobs(d=3))
    state = torch.get_rng_state()
    options = {"method": method, "device": device, "random_state": 0}
    loader = DataLoader(TensorDataset(x, y), batch_size=70)
    model, whole = SMLSOMTorch(**options).fit(loader), SMLSOMTorch(**options).fit(x)
    assert torch.equal(model.labels_, whole.labels_)
    assert torch.equal(model.predict(loader), whole.labels_)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_shuffled_loader_too_large_to_copy(method, monkeypatch, set_budget, device):
    monkeypatch.setattr(sources.Stream, "copy_limit", 0)
    set_budget(numerics.CHUNK, 900)
    x, y = map(torch.from_numpy, blobs((400,) * 3, d=2))
    loader = DataLoader(x, batch_size=200, shuffle=True, generator=torch.Generator().manual_seed(0))
    model = SMLSOMTorch(device=device, method=method, random_state=0).fit(loader)
    assert ari(y, model.predict(x)) == 1


def test_a_stream_that_changes_length_is_refused():
    class Draining:
        def __init__(self):
            self.batches = iter(torch.randn(4, 50, 3))

        def __iter__(self):
            return self.batches

    with pytest.raises(ValueError, match="partial_fit"):
        SMLSOMTorch().fit(Draining())


def test_a_memory_map_is_read_in_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(constants, "SAMPLE_ROWS", 1000)
    monkeypatch.setitem(numerics.CHUNK, "cpu", 2**15)
    x, y = blobs((20_000,) * 3, d=32)
    np.save(tmp_path / "x.npy", x)
    tracemalloc.start()
    model = SMLSOMTorch(random_state=0).fit(np.load(tmp_path / "x.npy", mmap_mode="r"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ari(y, model.labels_) == 1
    assert peak < x.nbytes / 2


def test_partial_fit_finds_a_late_cluster_and_forgets_none_in_bounded_memory(device, monkeypatch):
    monkeypatch.setattr(replay, "CAPACITY", 600)
    x, y = blobs((3000, 3000, 300, 100), d=16)
    model, sizes = SMLSOMTorch(device=device, random_state=0).fit(x[y == 2]), []
    for batch in np.array_split(x[y < 2], 10):
        sizes.append(len(pickle.dumps(model.partial_fit(batch))))
    assert model.n_clusters_ == 3
    model.partial_fit(x[y == 3])
    assert len(model.labels_) == 100
    assert ari(y, model.predict(x)) == 1
    assert max(sizes) < 1.1 * sizes[1]


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_warm_start_follows_k_up_and_down(method, device):
    x, y = blobs((300,) * 4, d=3)
    model = SMLSOMTorch(method=method, warm_start=True, device=device, random_state=0)
    assert [model.fit(x[y < k]).n_clusters_ for k in (1, 4, 2)] == [1, 4, 2]


def test_a_warm_start_keeps_real_clusters_under_drift(device):
    x, y = curved()
    model = SMLSOMTorch(warm_start=True, device=device, random_state=0).fit(x)
    assert ari(y, model.fit(x * 1.1 + 0.05).labels_) > 0.95
    assert len(model.history_) == 1


def test_a_warm_start_on_the_same_rows_leaves_the_nodes_in_place(device):
    x = curved(each=1000)[0]
    model = SMLSOMTorch(warm_start=True, device=device, random_state=0).fit(x)
    before = model.model_.family.mean.clone()
    torch.testing.assert_close(model.fit(x).model_.family.mean, before, atol=1e-3, rtol=0)


@pytest.mark.parametrize("change", ["a class appears", "a class splits", "classes fuse"])
def test_a_warm_start_notices_when_real_clusters_change(change, device):
    x, y = curved(k=5)
    first = y < 4 if change == "a class appears" else y < 5
    model = SMLSOMTorch(warm_start=True, device=device, random_state=0).fit(x[first])
    if change == "a class splits":
        y[:500:2] = 5
        x[y == 5] += 2 * np.random.default_rng(0).normal(size=48)
    elif change == "classes fuse":
        x[y == 1], y[y == 1] = x[y == 0] + 0.05 * (x[y == 1] - x[y == 1].mean(0)), 0
    assert ari(y, model.fit(x).labels_) > 0.95


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_weights_repeat_and_remove_rows(method, device):
    x, y = blobs((200,) * 4, d=2)
    weights = (y < 3) * (1 + np.arange(len(x)) % 2)
    options = {"method": method, "device": device, "random_state": 0}
    weighted = SMLSOMTorch(**options).fit(x, sample_weight=weights)
    repeated = SMLSOMTorch(**options).fit(x.repeat(weights, 0))
    assert weighted.n_clusters_ == 3
    centers = [np.sort(model.cluster_centers_, 0) for model in (weighted, repeated)]
    np.testing.assert_allclose(*centers, atol=1e-4)
    assert weighted.mdl_ == pytest.approx(repeated.mdl_, rel=1e-4)


ARRIVALS = {
    "clouds": (blobs((200,) * 6, d=16), {}),
    "sheets": (curved(k=6, each=250), {}),
    "groups": (tight_groups([8] * 60), {}),
    "paper": (blobs((200,) * 6, d=2), {"method": "paper", "map_size": (4, 4), "n_init": 2}),
    "poisson": (counts("poisson", k=6), {"family": "poisson"}),
    "inflated": (counts("zero_inflated_poisson", k=6), {"family": "zero_inflated_poisson"}),
}


@pytest.mark.parametrize("step", ["fit", "partial_fit"])
@pytest.mark.parametrize("kind", ARRIVALS)
def test_ids_last_while_clusters_arrive_and_the_model_is_saved(kind, step, tmp_path, device):
    (x, y), arguments = ARRIVALS[kind]
    early = y % 6 < 4
    model = SMLSOMTorch(warm_start=True, device=device, random_state=0, **arguments).fit(x[early])
    first = ids_of(model, x[early])
    model.save(tmp_path / "model.pt", rows=step != "fit")
    model = SMLSOMTorch.load(tmp_path / "model.pt").set_params(random_state=1)
    getattr(model, step)(x if step == "fit" else x[~early])
    assert np.mean(ids_of(model, x[early]) == first) >= 0.98
    assert np.mean(ids_of(model, x[~early]) > first.max()) >= 0.98
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).cluster_ids_, model.cluster_ids_
    )


def test_the_id_of_a_cluster_that_has_gone_is_never_used_again(device):
    x, y = blobs((200,) * 4, d=16)
    model = SMLSOMTorch(device=device, warm_start=True, random_state=0)
    seen = [set(ids_of(model.fit(x[(y == 0) | (y == k)]), x[y == k])) for k in (1, 2, 3)]
    assert seen[1:] == [{2}, {3}]
    assert set(model.set_params(warm_start=False).fit(x).cluster_ids_) == {0, 1, 2, 3}


def test_ids_last_through_a_new_search_in_other_units(device):
    x, _ = curved()
    model = SMLSOMTorch(device=device, warm_start=True, random_state=0).fit(x[::2])
    first = ids_of(model, x)
    model.set_params(random_state=1).fit(5 * x + 40)
    assert len(model.history_) > 1
    assert np.mean(ids_of(model, 5 * x + 40) == first) >= 0.98


def test_more_rows_on_the_same_topics_leave_settled_rows_where_they_were(fit, tmp_path):
    """The topics are so soft that a new search would draw other borders."""
    x, _ = topics([250] * 8, apart=0.25)
    model = reopened(fit(x[:1200]), tmp_path)[1]
    first = ids_of(model, x[:1200])
    for batch in np.split(x[1200:], 2):
        assert np.mean(ids_of(model.partial_fit(batch), x[:1200]) == first) > 0.97
        np.testing.assert_array_equal(model.predict(batch), model.labels_)
    assert model.cluster_sizes_.sum() == len(x)
    assert ari(first, fit(x).labels_[:1200]) < 0.97


def test_a_topic_that_trickles_in_gets_an_id_of_its_own(fit):
    x, y = curved(k=5, each=200)
    usual, new = np.random.default_rng(0).permutation(x[y < 4]), x[y == 4][:90]
    model = fit(usual[:650])
    first = ids_of(model, usual)
    for batches in zip(np.split(usual[650:], 3), np.split(new, 3), strict=True):
        model.partial_fit(np.concatenate(batches))
    assert np.mean(ids_of(model, usual) == first) > 0.99
    ids = ids_of(model, new)
    assert np.median(ids) > first.max()
    assert np.mean(ids == np.median(ids)) > 0.9


def test_a_new_topic_takes_no_rows_from_the_fringes_of_settled_ones(fit):
    x, y = topics([250] * 8 + [150], apart=0.25)
    settled, later = np.split(x[y < 8], [1800])
    model = fit(settled)
    first = ids_of(model, settled)
    model.partial_fit(np.r_[later, x[y == 8]])
    np.testing.assert_array_equal(ids_of(model, settled), first)
    assert np.mean(ids_of(model, x[y == 8]) > first.max()) > 0.9


def count_searches(monkeypatch):
    searches, search = [], pipeline.search
    monkeypatch.setattr(pipeline, "search", lambda *given: searches.append(1) or search(*given))
    return searches


@pytest.mark.parametrize("kind", ["clouds", "sheets", "groups"])
def test_slightly_drifted_rows_need_no_search(kind, monkeypatch, device):
    x, rng = ARRIVALS[kind][0][0], np.random.default_rng(1)
    model = SMLSOMTorch(device=device, warm_start=True, random_state=0).fit(x)
    first, searches = ids_of(model, x), count_searches(monkeypatch)
    x = 1.05 * x + 0.1 + 0.02 * rng.normal(size=x.shape).astype(np.float32)
    assert np.mean(ids_of(model.fit(x), x) == first) >= 0.98
    assert not searches
    np.testing.assert_array_equal(model.predict(x), model.labels_)


@pytest.mark.parametrize("n_clouds", [1, 3])
def test_a_warm_start_notices_groups_that_form_within_clouds(n_clouds, fit):
    """Training draws each person's photos together, while all of them keep their spread."""
    rng, y = np.random.default_rng(0), np.arange(2400) % 400
    clouds, people = rng.normal(size=(n_clouds, 16))[y % n_clouds], rng.normal(size=(400, 16))[y]
    people = (people - people.mean(0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(people.T))).T
    noise = rng.normal(size=people.shape)
    model = fit(2 * clouds + noise, granularity="identities", warm_start=True)
    assert model.n_clusters_ == n_clouds
    assert ari(y, model.fit(2 * clouds + 0.98 * people + 0.2 * noise).labels_) > 0.95


def test_one_cloud_is_not_settled_while_companions_arrive(fit):
    x, y = tight_groups([2] * 300, d=64)
    x, y = x[y.argsort()], np.sort(y)
    model = fit(x[::2])
    assert model.n_clusters_ == 1
    model.partial_fit(x[1:400:2])
    assert ari(y[:400], model.predict(x[:400])) > 0.95


def test_slow_drift_adds_up_until_it_is_noticed(monkeypatch, device):
    x, y = blobs((400,) * 4, d=16)
    model = SMLSOMTorch(device=device, warm_start=True, random_state=0).fit(x)
    searches, first = count_searches(monkeypatch), ids_of(model, x)
    # The halves of a class part evenly, so that no mean ever moves.
    side = np.where(np.arange(len(x)) % 2, 1, -1) * (y == 0)
    for _ in range(30):
        x = x + 0.2 * side[:, None].astype(np.float32) * np.eye(1, 16, dtype=np.float32)
        model.fit(x)
    assert ari(y + 10 * side, model.labels_) > 0.99
    assert len(searches) < 15
    np.testing.assert_array_equal(ids_of(model, x)[y > 0], first[y > 0])


def test_a_warm_start_notices_one_cloud_parting_in_place(device):
    x, y = blobs((150,) * 4, d=16)
    cloud = np.random.default_rng(1).normal(size=x.shape).astype(np.float32)
    model = SMLSOMTorch(device=device, warm_start=True, random_state=0)
    assert model.fit(cloud).n_clusters_ == 1
    assert ari(y, model.fit(x).labels_) == 1


def test_a_warm_start_notices_a_rare_new_cluster(device):
    x, y = blobs((1500, 1500, 15), d=16)
    model = SMLSOMTorch(device=device, warm_start=True, random_state=0).fit(x[y < 2])
    assert ari(y, model.fit(x).labels_) == 1


@pytest.fixture
def many_groups(monkeypatch):
    """More groups than are scored without an index, and more rows than the sample or memory."""
    monkeypatch.setattr(constants, "SAMPLE_ROWS", 4000)
    monkeypatch.setattr(replay, "CAPACITY", 4000)
    return tight_groups([1, 2, 4, 9] * 600)


def test_tight_groups_from_a_loader_with_weights(many_groups, device):
    x, y = many_groups
    weights = (y % 100 > 0) * (1 + y % 3)
    loader = DataLoader(torch.from_numpy(x), batch_size=1000)
    model = SMLSOMTorch(device=device, random_state=0).fit(loader, sample_weight=weights)
    labels = host(model.labels_)
    assert model.model_.index is not None
    assert ari(y[weights > 0], labels[weights > 0]) > 0.99
    assert model.n_clusters_ == pytest.approx(len(set(y[weights > 0])), abs=5)
    np.testing.assert_array_equal(host(model.cluster_sizes_), np.bincount(labels, weights))
    np.testing.assert_array_equal(model.predict(x), labels)


def test_tight_groups_stream_in_memory_that_follows_their_number(many_groups, tmp_path, device):
    x, y = many_groups
    weights = 1 + np.arange(len(x)) // 3200
    model = SMLSOMTorch(device=device, random_state=0)
    for part in np.split(np.arange(len(x)), 3):
        first = ids_of(model, x[:3200]) if part[0] else None
        model.partial_fit(x[part], sample_weight=weights[part])
        np.testing.assert_array_equal(model.predict(x[part]), model.labels_)
    labels = model.predict(x)
    assert ari(y, labels) > 0.99
    assert np.mean(ids_of(model, x[:3200]) == first) > 0.99
    assert np.mean(model.cluster_sizes_ == np.bincount(labels, weights)) > 0.99

    model.save(tmp_path / "model.pt")
    assert torch.load(tmp_path / "model.pt")["replay"] is None
    size, model = (tmp_path / "model.pt").stat().st_size, SMLSOMTorch.load(tmp_path / "model.pt")
    model.partial_fit(x).partial_fit(x[:3200]).save(tmp_path / "model.pt")
    assert (tmp_path / "model.pt").stat().st_size < 1.02 * size
    with pytest.raises(ValueError, match="arguments have changed"):
        model.set_params(metric="cosine").partial_fit(x[:9])
    assert ari(y, model.set_params(metric="euclidean").partial_fit(x[:1]).predict(x)) > 0.99


@pytest.mark.parametrize("noise", [False, True])
def test_streamed_groups_grow_past_the_least_size(noise, monkeypatch, device):
    monkeypatch.setattr(replay, "CAPACITY", 600)
    x, y = tight_groups([2, 12] * 120)
    model = SMLSOMTorch(device=device, min_cluster_size=10, noise=noise, random_state=0)
    for batch in np.array_split(x, [500, 1000, 1679]):
        model.partial_fit(batch)
    labels = model.predict(x)
    # Without noise, some pairs may reach the least size together.
    assert len(set(labels[y % 2 == 1]) - {-1}) == 120
    assert model.n_clusters_ == 120 or not noise
    assert model.cluster_sizes_.min() >= 10
    assert len(model.levels_) > 1
    kept = (y % 2 == 1) & (labels >= 0)
    assert kept.sum() > 0.9 * 12 * 120
    assert ari(y[kept], labels[kept]) == 1
    assert set(labels[y % 2 == 0] < 0) == {noise}
