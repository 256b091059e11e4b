"""What users get from the default method."""

import numpy as np
import pytest
import torch
from samples import ari, blobs, curved, host
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score

from smlsom_torch import SMLSOMTorch
from smlsom_torch.auto import constants


@pytest.mark.parametrize("d", [2, 20, 200])
def test_one_blob_is_one_cluster(d, fit):
    assert fit(blobs((1000,), d)[0]).n_clusters_ == 1


@pytest.mark.parametrize(
    ("sizes", "d", "gap"),
    [
        ((300,) * 3, 1, 12),
        ((200,) * 8, 384, 14),
        ((60,) * 5, 4096, 40),
        ((5000, 500, 60, 20), 32, 12),
        ((25,) * 150, 32, 14),
    ],
)
def test_planted_clusters(sizes, d, gap, fit):
    x, y = blobs(sizes, d, gap)
    model = fit(x)
    assert model.n_clusters_ == len(sizes)
    assert ari(y, model.labels_) > 0.99
    means = [x[model.labels_ == k].mean(0) for k in range(len(sizes))]
    np.testing.assert_allclose(model.cluster_centers_, means, atol=2e-3)


def test_clusters_of_few_rows_are_not_taken_for_tiles(fit):
    # A node that was fitted to eight rows leaves them light tails, as a tile of a curve does.
    x, y = blobs((8,) * 12, d=3, gap=15, seed=3)
    assert ari(y, fit(x).labels_) == 1


def test_a_core_and_its_heavy_tails_are_one_cluster(fit):
    rng = np.random.default_rng(0)
    y = rng.integers(3, size=6000)
    x = 25 * np.eye(3)[y] + rng.normal(size=(6000, 3)) / np.sqrt(rng.chisquare(6, (6000, 1)) / 6)
    model = fit(x)
    assert model.n_nodes_ > model.n_clusters_ == 3
    assert ari(y, model.labels_) > 0.99


def test_a_tiny_cluster_is_found_beyond_the_sample(fit, monkeypatch):
    monkeypatch.setattr(constants, "SAMPLE_ROWS", 1000)
    x, y = blobs((60_000, 60_000, 12), d=100, gap=20)
    model = fit(x)
    assert model.n_clusters_ == 3
    assert ari(y, model.labels_) == 1


@pytest.mark.parametrize("seed", [0, 5, 9])
def test_touching_clusters_are_neither_chained_nor_left_in_tiles(seed, fit):
    rng = np.random.default_rng(seed)
    y = np.arange(3000) % 20
    x = np.stack(np.divmod(y, 5), 1) * 4.5 + rng.normal(size=(3000, 2))
    model = fit(x)
    assert model.n_clusters_ == 20
    assert ari(y, model.labels_) >= ari(y, KMeans(20, random_state=0).fit_predict(x)) - 0.01


def test_elongated_clusters_get_full_covariances(fit):
    x, y = blobs((600,) * 3, d=2, gap=30)
    for k, shear in enumerate([[[4, 3], [0, 0.5]], [[4, -3], [0, 0.5]], [[0.5, 0], [0, 4]]]):
        x[y == k] = (x[y == k] - x[y == k].mean(0)) @ np.array(shear) + x[y == k].mean(0)
    assert ari(y, fit(x).labels_) > 0.99


def test_classes_that_take_several_nodes_are_joined(fit):
    x, y = curved()
    joined, apart = fit(x), fit(x, merge=False)
    assert ari(y, joined.labels_) > 0.95
    assert joined.n_nodes_ > 2 * joined.n_clusters_
    assert apart.n_clusters_ == apart.n_nodes_ > 8
    np.testing.assert_array_equal(joined.predict(x), joined.labels_)
    np.testing.assert_array_equal(joined.predict_proba(x).argmax(1), joined.labels_)


def test_real_digits_beat_k_means_told_k(fit):
    x, y = load_digits(return_X_y=True)
    assert ari(y, fit(x).labels_) > ari(y, KMeans(10, n_init=3, random_state=0).fit_predict(x))


