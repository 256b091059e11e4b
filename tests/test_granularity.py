"""Any number of clusters from one to one a row, and the levels around the one that is chosen."""

import numpy as np
import pytest
from samples import ari, blobs, spirals, tight_groups, topics
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.datasets import load_breast_cancer, load_digits, make_circles, make_moons
from sklearn.decomposition import PCA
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
def test_variants_of_texts_win_over_their_topics_which_are_still_on_offer(seed, fit):
    (items, topic), y = topics([40] * 4, apart=0.7, seed=seed), np.arange(160).repeat(6)
    x = items[y] + 0.03 * np.random.default_rng(seed).normal(size=(len(y), 96))
    model = fit(x)
    assert ari(y, model.labels_) == 1
    assert max(ari(topic[y], model.cut(k)) for k in model.levels_) > 0.95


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


@pytest.mark.parametrize("rounding", [0, 1e-6])
def test_copies_of_a_corpus_keep_its_topics(rounding, fit):
    x, y = topics([70] * 4, apart=0.5)
    copies = x.repeat(8, 0) + rounding * np.random.default_rng(0).normal(size=(8 * len(x), 96))
    assert ari(y.repeat(8), fit(copies).labels_) > 0.95


@pytest.mark.parametrize("d", [3, 64])
def test_copies_do_not_split_one_cloud(d, fit):
    assert fit(np.tile(blobs((500,), d)[0], (8, 1))).n_clusters_ == 1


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


@each_seed
def test_copies_on_a_coarse_grid_are_evidence_for_clusters(seed, fit):
    """Only a dozen values occur, so as distinct rows they would prove nothing."""
    y = np.arange(3000) % 2
    x = (4 * y + np.random.default_rng(seed).normal(size=3000)).round()[:, None]
    assert ari(y, fit(x).labels_) > 0.8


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
def test_topics_are_found_through_near_copies(seed, fit):
    (items, topic), item = topics([30] * 6, apart=0.6, seed=seed), np.arange(180).repeat(12)
    x = items[item] + 0.03 * np.random.default_rng(seed).normal(size=(len(item), 96))
    assert ari(topic[item], fit(x, granularity="topics").labels_) > 0.9


@each_seed
def test_faint_topics_are_not_cut_into_specks_around_a_few_near_copies(seed, fit):
    """Sequences of 60 letters, of which three tell the class. Some have two mutated copies."""
    y, rng = np.arange(2000) % 3, np.random.default_rng(seed)
    letters, motifs = rng.integers(4, size=(2000, 60)), rng.integers(4, size=(3, 60))
    is_motif = (np.arange(60) // 3 == y[:, None]) & (rng.random(letters.shape) < 0.9)
    letters = np.where(is_motif, motifs[y], letters)
    is_mutated, others = rng.random((150, 60)) < 0.3, rng.integers(4, size=(150, 60))
    letters = np.vstack([letters, np.where(is_mutated, others, letters[:75].repeat(2, 0))])
    model = fit(np.eye(4)[letters].reshape(2150, -1), granularity="topics")
    assert model.n_clusters_ == 3
    assert ari(y, model.labels_[:2000]) > 0.4


@each_seed
def test_a_giant_topic_of_clear_themes_is_whole_at_a_level_on_offer(seed, fit):
    x, y = topics([900] + [30] * 9, apart=0.4, themed=0.35, seed=seed)
    model = fit(x)
    assert max(ari(y, model.cut(k)) for k in model.levels_) > 0.8


def with_variants(x, n_items, each, seed):
    """Add near copies of the first rows, which differ from them in the ways that all rows do."""
    blends = np.random.default_rng(seed).normal(size=(n_items * each, len(x))) / len(x) ** 0.5
    return np.vstack([x, x[:n_items].repeat(each, 0) + 0.15 * blends @ (x - x.mean(0))])


@each_seed
@pytest.mark.parametrize(("n_items", "each"), [(10, 30), (60, 6)])
def test_a_few_items_that_are_often_repeated_leave_the_topics_alone(n_items, each, seed, fit):
    x, y = topics([125] * 8, seed=seed)
    model = fit(with_variants(x, n_items, each, seed))
    assert ari(y, model.labels_[:1000]) > 0.9
    assert model.recut(granularity="identities").n_clusters_ == 1000


@each_seed
def test_a_few_photos_that_are_often_repeated_leave_the_people_alone(seed, fit):
    y, rng = np.arange(1000) % 200, np.random.default_rng(seed)
    x = rng.normal(size=(200, 96))[y] + rng.normal(size=(1000, 96))
    model = fit(with_variants(x, 10, 30, seed), granularity="identities")
    assert ari(y, model.labels_[:1000]) > 0.9


@each_seed
def test_topics_are_found_where_a_third_of_the_items_have_near_copies(seed, fit):
    x, y = topics([125] * 8, seed=seed)
    assert ari(y, fit(with_variants(x, 330, 4, seed), granularity="topics").labels_[:1000]) > 0.9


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


@each_seed
@pytest.mark.parametrize(("reach", "width"), [(1, 0.7), (1.5, 0.5)])
def test_told_fewer_clusters_it_spends_none_on_small_groups(reach, width, seed, fit):
    (x, y), rng = topics([150] * 8, apart=0.35, seed=seed), np.random.default_rng(seed)
    centres = reach * x[rng.choice(1200, 6)] + x.std() * rng.normal(size=(6, x.shape[1]))
    small = centres.repeat(20, 0) + width * x.std() * rng.normal(size=(120, x.shape[1]))
    assert ari(y, fit(np.vstack([x, small]), n_clusters=8).labels_[:1200]) > 0.95


@each_seed
def test_a_few_groups_of_near_copies_do_not_leave_every_other_row_alone(seed, fit):
    (x, y), rng = topics([150] * 8, seed=seed), np.random.default_rng(seed)
    copies = x[:6].repeat(20, 0) + 0.5 * x.std() * rng.normal(size=(120, x.shape[1]))
    assert ari(y, fit(np.vstack([x, copies])).labels_[:1200]) > 0.8


@each_seed
def test_the_gap_below_a_few_near_copies_does_not_overrule_topics(seed, fit):
    (x, y), rng = topics([150] * 8, apart=0.3, seed=seed), np.random.default_rng(seed)
    x = np.vstack([x, x[:50] + 0.15 * x.std() * rng.normal(size=(50, x.shape[1]))])
    assert ari(y, fit(x).labels_[:1200]) > 0.9
    assert fit(x, granularity="identities").n_clusters_ == 1200


@each_seed
@pytest.mark.parametrize(("n_copies", "noise"), [(120, 0.15), (120, 0.5), (240, 0.8)])
def test_paraphrases_of_a_minority_do_not_make_a_corpus_records(n_copies, noise, seed, fit):
    (x, y), rng = topics([150] * 8, apart=0.3, seed=seed), np.random.default_rng(seed)
    copies = x[:n_copies] + noise * x.std() * rng.normal(size=(n_copies, x.shape[1]))
    assert ari(y, fit(np.vstack([x, copies])).labels_[:1200]) > 0.9


@each_seed
def test_a_few_near_copies_are_found_where_there_are_no_topics(seed, fit):
    y, rng = np.arange(203) % 200, np.random.default_rng(seed)
    x = rng.normal(size=(200, 64))[y] + 0.07 * rng.normal(size=(203, 64))
    assert ari(y, fit(x).labels_) == 1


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
