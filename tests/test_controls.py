"""``metric``, ``min_cluster_size``, ``noise`` and ``recut``, wherever a model goes."""

import pickle
from functools import cache

import numpy as np
import pytest
import torch
from samples import ari, blobs, counts, curved, host, reopened, tight_groups
from scipy.sparse import csr_matrix
from sklearn.preprocessing import normalize

from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback
from smlsom_torch.data import replay

UNEQUAL = (300, 200, 150, 25, 12)
PAPER = {"method": "paper", "covariance_type": "spherical", "map_size": (4, 4), "n_init": 2}


def unequal_counts():
    x, y = counts("poisson", n=1500, k=5)
    kept = np.concatenate([np.flatnonzero(y == k)[:n] for k, n in enumerate(UNEQUAL)])
    return x[kept], y[kept]


#: Rows of which some clusters have fewer than 40, and the arguments that suit them.
KINDS = {
    "clouds": (blobs(UNEQUAL, d=16), {}),
    "sheets": (tuple(part[: 3 * 300 + 30] for part in curved(each=300)), {}),
    "groups": (tight_groups([50, 45, 60, 41] * 4 + [1, 2, 5, 20] * 10), {}),
    "paper": (blobs(UNEQUAL, d=4), PAPER),
    "counts": (unequal_counts(), {"family": "poisson"}),
}


def sizes(labels, weights=None):
    labels = host(labels)
    return np.bincount(labels[labels >= 0], None if weights is None else weights[labels >= 0])


def stretched(x, seed=0):
    return x * np.random.default_rng(seed).lognormal(0, 2, (len(x), 1)).astype(x.dtype)


@pytest.mark.parametrize("kind", ["sheets", "groups", "paper"])
def test_under_cosine_only_the_direction_counts(kind, tmp_path, device, fit):
    (x, y), arguments = (blobs(), PAPER) if kind == "paper" else KINDS[kind]
    model = fit(stretched(x), metric="cosine", **arguments)
    assert ari(y, model.labels_) >= ari(y, fit(normalize(x), **arguments).labels_) - 0.02
    assert ari(y, model.labels_) > 0.9
    other = stretched(x, seed=1)
    for twin in reopened(model, tmp_path):
        np.testing.assert_array_equal(twin.predict(other), model.labels_)
        np.testing.assert_array_equal(twin.cut(2, other), model.cut(2))
        np.testing.assert_array_equal(twin.recut(2).predict(other), model.cut(2))
    layer = model.model_(torch.from_numpy(other).to(device))
    np.testing.assert_array_equal(host(layer.argmax(1)), model.labels_)
    means = [normalize(x)[model.labels_ == k].mean(0) for k in range(model.n_clusters_)]
    np.testing.assert_allclose(model.cluster_centers_, means, atol=1e-5)
    assert ari(y, model.partial_fit(other[:100]).predict(x)) > 0.9


