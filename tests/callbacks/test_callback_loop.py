"""ClusterCallback in a plain loop."""

import copy
import io
import pickle
import warnings

import numpy as np
import pytest
import torch
from sklearn.metrics import pairwise_distances

from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback
from smlsom_torch.callbacks._reservoir import Reservoir
from smlsom_torch.data.ranks import Ranks

WIDTH = 16


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def blobs(classes=(0, 1, 2, 3), seed=0, size=120):
    y = torch.tensor(classes).repeat_interleave(size)
    return noise(len(y), WIDTH, seed=seed) + 12 * torch.eye(WIDTH)[y]


@pytest.fixture
def run_epoch(device):
    """Collect rows in batches on the device, and cluster them."""

    def run_epoch(callback, x, indexed=True):
        for index in torch.arange(len(x)).split(100):
            callback.collect(x[index].to(device), index if indexed else None)
        return callback.end_epoch()

    return run_epoch


def kept(before, after):
    return (before.labels == after.labels).float().mean()


@pytest.mark.parametrize("indexed", [True, False])
def test_rows_keep_their_label_under_noise(indexed, run_epoch):
    callback, x = ClusterCallback(), blobs()
    first = run_epoch(callback, x, indexed)
    assert (first.n_clusters, first.agreement, first.epoch) == (4, None, 0)
    assert first.sizes == dict.fromkeys(range(4), 120)
    for seed in (1, 2):
        later = run_epoch(callback, x + 0.5 * noise(*x.shape, seed=seed), indexed)
        assert kept(first, later) == 1
        assert later.agreement == 1


@pytest.mark.parametrize(("scale", "shift"), [(1, 40), (0.02, 0), (30, -500)])
def test_ids_outlast_a_shift_or_rescaling_without_indices(scale, shift, run_epoch):
    callback = ClusterCallback()
    first = run_epoch(callback, blobs(), indexed=False)
    moved = scale * blobs(seed=1) + shift * noise(WIDTH)
    assert kept(first, run_epoch(callback, moved, indexed=False)) == 1


def test_ids_outlast_a_rotation_with_indices(run_epoch):
    callback, x = ClusterCallback(), blobs()
    first = run_epoch(callback, x)
    rotation = torch.linalg.qr(noise(WIDTH, WIDTH)).Q
    assert kept(first, run_epoch(callback, 3 * x @ rotation + 9)) == 1


def test_ids_outlast_a_gradual_rotation_without_indices(run_epoch):
    callback, x = ClusterCallback(), blobs()
    first = run_epoch(callback, x, indexed=False)
    turn = 0.05 * noise(WIDTH, WIDTH)
    for _ in range(6):
        x = x @ torch.linalg.matrix_exp(turn - turn.T)
        assert kept(first, run_epoch(callback, x, indexed=False)) == 1


def test_ids_last_when_epochs_share_no_index(run_epoch, device):
    callback = ClusterCallback()
    first = run_epoch(callback, blobs())
    callback.collect(blobs(seed=1).to(device), 1000 + torch.arange(480))
    assert kept(first, callback.end_epoch()) == 1


@pytest.mark.parametrize("indexed", [True, False])
def test_k_follows_the_embeddings_and_ids_are_never_reused(indexed, run_epoch):
    callback, used, alive = ClusterCallback(), set(), set()
    for seed, classes in enumerate([(0, 0, 0, 0), (0, 1, 2, 3), (0, 1, 1, 1), (0, 1, 1, 4)]):
        result = run_epoch(callback, blobs(classes, seed), indexed)
        assert result.n_clusters == len(set(classes))
        assert not (result.sizes.keys() - alive) & used
        alive = set(result.sizes)
        used |= alive


@pytest.mark.parametrize("indexed", [True, False])
def test_k_grows_after_a_first_epoch_of_identical_rows(indexed, run_epoch):
    callback = ClusterCallback()
    assert run_epoch(callback, torch.ones(480, WIDTH), indexed).n_clusters == 1
    assert run_epoch(callback, blobs(), indexed).n_clusters == 4


def test_a_newcomer_does_not_take_the_id_of_a_cluster_that_left(run_epoch):
    callback = ClusterCallback()
    first = run_epoch(callback, blobs((0, 1, 2)), indexed=False)
    second = run_epoch(callback, blobs((0, 1, 7), seed=1), indexed=False)
    assert torch.equal(first.labels[:240], second.labels[:240])
    assert second.labels[240:].unique().tolist() == [3]


