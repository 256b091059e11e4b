"""The pictures show what was fitted."""

import importlib
import itertools
import pickle
import sys
from functools import cache

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.colors import to_rgb
from scipy import sparse
from sklearn.manifold import trustworthiness
from sklearn.neighbors import NearestNeighbors

from smlsom_torch import MLSOM, ClusterMap, SMLSOMTorch, plot
from smlsom_torch.plot import _atlas
from smlsom_torch.plot._style import GREY, palette

matplotlib.use("Agg")

RNG = np.random.default_rng(0)
X = RNG.standard_normal((450, 2)) @ [[1, 0.5], [0, 0.6]] + np.tile(
    [[0, 0], [9, 0], [4, 8]], (150, 1)
)
COUNTS = RNG.poisson(np.tile(2 + 30 * np.eye(3, 8), (100, 1)))
# 24 curved sheets in 48 columns, which overlap in any one plane.
SHEET = np.arange(2400) % 24
BENT = np.sin(RNG.uniform(-1, 1, (2400, 2)) @ RNG.standard_normal((2, 48)) + SHEET[:, None])
SHEETS = BENT + RNG.standard_normal((24, 48))[SHEET] + 0.05 * RNG.standard_normal((2400, 48))


FITS = {
    "fitted": (X, {"method": "paper", "map_size": (3, 3)}),
    "counted": (COUNTS, {"family": "poisson"}),
    "sheets": (SHEETS, {"n_clusters": 24}),
}


@cache
def fit_once(name, device):
    x, arguments = FITS[name]
    return SMLSOMTorch(device=device, random_state=0, **arguments).fit(x)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def fitted(device):
    return fit_once("fitted", device)


@pytest.fixture
def counted(device):
    return fit_once("counted", device)


@pytest.fixture
def sheets(device):
    return fit_once("sheets", device)


@pytest.fixture(scope="module")
def crowd():
    """1,200 tight groups and 20 stray rows."""
    rng = np.random.default_rng(1)
    x = rng.standard_normal((1200, 32)).repeat(4, 0) + 0.03 * rng.standard_normal((4800, 32))
    x = np.vstack([x, 2 * rng.standard_normal((20, 32))])
    model = SMLSOMTorch(noise=True, min_cluster_size=2, random_state=0).fit(x)
    assert model.n_clusters_ > 1000
    assert (model.labels_ < 0).any()
    return model, x


def places_of(ax):
    return np.asarray(ax.collections[0].get_offsets())


def share_alike(places, labels):
    nearest = NearestNeighbors(n_neighbors=10).fit(places).kneighbors()[1]
    return (labels[nearest] == labels[:, None]).mean()


def overlap(texts):
    texts[0].figure.canvas.draw()
    boxes = [text.get_window_extent() for text in texts]
    return any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_overview_parts_clusters_that_the_principal_plane_mixes(sheets):
    ax = plot.overview(sheets, SHEETS)
    places = places_of(ax)
    assert share_alike(places, SHEET) > 0.95
    assert share_alike(places_of(plot.node_map(sheets, SHEETS)), SHEET) < 0.9
    assert trustworthiness(SHEETS[SHEET == 0], places[SHEET == 0]) > 0.9
    np.testing.assert_allclose(
        ax.collections[0].get_facecolor()[:, :3], palette(24)[sheets.labels_]
    )
    assert len(ax.texts) >= 20
    assert not overlap(ax.texts)
    for text in ax.texts:
        assert sheets.labels_[np.linalg.norm(places - text.xy, axis=1).argmin()] == int(
            text.get_text()
        )


def test_overview_draws_noise_as_mixed_as_it_is(device):
    x = np.random.default_rng(0).standard_normal((600, 64))
    model = SMLSOMTorch(device=device, n_clusters=6, random_state=0).fit(x)
    true = share_alike(x, model.labels_)
    assert true < 0.5
    drawn = share_alike(places_of(plot.overview(model, x)), model.labels_)
    assert drawn == pytest.approx(true, abs=0.15)


def test_both_pictures_place_rows_alike_whatever_the_clusters(sheets, device):
    x = SHEETS[:480]
    places = places_of(plot.overview(sheets, x))
    other = SMLSOMTorch(device=device, n_clusters=3, random_state=0).fit(SHEETS)
    np.testing.assert_array_equal(places_of(plot.overview(other, x)), places)
    points = plot.explore(sheets.recut(5), x).data[0]
    np.testing.assert_array_equal(np.column_stack([points.x, points.y]), places)


