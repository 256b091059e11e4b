"""What a fit tells of its rows and clusters, against NumPy, SciPy and scikit-learn."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from samples import ari, blobs, counts, curved, host, tight_groups, topics
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist
from scipy.special import softmax
from scipy.stats import multivariate_normal, spearmanr
from sklearn.exceptions import NotFittedError
from sklearn.metrics import roc_auc_score
from sklearn.mixture import GaussianMixture

from smlsom_torch import SMLSOMTorch
from smlsom_torch.run import budget

KINDS = {
    "clouds": (blobs((200, 150, 100), d=16, gap=6), {}),
    "sheets": (curved(each=300), {}),
    "more sheets": (curved(each=300), {"n_clusters": 12}),
    "topics": (topics([150] * 6, apart=0.25), {"n_clusters": 6}),
    "groups": (tight_groups([1, 2, 3, 9] * 40), {}),
    "paper": (blobs(d=2, gap=4), {"method": "paper"}),
    "paper, joined": (blobs(d=2, gap=4), {"method": "paper", "n_clusters": 2}),
    "counts": (counts("multinomial", d=6), {"family": "multinomial"}),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


@cache
def fitted(kind, device):
    (x, _), arguments = KINDS[kind]
    return x, SMLSOMTorch(device=device, random_state=0, **arguments).fit(x)


@each_kind
def test_labels_predictions_and_posteriors_agree(kind, device):
    x, model = fitted(kind, device)
    posteriors = model.predict_proba(x)
    np.testing.assert_array_equal(model.predict(x), model.labels_)
    np.testing.assert_array_equal(posteriors.argmax(1), model.labels_)
    np.testing.assert_allclose(posteriors.sum(1), 1, atol=1e-5)
    np.testing.assert_allclose(model.probabilities_, posteriors.max(1), atol=1e-3)
    np.testing.assert_allclose(
        host(model.model_(torch.from_numpy(x).to(device)).exp()), posteriors, atol=1e-3
    )
    np.testing.assert_array_equal(model.cluster_sizes_, np.bincount(model.labels_))
    np.testing.assert_array_equal(model.cluster_ids_, np.arange(model.n_clusters_))
    assert model.n_clusters_ in model.levels_ == sorted(set(model.levels_))[:5]


@pytest.mark.parametrize(("method", "d"), [("auto", 2), ("auto", 16), ("paper", 2)])
def test_the_posteriors_of_a_gaussian_mixture_are_bayes_rule(method, d, device):
    rng = np.random.default_rng(0)
    means, shares = 4.0 * np.eye(3, d), np.array([0.4, 0.3, 0.3])
    y = rng.choice(3, 4000, p=shares)
    x = means[y] + rng.normal(size=(4000, d))
    model = SMLSOMTorch(device=device, method=method, em_steps=20, random_state=0).fit(x)
    assert model.n_clusters_ == 3
    found = model.predict_proba(x)[:, model.predict(means)]
    joints = np.stack([multivariate_normal(mean).logpdf(x) for mean in means], 1) + np.log(shares)
    exact = softmax(joints, 1)
    doubtful = exact.max(1) < 0.9
    assert doubtful.sum() > 50

    def error(posteriors):
        return np.abs(posteriors - exact)[doubtful].mean()

    # No estimate from these rows is exact. The yardstick is EM's, started from the truth.
    kind = "full" if d == 2 else "tied"
    reference = GaussianMixture(3, covariance_type=kind, means_init=means, tol=1e-6, random_state=0)
    assert error(found) < error(reference.fit(x).predict_proba(x)) + 0.005


def test_confidence_tells_which_rows_a_fit_on_other_rows_would_move(device):
    """In about one draw of three a fit joins two whole topics, which no row's confidence shows."""
    areas, errors = [], []
    for seed in range(15):
        x, other = np.split(topics([500] * 8, apart=0.25, seed=seed)[0], 2)
        model, rival = (
            SMLSOMTorch(device=device, n_clusters=8, random_state=0).fit(rows)
            for rows in (x, other)
        )
        theirs = rival.predict(x)
        partner = np.array([np.bincount(theirs[model.labels_ == k]).argmax() for k in range(8)])
        kept = partner[model.labels_] == theirs
        areas.append(roc_auc_score(kept, model.probabilities_))
        errors.append(abs(model.probabilities_.mean() - kept.mean()))
    assert np.median(areas) > 0.85
    assert np.mean(errors) < 0.1


def test_outlier_scores_rise_with_the_distance_from_the_centre(device):
    x, y = blobs((300,) * 3, d=16)
    x[0, 0] += 9
    model = SMLSOMTorch(device=device, random_state=0).fit(x)
    distances = np.linalg.norm(x - np.stack([x[y == k].mean(0) for k in range(3)])[y], axis=1)
    assert spearmanr(distances, model.outlier_scores_).statistic > 0.9
    assert model.outlier_scores_.argmax() == 0
    assert 0 <= model.outlier_scores_.min() < np.median(model.outlier_scores_) < 0.5
    assert 0.9 < model.outlier_scores_[0] <= 1
    assert (distances[model.exemplars_] < np.quantile(distances, 0.15)).all()


