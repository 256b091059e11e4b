"""``merge_clusters``, ``split_cluster`` and ``move_rows``, and how long they last."""

import pickle

import numpy as np
import pytest
import torch
from samples import ari, blobs, counts, curved, host, ids_of, nested, reopened, tight_groups
from scipy.sparse import csr_matrix

from smlsom_torch import SMLSOMTorch
from smlsom_torch.data import replay

KINDS = {
    "clouds": (blobs((100,) * 6, d=16), {}),
    "sheets": (curved(k=6, each=100), {"n_clusters": 6}),
    "groups": (tight_groups([12] * 40), {}),
    "directions, noise": (tight_groups([12] * 40), {"metric": "cosine", "noise": True}),
    "paper": (blobs((100,) * 6, d=4), {"method": "paper", "covariance_type": "spherical"}),
}
KINDS["paper"][1].update(map_size=(4, 4), n_init=2)
each_kind = pytest.mark.parametrize("kind", KINDS)


def label_of(model, x):
    """Return the cluster that most of these rows have."""
    labels = host(model.predict(x))
    return int(np.bincount(labels[labels >= 0]).argmax())


def corrected(model, x, y):
    """Merge classes 0 and 1, split class 2, and move two rows of class 3 to class 4."""
    model = model.merge_clusters([label_of(model, x[y == 0]), label_of(model, x[y == 1])])
    model = model.split_cluster(label_of(model, x[y == 2]))
    return model.move_rows(x[y == 3][:2], label_of(model, x[y == 4]))


def assert_whole(model, x):
    """All that a fitted estimator says agrees with its labels."""
    labels, size = model.labels_, model.n_clusters_
    kept, rows = labels >= 0, torch.from_numpy(x).to(model.model_.tree.device)
    np.testing.assert_array_equal(model.predict(x), labels)
    np.testing.assert_array_equal(model.predict_proba(x).argmax(1)[kept], labels[kept])
    np.testing.assert_array_equal(host(model.model_(rows)).argmax(1)[kept], labels[kept])
    np.testing.assert_array_equal(model.cut(size), labels)
    np.testing.assert_array_equal(model.cluster_sizes_, np.bincount(labels[kept]))
    np.testing.assert_array_equal(labels[model.exemplars_[:, 0]], np.arange(size))
    assert sorted(model.summary()["size"]) == sorted(model.cluster_sizes_)
    assert len(set(model.cluster_ids_)) == size
    assert size in model.levels_


@each_kind
def test_a_merge_joins_two_clusters_and_touches_no_other(kind, fit, tmp_path):
    (x, _), arguments = KINDS[kind]
    model = fit(x, **arguments)
    before, state = ids_of(model, x), pickle.dumps(model)
    merged = model.merge_clusters([4, 1, 2])
    inside, after = np.isin(model.labels_, [1, 2, 4]), ids_of(merged, x)
    np.testing.assert_array_equal(after[~inside], before[~inside])
    assert len(set(after[inside])) == 1
    assert model.cluster_sizes_[after[inside][0]] == model.cluster_sizes_[[1, 2, 4]].max()
    for twin in reopened(merged, tmp_path):
        assert_whole(twin, x)
    np.testing.assert_array_equal(model.predict_proba(x), pickle.loads(state).predict_proba(x))
    assert_whole(model, x)


@each_kind
def test_a_split_parts_one_cluster_and_touches_no_other(kind, fit, tmp_path):
    (x, _), arguments = KINDS[kind]
    model = fit(x, **arguments)
    parted, inside = model.split_cluster(3), model.labels_ == 3
    after = ids_of(parted, x)
    np.testing.assert_array_equal(after[~inside], ids_of(model, x)[~inside])
    assert set(after[inside]) == {3, model.n_clusters_}
    assert np.mean(after[inside] == 3) >= 0.5
    for twin in reopened(parted, tmp_path):
        assert_whole(twin, x)
    assert_whole(model, x)


def test_a_split_follows_the_parts_that_a_cluster_has(fit):
    x, broad, narrow = nested(narrow=2)
    model = fit(x, n_clusters=3)
    for k in range(3):
        model = model.split_cluster(label_of(model, x[broad == k]))
    assert ari(narrow, model.labels_) == 1