def test_a_far_row_does_not_shrink_the_others_to_a_dot(sheets):
    places = places_of(plot.overview(sheets, np.vstack([SHEETS[:480], 1e3 * SHEETS[:1]])))
    assert np.ptp(places, axis=0).max() < 1.5 * np.ptp(places[:-1], axis=0).max()
    assert share_alike(places[:-1], SHEET[:480]) > 0.95


def test_overview_repeats_and_leaves_the_global_generator_alone(counted):
    state = torch.get_rng_state()
    first, second = (
        places_of(plot.overview(counted, x)) for x in (COUNTS, sparse.csr_matrix(COUNTS))
    )
    np.testing.assert_array_equal(first, second)
    assert torch.equal(state, torch.get_rng_state())
    assert share_alike(first, counted.labels_) > 0.95


@pytest.mark.parametrize("rows", [[0], [0, 1], [0, 1, 2], [0] * 30])
def test_overview_of_few_or_equal_rows(sheets, rows):
    places = places_of(plot.overview(sheets, SHEETS[rows]))
    assert places.shape == (len(rows), 2)
    assert np.isfinite(places).all()


@pytest.mark.parametrize("family", ["multinomial", "gaussian"])
def test_overview_of_wide_counts(family, device):
    rates = np.eye(3).repeat(400, 1)[SHEET[:240] % 3]
    counts = sparse.csr_matrix(np.random.default_rng(0).poisson(rates))
    model = SMLSOMTorch(device=device, family=family, n_clusters=3, random_state=0).fit(counts)
    assert share_alike(places_of(plot.overview(model, counts)), SHEET[:240] % 3) > 0.95


def test_overview_keeps_two_columns_and_shows_names_as_written(fitted):
    ax = plot.overview(fitted, X, names={0: r"$\nonsense$"})
    ax.figure.canvas.draw()
    np.testing.assert_allclose(places_of(ax), X)
    assert r"$\nonsense$" in [text.get_text() for text in ax.texts]


@pytest.mark.parametrize("draw", [plot.overview, plot.node_map, plot.shrinking])
def test_a_crowd_is_drawn_without_dense_tables_and_its_noise_is_grey(crowd, draw, monkeypatch):
    model, x = crowd
    monkeypatch.delattr(ClusterMap, "links")
    monkeypatch.delattr(ClusterMap, "membership")
    ax = np.ravel(draw(model, x))[-1]
    is_grey = np.isclose(ax.collections[0].get_facecolor()[:, :3], to_rgb(GREY)).all(1)
    np.testing.assert_array_equal(is_grey, model.labels_ < 0)
    assert not ax.patches


def test_the_tree_of_a_crowd_accounts_for_every_cluster_legibly(crowd):
    model, _ = crowd
    ticks = plot.cluster_tree(model).get_xticklabels()
    assert not overlap(ticks)
    kept = model.labels_ >= 0
    group = dict(zip(model.labels_[kept], model.cut(60)[kept], strict=True))
    sizes = np.bincount(list(group.values()))
    named = [tick.get_text().partition(" +") for tick in ticks]
    assert {group[int(name)]: int(others or 0) + 1 for name, _, others in named} == dict(
        enumerate(sizes)
    )


def test_profiles_of_a_crowd_leave_out_noise_and_small_clusters(crowd, monkeypatch):
    model, x = crowd
    monkeypatch.setattr("smlsom_torch.plot._charts._MOST_PANELS", 4)
    axes = plot.count_profiles(model)
    assert len(axes) == 4
    np.testing.assert_allclose(
        axes[0].lines[1].get_ydata(), x[model.labels_ >= 0].mean(0), atol=1e-6
    )


def test_explore_has_a_button_for_each_level(sheets):
    model = sheets.recut(5)
    figure = plot.explore(model, SHEETS)
    np.testing.assert_array_equal(figure.data[0].customdata, model.labels_)
    menu = figure.layout.updatemenus[0]
    assert model.levels_[menu.active] == 5
    assert len(menu.buttons) > 1
    for level, button in zip(model.levels_, menu.buttons, strict=True):
        np.testing.assert_array_equal(button.args[0]["customdata"][0], model.cut(level))


def test_a_sample_says_so_and_keeps_each_rows_text(fitted, monkeypatch):
    monkeypatch.setattr(_atlas, "MOST_ROWS", 100)
    texts = pd.Series([f"<i>{i}" for i in range(450)], index=range(450, 0, -1))
    figure = plot.explore(fitted, X, hover=texts)
    assert "sample of 100 of 450 rows" in figure.layout.title.text
    rows = [int(text.split("<br>&lt;i&gt;")[1]) for text in figure.data[0].text]
    np.testing.assert_allclose(figure.data[0].x, X[rows, 0])
    np.testing.assert_array_equal(figure.data[0].customdata, fitted.labels_[rows])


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


