"""The pictures show what was fitted."""

import importlib
import pickle
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import sparse

from smlsom_torch import MLSOM, SMLSOMTorch, plot
from smlsom_torch.plot._style import palette

matplotlib.use("Agg")

RNG = np.random.default_rng(0)
X = RNG.standard_normal((450, 2)) @ [[1, 0.5], [0, 0.6]] + np.tile(
    [[0, 0], [9, 0], [4, 8]], (150, 1)
)
COUNTS = RNG.poisson(np.tile(2 + 30 * np.eye(3, 8), (100, 1)))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fitted():
    return SMLSOMTorch(method="paper", map_size=(3, 3), random_state=0).fit(X)


@pytest.fixture(scope="module")
def counted():
    return SMLSOMTorch(family="poisson", random_state=0).fit(COUNTS)


def test_node_map_draws_the_rows_and_each_nodes_spread(fitted):
    _, given = plt.subplots()
    assert plot.node_map(fitted, X, ax=given) is given
    points = given.collections[0]
    np.testing.assert_allclose(points.get_offsets(), X)
    np.testing.assert_allclose(points.get_facecolor()[:, :3], palette(9)[fitted.labels_])
    assert len(given.patches) == fitted.n_nodes_
    for node, ellipse in enumerate(given.patches):
        won = X[fitted.node_labels_ == node]
        rim = ellipse.get_patch_transform().transform([[1, 0], [0, 1], [0.6, 0.8]]) - won.mean(0)
        distances = (rim @ np.linalg.inv(np.cov(won.T, bias=True)) * rim).sum(1) ** 0.5
        np.testing.assert_allclose(distances, 2)


def test_links_join_the_nodes_that_win_rows():
    model = MLSOM(map_size=(3, 3), random_state=0).fit(X)
    means = {m: X[model.node_labels_ == m].mean(0) for m in np.unique(model.node_labels_)}
    pairs = [(a, b) for a in means for b in means if a < b and model.model_.links[a, b]]
    assert pairs
    segments = plot.node_map(model, X).collections[1].get_segments()
    np.testing.assert_allclose(segments, [[means[a], means[b]] for a, b in pairs])


@pytest.mark.parametrize("form", [np.asarray, torch.as_tensor, sparse.csr_matrix])
def test_wide_rows_are_drawn_on_their_principal_plane(counted, form):
    places = plot.node_map(counted, form(COUNTS)).collections[0].get_offsets()
    np.testing.assert_allclose(
        np.var(places, 0, ddof=1), np.linalg.eigvalsh(np.cov(COUNTS.T))[:-3:-1]
    )


def test_a_plane_of_the_users_own(counted):
    points = plot.node_map(counted, COUNTS, plane=COUNTS[:, :2]).collections[0]
    np.testing.assert_array_equal(points.get_offsets(), COUNTS[:, :2])


def test_one_column_and_one_node():
    model = SMLSOMTorch(n_clusters=1, map_size=1, random_state=0).fit(X[::3, :1])
    assert plot.node_map(model, X[::3, :1]).patches[0].center[0] == pytest.approx(X[::3, 0].mean())
    assert len(plot.cluster_tree(model).collections[1].get_offsets()) == model.n_nodes_


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("arguments", [{}, {"method": "paper", "map_size": (3, 3), "n_init": 2}])
def test_shrinking_replays_the_history_and_leaves_the_estimator_alone(arguments):
    model = SMLSOMTorch(random_state=np.random.default_rng(0), **arguments).fit(X)
    before = pickle.dumps(model.random_state), dict(vars(model))
    *cycles, result = plot.shrinking(model, X, axes=plt.subplots(2, 2)[1])
    assert cycles[0].get_title().startswith("cycle 1:")
    for ax in cycles:
        _, cycle, n_nodes, _ = ax.get_title().replace(":", "").split()
        assert 0 < len(ax.patches) <= int(n_nodes) == model.history_[int(cycle) - 1]["n_nodes"]
    assert len(cycles[-1].patches) == len(result.patches) == model.n_nodes_
    assert pickle.dumps(model.random_state) == before[0]
    assert all(value is before[1][name] for name, value in vars(model).items())


def test_shrinking_warns_of_other_rows(fitted):
    with pytest.warns(UserWarning, match="did not repeat"):
        plot.shrinking(fitted, X[:300], axes=plt.subplots(2)[1])


def test_mdl_path_follows_the_history(counted):
    path, shortest, kept = plot.mdl_path(counted).lines
    history = [[cycle["n_nodes"], cycle["mdl"]] for cycle in counted.history_]
    assert path.get_xydata().tolist() == history
    assert dict(shortest.get_xydata()) == dict(sorted(history, reverse=True))
    assert kept.get_xdata()[0] == counted.n_nodes_


def test_every_cut_is_a_run_of_the_trees_leaves():
    model = SMLSOMTorch(n_clusters=7, merge=False, random_state=0).fit(X)
    ax = plot.cluster_tree(model)
    assert [bracket[1, 1] for bracket in ax.collections[0].get_segments()] == [6, 5, 4, 3, 2, 1]
    leaves = [int(label.get_text()) for label in ax.get_xticklabels()]
    for k in range(1, 8):
        group = dict(zip(model.node_labels_, model.cut(k), strict=True))
        assert np.count_nonzero(np.diff([group[leaf] for leaf in leaves])) == k - 1


@pytest.mark.parametrize("normalise", [False, True])
def test_profiles_are_the_clusters_mean_rows(counted, normalise):
    axes = plot.count_profiles(counted, clusters=[2, 0], normalise=normalise)
    for ax, cluster in zip(axes, [2, 0], strict=True):
        for line, rows in zip(ax.lines, [COUNTS[counted.labels_ == cluster], COUNTS], strict=True):
            total = rows.sum() if normalise else len(rows)
            np.testing.assert_allclose(line.get_ydata(), rows.sum(0) / total)


def test_a_hundred_clusters_get_a_hundred_colours():
    assert len(np.unique(palette(100).round(2), axis=0)) == 100


def test_bad_input_is_named(fitted, counted):
    with pytest.raises(ValueError, match="fit"):
        plot.mdl_path(SMLSOMTorch())
    with pytest.raises(ValueError, match="features"):
        plot.node_map(fitted, COUNTS)
    with pytest.raises(ValueError, match="plane must"):
        plot.node_map(fitted, X, plane=X[:5])
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        plot.node_map(fitted, X, ax=plt.figure())
    with pytest.raises(ValueError, match="clusters must"):
        plot.count_profiles(counted, clusters=[99])
    with pytest.raises(ValueError, match="need as many axes"):
        plot.count_profiles(counted, axes=plt.subplots()[1])


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "smlsom_torch.plot")
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        importlib.import_module("smlsom_torch.plot")