@pytest.mark.parametrize("capacity", [1, 7, 64, 150, 1000])
@pytest.mark.parametrize("batch_size", [5, 64, 400])
def test_the_sample_is_bounded_and_free_of_order_and_repeats(capacity, batch_size, device):
    def sample(indices, size):
        reservoir = Reservoir(capacity)
        for index in indices.to(device).split(size):
            reservoir.add(index[:, None].float(), index)
            assert len(reservoir._slots.rows) <= capacity
        return reservoir.share(Ranks())

    rows, indices, *_ = sample(noise(400).argsort() % 150, batch_size)
    assert len(indices) == min(capacity, 150)
    assert torch.equal(rows[:, 0].long().cpu(), indices)
    assert torch.equal(indices, sample(torch.arange(150), 150).indices)


def test_the_sample_is_uniform(device):
    reservoir = Reservoir(2000)
    for batch in torch.arange(20_000.0).to(device).split(500):
        reservoir.add(batch[:, None], None)
    places = reservoir.share(Ranks()).rows[:, 0].long().cpu()
    for group in (places // 2000, places % 10):
        assert (group.bincount() - 200).abs().max() < 50


def test_pseudo_labels_and_predict_agree_with_the_record(run_epoch, device):
    callback, x = ClusterCallback(max_samples=300), blobs()
    assert callback.pseudo_labels([0, 1]).tolist() == [-1, -1]
    result = run_epoch(callback, x)
    labels = callback.pseudo_labels(torch.arange(500).to(device)).cpu()
    assert (labels >= 0).sum() == 300
    assert torch.equal(labels[result.indices], result.labels)
    assert torch.equal(callback.predict(x[result.indices].to(device)).cpu(), result.labels)
    assert np.array_equal(callback.predict(x[result.indices].numpy()), result.labels)
    assert torch.equal(
        result.ids[callback.model(x.to(device)).argmax(1).cpu()], callback.predict(x)
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_any_float_type_under_autocast_and_inference_mode(dtype, real_device):
    if (real_device.type, dtype) == ("mps", torch.float64):
        pytest.skip("MPS has no float64")
    callback, x = ClusterCallback(max_samples=300), blobs().to(real_device, dtype)
    with torch.inference_mode(), torch.autocast(real_device.type):
        callback.collect(x[:400] + 0)
    callback.collect(x[400:].clone().requires_grad_() + 0)
    assert not callback._reservoir._slots.rows.requires_grad
    with torch.inference_mode(), torch.autocast(real_device.type):
        assert callback.end_epoch().n_clusters == 4


def test_collect_copies_its_arguments(device):
    callback, x, index = ClusterCallback(), blobs().to(device), torch.arange(480).to(device)
    callback.collect(x, index)
    x.zero_()
    index.zero_()
    assert callback.end_epoch().sizes == dict.fromkeys(range(4), 120)


def test_training_is_bit_identical(real_device):
    def train(callback):
        torch.manual_seed(0)
        net = torch.nn.Sequential(torch.nn.Linear(WIDTH, 8), torch.nn.Dropout(0.1)).to(real_device)
        optimizer = torch.optim.SGD(net.parameters(), 0.001)
        for _ in range(2):
            for x in blobs()[torch.randperm(480)].to(real_device).split(100):
                z = net(x)
                if callback:
                    callback.collect(z)
                z.square().mean().backward()
                optimizer.step()
            if callback:
                callback.end_epoch()
        return net[0].weight, torch.get_rng_state(), torch.rand(4, device=real_device)

    with torch.random.fork_rng():
        plain, watched = train(None), train(ClusterCallback(SMLSOMTorch(), max_samples=200))
    assert all(map(torch.equal, plain, watched))


def test_a_bad_epoch_warns_and_keeps_the_last_clustering(run_epoch):
    callback, x = ClusterCallback(), blobs()
    first = run_epoch(callback, x)
    with pytest.warns(UserWarning, match="no rows"):
        assert callback.end_epoch() is None
    with pytest.warns(UserWarning, match="480 sampled embeddings hold NaN"):
        assert run_epoch(callback, x * torch.nan) is None
    assert callback.last is first
    assert kept(first, run_epoch(callback, x)) == 1


def test_every_n_epochs_and_the_users_clusterer_is_left_alone(run_epoch):
    clusterer = SMLSOMTorch(random_state=np.random.default_rng(0))
    before = dict(vars(clusterer))
    callback = ClusterCallback(clusterer, every_n_epochs=2)
    assert [run_epoch(callback, blobs()) is None for _ in range(3)] == [True, False, True]
    assert vars(clusterer) == before
    assert clusterer.random_state.random() == np.random.default_rng(0).random()


@pytest.mark.parametrize("indexed", [True, False])
def test_a_resumed_run_continues_exactly(indexed, run_epoch, device):
    callback, resumed, file = ClusterCallback(SMLSOMTorch()), ClusterCallback(), io.BytesIO()
    run_epoch(callback, blobs(), indexed)
    run_epoch(callback, blobs((0, 0, 2, 3)), indexed)
    torch.save(callback.state_dict(), file)
    file.seek(0)
    resumed.load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(resumed.predict(blobs()), callback.predict(blobs()))
    views = blobs(seed=2).to(device)
    assert resumed.loss(views).item() == callback.loss(views).item() > 0
    ours, theirs = (run_epoch(c, blobs((0, 5, 2, 3), 1), indexed) for c in (callback, resumed))
    assert (kept(ours, theirs), ours.mdl, ours.epoch) == (1, theirs.mdl, theirs.epoch)
    assert 4 in theirs.sizes


def test_counts_are_matched_as_they_are(run_epoch):
    rates = (1 + 20 * torch.eye(3, 8)).repeat(100, 1)
    callback = ClusterCallback(SMLSOMTorch(family="poisson", random_state=0))
    first, second = (
        run_epoch(callback, torch.poisson(rates, torch.Generator().manual_seed(seed)), False)
        for seed in (0, 1)
    )
    assert kept(first, second) == 1


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda c: ClusterCallback("kmeans"), "must be an SMLSOMTorch"),
        (lambda c: ClusterCallback(every_n_epochs=0), "every_n_epochs must be a positive"),
        (lambda c: ClusterCallback(max_samples=1.5), "max_samples must be a positive"),
        (lambda c: c.collect([[1.0]]), "must be a tensor"),
        (lambda c: c.collect(torch.ones(2, 3, 4)), "Pool or flatten"),
        (lambda c: c.collect(torch.ones(2, 4)), "4 columns"),
        (lambda c: c.collect(torch.ones(2, 3), [0, 1]), "all or none"),
        (lambda c: c.collect(torch.ones(2, 3), [0]), "one index for each row"),
        (lambda c: c.collect(torch.ones(2, 3), [0.5, 1]), "must be integers"),
        (lambda c: c.loss(torch.ones(2, 3), [0]), "one index for each row"),
        (lambda c: c.loss(torch.ones(3)), "Pool or flatten"),
        (lambda c: c.predict(torch.ones(2, 3)), "Nothing is clustered yet"),
        (lambda c: c.load_state_dict({}), "not a ClusterCallback's state"),
        (lambda c: c.load_state_dict({**c.state_dict(), "version": 99}), "Upgrade"),
    ],
)
def test_misuse_is_named(misuse, message):
    callback = ClusterCallback()
    callback.collect(torch.ones(2, 3))
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        misuse(callback)