def test_links_join_the_nodes_that_win_rows(device):
    model = MLSOM(device=device, map_size=(3, 3), random_state=0).fit(X)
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


def test_one_column_and_one_node(device):
    model = SMLSOMTorch(device=device, n_clusters=1, map_size=1, random_state=0).fit(X[::3, :1])
    assert plot.node_map(model, X[::3, :1]).patches[0].center[0] == pytest.approx(X[::3, 0].mean())
    assert len(plot.cluster_tree(model).collections[1].get_offsets()) == model.n_nodes_


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("arguments", [{}, {"method": "paper", "map_size": (3, 3), "n_init": 2}])
def test_shrinking_replays_the_history_and_leaves_the_estimator_alone(arguments, device):
    model = SMLSOMTorch(device=device, random_state=np.random.default_rng(0), **arguments).fit(X)
    before = pickle.dumps(model.random_state), dict(vars(model))
    *cycles, result = plot.shrinking(model, X, axes=plt.subplots(2, 2)[1])
    assert cycles[0].get_title().startswith("cycle 1:")
    for ax in cycles:
        _, cycle, n_nodes, _ = ax.get_title().replace(":", "").split()
        drawn = len(ax.collections[2].get_offsets())
        assert 0 < drawn <= int(n_nodes) == model.history_[int(cycle) - 1]["n_nodes"]
    assert drawn in (model.n_nodes_, model.n_clusters_)  # Links join the nodes, if they are more.
    assert len(result.collections[2].get_offsets()) == model.n_nodes_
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


def test_mdl_path_leaves_out_the_stage_that_was_not_kept(device):
    model = SMLSOMTorch(device=device, random_state=0).fit(
        np.random.default_rng(0).standard_normal((1000, 2))
    )
    assert model.n_nodes_ == 1
    path = plot.mdl_path(model).lines[0].get_xydata()
    assert len(path) < len(model.history_)
    assert path[path[:, 1].argmin(), 0] == 1


def test_every_cut_is_a_run_of_the_trees_leaves(device):
    model = SMLSOMTorch(device=device, n_clusters=7, merge=False, random_state=0).fit(X)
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


@pytest.mark.filterwarnings("ignore:X has 2 rows with NaN")
@pytest.mark.parametrize("width", [2, 8])
def test_the_pictures_follow_corrections_and_leave_out_failed_rows(width, fit):
    x = np.pad(X, [(0, 0), (0, width - 2)]) + 0.1 * np.random.default_rng(1).normal(
        size=(450, width)
    )
    x[:2] = np.nan
    model = fit(x, noise=True, n_clusters=3).merge_clusters([0, 1]).split_cluster(1)
    model = model.move_rows(x[2:5], 0)
    labels = model.predict(x)[2:]
    for draw in (plot.overview, plot.node_map):
        ax = draw(model, x)
        assert np.isfinite(places_of(ax)).all()
        colours = ax.collections[0].get_facecolor()[:, :3]
        np.testing.assert_allclose(colours[labels >= 0], palette(3)[labels[labels >= 0]])
    points = plot.explore(model, x, hover=list(map(str, range(450)))).data[0]
    np.testing.assert_array_equal(points.customdata, labels)
    assert points.text[0].endswith("<br>2")
    assert len(plot.cluster_tree(model).get_xticklabels()) >= 3


def test_shrinking_replays_a_fit_that_was_steered(fit, recwarn):
    model = fit(X, known=[0, 1, 1] * 5 + [-1] * 435)
    colours = plot.shrinking(model, X, axes=plt.subplots(2)[1])[-1].collections[0].get_facecolor()
    np.testing.assert_allclose(colours[:, :3], palette(2)[model.labels_])
    assert not recwarn.list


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
    with pytest.raises(ValueError, match="2 texts, but X has 450"):
        plot.explore(fitted, X, hover=["a", "b"])
    with pytest.raises(TypeError, match="hover must"):
        plot.explore(fitted, X, hover="a" * 450)
    with pytest.raises(TypeError, match="names must"):
        plot.overview(fitted, X, names=["a"])
    with pytest.raises(ValueError, match="clusters must"):
        plot.count_profiles(counted, clusters=[99])
    with pytest.raises(ValueError, match="need as many axes"):
        plot.count_profiles(counted, axes=plt.subplots()[1])


def test_a_missing_plotly_names_the_extra(fitted, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly.graph_objects", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[explore\]"'):
        plot.explore(fitted, X)


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "smlsom_torch.plot")
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        importlib.import_module("smlsom_torch.plot")
