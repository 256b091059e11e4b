"""Exact and near copies: when they are the clusters, and when they must not hide them."""

import numpy as np
import pytest
from samples import ari, blobs, tight_groups, topics

from smlsom_torch.auto import constants

each_seed = pytest.mark.parametrize("seed", range(3))


@each_seed
def test_variants_of_texts_win_over_their_topics_which_are_still_on_offer(seed, fit):
    (items, topic), y = topics([40] * 4, apart=0.7, seed=seed), np.arange(160).repeat(6)
    x = items[y] + 0.03 * np.random.default_rng(seed).normal(size=(len(y), 96))
    model = fit(x)
    assert ari(y, model.labels_) == 1
    assert max(ari(topic[y], model.cut(k)) for k in model.levels_) > 0.95


@pytest.mark.parametrize("rounding", [0, 1e-6])
def test_copies_of_a_corpus_keep_its_topics(rounding, fit):
    x, y = topics([70] * 4, apart=0.5)
    copies = x.repeat(8, 0) + rounding * np.random.default_rng(0).normal(size=(8 * len(x), 96))
    assert ari(y.repeat(8), fit(copies).labels_) > 0.95


@pytest.mark.parametrize("d", [3, 64])
def test_copies_do_not_split_one_cloud(d, fit):
    assert fit(np.tile(blobs((500,), d)[0], (8, 1))).n_clusters_ == 1


@each_seed
def test_copies_on_a_coarse_grid_are_evidence_for_clusters(seed, fit):
    """Only a dozen values occur, so as distinct rows they would prove nothing."""
    y = np.arange(3000) % 2
    x = (4 * y + np.random.default_rng(seed).normal(size=3000)).round()[:, None]
    assert ari(y, fit(x).labels_) > 0.8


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


@pytest.mark.parametrize(
    ("k", "each", "d", "jitter"),
    [
        *[(k, 100, d, 0) for k, d in [(2, 1), (3, 1), (3, 2), (3, 64), (12, 8), (20, 32)]],
        (10, 5, 64, 0),
        (100, 20, 64, 0),
        *[(10, 100, 64, jitter) for jitter in (1e-3, 2e-3, 3e-3)],
    ],
)
def test_classes_that_have_collapsed_to_points_are_the_clusters(k, each, d, jitter, fit):
    rng, y = np.random.default_rng(0), np.arange(k * each) % k
    x = rng.normal(size=(k, d))[y] + jitter * rng.normal(size=(len(y), d))
    model = fit(x)
    assert ari(y, model.labels_) == 1
    np.testing.assert_array_equal(model.predict(x), model.labels_)


def test_copies_count_in_all_rows_and_not_just_in_the_sample(fit, monkeypatch):
    monkeypatch.setattr(constants, "SAMPLE_ROWS", 1000)
    y = np.arange(6000) % 200
    assert ari(y, fit(np.random.default_rng(0).normal(size=(200, 32))[y]).labels_) == 1


def test_exact_duplicates_among_strangers_are_identities(fit):
    y = np.arange(330) % 300
    x = np.random.default_rng(0).normal(size=(300, 48))[y]
    assert ari(y, fit(x, granularity="identities").labels_) == 1
    model = fit(x)
    assert model.n_clusters_ == 1
    assert ari(y, model.recut(granularity="identities").labels_) == 1


def test_a_duplicate_does_not_part_identities(fit):
    x, y = tight_groups([40] * 4, d=48)
    model = fit(np.r_[x, x[:1]], granularity="identities")
    assert ari(y, model.labels_[:-1]) == 1


def test_the_values_of_a_rounded_cloud_are_no_clusters(fit):
    assert fit((3 * blobs((4000,), 1)[0]).round()).n_clusters_ == 1


def test_copies_do_not_overrule_a_bound(fit):
    x = np.eye(10).repeat(30, 0)
    assert fit(x, n_clusters=4).n_clusters_ == 4
    with pytest.warns(UserWarning, match="Raise map_size"):
        assert fit(x, map_size=4).n_nodes_ <= 4