def test_under_cosine_a_row_of_zeros_is_labelled_and_harms_none(fit):
    x, y = blobs(d=16)
    x[0] = 0
    model = fit(x, metric="cosine")
    assert ari(y[1:], model.labels_[1:]) == 1
    assert np.isfinite(model.predict_proba(x)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"metric": "cosine", "family": "poisson"}, "multinomial"),
        ({"metric": "manhattan"}, "'euclidean', 'cosine'"),
        ({"min_cluster_size": 0}, "min_cluster_size must be"),
        ({"min_cluster_size": 0.1}, "min_cluster_size must be"),
        ({"min_cluster_size": 1000}, "no room for 1 cluster in"),
        ({"min_cluster_size": 300, "n_clusters": 4}, "no room for 4 clusters"),
        ({"noise": 0.1}, "noise must be"),
    ],
)
def test_controls_that_make_no_sense_are_refused(arguments, message, fit):
    with pytest.raises(ValueError, match=message):
        fit(counts("poisson")[0], **arguments)


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_no_cluster_of_any_cut_is_too_small(kind, noise, tmp_path, fit):
    (x, y), arguments = KINDS[kind]
    model = fit(x, min_cluster_size=40, noise=noise, **arguments)
    large = np.bincount(y)[y] >= 40
    labelled = model.labels_ >= 0
    assert ari(y[large & labelled], model.labels_[large & labelled]) > 0.95
    assert labelled.all() if not noise else labelled[large].mean() > 0.9
    if noise and kind != "sheets":
        assert not labelled[~large].any()
    np.testing.assert_array_equal(model.cluster_sizes_, sizes(model.labels_))
    for twin in reopened(model, tmp_path):
        np.testing.assert_array_equal(twin.predict(x), model.labels_)
        assert twin.levels_ == model.levels_
        for k in {1, 2, *twin.levels_}:
            assert len(sizes(twin.cut(k))) == k
            assert sizes(twin.cut(k)).min() >= 40
            np.testing.assert_array_equal(twin.cut(k, x), twin.cut(k))
            np.testing.assert_array_equal(twin.cut(k) >= 0, labelled)
        with pytest.raises(ValueError, match="min_cluster_size"):
            twin.cut(len(x) // 40 + 1)


def test_the_least_size_is_a_weight(device):
    x, y = blobs(UNEQUAL, d=16)
    weights = np.array([1, 1, 0.2, 4, 1])[y]
    model = SMLSOMTorch(device=device, min_cluster_size=40, noise=True, random_state=0)
    model.fit(x, sample_weight=weights)
    assert set(y[model.labels_ >= 0]) == {0, 1, 3}
    np.testing.assert_allclose(model.cluster_sizes_, sizes(model.labels_, weights))


def test_an_exact_count_and_a_least_size_hold_together(fit):
    model = fit(KINDS["sheets"][0][0], n_clusters=7, min_cluster_size=60)
    assert len(sizes(model.labels_)) == 7
    assert sizes(model.labels_).min() >= 60


def test_a_count_that_the_least_size_forbids_is_warned_of(fit):
    with pytest.warns(UserWarning, match="Lower n_clusters or min_cluster_size"):
        model = fit(KINDS["groups"][0][0], n_clusters=25, min_cluster_size=40)
    assert sizes(model.labels_).min() >= 40


@pytest.mark.parametrize("kind", KINDS)
def test_noise_is_what_belongs_nowhere(kind, tmp_path, fit):
    (x, _), arguments = KINDS[kind]
    rng = np.random.default_rng(1)
    foreign = rng.permuted(x[:200], axis=1) * 3
    model, plain = fit(x, noise=True, **arguments), fit(x, **arguments)
    assert (model.labels_ < 0).mean() < 0.08
    assert plain.predict(foreign).min() >= 0
    np.testing.assert_array_equal(model.labels_ < 0, model.outlier_scores_ > 0.5)
    assert not model.probabilities_[model.labels_ < 0].any()
    for twin in reopened(model, tmp_path):
        for labels in (twin.predict(foreign), twin.cut(1, foreign), twin.recut(1).predict(foreign)):
            assert (labels == -1).mean() > 0.95
    assert (model.partial_fit(x[:100]).predict(foreign) == -1).mean() > 0.95


def test_the_controls_survive_a_warm_start_in_other_units(fit):
    x, _ = KINDS["clouds"][0]
    model = fit(x, min_cluster_size=40, noise=True, warm_start=True)
    labels, levels = model.labels_, model.levels_
    for factor in (0.1, 30):
        model.fit(x * factor + 2)
        assert len(model.history_) == 1
        np.testing.assert_array_equal(model.labels_, labels)
        assert model.levels_ == levels
        with pytest.raises(ValueError, match="min_cluster_size"):
            model.cut(4)


@pytest.mark.parametrize(
    ("before", "after", "k"),
    [
        ({"min_cluster_size": 40}, {"min_cluster_size": 1}, 5),
        ({}, {"min_cluster_size": 40}, 3),
        ({"n_clusters": 2}, {"n_clusters": None}, 5),
    ],
)
def test_a_warm_start_obeys_new_arguments(before, after, k, fit):
    x, _ = KINDS["clouds"][0]
    assert fit(x, warm_start=True, **before).set_params(**after).fit(x).n_clusters_ == k


@pytest.mark.parametrize("first", ["fit", "partial_fit"])
def test_in_a_stream_the_least_size_counts_forgotten_rows_too(first, monkeypatch, device):
    monkeypatch.setattr(replay, "CAPACITY", 400)
    x, y = blobs((1500, 1200, 900, 100), d=16)
    model = SMLSOMTorch(device=device, min_cluster_size=300, noise=True, random_state=0)
    getattr(model, first)(x[:2000])
    for batch in np.array_split(x[2000:], 4):
        model.partial_fit(batch)
    assert (model.predict(x[y == 3]) == -1).all()
    np.testing.assert_allclose(np.sort(model.cluster_sizes_), [900, 1200, 1500], rtol=0.15)


def test_a_callback_obeys_the_controls(device):
    x, y = map(torch.from_numpy, KINDS["clouds"][0])
    callback = ClusterCallback(
        SMLSOMTorch(device=device, metric="cosine", min_cluster_size=40, noise=True)
    )
    for epoch in range(2):
        callback.collect(torch.from_numpy(stretched(x.numpy(), epoch)), torch.arange(len(x)))
        last = callback.end_epoch()
        assert last.n_clusters == 3
        assert (last.labels[y > 2] == -1).all()
        assert torch.equal(callback.predict(x), last.labels)


@cache
def overlapping(kind, device):
    """Return rows and their fit, of which some kinds have several nodes in a cluster."""
    if kind == "tails":  # Exact posteriors, under which two nodes together can outweigh a third.
        rng = np.random.default_rng(0)
        x = 4 * np.eye(3, 2)[rng.integers(3, size=2500)] + 0.7 * rng.standard_t(3, (2500, 2))
        return x, SMLSOMTorch(device=device, random_state=0).fit(x)
    x = curved(each=300)[0] if kind == "sheets" else KINDS[kind][0][0]
    return x, SMLSOMTorch(device=device, random_state=0, **KINDS[kind][1]).fit(x)


@pytest.mark.parametrize("kind", ["sheets", "groups", "paper", "counts", "tails"])
def test_a_recut_is_a_whole_estimator(kind, tmp_path, device):
    x, model = overlapping(kind, device)
    before = pickle.dumps(model)
    for k in {1, 2, model.n_clusters_, min(model.n_clusters_ + 3, model.n_nodes_)}:
        for twin in reopened(model.recut(k), tmp_path):
            labels = model.cut(k)
            np.testing.assert_array_equal(twin.labels_, labels)
            np.testing.assert_array_equal(twin.predict(x), labels)
            np.testing.assert_array_equal(twin.predict_proba(x).argmax(1), labels)
            np.testing.assert_array_equal(
                host(twin.model_(torch.from_numpy(x).to(device))).argmax(1), labels
            )
            np.testing.assert_array_equal(twin.cluster_sizes_, np.bincount(labels))
            means = [x[labels == c].mean(0) for c in range(k)]
            np.testing.assert_allclose(twin.cluster_centers_, means, atol=1e-3)
            assert twin.n_clusters_ == k == len(twin.exemplars_) == len(twin.summary()["size"])
            assert k in twin.levels_
            assert len(twin.levels_) <= 5
            assert np.abs(twin.probabilities_ - twin.predict_proba(x).max(1)).mean() < 0.02
            np.testing.assert_array_equal(twin.recut(model.n_clusters_).predict(x), model.labels_)
    assert pickle.loads(before).n_clusters_ == model.n_clusters_ == model.model_.n_clusters
    assert model.recut(2).partial_fit(x[:50]).n_clusters_ == 2


@pytest.mark.parametrize("k", [0, 2.0, "2", 10**6])
def test_a_level_that_does_not_exist(k, device):
    with pytest.raises(ValueError, match="from 1 to n_nodes_"):
        overlapping("counts", device)[1].recut(k)


def test_sparse_terms_are_never_made_dense(tmp_path, monkeypatch, fit):
    from sklearn.feature_extraction.text import TfidfTransformer

    rng = np.random.default_rng(0)
    y = rng.integers(5, size=1000)
    terms = np.c_[
        rng.zipf(1.3, (1000, 20)) % 5000, 200 * y[:, None] + rng.zipf(1.4, (1000, 20)) % 200 + 500
    ]
    counted = csr_matrix(
        (np.ones(terms.size), (np.arange(1000).repeat(40), terms.ravel())), (1000, 5000)
    )
    x, to_dense = TfidfTransformer().fit_transform(counted), torch.Tensor.to_dense

    def guarded(tensor):
        assert not tensor.is_sparse or len(tensor) < 20
        return to_dense(tensor)

    monkeypatch.setattr(torch.Tensor, "to_dense", guarded)
    model = fit(x, metric="cosine", noise=True, warm_start=True)
    kept = model.labels_ >= 0
    assert ari(y[kept], model.labels_[kept]) > 0.9
    for twin in reopened(model, tmp_path):
        np.testing.assert_array_equal(twin.predict(x), model.labels_)
        np.testing.assert_allclose(
            twin.cluster_centers_[0], x[model.labels_ == 0].mean(0).A1, atol=1e-6
        )
        assert twin.summary()["size"].sum() == kept.sum()
    ids = model.cluster_ids_[model.labels_]
    for go_on in (model.fit, model.partial_fit):
        assert np.mean(go_on(x[::-1][:900]).cluster_ids_[model.predict(x)] == ids) > 0.85
    assert np.mean(model.predict(x[:99].toarray()) == model.predict(x[:99])) > 0.97


def test_among_lone_records_their_duplicates_are_no_noise(fit):
    x, y = tight_groups([1] * 300 + [2] * 30, d=64)
    model = fit(x, noise=True)
    assert ari(y, model.labels_) == 1
    assert (model.predict(tight_groups([1] * 20, d=64, seed=1)[0]) == -1).all()
    np.testing.assert_array_equal(fit(x, noise=True, min_cluster_size=2).labels_ < 0, y < 300)
