"""Noise as it comes: rows that an encoder failed on, and feeds that are mostly chatter."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from samples import ari, blobs, counts, curved, host, ids_of, reopened, tight_groups
from scipy.sparse import csr_matrix
from torch.utils.data import DataLoader

from smlsom_torch import SMLSOMTorch
from smlsom_torch.data import replay

pytestmark = pytest.mark.filterwarnings("ignore:X has .* with NaN or infinity")

FAILED = [0, 3, 57, 58, 120, 200, 239]
FORMS = {
    "array": lambda x: x,
    "half tensor": lambda x: torch.from_numpy(x).half(),
    "frame with gaps": lambda x: pd.DataFrame(x).astype("Float64"),
    "loader": lambda x: DataLoader(torch.from_numpy(x), 50),
    "sparse": csr_matrix,
}
KINDS = {
    "clouds": (blobs((80,) * 3, d=24), {}),
    "directions": (blobs((80,) * 3, d=24), {"metric": "cosine"}),
    "groups": (tight_groups([6] * 40), {}),
    "within a distance": (tight_groups([6] * 40), {"distance_threshold": 5}),
    "paper": (blobs((80,) * 3, d=3), {"method": "paper", "covariance_type": "spherical"}),
    "counts": (counts("multinomial", n=240), {"family": "multinomial"}),
}


def spoiled(x):
    """Return a copy with whole rows and single cells that are not finite, and the sound rows."""
    x = x.astype(np.float32)
    x[FAILED[:4]] = np.nan
    x[FAILED[4:], [0, 1, 2]] = np.inf, -np.inf, np.nan
    return x, np.isfinite(x).all(1)


@pytest.mark.parametrize("form", FORMS)
def test_failed_rows_are_noise_with_one_warning_that_counts_them(form, fit):
    x, y = blobs((80,) * 3, d=24)
    x, sound = spoiled(x)
    before = x.copy()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fit(FORMS[form](x), noise=True)
    assert [str(warning.message)[:45] for warning in caught] == [
        "X has 7 rows with NaN or infinity, the first "
    ]
    labels = host(model.labels_)
    assert (labels[~sound] == -1).all()
    assert np.mean(labels[sound] >= 0) > 0.93
    assert ari(y[labels >= 0], labels[labels >= 0]) == 1
    np.testing.assert_array_equal(host(model.predict(FORMS[form](x))), labels)
    np.testing.assert_array_equal(x, before)


@pytest.mark.parametrize("kind", KINDS)
def test_the_other_rows_fare_as_if_the_failed_ones_were_absent(kind, fit, tmp_path):
    (x, _), arguments = KINDS[kind]
    x, sound = spoiled(x)
    model, without = fit(x, noise=True, **arguments), fit(x[sound], noise=True, **arguments)
    assert ari(model.labels_[sound], without.labels_) > 0.98
    np.testing.assert_array_equal(model.cluster_sizes_, np.bincount(model.labels_ + 1)[1:])
    assert np.isfinite(model.cluster_centers_).all()
    assert not np.isin(FAILED, model.exemplars_).any()
    assert (model.outlier_scores_[FAILED] == 1).all()
    assert not model.probabilities_[FAILED].any()
    for twin in reopened(model, tmp_path):
        np.testing.assert_array_equal(twin.predict(x), model.labels_)
        np.testing.assert_array_equal(twin.predict_proba(x).sum(1).round(), sound)
        np.testing.assert_array_equal(np.isfinite(twin.score_samples(x)), sound)
        assert twin.score(x) == pytest.approx(twin.score(x[sound]))
        assert twin.predict(x[FAILED]).tolist() == [-1] * 7


def test_failed_rows_stay_noise_at_every_level_and_after_corrections(fit):
    x, sound = spoiled(blobs((80,) * 3, d=24)[0])
    model = fit(x, noise=True)
    for twin in (
        model.recut(2),
        model.recut(150),
        model.merge_clusters([0, 1]),
        model.split_cluster(0),
        model.move_rows(np.zeros((1, 24)), 0),
    ):
        assert (twin.labels_[~sound] == -1).all()
        np.testing.assert_array_equal(twin.predict(x), twin.labels_)
    assert (model.cut(150)[~sound] == -1).all()
    with pytest.raises(ValueError, match="non-finite"):
        model.move_rows(x[:1], 0)


@pytest.mark.parametrize("capacity", [100, 10_000])
@pytest.mark.parametrize("kind", ["clouds", "groups"])
def test_a_stream_goes_on_past_failed_rows(kind, capacity, fit, monkeypatch):
    monkeypatch.setattr(replay, "CAPACITY", capacity)
    clean, y = KINDS[kind][0]
    x, sound = spoiled(clean)
    model = fit(x, noise=True)
    first = ids_of(model, clean)
    for batch in (slice(0, 100), slice(100, None)):
        assert (model.partial_fit(x[batch]).labels_[~sound[batch]] == -1).all()
    kept = (first >= 0) & (ids_of(model, clean) >= 0)
    assert kept.mean() > 0.9
    assert ari(y[kept], first[kept]) == 1
    np.testing.assert_array_equal(ids_of(model, clean)[kept], first[kept])


def test_a_failed_row_has_no_weight_and_no_known_class(fit):
    x, y = blobs((80,) * 3, d=24)
    (x, _), weights = spoiled(x), 1 + y
    model = fit(x, noise=True, sample_weight=weights, known=["lost", "seen"] + [None] * 238)
    assert list(model.known_clusters_) == ["seen"]
    np.testing.assert_array_equal(model.cluster_sizes_, np.bincount(model.labels_ + 1, weights)[1:])


def test_without_noise_failed_rows_are_refused_with_that_remedy(fit):
    x, sound = spoiled(blobs((80,) * 3)[0])
    for call in (fit, fit(x[sound]).predict, fit(x[sound]).partial_fit):
        with pytest.raises(ValueError, match=r"non-finite.*noise=True"):
            call(x)
    with pytest.raises(ValueError, match="Every row"):
        SMLSOMTorch(noise=True).fit(x[FAILED])


def test_far_rows_are_noise_though_the_map_has_nodes_to_spare(fit):
    x, _ = curved(each=150)
    junk = 2.5 * np.random.default_rng(1).normal(size=(5, 48))
    model = fit(np.concatenate([junk, x]), noise=True, n_clusters=4)
    assert model.n_nodes_ > 20
    assert model.labels_[:5].tolist() == [-1] * 5
    assert set(model.outlier_scores_.argsort()[-5:]) == set(range(5))


@pytest.mark.parametrize("is_corrected", [False, True])
@pytest.mark.parametrize("kind", ["clouds", "groups"])
def test_a_small_event_is_noise_until_it_has_grown(kind, is_corrected, fit, monkeypatch):
    monkeypatch.setattr(replay, "CAPACITY", 10_000 if kind == "clouds" else 100)
    x, y = blobs((200, 200, 200, 30), d=16) if kind == "clouds" else tight_groups([25] * 30 + [30])
    usual, event = x[y < y.max()], x[y == y.max()]
    model = fit(np.concatenate([usual, event[:12]]), noise=True, min_cluster_size=20)
    model = model.merge_clusters([0, 1]) if is_corrected else model
    first = ids_of(model, usual)
    assert set(model.partial_fit(event[12:15]).predict(event[:15])) == {-1}
    grown = ids_of(model.partial_fit(event[15:]), event)
    assert np.mean(grown == grown.max()) > 0.8
    assert grown.max() > first.max()
    assert np.mean(ids_of(model, usual) == first) > 0.97


@pytest.mark.parametrize("chatter", [600, 1500])
def test_in_a_feed_of_mostly_chatter_the_events_are_kept(chatter, fit):
    x, y = tight_groups([40] * 8 + [1] * chatter, d=64)
    x += 0.6 * np.random.default_rng(1).normal(size=x.shape).astype(np.float32)
    model = fit(x, noise=True, min_cluster_size=10)
    assert model.n_clusters_ == 8
    assert np.mean(model.labels_[y >= 8] == -1) > 0.95
    assert ari(y[y < 8], model.labels_[y < 8]) > 0.95
    more_chatter = 1.2 * np.random.default_rng(2).normal(size=(200, 64))
    assert np.mean(model.predict(more_chatter) == -1) > 0.95
