"""The training term."""

import shutil
from functools import partial

import numpy as np
import pytest
import torch
from samples import ari, curved
from scipy.special import logsumexp
from sklearn.metrics.pairwise import cosine_similarity
from torch.nn.functional import normalize
from torch.utils._python_dispatch import TorchDispatchMode

from examples import cluster_loss
from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback

INDEX, CLASSES = torch.arange(300), torch.arange(300) % 3
X = torch.randn(300, 16, generator=torch.Generator().manual_seed(0)) + 12 * torch.eye(16)[CLASSES]
VIEW = X + 5 * torch.randn(300, 16, generator=torch.Generator().manual_seed(1))


def clustered(x=X, indices=INDEX, **options):
    callback = ClusterCallback(**options)
    callback.collect(x, indices)
    callback.end_epoch()
    return callback


def descend(callback, x, steps=40):
    z = x.clone().requires_grad_()
    optimizer = torch.optim.Adam([z], 0.5)
    for _ in range(steps):
        optimizer.zero_grad()
        callback.loss(z, torch.arange(len(x))).backward()
        optimizer.step()
    return z.detach()


@pytest.mark.parametrize("n_clusters", [0, 1])
def test_it_is_a_differentiable_zero_until_there_are_two_clusters(n_clusters, real_device):
    callback = clustered(X[::3].to(real_device), INDEX[::3]) if n_clusters else ClusterCallback()
    z = (X * torch.inf).to(real_device).requires_grad_()
    loss = callback.loss(z, INDEX)
    loss.backward()
    assert (loss.shape, loss.item(), z.grad.any()) == ((), 0, False)


@pytest.mark.parametrize("indexed", [True, False])
def test_it_follows_its_formula(indexed, device):
    # With as many rows as there are rivals, every row's anchor is one.
    x = torch.as_tensor(curved(k=4, each=64)[0])
    view, mean = x + torch.randn(x.shape, generator=torch.Generator().manual_seed(1)), x.mean(0)
    fit = SMLSOMTorch(random_state=0).fit(x.to(device))
    parts, directions = fit.cut(3 * fit.n_clusters_).cpu(), normalize(x - mean)
    anchors = torch.stack([directions[parts == part].mean(0) for part in parts])
    rivals = cosine_similarity(view - mean, anchors)
    to_centres = cosine_similarity(view - mean, fit.cluster_centers_.cpu() - mean)
    own = rivals.diagonal() if indexed else to_centres.max(1)
    expected = 0.15 * np.mean(logsumexp(np.c_[own, rivals] / 0.4, 1) - own / 0.4)
    callback = clustered(x.to(device), INDEX[:256])
    loss = callback.loss(view.to(device), INDEX[:256] if indexed else None)
    assert loss.item() == pytest.approx(expected, rel=1e-4)


def test_rows_of_unknown_index_choose_their_own_cluster(device):
    x, view = X.to(device), VIEW.to(device)
    callback, unindexed = clustered(x), clustered(x, None)
    expected = callback.loss(view).item()
    assert callback.loss(view, INDEX + 1000).item() == expected != callback.loss(view, INDEX).item()
    assert unindexed.loss(view, INDEX).item() == unindexed.loss(view).item()
    assert unindexed.loss(view).item() == pytest.approx(expected, rel=0.01)


def test_it_is_free_of_scale_and_shift(device):
    x, view = X.to(device), VIEW.to(device)
    moved = clustered(100 * x + 50).loss(100 * view + 50, INDEX)
    torch.testing.assert_close(moved.cpu(), clustered(x).loss(view, INDEX).cpu())


def test_descending_it_brings_rows_back_to_their_clusters(real_device):
    callback, view = clustered(X.to(real_device)), VIEW.to(real_device)
    assert (callback.predict(view).cpu() == callback.last.labels).float().mean() < 0.95
    assert torch.equal(callback.predict(descend(callback, view)).cpu(), callback.last.labels)


