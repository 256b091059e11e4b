"""Telling one cloud, of whatever shape, from clusters that lie close together."""

import numpy as np
import pytest
from samples import ari
from sklearn.cluster import KMeans
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.decomposition import PCA
from sklearn.preprocessing import normalize

each_seed = pytest.mark.parametrize("seed", range(3))


@pytest.mark.parametrize(("n_rows", "d"), [(9, 192), (60, 12), (500, 64), (1500, 16), (1000, 3)])
def test_mutual_neighbours_in_one_cloud_are_no_clusters(n_rows, d, fit):
    assert fit(np.random.default_rng(0).normal(size=(n_rows, d))).n_clusters_ == 1


@each_seed
@pytest.mark.parametrize("shape", [(300, 384), (400, 128)])
def test_a_cloud_of_hardly_more_rows_than_components_is_one_cluster(shape, seed, fit):
    assert fit(np.random.default_rng(seed).normal(size=shape)).n_clusters_ == 1


@each_seed
@pytest.mark.parametrize(("rank", "noise"), [(1, 0.1), (2, 0.01)])
def test_a_gaussian_with_one_or_two_long_axes_is_one_cluster(rank, noise, seed, fit):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(1000, rank)) @ rng.normal(size=(rank, 64))
    assert fit(x + noise * rng.normal(size=x.shape)).n_clusters_ == 1


def test_a_minority_of_groups_among_strangers_is_not_one_cloud(fit):
    y, rng = np.append(np.arange(900) % 15, np.arange(15, 2115)), np.random.default_rng(0)
    x = rng.normal(size=(2115, 96))[y] + 1.1 * rng.normal(size=(3000, 96))
    labels = fit(normalize(x), noise=True, min_cluster_size=10).labels_
    assert ari(y[:900], labels[:900]) > 0.9
    assert (labels[900:] == -1).mean() > 0.85


def test_two_opposite_classes_of_any_length_are_not_one_long_cloud(fit):
    y, rng = np.arange(200) % 2, np.random.default_rng(0)
    x = (2 * y[:, None] - 1 + rng.normal(size=(200, 64))) * rng.lognormal(0, 0.7, (200, 1))
    assert ari(y, fit(x).labels_) > 0.8


@pytest.mark.parametrize("apart", [8, 12])
def test_a_small_cluster_beside_one_cloud_is_found(apart, fit):
    y = np.repeat([0, 1], [2000, 30])
    x = np.random.default_rng(30).normal(size=(2030, 64)) + apart / 8 * y[:, None]
    assert ari(y, fit(x).labels_) > 0.95


