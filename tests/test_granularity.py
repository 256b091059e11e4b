"""Any number of clusters from one to one a row, and the levels around the one that is chosen."""

import numpy as np
import pytest
from samples import ari, blobs, spirals, tight_groups, topics
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.datasets import load_digits, make_circles, make_moons
from sklearn.preprocessing import normalize

from benchmarks.sets import identities
from smlsom_torch.auto import constants

each_seed = pytest.mark.parametrize("seed", range(3))


@each_seed
@pytest.mark.parametrize(
    "sizes",
    [
        [6] * 150,
        [1] * 500 + [2] * 80 + [3] * 40,
        [*range(4, 34), *[1] * 200],
        [3, 4],
        [2, 2, 7],
        [3, 3, 4, 5],
        [8],
    ],
    ids=["small", "records", "album", "two speakers", "three", "four", "one"],
)
def test_tight_groups_of_any_size_and_number(sizes, seed, fit):
    x, y = tight_groups(sizes, d=96, seed=seed)
    assert ari(y, fit(x).labels_) == 1


@pytest.mark.parametrize(("n_rows", "n_people"), [(6000, 3000), (9000, 900), (9000, 300)])
def test_faces_whose_loosest_links_stray_into_the_gap(n_rows, n_people, fit):
    x, y = (part.numpy() for part in identities(n_rows, n_people))
    x[:60] = x[60:120] + 0.003 * np.random.default_rng(0).normal(size=(60, 256))
    y[:60] = y[60:120]
    assert ari(y, fit(x).labels_) > 0.99


def test_groups_that_the_sample_cannot_hold_are_found_in_all_rows(fit, monkeypatch):
    monkeypatch.setattr(constants, "SAMPLE_ROWS", 1500)
    x, y = tight_groups([1, 3, 8] * 1000, d=64)
    model = fit(x)
    assert model.n_clusters_ == 3000
    assert ari(y, model.labels_) == 1
    np.testing.assert_array_equal(model.predict(x), model.labels_)


@each_seed
@pytest.mark.parametrize("pull", [0.1, 0.2])
def test_faint_classes_among_evenly_spread_rows_are_not_cut_into_specks(pull, seed, fit):
    """A contrastive loss spreads rows so, in few dimensions, where any small piece is compact."""
    rng = np.random.default_rng(seed)
    z, centres = normalize(rng.normal(size=(2000, 8))), normalize(rng.normal(size=(5, 8)))
    z = normalize(z + pull * centres[(z @ centres.T).argmax(1)])
    assert 1 < fit(np.sin(1.5 * z @ rng.normal(size=(8, 32)))).n_clusters_ < 50


@each_seed
def test_a_few_texts_on_many_topics_fare_as_with_ward_told_k(seed, fit):
    x, y = topics([10] * 15, apart=0.45, seed=seed)
    assert ari(y, fit(x).labels_) > ari(y, AgglomerativeClustering(15).fit_predict(x)) - 0.05


@each_seed
def test_two_speakers_in_overlapping_windows(seed, fit):
    rng, y = np.random.default_rng(seed), np.repeat([0, 1], [900, 700])
    frames = 0.25 * rng.normal(size=(2, 128))[y] + rng.normal(size=(len(y), 128))
    windows = np.lib.stride_tricks.sliding_window_view(frames, 10, 0).mean(2)
    assert ari(y[5:-4], fit(windows).labels_) > 0.9


@each_seed
def test_a_chain_of_overlapping_windows_is_not_cut_into_bursts(seed, fit):
    """Five topics take turns in a long recording."""
    (x, y), rng = topics([300] * 5, apart=0.4, seed=seed), np.random.default_rng(seed)
    turns = y.argsort(kind="stable").reshape(25, 60)[rng.permutation(25)].flatten()
    windows = np.lib.stride_tricks.sliding_window_view(x[turns], 12, 0).mean(2)
    assert ari(y[turns][6:-5], fit(windows).labels_) > 0.85


@each_seed
def test_people_stay_the_clusters_where_they_are_purer_than_their_kinds(seed, fit):
    (people, _), rng = topics([70] * 3, seed=seed), np.random.default_rng(seed)
    y = np.arange(210).repeat(rng.integers(2, 14, 210))
    assert ari(y, fit(people[y] + 0.05 * rng.normal(size=(len(y), 96))).labels_) > 0.99


def linked_rings():
    rng = np.random.default_rng(0)
    angle, y = rng.uniform(0, 2 * np.pi, 800), np.arange(800) % 2
    x = np.c_[np.cos(angle) + y, np.sin(angle) * (1 - y), np.sin(angle) * y]
    return x + 0.05 * rng.normal(size=x.shape), y


def a_face(seed):
    """An outline, a mouth and two eyes. Arcs of the first two are more compact than the whole."""
    rng, y = np.random.default_rng(seed), np.repeat(np.arange(4), [300, 120, 100, 100])
    turns = np.r_[rng.uniform(0, 1, 300), rng.uniform(0.6, 0.9, 120), np.repeat([3, 1], 100) / 8]
    around = np.c_[np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)]
    radius, spread = np.array([[4, 2.3, 1.8, 1.8], [0.08, 0.1, 0.25, 0.25]])[:, y, None]
    return radius * around + spread * rng.normal(size=around.shape), y


def test_a_ring_beside_compact_clusters_is_not_cut_into_arcs(fit):
    """Rows that are drawn at random leave some rings with sharp gaps."""
    assert sum(ari(y, fit(x).labels_) > 0.99 for x, y in map(a_face, range(12))) == 12


