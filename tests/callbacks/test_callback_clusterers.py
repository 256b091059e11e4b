"""The callback's own work, mostly with a clusterer that is told the answer: noise, size, memory."""

import weakref

import pytest
import torch
from torch.nn.functional import normalize
from torch.utils._python_dispatch import TorchDispatchMode

from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback
from smlsom_torch.model import ClusterMap


class Told(SMLSOMTorch):
    """Reads each row's class off its first column, and numbers the classes anew at each fit."""

    def fit(self, X):
        classes = X[:, 0].cpu().round().long()
        present = classes[classes >= 0].unique()
        self.model_, self.n_clusters_, self.mdl_ = ClusterMap(), len(present), 0.0
        self.model_.classes, self._finest = present[torch.randperm(len(present))], len(present)
        self.labels_ = self.predict(X)
        sums = X.new_zeros(len(present) + 1, X.shape[1]).index_add_(0, self.labels_ + 1, X)
        sizes = (self.labels_.cpu() + 1).bincount().to(X.device)
        self.cluster_centers_ = (sums / sizes[:, None])[1:]
        return self

    def cut(self, n_clusters):
        return self.labels_

    def predict(self, X):
        table = torch.full((30_000,), -1)
        table[self.model_.classes] = torch.arange(len(self.model_.classes))
        return table[X[:, 0].cpu().round().long().clamp(min=-1)].to(X.device)


def rows_of(classes, width=4):
    x = 0.05 * torch.randn(len(classes), width)
    x[:, 0] += classes
    x[:, 1] += 3 * (classes % 2)
    return x


def run_epoch(callback, x, indexed=True):
    for index in torch.arange(len(x)).split(1000):
        callback.collect(x[index], index if indexed else None)
    return callback.end_epoch()


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("indexed", [True, False])
def test_noise_has_no_id_and_is_no_cluster(indexed, device):
    callback, classes = ClusterCallback(Told()), torch.arange(200) % 4 - 1
    first, second = (run_epoch(callback, rows_of(classes).to(device), indexed) for _ in range(2))
    assert (second.n_clusters, second.sizes) == (3, {0: 50, 1: 50, 2: 50})
    assert torch.equal(second.labels == -1, classes == -1)
    assert torch.equal(first.labels, second.labels)
    assert torch.equal(callback.predict(rows_of(classes).to(device)).cpu(), second.labels)
    assert second.agreement == 1
    assert second.silhouette > 0.9


def test_noise_adds_no_loss(real_device):
    callback, classes = ClusterCallback(Told()), torch.arange(200) % 4 - 1
    x = rows_of(classes).to(real_device)
    run_epoch(callback, x)
    callback.loss(x.requires_grad_(), torch.arange(200)).backward()
    assert torch.equal(x.grad.any(1).cpu(), classes >= 0)


@pytest.mark.parametrize("indexed", [True, False])
def test_an_epoch_may_be_all_noise(indexed, device):
    callback, classes = ClusterCallback(Told()), torch.arange(200) % 2
    x = rows_of(classes).to(device)
    run_epoch(callback, x, indexed)
    empty = run_epoch(callback, rows_of(classes - 5).to(device), indexed)
    assert (empty.n_clusters, empty.sizes, empty.agreement) == (0, {}, 0)
    assert (empty.labels == -1).all()
    assert callback.loss(x) == 0
    assert run_epoch(callback, x, indexed).sizes == {2: 100, 3: 100}


def test_only_directions_count_under_the_cosine_metric(device):
    class ByDirection(SMLSOMTorch):
        def __init__(self, metric="cosine", warm_start=False, random_state=0):
            super().__init__(warm_start=warm_start, random_state=random_state)
            self.metric = metric

        def fit(self, X):
            return SMLSOMTorch(random_state=0).fit(X)

    callback = ClusterCallback(ByDirection())
    x = normalize(torch.randn(300, 16) + 20 * torch.eye(3, 16).repeat(100, 1))
    x, stretched = x.to(device), (x * torch.randn(300, 1).mul(2).exp()).to(device)
    first, second = run_epoch(callback, x), run_epoch(callback, stretched)
    assert (first.n_clusters, second.agreement) == (3, 1)
    assert second.silhouette == pytest.approx(first.silhouette)
    torch.testing.assert_close(callback.loss(stretched).cpu(), callback.loss(x).cpu())


class Allocations(TorchDispatchMode):
    """Follows the bytes of the tensors made under it, as an accelerator's allocator would."""

    def __init__(self):
        super().__init__()
        self.sizes, self.live, self.peak = {}, 0, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func.is_view or func._schema.is_mutable:
            return result
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if isinstance(tensor, torch.Tensor):
                self._note(tensor.untyped_storage())
        self.peak = max(self.peak, self.live)
        return result

    def _note(self, storage):
        if id(storage) not in self.sizes:
            self.sizes[id(storage)] = storage.nbytes()
            self.live += storage.nbytes()
            weakref.finalize(storage, self._free, id(storage))

    def _free(self, key):
        self.live -= self.sizes.pop(key)


@pytest.mark.parametrize("indexed", [True, False])
@pytest.mark.parametrize("max_samples", [40_000, 30_000])
def test_an_epoch_takes_little_more_memory_than_its_sample(indexed, max_samples, real_device):
    callback = ClusterCallback(Told(), max_samples=max_samples)
    x = rows_of(torch.arange(40_000) % 10, 384).to(real_device)
    with Allocations() as memory:
        for _ in range(2):
            run_epoch(callback, x, indexed)
    assert 1 <= memory.peak / (max_samples * 384 * 4) < 1.3


def test_the_default_clusterer_adds_little_to_an_epochs_memory(real_device):
    callback, topics = ClusterCallback(), torch.arange(1000) % 10
    generator = torch.Generator().manual_seed(0)
    centers = torch.randn(10, 384, generator=generator)
    with Allocations() as memory:
        for _ in range(200):
            x = centers[topics] + torch.randn(1000, 384, generator=generator)
            callback.collect(x.to(real_device))
        assert callback.end_epoch().n_clusters == 10
    assert 1 <= memory.peak / (200_000 * 384 * 4) < 1.35


@pytest.mark.parametrize("indexed", [True, False])
def test_ids_last_for_20_000_clusters_with_no_table_of_pairs(indexed, real_device):
    callback, classes = ClusterCallback(Told()), torch.arange(40_000) // 2
    epochs = [rows_of(classes).to(real_device) for _ in range(2)]
    with Allocations() as memory:
        first, second = (run_epoch(callback, x, indexed) for x in epochs)
    assert second.n_clusters == 20_000
    assert torch.equal(first.labels, second.labels)
    assert memory.peak < 20_000**2 / 4