@each_kind
def test_a_move_takes_those_rows_and_no_other(kind, fit, tmp_path):
    (x, _), arguments = KINDS[kind]
    model = fit(x, **arguments)
    rows, expected = np.flatnonzero(model.labels_ != 5)[:4], ids_of(model, x)
    moved, expected[rows] = model.move_rows(x[rows], 5), 5
    for twin in reopened(moved, tmp_path):
        np.testing.assert_array_equal(ids_of(twin, x), expected)
        assert_whole(twin, x)
    assert ids_of(moved.move_rows(x[rows[:1]], 0), x[rows[:1]]) == moved.cluster_ids_[0]
    assert_whole(model, x)


def test_centres_are_the_means_of_the_corrected_clusters(fit):
    x, y = KINDS["clouds"][0]
    model = fit(x).merge_clusters([0, 1])
    model = model.move_rows(x[:20], label_of(model, x[y == 4]))
    means = [x[model.labels_ == k].mean(0) for k in range(model.n_clusters_)]
    np.testing.assert_allclose(model.cluster_centers_, means, atol=1e-3)


def test_moving_the_only_row_of_a_cluster_leaves_none_empty(fit):
    x, y = tight_groups([1, 6] * 20)
    model = fit(x, distance_threshold=5)
    moved = model.move_rows(x[y == 0], label_of(model, x[y == 1]))
    assert moved.n_clusters_ == 39
    np.testing.assert_array_equal(ids_of(moved, x)[y > 0], ids_of(model, x)[y > 0])
    assert ari(y.clip(min=1), moved.labels_) == 1
    assert_whole(moved, x)


@each_kind
def test_a_float64_model_can_be_corrected_once_it_is_reopened(kind, fit, tmp_path):
    (x, y), arguments = KINDS[kind]
    x = x.astype(np.float64)
    model, *twins = reopened(fit(x, **arguments), tmp_path)
    expected = corrected(model, x, y).labels_
    for twin in twins:
        changed = corrected(twin, x, y)
        assert_whole(changed, x)
        np.testing.assert_array_equal(changed.labels_, expected)


def test_a_split_takes_hardly_a_row_from_a_cluster_that_it_overlaps(fit):
    x, _ = blobs((5000,) * 3, d=8, gap=2.5)
    model = fit(x).split_cluster(0)
    assert np.mean(model.predict(x) != model.labels_) < 0.002


def test_a_split_takes_hardly_a_row_from_a_cluster_of_several_nodes(fit):
    x, _ = blobs((3000,) * 3, d=8, gap=3)
    model = fit(x, n_clusters=2)
    assert model.n_nodes_ == 3
    model = model.split_cluster(int(model.cluster_sizes_.argmin()))
    assert np.mean(model.predict(x) != model.labels_) < 0.002


def test_a_move_leaves_other_noise_alone(fit):
    x = np.random.default_rng(0).normal(size=(300, 2)).astype(np.float32)
    model = fit(x, distance_threshold=0.5, min_cluster_size=20, noise=True)
    moved = model.move_rows(x[:1], 0)
    np.testing.assert_array_equal(moved.predict(x), moved.labels_)


def test_a_row_that_was_noise_or_never_seen_can_be_moved(fit):
    x, _ = blobs(d=16)
    x[0] += 30
    model, unseen = fit(x, noise=True), x[:1] - 60
    assert model.labels_[0] == model.predict(unseen) == -1
    moved = model.move_rows(np.concatenate([x[:1], unseen]), 2)
    assert moved.labels_[0] == moved.predict(unseen) == 2
    assert moved.predict(unseen + 1) == -1
    assert_whole(moved, x)


def test_counts_sparse_rows_and_tensors_can_be_corrected(fit, device):
    terms = blobs((80,) * 3, d=200, gap=40)[0].clip(min=2) - 2
    for x, arguments in (
        (counts("poisson", 240)[0], {"family": "poisson"}),
        (csr_matrix(terms), {}),
        (torch.from_numpy(terms).to(device), {}),
    ):
        model = fit(x, **arguments)
        expected = host(model.labels_).clip(min=1)
        model = model.merge_clusters(torch.tensor([0, 1]))
        other = int(np.argmax(expected != expected[0]))
        model, expected[0] = model.move_rows(x[:1], model.labels_[other]), expected[other]
        assert ari(expected, model.labels_) == ari(expected, model.predict(x)) == 1