NOISES = {
    "sharp peaks": lambda rng, shape: rng.laplace(size=shape) / 2**0.5,
    "any length": lambda rng, shape: rng.normal(size=shape) * rng.lognormal(0, 0.2, (shape[0], 1)),
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("k", [1, 3, 8])
def test_close_clouds_that_are_not_gaussian_are_told_from_one(k, noise, fit):
    y = np.arange(1500) % k
    x = NOISES[noise](np.random.default_rng(0), (1500, 64)) + 3.4 * np.eye(64)[y]
    model = fit(x)
    assert model.n_clusters_ == k
    assert ari(y, model.labels_) > 0.8


def test_a_table_of_two_classes_that_overlap_is_not_one_cloud(fit):
    x, y = load_breast_cancer(return_X_y=True)
    assert ari(y, fit(x).labels_) > 0.3


@each_seed
def test_classes_that_overlap_in_few_columns_are_not_one_cloud(seed, fit):
    x, y = load_digits(return_X_y=True)
    x = PCA(30, svd_solver="full").fit_transform(x)
    x = x @ np.random.default_rng(seed).normal(size=(30, 10))
    assert ari(y, fit(x).labels_) > ari(y, KMeans(10, random_state=0).fit_predict(x)) / 2


def test_an_even_sheet_in_many_columns_is_one_cluster(fit):
    rng = np.random.default_rng(0)
    assert fit(rng.random((1000, 2)) @ rng.normal(size=(2, 64))).n_clusters_ == 1


def test_classes_that_a_mixture_tiles_are_whole_at_a_level_on_offer(fit):
    x, y = load_digits(n_class=5, return_X_y=True)
    model = fit(PCA(5, svd_solver="full").fit_transform(x))
    assert max(ari(y, model.cut(k)) for k in model.levels_) > 0.7


def test_even_balls_that_nearly_touch_are_not_one_cloud(fit):
    corners = 0.75 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    y = np.arange(400) % 4
    for rng in map(np.random.default_rng, range(8)):
        x = corners[y] + normalize(rng.normal(size=(400, 3))) * np.cbrt(rng.random((400, 1)))
        assert ari(y, fit(x).labels_) > 0.9


def test_a_small_even_square_is_seldom_cut_into_tiles(fit):
    squares = np.random.default_rng(0).random((8, 200, 2))
    assert sum(fit(x).n_clusters_ == 1 for x in squares) >= 7


@pytest.mark.parametrize("shape", [(1000, 2), (50, 64), (500, 64)])
def test_a_recut_of_one_cloud_finds_what_a_fit_with_that_granularity_does(shape, fit):
    x = np.random.default_rng(0).random(shape)
    model = fit(x)
    for granularity in ("auto", "topics", "identities"):
        assert fit(x, granularity=granularity).n_clusters_ == 1
        assert model.recut(granularity=granularity).n_clusters_ == 1


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("shape", [(4000, 6), (2000, 16), (3000, 30)])
def test_an_even_box_is_one_cluster(shape, seed, fit):
    assert fit(np.random.default_rng(seed).random(shape)).n_clusters_ == 1


WEIGHTS = {
    "lognormal": lambda rng, y: rng.lognormal(0, 1.5, len(y)),
    "one heavy row": lambda rng, y: 1 + len(y) * (np.arange(len(y)) == 0),
    "one heavy class": lambda rng, y: 1 + 99 * (y == 0),
}


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("k", [1, 4])
def test_uneven_weights_neither_divide_clouds_nor_join_them(k, kind, fit):
    rng, y = np.random.default_rng(0), np.arange(1200) % k
    x = rng.normal(size=(1200, 2)) + 7 * np.c_[y % 2, y // 2]
    assert ari(y, fit(x, sample_weight=WEIGHTS[kind](rng, y)).labels_) > 0.95


@pytest.mark.parametrize(("k", "apart"), [(250, 0.9), (500, 0.85)])
def test_hundreds_of_close_classes_that_add_up_to_a_gaussian_are_not_one(k, apart, fit):
    rng, y = np.random.default_rng(0), np.arange(16 * k) % k
    x = apart * rng.normal(size=(k, 64))[y] + rng.normal(size=(len(y), 64))
    assert ari(y, fit(x).labels_) > 0.8


@pytest.mark.parametrize(("k", "d"), [(2, 24), (3, 16)])
def test_gaussians_with_covariances_of_their_own_are_not_tiled(k, d, fit):
    rng, y = np.random.default_rng(0), np.arange(3000) % k
    along = np.einsum("ni,nid->nd", rng.normal(size=(3000, 3)), rng.normal(size=(k, 3, d))[y])
    x = 1.5 * rng.normal(size=(k, d))[y] + 0.4 * along + 0.7 * rng.normal(size=(3000, d))
    assert ari(y, fit(x).labels_) > 0.95


@pytest.mark.parametrize(("d", "n_long"), [(64, 3), (200, 3), (24, 1)])
def test_long_gaussians_in_many_columns_are_not_cut_into_segments(d, n_long, fit):
    rng, y = np.random.default_rng(0), np.arange(3000) % 3
    means, axes = normalize(rng.normal(size=(6, d))).reshape(2, 3, d)
    along = 4 * rng.normal(size=(3000, 1)) * (y < n_long)[:, None]
    x = 12 * means[y] + along * axes[y] + rng.normal(size=(3000, d))
    assert ari(y, fit(x).labels_) > 0.95


def test_a_mixture_does_not_crumble_a_rare_cluster(fit):
    rng, y = np.random.default_rng(0), np.arange(6000) % 3
    x = 14 * np.eye(3, 16)[y] + rng.normal(size=(6000, 16))
    x[:8] -= 40
    assert sorted(fit(x).cluster_sizes_.tolist()) == [8, 1997, 1997, 1998]


def a_core_in_a_ring(seed):
    rng, y = np.random.default_rng(seed), np.arange(1500) % 2
    angle = rng.uniform(0, 2 * np.pi, 1500)
    ring = 1.5 * y[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    return ring + 0.15 * rng.normal(size=(1500, 2)), y


def test_a_ring_is_seldom_tiled_though_a_gaussian_core_hides_its_light_tails(fit):
    assert sum(ari(y, fit(x).labels_) > 0.99 for x, y in map(a_core_in_a_ring, range(8))) >= 7


def test_many_gaussians_that_overlap_in_few_columns_are_not_taken_for_tiles(fit):
    rng, y = np.random.default_rng(0), np.arange(3200) % 16
    means = 3.5 * np.c_[np.arange(16) % 4, np.arange(16) // 4 % 2]
    means[8:] += 20
    assert fit(means[y] + rng.normal(size=(3200, 2))).n_clusters_ == 16


def test_gaussians_that_overlap_within_the_trees_clusters_are_told_apart(fit):
    rng, y = np.random.default_rng(0), np.arange(3000) % 6
    means = 2 * rng.normal(size=(2, 24))[np.arange(6) % 2] + 0.6 * rng.normal(size=(6, 24))
    assert ari(y, fit(means[y] + rng.normal(size=(3000, 24))).labels_) > 0.8
