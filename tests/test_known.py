"""``known``: a few labelled rows say what a cluster is."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from samples import ari, blobs, bursts, host, ids_of, nested, reopened, tight_groups, topics
from scipy.sparse import csr_matrix
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from torch.utils.data import DataLoader

from smlsom_torch import SMLSOMTorch
from smlsom_torch.auto import constants
from smlsom_torch.data import replay

X, BROAD, NARROW = nested()
NAMES = np.array(["ant", "bee", "cat"], dtype=object)


def few(y, count=45):
    """Keep the classes of the first rows, which are in no order."""
    return np.where(np.arange(len(y)) < count, y, -1)


def named(known, gap):
    return [NAMES[label] if label >= 0 else gap for label in known]


def assert_honoured(model, x, known):
    """Each class has a cluster of its own, which holds all its rows and which the model names."""
    rows = np.flatnonzero(known >= 0)
    clusters = model.known_clusters_
    assert len(set(clusters.values())) == len(clusters) == len(set(known[rows]))
    assert host(model.predict(x[rows])).tolist() == [clusters[label] for label in known[rows]]


@pytest.mark.parametrize("y", [BROAD, NARROW], ids=["broad", "narrow"])
def test_known_rows_choose_the_level(y, fit, tmp_path):
    model = fit(X, known=few(y))
    assert ari(y, model.labels_) == 1
    for twin in reopened(model, tmp_path):
        assert_honoured(twin, X, few(y))
        np.testing.assert_array_equal(twin.predict(X), model.labels_)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_known_records_reveal_all_those_within_broad_kinds(seed, fit):
    rng, y = np.random.default_rng(seed), np.r_[0, 1, 2, np.arange(600) % 200]
    x = 1.3 * rng.normal(size=(6, 64))[y % 6] + rng.normal(size=(200, 64))[y]
    x += 0.7 * rng.normal(size=x.shape)
    assert fit(x).n_clusters_ == 6
    assert ari(y, fit(x, known=few(y, 24)).labels_) > 0.9


NUMBERS = {
    "list": lambda known: known.tolist(),
    "int8 tensor": lambda known: torch.from_numpy(known).to(torch.int8),
    "bfloat16 tensor": lambda known: torch.from_numpy(known).bfloat16(),
    "floats with NaN": lambda known: np.where(known < 0, np.nan, known),
    "nullable pandas": lambda known: pd.Series(known, dtype="Int64").mask(known < 0),
    "polars": lambda known: pl.Series([None if label < 0 else label for label in known.tolist()]),
    "masked array": lambda known: np.ma.masked_array(known.clip(min=0), known < 0),
}
STRINGS = {
    "list with None": lambda known: named(known, None),
    "list with −1": lambda known: named(known, -1),
    "array of text": lambda known: np.array(named(known, "")),
    "pandas with NaN": lambda known: pd.Series(named(known, np.nan), index=-np.arange(len(known))),
    "pandas strings": lambda known: pd.Series(named(known, None), dtype="string"),
    "pandas categories": lambda known: pd.Series(named(known, None), dtype="category"),
    "polars strings": lambda known: pl.Series(named(known, None)),
}


@pytest.mark.parametrize("form", NUMBERS | STRINGS)
def test_labels_come_in_the_forms_that_people_have(form, fit):
    model = fit(X[:150], known=(NUMBERS | STRINGS)[form](few(BROAD[:150])))
    assert ari(BROAD[:150], model.labels_) == 1
    names = NAMES if form in STRINGS else range(3)
    assert model.known_clusters_ == {
        name: model.labels_[np.argmax(label == BROAD)] for label, name in enumerate(names)
    }


def test_labels_on_the_device_of_the_rows(device):
    x, known = torch.from_numpy(X).to(device), torch.from_numpy(few(BROAD)).to(device)
    labels = SMLSOMTorch().fit_predict(x, known=known)
    assert labels.device == x.device
    assert ari(BROAD, labels) == 1


@pytest.mark.parametrize("form", [csr_matrix, lambda x: DataLoader(torch.from_numpy(x), 64)])
def test_rows_come_in_any_form_and_beyond_the_sample(form, fit, monkeypatch):
    monkeypatch.setattr(constants, "SAMPLE_ROWS", 200)
    model = fit(form(X), known=few(BROAD))
    assert ari(BROAD, model.labels_) == 1
    assert_honoured(model, X, few(BROAD))


def test_no_label_at_all_is_a_plain_fit_and_y_stays_ignored(fit, device):
    plain = fit(X).labels_
    np.testing.assert_array_equal(fit(X, known=[None] * len(X)).labels_, plain)
    model = SMLSOMTorch(device=device, random_state=0).fit(X, np.arange(len(X)) % 2)
    np.testing.assert_array_equal(model.labels_, plain)
    assert model.known_clusters_ == {}


def test_a_class_joins_clusters_that_lie_far_apart(fit):
    x, y = blobs((80,) * 5, d=16)
    model = fit(x, known=few(y % 4))
    assert ari(y % 4, model.labels_) == 1


def test_classes_part_one_cloud(fit):
    x = np.random.default_rng(0).normal(size=(600, 2)) * [3, 1]
    y = (x[:, 0] > 0).astype(int)
    assert fit(x).n_clusters_ == 1
    model = fit(x, known=few(y, 60))
    assert_honoured(model, x, few(y, 60))
    assert ari(y, model.labels_) > 0.6


def test_classes_without_a_known_row_are_still_found(fit):
    x, y = blobs((80,) * 6, d=16)
    assert ari(y, fit(x, known=np.where(y < 3, few(y), -1)).labels_) == 1


@pytest.mark.parametrize("count", [1, 5])
def test_a_label_for_one_person_does_no_harm(count, fit):
    x, y = tight_groups([1, 3, 8] * 20)
    known = np.full(len(y), -1)
    known[np.flatnonzero(y == 2)[:count]] = 7
    model = fit(x, known=known)
    assert ari(y, model.labels_) == 1
    assert model.known_clusters_ == {7: model.labels_[np.argmax(y == 2)]}


@pytest.mark.parametrize("seed", range(3))
def test_wrong_labels_are_obeyed_and_spoil_no_other_row(seed, fit):
    x, y = blobs((100,) * 5, d=24, seed=seed)
    known = few(y, 60)
    known[:6] = (known[:6] + 1) % 5
    model = fit(x, known=known)
    assert_honoured(model, x, known)
    assert ari(y[6:], model.labels_[6:]) == 1


def test_a_stray_does_not_bring_a_topic_that_nobody_named_into_its_class(fit):
    x, y = topics([150] * 6)
    known = np.where(y < 3, few(y, 120), -1)
    known[np.argmax(y == 5)] = 0
    model = fit(x, known=known)
    assert_honoured(model, x, known)
    assert ari(y, model.labels_) > 0.95


def test_one_label_brings_a_cloud_that_lies_apart_into_its_class(fit):
    x, y = blobs((100,) * 3, d=16, gap=30)
    known = np.where(y < 2, few(y), -1)
    known[np.argmax(y == 2)] = 0
    assert ari(y % 2, fit(x, known=known).labels_) == 1


def test_a_label_for_one_person_does_no_harm_among_bursts(fit):
    x, y = bursts(longest=13)
    known = np.where(np.arange(len(x)) < 2, 0, -1)
    assert ari(y, fit(x, known=known).labels_) == 1


def test_a_known_row_is_never_noise_nor_too_small_a_cluster(fit):
    x, y = blobs((100,) * 3, d=16)
    x[:2] += 30 * np.eye(2, 16, dtype=np.float32)
    known = few(y)
    known[1] = 3
    assert (fit(x, noise=True, min_cluster_size=10).labels_[:2] == -1).all()
    for arguments in ({"noise": True}, {"noise": True, "min_cluster_size": 10}):
        assert_honoured(fit(x, known=known, **arguments), x, known)
    assert_honoured(fit(x, known=known, min_cluster_size=10), x, known)


@pytest.mark.parametrize("n_clusters", [3, 5, 12])
def test_a_stated_count_holds_beside_the_classes(n_clusters, fit):
    model = fit(X, known=few(BROAD, 12), n_clusters=n_clusters)
    assert model.n_clusters_ == n_clusters
    assert_honoured(model, X, few(BROAD, 12))


def test_known_rows_of_earlier_batches_still_count(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(replay, "CAPACITY", 200)
    model = fit(X[:150], known=few(BROAD[:150]))
    first = ids_of(model, X)
    for twin in reopened(model, tmp_path):
        for batch in np.array_split(X[150:], 3):
            twin.partial_fit(batch)
        assert_honoured(twin, X, few(BROAD))
        np.testing.assert_array_equal(ids_of(twin, X), first)


def test_a_later_batch_brings_labels_and_a_new_class(fit):
    x, y = blobs((100,) * 4, d=16)
    model = fit(x[y < 3], known=np.where(y == 0, few(y), -1)[y < 3])
    later = np.where(y > 0, few(y.clip(max=2)), -1)
    model.partial_fit(x[y > 0], known=later[y > 0])
    assert_honoured(model, x, few(y.clip(max=2)))
    assert ari(y.clip(max=2), model.predict(x)) == 1


def test_a_later_label_for_the_same_row_replaces_the_earlier(fit):
    x, y = blobs((100,) * 3, d=16)
    known = few(y)
    known[0] = (y[0] + 1) % 3
    model = fit(x, known=known).partial_fit(x[:1], known=y[:1])
    assert_honoured(model, x, few(y))


def test_a_stream_of_many_groups_takes_labels(fit, monkeypatch):
    monkeypatch.setattr(replay, "CAPACITY", 200)
    x, y = tight_groups([8] * 60)
    model = fit(x[:300]).partial_fit(x[300:350])
    known = np.where(y < 4, y // 2, -1)
    model.partial_fit(x[350:], known=known[350:])
    known[:350] = -1
    assert_honoured(model, x, known)
    assert_honoured(model.partial_fit(x[:50]), x, known)
    assert ari(y[y >= 4], model.predict(x[y >= 4])) == 1


@pytest.mark.parametrize("capacity", [100, 10_000])
def test_later_batches_neither_grow_the_map_nor_part_a_class(capacity, fit, monkeypatch):
    monkeypatch.setattr(replay, "CAPACITY", capacity)
    x, y = tight_groups([8] * 40)
    known = np.where(y < 2, 0, -1)
    known[np.argmax(y == 2)], known[np.flatnonzero(y == 2)[1:]] = 1, 2
    model = fit(x, known=known, noise=True)
    size = model.partial_fit(x[:20]).n_clusters_, model.n_nodes_
    for _ in range(2):
        assert_honoured(model.partial_fit(x[:20]), x, known)
    assert (model.n_clusters_, model.n_nodes_) == size
    assert model.cluster_sizes_.min() > 0


def test_a_correction_outranks_earlier_labels(fit):
    x, y = blobs((100,) * 4, d=16)
    model = fit(x[:300], known=few(y[:300]))
    model = model.merge_clusters([model.known_clusters_[0], model.known_clusters_[1]])
    model.partial_fit(x[300:], known=np.where(y[300:] == 1, 1, -1))
    assert ari(y.clip(min=1), model.predict(x)) == 1


def test_a_pipeline_passes_the_labels_on(device):
    pipeline = Pipeline([("scale", StandardScaler()), ("cluster", SMLSOMTorch(device=device))])
    for y in (BROAD, NARROW):
        assert ari(y, pipeline.fit_predict(X, cluster__known=few(y))) == 1
        assert ari(y, pipeline.fit(X, cluster__known=few(y)).predict(X)) == 1


def test_the_clusters_of_classes_follow_corrections_and_levels(fit):
    model = fit(X, known=few(NARROW))
    label = model.known_clusters_[0]
    for twin in (model.recut(3), model.merge_clusters([label, model.known_clusters_[8]])):
        assert twin.known_clusters_ == {k: twin.labels_[np.argmax(k == NARROW)] for k in range(9)}


@pytest.mark.parametrize(
    ("known", "arguments", "message"),
    [
        (BROAD[:-1], {}, r"shape \(449,\), but X has 450 rows"),
        (BROAD[:, None], {}, "one label for each row"),
        ({0: "ant"}, {}, "one label for each row"),
        ([object()] * len(X), {}, "numbers or strings"),
        (BROAD, {"n_clusters": 2}, "3 classes, but n_clusters allows 2"),
        (BROAD, {"method": "paper"}, "default method"),
        (BROAD, {"distance_threshold": 1.0}, "distance_threshold at None"),
    ],
)
def test_labels_that_cannot_be_used_are_refused(known, arguments, message):
    for method in ("fit", "partial_fit"):
        with pytest.raises((ValueError, TypeError), match=message):
            getattr(SMLSOMTorch(**arguments), method)(X, known=known)