def test_cuts_nest_and_take_every_size(fit):
    x = curved()[0]
    model = fit(x)
    np.testing.assert_array_equal(model.cut(model.n_clusters_), model.labels_)
    np.testing.assert_array_equal(model.cut(7, x), model.cut(7))
    for k in range(2, model.n_nodes_ + 1):
        fine, coarse = model.cut(k), model.cut(k - 1)
        assert set(fine) == set(range(k))
        assert len(set(zip(fine, coarse, strict=True))) == k
    with pytest.raises(ValueError, match=str(len(x))):
        model.cut(len(x) + 1)


@pytest.mark.parametrize("options", [{}, {"merge": False}, {"method": "paper", "n_init": 4}])
@pytest.mark.parametrize(("asked", "got"), [(2, 2), (7, 7), ((1, 3), 3), ((2, 9), 4), ((6, 9), 6)])
def test_n_clusters(asked, got, options, fit):
    model = fit(blobs((300,) * 4, d=3)[0], n_clusters=asked, **options)
    assert model.n_clusters_ == len(set(model.labels_)) == got


def test_a_fixed_map_that_is_too_small_warns_and_names_the_argument(fit):
    with pytest.warns(UserWarning, match="map_size"):
        fit(blobs((100,) * 12, d=16)[0], map_size=(2, 3))


@pytest.mark.parametrize(("reduce", "width"), [("auto", 64), (10, 10), (None, 100)])
def test_reduce(reduce, width, fit):
    x, y = blobs((300,) * 3, d=100, gap=20)
    model = fit(x, reduce=reduce)
    assert model.model_.family.mean.shape == (3, width)
    assert ari(y, model.labels_) == 1


def test_restarts_keep_the_shortest_description(fit):
    x = blobs((150,) * 8, d=2, gap=2)[0]
    options = {"method": "paper", "map_size": (4, 4)}
    gains = [
        fit(x, random_state=s, **options).mdl_ - fit(x, random_state=s, n_init=4, **options).mdl_
        for s in range(4)
    ]
    assert min(gains) >= 0
    assert max(gains) > 0


def test_the_seed_does_not_matter_to_the_tree(fit):
    x = curved()[0]
    np.testing.assert_array_equal(fit(x).labels_, fit(x, random_state=1).labels_)


def test_outliers_score_low_even_off_the_projection(fit):
    x = blobs((400,) * 3, d=200)[0]
    model = fit(x)
    basis = host(model.model_.projection.basis)
    push = np.random.default_rng(1).normal(size=(100, 200)) * 1.5
    outliers = x[:100] + push - push @ basis @ basis.T
    scores = model.score_samples(np.concatenate([x, outliers]))
    assert roc_auc_score(np.arange(len(scores)) < len(x), scores) > 0.99


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_density_integrates_to_one(method, fit):
    x = blobs((300,) * 2, d=1)[0] * 50
    grid = np.linspace(x.min() - 500, x.max() + 500, 20_001)
    density = np.exp(fit(x, method=method).score_samples(grid[:, None]))
    assert density.sum() * (grid[1] - grid[0]) == pytest.approx(1, abs=1e-3)


def test_tensors_give_tensors_where_they_live(device):
    x = torch.as_tensor(blobs()[0], device=device)
    model = SMLSOMTorch(random_state=0).fit(x)
    results = [model.labels_, model.node_labels_, model.cluster_centers_, model.cut(2)]
    results += [model.predict(x), model.predict_proba(x), model.score_samples(x)]
    assert {result.device for result in results} == {x.device}
    assert isinstance(model.predict(host(x)), np.ndarray)


def test_the_bar_shows_nodes_and_mdl(fit, capsys):
    fit(blobs()[0])
    assert not capsys.readouterr().err
    fit(blobs()[0], verbose=True)
    shown = capsys.readouterr().err
    assert "nodes=" in shown
    assert "mdl=" in shown


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_torch_is_left_as_it_was_and_autocast_changes_nothing(method, fit, device):
    x = curved()[0][::4, :6]
    clean = fit(x, method=method)
    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device.type, torch.bfloat16):
            assert fit(x, method=method).mdl_ == pytest.approx(clean.mdl_, rel=1e-6)
            fit(x, method=method, random_state=None)
            assert torch.is_autocast_enabled(device.type)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert torch.is_grad_enabled()
    assert torch.equal(state, torch.get_rng_state())
    assert (numpy_state == np.random.get_state()[1]).all()  # noqa: NPY002