@pytest.mark.parametrize(
    "shape",
    [
        make_moons(600, noise=0.06, random_state=0),
        make_circles(800, noise=0.04, factor=0.5, random_state=0),
        spirals(),
        spirals(arms=2, seed=1),
        linked_rings(),
    ],
    ids=["moons", "circles", "three arms", "two arms", "linked rings"],
)
def test_thin_shapes(shape, fit):
    assert ari(shape[1], fit(shape[0]).labels_) > 0.99


@each_seed
def test_a_shell_around_a_core_is_not_cut_into_tiles(seed, fit):
    x, y = np.random.default_rng(seed).normal(size=(800, 3)), np.arange(800) % 2
    x[y == 1] *= 10 / np.linalg.norm(x[y == 1], axis=1, keepdims=True)
    assert ari(y, fit(x).labels_) == 1


@each_seed
def test_a_few_junk_rows_join_no_clusters(seed, fit):
    x, y = blobs((100,) * 6, d=64, gap=10, seed=seed)
    junk = 4 * np.random.default_rng(seed).normal(size=(5, 64))
    assert ari(y, fit(np.concatenate([x, junk])).labels_[:600]) > 0.99


@pytest.mark.parametrize("sizes", [[1, 1], [2, 2], [1, 2, 3, 1], [3] * 14])
def test_a_stated_count_is_met_however_few_the_rows(sizes, fit):
    x, y = tight_groups(sizes)
    assert ari(y, fit(x, n_clusters=len(sizes)).labels_) == 1
    assert fit(x, n_clusters=len(x)).n_clusters_ == len(x)


def test_the_order_of_the_rows_does_not_matter(fit):
    x = topics([100] * 8, apart=0.25)[0]
    order = np.random.default_rng(0).permutation(len(x))
    assert ari(fit(x).labels_[order], fit(x[order]).labels_) == 1


def test_clusters_of_clusters_are_a_level_and_the_answer_within_bounds(fit):
    rng, y = np.random.default_rng(0), np.arange(960) % 12
    centres = 6 * rng.normal(size=(3, 32)).repeat(4, 0) + 1.5 * rng.normal(size=(12, 32))
    x = centres[y] + rng.normal(size=(960, 32))
    assert {3, 12} <= set(fit(x).levels_)
    assert ari(y // 4, fit(x, n_clusters=(2, 5)).labels_) == 1


UNEVEN = pytest.mark.xfail(reason="the last joins of average linkage add one class at a time")


@pytest.mark.parametrize("k", [pytest.param(3, marks=UNEVEN), 5])
def test_coarse_cuts_are_as_balanced_as_k_means_makes_them(k, fit):
    x, y = load_digits(return_X_y=True)
    model, theirs = fit(x), KMeans(k, n_init=3, random_state=0).fit_predict(x)
    assert 1 < len(model.levels_) <= 5
    assert ari(y, model.cut(k)) > ari(y, theirs) - 0.05


def test_a_sample_that_parts_loose_companions_is_not_taken_for_one_cloud(fit, monkeypatch):
    rng, y = np.random.default_rng(0), np.arange(4000) // 4
    x = rng.normal(size=(1000, 96))[y] + rng.uniform(0.6, 1.3, (4000, 1)) * rng.normal(
        size=(4000, 96)
    )
    monkeypatch.setattr(constants, "SAMPLE_ROWS", 1000)
    assert ari(y, fit(x).labels_) > 0.8


def test_a_sample_too_small_for_its_clusters_is_extended_to_all_rows(fit, monkeypatch):
    x, y = topics([120] * 30, apart=0.6)
    monkeypatch.setattr(constants, "SAMPLE_ROWS", 400)
    assert ari(y, fit(x).labels_) > 0.98


@each_seed
def test_a_few_large_groups_do_not_hide_many_small_ones(seed, fit):
    x, y = tight_groups([500] * 3 + [3, 4, 6] * 12, d=96, seed=seed)
    assert ari(y, fit(x).labels_) == 1


@each_seed
def test_a_giant_topic_of_clear_themes_is_whole_at_a_level_on_offer(seed, fit):
    x, y = topics([900] + [30] * 9, apart=0.4, themed=0.35, seed=seed)
    model = fit(x)
    assert max(ari(y, model.cut(k)) for k in model.levels_) > 0.8


@each_seed
@pytest.mark.parametrize(("reach", "width"), [(1, 0.7), (1.5, 0.5)])
def test_told_fewer_clusters_it_spends_none_on_small_groups(reach, width, seed, fit):
    (x, y), rng = topics([150] * 8, apart=0.35, seed=seed), np.random.default_rng(seed)
    centres = reach * x[rng.choice(1200, 6)] + x.std() * rng.normal(size=(6, x.shape[1]))
    small = centres.repeat(20, 0) + width * x.std() * rng.normal(size=(120, x.shape[1]))
    assert ari(y, fit(np.vstack([x, small]), n_clusters=8).labels_[:1200]) > 0.95


@each_seed
def test_told_more_clusters_it_halves_even_ones_before_it_sheds_their_outliers(seed, fit):
    y, rng = np.arange(1000) % 40, np.random.default_rng(seed)
    twins = rng.normal(size=(20, 32)).repeat(2, 0) + 0.55 * rng.normal(size=(40, 32))
    blur = 0.5 * rng.normal(size=(1000, 32)) * rng.lognormal(0, 0.4, (1000, 1))
    assert ari(y, fit(twins[y] + blur, n_clusters=40).labels_) > 0.95


def test_told_more_clusters_it_parts_strangers_before_people(fit):
    y, scores = np.repeat(np.arange(603), [150] * 3 + [1] * 600), []
    for rng in map(np.random.default_rng, range(3)):
        blur = rng.normal(size=(len(y), 48)) * rng.uniform(0.3, 0.66, (len(y), 1))
        scores.append(ari(y, fit(rng.normal(size=(603, 48))[y] + blur, n_clusters=603).labels_))
    assert np.mean(scores) > 0.96