def test_labels_that_pass_for_indices_draw_a_warning():
    callback = ClusterCallback()
    callback.collect(blobs(), torch.arange(480) % 10)
    with pytest.warns(UserWarning, match="480 rows have only 10 distinct indices"):
        callback.end_epoch()


@pytest.mark.parametrize("max_samples", [50, 1000])
def test_several_views_or_a_small_sample_draw_no_warning(max_samples):
    callback = ClusterCallback(max_samples=max_samples)
    for seed in range(3):
        callback.collect(blobs(seed=seed), torch.arange(480))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(callback.end_epoch().labels) == min(max_samples, 480)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_a_copy_made_within_an_epoch_goes_on(duplicate, run_epoch, device):
    callback, x = ClusterCallback(), blobs()
    first = run_epoch(callback, x)
    callback.collect(x[:100].to(device), torch.arange(100))
    twin = duplicate(callback)
    twin.collect(x[100:].to(device), torch.arange(100, 480))
    assert torch.equal(twin.end_epoch().labels, first.labels)


def test_the_silhouette_follows_its_definition_at_any_scale(run_epoch):
    x = blobs()
    centers = x.view(4, 120, WIDTH).mean(1)
    a, b = np.sort(pairwise_distances(x, centers), axis=1).T[:2]
    for scale, shift in ((1, 0), (1000, 5000), (0.001, 0)):
        result = run_epoch(ClusterCallback(), scale * x + shift)
        assert result.silhouette == pytest.approx(np.mean(1 - a / b), abs=1e-4)
    assert run_epoch(ClusterCallback(), blobs((0,))).silhouette == 0
