"""Saying which level is meant: a distance, any count down to single rows, or a name."""

import re

import numpy as np
import pytest
from samples import ari, blobs, curved, ids_of, nested, reopened, tight_groups
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist
from sklearn.cluster import AgglomerativeClustering

from smlsom_torch import SMLSOMTorch
from smlsom_torch.auto import constants


def uneven(d=24):
    """Groups of any looseness and offset, so that each distance gives other clusters."""
    rng = np.random.default_rng(0)
    y = rng.integers(80, size=400)
    looseness = rng.uniform(0.1, 0.9, (80, 1))
    return 40 * (rng.normal(size=(80, d))[y] + looseness[y] * rng.normal(size=(400, d))) + 9


@pytest.mark.parametrize("distance", [0.1, 0.3, 0.5])
def test_a_cosine_distance_means_what_it_does_in_scikit_learn(distance, fit):
    x = uneven()
    theirs = AgglomerativeClustering(
        None, metric="cosine", linkage="average", distance_threshold=distance
    ).fit(x)
    model = fit(x, metric="cosine", distance_threshold=distance)
    assert ari(theirs.labels_, model.labels_) > 0.99
    np.testing.assert_array_equal(model.predict(x), model.labels_)


@pytest.mark.parametrize("distance", [80, 150, 220])
def test_a_euclidean_distance_is_the_root_mean_square_in_the_rows_units(distance, fit):
    x = uneven()
    labels = fit(x, distance_threshold=distance).labels_
    exact = fcluster(linkage(pdist(x, "sqeuclidean"), "average"), distance**2, "distance")
    assert ari(exact, labels) > 0.99
    theirs = AgglomerativeClustering(None, linkage="average", distance_threshold=distance)
    assert ari(theirs.fit_predict(x), labels) > 0.95


def test_a_distance_keeps_the_unit_of_every_column(fit):
    x = uneven(d=4) * [1, 1, 1e-4, 1e-4]
    exact = fcluster(linkage(pdist(x, "sqeuclidean"), "average"), 20**2, "distance")
    assert ari(exact, fit(x, distance_threshold=20).labels_) > 0.99


def test_the_least_and_the_greatest_distance(fit):
    x = uneven()[:100]
    assert fit(x, distance_threshold=0).n_clusters_ == 100
    assert ari(np.arange(200) % 100, fit(np.tile(x, (2, 1)), distance_threshold=0.1).labels_) == 1
    assert fit(x, distance_threshold=1e4).n_clusters_ == 1


def test_a_distance_holds_beyond_the_sample_and_in_a_stream(fit, monkeypatch, tmp_path):
    monkeypatch.setattr(constants, "SAMPLE_ROWS", 200)
    x, y = tight_groups([1, 2, 5] * 100)
    assert ari(y, fit(x, distance_threshold=5).labels_) == 1
    model = reopened(fit(x[:300], distance_threshold=5), tmp_path)[1]
    first = ids_of(model, x[:300])
    assert ari(y, model.partial_fit(x[300:]).predict(x)) == 1
    np.testing.assert_array_equal(ids_of(model, x[:300]), first)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"distance_threshold": 1, "n_clusters": 3}, "distance_threshold and n_clusters exclude"),
        ({"distance_threshold": 1, "n_clusters": (2, 5)}, "exclude each other"),
        ({"distance_threshold": 1, "granularity": "topics"}, "granularity and distance_threshold"),
        ({"granularity": "identities", "n_clusters": 3}, "granularity and n_clusters exclude"),
        ({"granularity": "fine"}, "'auto', 'topics', 'identities', not 'fine'"),
        ({"granularity": "topics", "method": "paper"}, "default method's tree"),
        ({"distance_threshold": 1, "family": "poisson"}, "default method's tree"),
        ({"distance_threshold": -0.1}, "not negative"),
        ({"distance_threshold": float("nan")}, "not negative"),
        ({"distance_threshold": "0.5"}, "a number"),
    ],
)
def test_arguments_in_conflict_are_refused_before_a_row_is_read(arguments, message):
    class Unread:
        def __iter__(self):
            pytest.fail("The rows were read.")

    with pytest.raises(ValueError, match=message):
        SMLSOMTorch(**arguments).fit(Unread())


KINDS = {
    "clouds": blobs((60,) * 4, d=16)[0],
    "plane": blobs((60,) * 4, d=2)[0],
    "sheets": curved(each=60)[0],
    "groups": tight_groups([1, 2, 9] * 20)[0],
}


@pytest.mark.parametrize("kind", KINDS)
def test_cuts_nest_down_to_single_rows(kind, fit, tmp_path):
    x = np.concatenate([KINDS[kind], KINDS[kind][:5]])
    model, coarser = reopened(fit(x), tmp_path)[1], np.zeros(len(x))
    for k in (1, 2, 7, 60, 100, 170, 239, 240):
        labels = model.cut(k)
        assert set(labels) == set(range(k))
        assert len(set(zip(coarser, labels, strict=True))) == k
        np.testing.assert_array_equal(labels[:5], labels[-5:])
        coarser = labels
    with pytest.raises(ValueError, match="to 240, the number of distinct rows"):
        model.cut(241)


