"""The training term."""

import numpy as np
import pytest
import torch
from scipy.special import expit, log_softmax
from sklearn.metrics.pairwise import cosine_similarity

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


def test_it_compiles_whole_and_follows_each_clustering():
    callback = ClusterCallback()
    step = torch.compile(lambda z: callback.loss(z, INDEX), backend="eager", fullgraph=True)
    assert step(VIEW) == 0
    for x in (X, X.roll(1, 1)):
        callback.collect(x, INDEX)
        callback.end_epoch()
        assert step(VIEW) == callback.loss(VIEW, INDEX) > 0


def test_another_layers_output_is_refused():
    with pytest.raises(ValueError, match="8 columns, but the last clustering had 16"):
        clustered().loss(X[:, :8])


def test_the_example_trains_better_with_the_term():
    x, topics = cluster_loss.make_texts(0)
    runs = (cluster_loss.train(x, cluster_loss.drop_columns, 0, on, 18) for on in (False, True))
    control, ours = (cluster_loss.score(embeddings, topics, 0)[0] for embeddings in runs)
    assert ours > control
