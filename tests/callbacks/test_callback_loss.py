"""The training term."""

import shutil

import numpy as np
import pytest
import torch
from scipy.special import expit, log_softmax
from sklearn.metrics.pairwise import cosine_similarity
from torch.utils._python_dispatch import TorchDispatchMode

from examples import cluster_loss
from smlsom_torch.callbacks import ClusterCallback

INDEX, CLASSES = torch.arange(300), torch.arange(300) % 3
X = torch.randn(300, 16, generator=torch.Generator().manual_seed(0)) + 12 * torch.eye(16)[CLASSES]
VIEW = X + 5 * torch.randn(300, 16, generator=torch.Generator().manual_seed(1))


def clustered(x=X, indices=INDEX):
    callback = ClusterCallback()
    callback.collect(x, indices)
    callback.end_epoch()
    return callback


@pytest.mark.parametrize("make", [ClusterCallback, lambda: clustered(X[::3], INDEX[::3])])
def test_it_is_a_differentiable_zero_until_there_are_two_clusters(make):
    z = (X * torch.inf).requires_grad_()
    loss = make().loss(z, INDEX)
    loss.backward()
    assert (loss.shape, loss.item(), z.grad.any()) == ((), 0, False)


@pytest.mark.parametrize("indexed", [True, False])
def test_it_follows_its_formula(indexed):
    mean, centers = X.mean(0), X.view(100, 3, 16).mean(0)
    cosines = cosine_similarity(VIEW - mean, centers - mean)
    own = np.eye(3, dtype=bool)[CLASSES if indexed else cosines.argmax(1)]
    weights = expit((cosines[own] - cosines[~own].reshape(-1, 2).max(1)) / 0.02).clip(0.01)
    expected = -np.mean(weights * log_softmax(cosines / 0.4, axis=1)[own])
    loss = clustered().loss(VIEW, INDEX if indexed else None)
    assert loss.item() == pytest.approx(expected, rel=1e-4)


def test_rows_of_unknown_index_choose_their_own_cluster():
    expected = clustered().loss(VIEW)
    assert clustered().loss(VIEW, INDEX + 1000) == expected
    torch.testing.assert_close(clustered(indices=None).loss(VIEW, INDEX), expected)


def test_it_is_free_of_scale_and_shift():
    moved = clustered(100 * X + 50).loss(100 * VIEW + 50, INDEX)
    torch.testing.assert_close(moved, clustered().loss(VIEW, INDEX))


def test_descending_it_brings_rows_back_to_their_clusters():
    callback, z = clustered(), VIEW.clone().requires_grad_()
    assert (callback.predict(VIEW) == callback.last.labels).float().mean() < 0.95
    optimizer = torch.optim.Adam([z], 0.5)
    for _ in range(40):
        optimizer.zero_grad()
        callback.loss(z, INDEX).backward()
        optimizer.step()
    assert torch.equal(callback.predict(z.detach()), callback.last.labels)


def test_a_cluster_that_the_batch_crowds_pulls_less():
    classes = torch.arange(600) % 12
    x = torch.randn(600, 16, generator=torch.manual_seed(0)) + 20 * torch.eye(16)[classes]
    callback = clustered(x, None)
    alone, crowded = callback.loss(x[:1]), callback.loss(x[:1].expand(120, -1))
    assert (crowded / alone).item() == pytest.approx(3 * (120 / 12 + 1) / 120)


def test_it_is_computed_in_float32_under_autocast_and_after_inference_mode():
    callback, z = ClusterCallback(), VIEW.bfloat16().requires_grad_()
    with torch.inference_mode():
        callback.load_state_dict(clustered().state_dict())
        expected = callback.loss(z.float(), INDEX)
    with torch.autocast("cpu"):
        loss = callback.loss(z, INDEX)
    loss.backward()
    assert (loss.dtype, loss.item()) == (torch.float32, expected.item())
    assert z.grad.any()


class Head(torch.nn.Module):
    """Holds its callback, whose numbers a compiler therefore takes as fixed."""

    def __init__(self):
        super().__init__()
        self.callback = ClusterCallback()

    def forward(self, z, index):
        return self.callback.loss(z, index)

    def cluster(self, k):
        """Cluster 40 rows of each of k classes, and return a batch of their noisy views."""
        index, generator = torch.arange(40 * k), torch.Generator().manual_seed(k)
        x = torch.randn(40 * k, 16, generator=generator) + 20 * torch.eye(16)[index % k]
        self.callback.collect(x, index)
        assert self.callback.end_epoch().n_clusters == k
        return (x[:64] + 8 * torch.randn(64, 16, generator=generator)).requires_grad_()


def assert_agrees(step, head, z):
    index = torch.arange(64) + 1000 * (torch.arange(64) > 50)  # Some are outside the sample.
    losses = step(z, index), head(z, index)
    assert losses[1] > 0
    torch.testing.assert_close(*[(loss, *torch.autograd.grad(loss, z)) for loss in losses])


@pytest.mark.parametrize("is_restored", [False, True], ids=["clustered", "restored"])
def test_it_stops_recompiling_while_the_clusters_and_the_sample_keep_changing(is_restored):
    torch.compiler.reset()
    head, graphs, n_graphs = Head(), [], []
    step = torch.compile(head, backend=lambda g, _: graphs.append(g) or g, fullgraph=True)
    assert step(VIEW[:64].clone().requires_grad_(), INDEX[:64]) == 0
    for k in (3, 4, 2, 5, 7):
        z = head.cluster(k)
        if is_restored:
            head.callback.load_state_dict(head.callback.state_dict())
        assert_agrees(step, head, z)
        n_graphs.append(len(graphs))
    assert n_graphs == [2, 3, 3, 3, 3]


def test_a_real_compiler_gives_its_value_and_gradient_for_any_number_of_clusters():
    torch.compiler.reset()
    head, backend = Head(), "inductor" if shutil.which("g++") else "aot_eager"
    step = torch.compile(head, backend=backend, fullgraph=True, dynamic=True)
    for k in (3, 2, 9):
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


def test_the_example_trains_better_with_the_term():
    x, topics = cluster_loss.make_texts(0)
    runs = (cluster_loss.train(x, cluster_loss.drop_columns, 0, on, 18) for on in (False, True))
    control, ours = (cluster_loss.score(embeddings, topics, 0)[0] for embeddings in runs)
    assert ours > control
