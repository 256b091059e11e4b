"""Loaders, memory maps, streams, warm starts and weights."""

import pickle
import tracemalloc

import numpy as np
import pytest
import torch
from samples import ari, blobs, curved
from torch.utils.data import DataLoader, TensorDataset

from smlsom_torch import SMLSOMTorch, _numerics
from smlsom_torch.auto import constants
from smlsom_torch.data import replay, sources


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
def test_a_shuffled_loader_too_large_to_copy(method, monkeypatch):
    monkeypatch.setattr(sources.Stream, "copy_limit", 0)
    monkeypatch.setitem(_numerics.CHUNK, "cpu", 900)
    x, y = map(torch.from_numpy, blobs((400,) * 3, d=2))
    loader = DataLoader(x, batch_size=200, shuffle=True, generator=torch.Generator().manual_seed(0))
    model = SMLSOMTorch(method=method, random_state=0).fit(loader)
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
    monkeypatch.setitem(_numerics.CHUNK, "cpu", 2**15)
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
        x[y == 5] += np.random.default_rng(0).normal(size=48)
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