@pytest.mark.parametrize("kind", KINDS)
def test_a_recut_finer_than_the_map_is_a_whole_estimator(kind, fit):
    x = KINDS[kind]
    model = fit(x)
    for k in (150, 240):
        finer = model.recut(k)
        np.testing.assert_array_equal(finer.labels_, model.cut(k))
        np.testing.assert_array_equal(finer.predict(x), finer.labels_)
        np.testing.assert_array_equal(finer.cluster_sizes_, np.bincount(finer.labels_))
        assert ari(finer.cut(model.n_clusters_), model.labels_) == 1


@pytest.mark.parametrize("kind", ["clouds", "sheets", "groups"])
def test_a_far_row_does_not_make_copies_of_the_others(kind, fit):
    x = np.concatenate([KINDS[kind], KINDS[kind][:30] + np.float32(0.05), 3000 * KINDS[kind][:1]])
    assert len(set(fit(x).cut(len(x)))) == len(x)


def test_a_level_on_offer_goes_as_fine_as_the_distinct_rows_allow(fit):
    model = fit(np.concatenate([KINDS["sheets"], KINDS["sheets"][:5]]))
    model.model_.levels[-1] = model.levels_[-1] = 245
    assert model.recut(245).n_clusters_ == 240


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:X has 1 row with NaN")
def test_a_recut_finer_than_the_map_keeps_the_noise(kind, fit):
    x = KINDS[kind]
    junk = 6 * x.std() * np.random.default_rng(0).normal(size=(6, x.shape[1]))
    x = np.concatenate([x, junk, np.nan * x[:1]]).astype(np.float32)
    model = fit(x, noise=True)
    for k in (150, 200, 246):
        finer = model.recut(k)
        np.testing.assert_array_equal(finer.labels_, model.cut(k))
        np.testing.assert_array_equal(finer.predict(x), finer.labels_)
        assert finer.outlier_scores_[finer.labels_ >= 0].max() <= 0.5


def test_without_its_rows_a_model_is_cut_no_finer_than_its_nodes(fit, tmp_path):
    fit(KINDS["sheets"]).save(tmp_path / "model.pt", rows=False)
    with pytest.raises(ValueError, match="from 1 to n_nodes_"):
        SMLSOMTorch.load(tmp_path / "model.pt").cut(200)


def test_every_level_on_offer_can_be_reached_once_the_rows_are_gone(fit, tmp_path):
    x = np.concatenate([KINDS["sheets"], KINDS["sheets"][:120] + np.float32(0.05)])
    model = fit(x, n_clusters=4)
    model.model_.levels[-1] = model.levels_[-1] = 240
    model.save(tmp_path / "model.pt", rows=False)
    gone = [SMLSOMTorch.load(tmp_path / "model.pt"), model.merge_clusters([0, 1])]
    for twin in (*gone, model.set_params(n_clusters=None).partial_fit(x[:9])):
        for k in twin.levels_:
            assert twin.recut(k).n_clusters_ == k


def themed_people():
    """Four photos each of people in three crowds."""
    x, person = tight_groups([4] * 90)
    crowd = person % 3
    return x + 1.5 * np.random.default_rng(1).normal(size=(3, 48))[crowd], crowd, person


def test_a_recut_by_name_is_the_fit_by_that_name(fit, tmp_path):
    x, crowd, person = themed_people()
    for model in reopened(fit(x), tmp_path):
        for name, y in (("topics", crowd), ("identities", person)):
            twin = model.recut(granularity=name)
            assert ari(y, twin.labels_) == ari(y, twin.predict(x)) == 1
            assert (twin.granularity, twin.n_clusters) == (name, None)
    assert ari(crowd, fit(x, granularity="topics").labels_) == 1
    assert ari(person, fit(x, granularity="identities").labels_) == 1


@pytest.mark.parametrize("arguments", [{}, {"granularity": "topics"}, {"min_cluster_size": 10}])
@pytest.mark.parametrize("x", [nested()[0], themed_people()[0]], ids=["nested", "people"])
def test_each_call_that_the_summary_offers_gives_what_it_says(x, arguments, fit):
    model = fit(x, **arguments)
    caption = repr(model.summary()).splitlines()[-1]
    assert caption in model.summary()._repr_html_()
    counts = [int(k) for k in re.findall(r"recut\((\d+)\)", caption)]
    assert sorted([*counts, model.n_clusters_]) == model.levels_
    for k in counts:
        assert len(set(model.recut(k).labels_)) == k
    for name, k in re.findall(r'granularity="(\w+)"\) for (\d+)', caption):
        assert len(set(model.recut(granularity=name).labels_)) == int(k)


def test_both_of_two_clear_levels_are_on_offer(fit):
    assert {3, 9} <= set(fit(nested()[0]).levels_)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either"),
        ({"n_clusters": 2, "granularity": "topics"}, "either"),
        ({"granularity": "people"}, "must be one of"),
        ({"granularity": "topics"}, "Refit with it set"),
    ],
)
def test_a_recut_that_makes_no_sense_is_refused(arguments, message):
    model = SMLSOMTorch(method="paper", map_size=(2, 2)).fit(KINDS["plane"])
    with pytest.raises(ValueError, match=message):
        model.recut(**arguments)