@each_kind
def test_exemplars_are_distinct_members(kind, device):
    _, model = fitted(kind, device)
    assert model.exemplars_.shape == (model.n_clusters_, 5)
    for k, rows in enumerate(model.exemplars_):
        n = min(5, model.cluster_sizes_[k])
        assert model.labels_[rows[:n]].tolist() == [k] * len(set(rows[:n])) == [k] * n
        assert (rows[n:] == -1).all()


def test_what_was_read_of_one_fit_does_not_outlast_it(device):
    x, y = blobs(d=16)
    model = SMLSOMTorch(device=device, random_state=0)
    for k in (4, 2):
        model.fit(torch.from_numpy(x[y < k]))
        assert len(model.exemplars_) == len(model.cluster_centers_) == k
        assert isinstance(model.exemplars_, torch.Tensor)
        assert len(model.linkage_) == model.n_nodes_ - 1


def test_a_row_without_weight_is_no_exemplar(device):
    x, _ = blobs(d=16)
    weights = np.arange(len(x)) % 2
    model = SMLSOMTorch(device=device, random_state=0).fit(x, sample_weight=weights)
    assert weights[model.exemplars_].all()


@each_kind
def test_scipy_cuts_the_linkage_as_we_do(kind, device):
    _, model = fitted(kind, device)
    assert hierarchy.is_valid_linkage(model.linkage_, throw=True)
    assert hierarchy.is_monotonic(model.linkage_)
    assert hierarchy.to_tree(model.linkage_).count == model.n_nodes_
    for k in {min(k, model.n_nodes_) for k in (1, 2, *model.levels_, np.inf)}:
        nodes = hierarchy.fcluster(model.linkage_, k, "maxclust")
        assert ari(nodes[model.node_labels_], model.cut(k)) == 1


@pytest.mark.parametrize("kind", ["clouds", "sheets", "paper", "counts"])
def test_the_summary_is_what_the_rows_say(kind, device):
    x, model = fitted(kind, device)
    table = pd.DataFrame(model.summary())
    assert list(table) == ["cluster", "size", "share", "spread", "nearest", "overlap"]
    assert table["size"].is_monotonic_decreasing
    members = [model.labels_ == k for k in range(model.n_clusters_)]
    centers, posteriors = np.stack([x[rows].mean(0) for rows in members]), model.predict_proba(x)
    for line in table.itertuples():
        rows = members[line.cluster]
        assert (line.size, line.share) == (rows.sum(), pytest.approx(rows.mean()))
        assert line.spread == pytest.approx(x[rows].var(0).sum() ** 0.5, rel=1e-3)
        assert line.nearest == cdist(centers, centers)[line.cluster].argsort()[1]
        assert line.overlap == pytest.approx(posteriors[rows, line.nearest].mean(), abs=0.01)


def test_a_summary_of_one_cluster(device):
    summary = SMLSOMTorch(device=device, n_clusters=1).fit(blobs()[0]).summary()
    assert (summary["nearest"].tolist(), summary["overlap"].tolist()) == ([-1], [0])
    assert repr(summary).splitlines()[-1].partition(".")[0] == "1 cluster"


@cache
def many(device):
    x, y = tight_groups([2] * 20_000, d=32)
    x = (x + 3 * np.stack([np.bincount(y, column) / 2 for column in x.T], 1)[y]).astype(np.float32)
    return x, y, SMLSOMTorch(device=device, random_state=0).fit(x)


def test_twenty_thousand_clusters_print_their_head_and_tail(device):
    _, y, model = many(device)
    assert ari(y, model.labels_) > 0.99
    summary = model.summary()
    assert len(pd.DataFrame(summary)) == len(model.exemplars_) == model.n_clusters_ > 19_900
    lines = repr(summary).splitlines()
    assert len(lines) < 30
    assert [int(lines[i].split()[0]) for i in (1, -2)] == summary["cluster"][[0, -1]].tolist()
    assert summary._repr_html_().count("<tr>") == len(lines) - 1
    assert hierarchy.is_valid_linkage(model.linkage_)


def test_posteriors_that_memory_cannot_hold_are_refused(monkeypatch, device):
    x, _, model = many(device)
    monkeypatch.setattr(budget, "free_bytes", lambda _: 2**30)
    with pytest.raises(MemoryError, match=r"3\.0 GiB.*probabilities_"):
        model.predict_proba(x)
    np.testing.assert_array_equal(model.predict_proba(x[:200]).argmax(1), model.labels_[:200])


@pytest.mark.parametrize("name", ["exemplars_", "linkage_", "cluster_centers_"])
def test_results_before_a_fit(name):
    assert not hasattr(SMLSOMTorch(), name)
    with pytest.raises(NotFittedError):
        getattr(SMLSOMTorch(), name)