def test_classes_that_one_cluster_holds_are_not_welded(real_device):
    classes = torch.arange(400) % 4
    centers = 8 * torch.eye(4, 16) + 16 * torch.eye(16)[[4, 4, 5, 5]]
    x = centers[classes] + torch.randn(400, 16, generator=torch.Generator().manual_seed(0))
    x = x.to(real_device)
    callback = clustered(x, torch.arange(400), clusterer=SMLSOMTorch(n_clusters=2))
    assert ari(callback.last.labels, classes // 2) == 1
    before, after = (normalize(z - x.mean(0)).view(-1, 4, 16) for z in (x, descend(callback, x)))
    assert after.var(0).sum() < before.var(0).sum() / 4
    assert after.mean(0)[:2].diff(dim=0).norm() > before.mean(0)[:2].diff(dim=0).norm()


def test_a_cluster_that_the_batch_crowds_pulls_less(device):
    classes = torch.arange(600) % 12
    x = torch.randn(600, 16, generator=torch.Generator().manual_seed(0))
    x = (x + 20 * torch.eye(16)[classes]).to(device)
    callback = clustered(x, None)
    alone, crowded = callback.loss(x[:1]), callback.loss(x[:1].expand(120, -1))
    assert (crowded / alone).item() == pytest.approx(3 * (120 / 12 + 1) / 120)


def test_it_is_computed_in_float32_under_autocast_and_after_inference_mode(real_device):
    callback, z = ClusterCallback(), VIEW.bfloat16().to(real_device).requires_grad_()
    with torch.inference_mode():
        callback.load_state_dict(clustered().state_dict())
        expected = callback.loss(z.float(), INDEX)
    with torch.autocast(real_device.type):
        loss = callback.loss(z, INDEX)
    loss.backward()
    assert (loss.dtype, loss.item()) == (torch.float32, expected.item())
    assert z.grad.any()


class Head(torch.nn.Module):
    """Holds its callback, whose numbers a compiler therefore takes as fixed."""

    def __init__(self, device):
        super().__init__()
        self.callback, self.device = ClusterCallback(), device

    def forward(self, z, index):
        return self.callback.loss(z, index)

    def cluster(self, k):
        """Cluster 40 rows of each of k classes, and return a batch of their noisy views."""
        index, generator = torch.arange(40 * k), torch.Generator().manual_seed(k)
        x = torch.randn(40 * k, 16, generator=generator) + 20 * torch.eye(16)[index % k]
        self.callback.collect(x.to(self.device), index)
        assert self.callback.end_epoch().n_clusters == k
        return (
            (x[:64] + 8 * torch.randn(64, 16, generator=generator)).to(self.device).requires_grad_()
        )


def assert_agrees(step, head, z):
    index = torch.arange(64) + 1000 * (torch.arange(64) > 50)  # Some are outside the sample.
    losses = step(z, index), head(z, index)
    assert losses[1] > 0
    torch.testing.assert_close(*[(loss, *torch.autograd.grad(loss, z)) for loss in losses])


@pytest.mark.parametrize("is_restored", [False, True], ids=["clustered", "restored"])
def test_it_stops_recompiling_while_the_clusters_and_the_sample_keep_changing(
    is_restored, real_device
):
    torch.compiler.reset()
    head, graphs, n_graphs = Head(real_device), [], []
    step = torch.compile(head, backend=lambda g, _: graphs.append(g) or g, fullgraph=True)
    assert step(VIEW[:64].clone().to(real_device).requires_grad_(), INDEX[:64]) == 0
    for k in (3, 4, 2, 5, 7):
        z = head.cluster(k)
        if is_restored:
            head.callback.load_state_dict(head.callback.state_dict())
        assert_agrees(step, head, z)
        n_graphs.append(len(graphs))
    assert n_graphs == [2, 3, 3, 3, 3]


@pytest.mark.skipif(not shutil.which("g++"), reason="inductor needs a C++ compiler")
def test_a_real_compiler_gives_its_value_and_gradient_for_any_number_of_clusters(real_device):
    torch.compiler.reset()
    head = Head(real_device)
    step = torch.compile(head, backend="inductor", fullgraph=True, dynamic=True)
    assert_agrees(step, head, head.cluster(3))
    with torch.compiler.set_stance("fail_on_recompile"):
        for k in (2, 9, 16):
            assert_agrees(step, head, head.cluster(k))


def test_host_indices_go_to_a_device_other_than_cuda_by_a_copy_that_waits():
    hasty = []

    class Copies(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func is torch.ops.aten._to_copy.default and args[0] is INDEX:
                hasty.append(kwargs.get("non_blocking", False))
            return func(*args, **(kwargs or {}))

    callback, z = clustered(), VIEW.to("meta")
    with Copies():
        callback.loss(z, INDEX), callback.collect(z, INDEX)
    assert hasty == [False, False]


def test_another_layers_output_is_refused():
    with pytest.raises(ValueError, match="8 columns, but the last clustering had 16"):
        clustered().loss(X[:, :8])


def test_the_example_trains_better_with_the_term(real_device):
    gains = []
    for seed in (0, 1):
        x, topics = cluster_loss.make_texts(seed)
        train = partial(cluster_loss.train, x.to(real_device), cluster_loss.drop_columns, seed)
        control, ours = (cluster_loss.score(train(on), topics, seed)[0] for on in (False, True))
        gains.append(ours - control)
    assert min(gains) > 0.02