@pytest.mark.parametrize("capacity", [150, 10_000])
@each_kind
def test_corrections_last_while_a_stream_triples(kind, capacity, fit, tmp_path, monkeypatch):
    monkeypatch.setattr(replay, "CAPACITY", capacity)
    (x, y), arguments = KINDS[kind]
    first, seen = slice(None, None, 2), x[::2]
    model = corrected(fit(seen, **arguments), seen, y[first])
    before, model = ids_of(model, seen), reopened(model, tmp_path)[1]
    for batch in (x[1::2], x + np.float32(0.01)):
        after = ids_of(model.partial_fit(batch), seen)
        np.testing.assert_array_equal(model.predict(batch), model.labels_)
        kept = (before >= 0) & (after >= 0)
        assert kept.mean() > 0.9
        np.testing.assert_array_equal(after[kept], before[kept])


@each_kind
def test_corrections_last_through_a_warm_start(kind, fit):
    (x, y), arguments = KINDS[kind]
    model = corrected(fit(x, warm_start=True, **arguments), x, y)
    before = ids_of(model, x)
    for rows in (x, np.concatenate([x, x[::2] + np.float32(0.01)])):
        after = ids_of(model.fit(rows), x)
        kept = (before >= 0) & (after >= 0)
        assert kept.mean() > 0.9
        np.testing.assert_array_equal(after[kept], before[kept])


@pytest.mark.parametrize("step", ["fit", "partial_fit"])
def test_a_corrected_map_still_finds_new_clusters(step, fit):
    x, y = blobs((100,) * 7, d=16)
    model = corrected(fit(x[y < 6], warm_start=True), x, y)
    before = ids_of(model, x[y < 6])
    getattr(model, step)(x if step == "fit" else x[y == 6])
    np.testing.assert_array_equal(ids_of(model, x[y < 6]), before)
    (new,) = set(ids_of(model, x[y == 6]))
    assert new > before.max()


@pytest.mark.parametrize("kind", ["clouds", "sheets", "groups"])
def test_corrections_hold_at_every_level(kind, fit):
    (x, y), arguments = KINDS[kind]
    model = corrected(fit(x, **arguments), x, y)
    halves, moved = model.labels_[y == 2], np.flatnonzero(y == 3)[:2]
    for k in {2, 3, *model.levels_}:
        labels = model.recut(k).predict(x)
        assert len(set(labels)) == k
        assert len(set(labels[y < 2])) == 1
        assert not set(labels[y == 2][halves == halves[0]]) & set(
            labels[y == 2][halves != halves[0]]
        )
        assert set(labels[moved]) <= set(labels[y == 4])
    with pytest.raises(ValueError, match="from 2 to"):
        model.recut(1)


def test_a_later_correction_undoes_an_earlier_one(fit):
    x, y = KINDS["clouds"][0]
    model = fit(x)
    merged = model.merge_clusters([0, 1])
    assert ari(y, merged.split_cluster(label_of(merged, x[model.labels_ == 0])).labels_) == 1
    parted = model.split_cluster(0)
    again = parted.merge_clusters(set(parted.labels_[model.labels_ == 0]))
    assert ari(y, again.labels_) == 1
    assert again.recut(1).n_clusters_ == 1


@pytest.mark.parametrize("capacity", [150, 10_000])
@pytest.mark.parametrize("step", ["fit", "partial_fit"])
def test_new_arguments_never_drop_corrections_in_silence(step, capacity, fit, monkeypatch):
    monkeypatch.setattr(replay, "CAPACITY", capacity)
    x, y = KINDS["groups"][0]
    model = fit(x, warm_start=True).merge_clusters([0, 1]).set_params(min_cluster_size=2)
    with pytest.warns(UserWarning, match="corrections.*dropped, because the arguments"):
        getattr(model, step)(x)
    assert ari(y, model.labels_) == 1


def test_a_warm_start_on_other_rows_says_that_it_drops_them(fit):
    x, y = KINDS["clouds"][0]
    model = fit(x, warm_start=True).merge_clusters([0, 1])
    with pytest.warns(UserWarning, match="no longer fit"):
        assert ari(y, model.fit_predict(x[:, ::-1])) == 1


@pytest.mark.parametrize(
    ("correct", "message"),
    [
        (lambda model: model.merge_clusters([0, 4]), "no cluster 4. Labels run from 0 to 3"),
        (lambda model: model.merge_clusters([1, 1]), "two or more"),
        (lambda model: model.merge_clusters(1), "two or more"),
        (lambda model: model.split_cluster(-1), "no cluster -1"),
        (lambda model: model.split_cluster("0"), "no cluster '0'"),
        (lambda model: model.move_rows(np.ones((1, 8)), 1.5), "no cluster 1.5"),
        (lambda model: model.move_rows(np.ones((1, 3)), 0), "expecting 8 features"),
        (lambda model: model.move_rows([3, 5], 0), "2-d"),
        (lambda _: SMLSOMTorch().split_cluster(0), "not fitted"),
    ],
)
def test_a_correction_that_makes_no_sense_is_refused(correct, message, fit):
    with pytest.raises(ValueError, match=message):
        correct(fit(blobs((30,) * 4)[0], n_clusters=4))


def test_a_cluster_that_cannot_be_split(fit):
    x, y = tight_groups([1, 6] * 20)
    x[y == 1] = x[y == 1][0]
    model = fit(x, distance_threshold=5)
    for person in (0, 1):
        with pytest.raises(ValueError, match="cannot be split"):
            model.split_cluster(label_of(model, x[y == person]))
    with pytest.raises(ValueError, match="cannot be split"):
        fit(blobs()[0], min_cluster_size=100).split_cluster(0)


def test_a_move_in_a_stream_takes_a_rows_own_weight(device):
    x, y = blobs((100,) * 3, d=16)
    model = SMLSOMTorch(device=device, random_state=0)
    for rows in np.split(np.arange(300), 3):
        model.partial_fit(x[rows], sample_weight=2.0 + y[rows])
    source, target = label_of(model, x[y == y[-1]]), label_of(model, x[y == (y[-1] + 1) % 3])
    change = model.move_rows(x[-1:], target).cluster_sizes_ - model.cluster_sizes_
    np.testing.assert_allclose(change[[source, target]], [-2 - y[-1], 2 + y[-1]], rtol=1e-4)


def test_a_move_after_a_small_batch_leaves_the_density_of_other_rows(fit):
    x, _ = blobs((100,) * 3, d=16)
    model = fit(x[:-1]).partial_fit(x[-1:])
    after = model.move_rows(x[:10], 0).score_samples(x[10:])
    np.testing.assert_allclose(after, model.score_samples(x[10:]), atol=1e-3)


def test_the_last_move_of_a_row_holds_however_its_values_were_rounded(fit):
    x, _ = blobs((30,) * 3, d=16)
    model, rows = fit(x), x[:20]
    for label in (0, 1, 2, 1):
        model = model.move_rows(rows * np.float32(1 + 1e-6 * label), label)
        assert (host(model.predict(rows)) == label).all()
        np.testing.assert_array_equal(host(model.predict(x)), model.labels_)


def test_near_copies_can_be_moved_to_different_clusters(fit):
    x, _ = blobs((30,) * 3, d=16)
    rows, copies = x[:20], x[:20] * np.float32(1.0002)
    model = fit(x).move_rows(rows, 0).move_rows(copies, 1)
    assert (host(model.predict(rows)) == 0).all()
    assert (host(model.predict(copies)) == 1).all()


def test_a_half_is_not_halved_again_after_more_rows(fit):
    x, _ = blobs((300,) * 2, d=16)
    model = fit(x).split_cluster(0)
    half = int(host(model.cluster_sizes_).argmin())
    with pytest.raises(ValueError, match="cannot be split"):
        model.partial_fit(x).split_cluster(half)
