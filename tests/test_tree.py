"""The tree over all rows and the measures of its levels, against SciPy and brute force."""

import numpy as np
import pytest
import torch
from samples import ari, host, topics
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.metrics import silhouette_score
from torch.nn.functional import pad

from smlsom_torch.auto import constants, history, levels, search
from smlsom_torch.auto.links import Links, link
from smlsom_torch.auto.measures import measure
from smlsom_torch.auto.metric import learn_metric
from smlsom_torch.auto.one_cloud import have_valleys, separations
from smlsom_torch.auto.shrink import Forest, LinkedForest, tree_of
from smlsom_torch.auto.silhouette import best_of_each_step, silhouettes
from smlsom_torch.auto.sweep import sweep
from smlsom_torch.core.groups import Moments
from smlsom_torch.data.ranks import Ranks


@pytest.fixture
def graph(device):
    return link(torch.as_tensor(topics([40] * 5, d=12, apart=0.8)[0]).to(device), Ranks())


def test_with_all_links_and_no_price_on_them_it_is_average_linkage(device):
    x = np.random.default_rng(0).normal(size=(60, 5)).astype(np.float32)
    a, b = torch.triu_indices(60, 60, 1).to(device)
    forest = Forest(Moments.of_rows(torch.as_tensor(x).to(device)))
    forest.shrink(Links.between(a, b))
    joins = forest.finish()
    tree, joins = joins.sorted_by(joins.price)
    theirs = linkage(x, "average", "sqeuclidean")
    np.testing.assert_allclose(host(joins.distance), theirs[:, 2], rtol=1e-4)
    for k in range(1, 61):
        assert ari(tree.cut(k), fcluster(theirs, k, "maxclust")) == 1


def test_each_join_costs_what_its_rows_and_links_say(graph):
    forest = LinkedForest(Moments.of_rows(graph.points), graph.volumes(), graph.dimension)
    forest.shrink(graph.links())
    joins, x = forest.finish(), host(graph.points)
    weights = np.zeros((len(x), len(x)))
    np.put_along_axis(weights, host(graph.found), host(graph.weights), 1)
    weights += weights.T
    volumes, distances = np.sqrt(weights.sum(1)), cdist(x, x, "sqeuclidean")
    members, costs = [[row] for row in range(len(x))], np.full((len(x), 3), -np.inf)
    for (a, b), found in zip(host(joins.ends).T, host(joins.costs).T, strict=True):
        small, large = sorted([members[a], members[b]], key=len)
        across, m, n = np.ix_(small, large), len(small), len(large)
        volume = volumes[members[a]].sum() * volumes[members[b]].sum()
        surprise = 2 / graph.dimension * np.log(volume / weights[across].sum())
        distance = distances[across].mean()
        excess = (x[large].var(0) - x[small].var(0)).sum()
        price = np.log(distance - excess * (n - m) / (n + m) * (m - 1) / m) + surprise
        height = np.log(distance) / m**0.5 + price * (1 - 1 / m**0.5)
        costs[a] = np.max([costs[a], costs[b], [price, height, distance]], 0)
        members[a] += members[b]
        np.testing.assert_allclose(found, costs[a], atol=1e-4)


def test_two_leaves_are_joined_at_the_first_cut_that_unites_them(graph):
    tree, n = tree_of(graph)[0], len(graph.points)
    cuts = np.stack([host(tree.cut(n - made)) for made in range(n)])
    expected = (cuts[:, :, None] == cuts[:, host(graph.found)]).argmax(0)
    rows = torch.arange(n, device=graph.found.device)
    np.testing.assert_array_equal(host(tree.joined_at(rows[:, None], graph.found)), expected)


def test_a_new_top_keeps_the_finer_cuts_and_gives_the_coarser(graph):
    tree, n = tree_of(graph)[0], len(graph.points)
    others = torch.randn(30, 3, generator=torch.Generator().manual_seed(0))
    top = tree_of(link(others.to(graph.points.device), Ranks()))[0]
    topped = tree.topped(top)
    for k in range(1, n + 1, 7):
        assert ari(topped.cut(k), top.cut(k)[tree.cut(30)] if k <= 30 else tree.cut(k)) == 1


@pytest.mark.parametrize("k", [2, 5, 40, 150])
def test_sums_along_the_tree_equal_the_measures_of_a_cut(k, graph):
    tree, joins = tree_of(graph)
    measured, label = measure(graph, tree, joins), host(tree.cut(k))
    x, found, sizes = host(graph.points), host(graph.found), np.bincount(label)
    is_expected = np.arange(found.shape[1]) < sizes[label, None] - 1
    expected = {
        "intrusion": (label[found] != label[:, None])[is_expected].mean(),
        "coverage": (sizes[label] > 1).mean(),
        "collision": (label == label[:, None]).mean(),
        "leakage": (label[found] != label[:, None]).mean(),
    }
    ours = {name: float(getattr(measured, name)[k - 1]) for name in expected}
    assert ours == pytest.approx(expected, abs=1e-4)
    means = np.stack([x[label == cluster].mean(0) for cluster in range(k)])
    scatter = float(history._scatter(graph.points, tree.cut(k), k))
    assert scatter == pytest.approx(np.square(x - means[label]).sum(1).mean(), abs=1e-4)


def test_measured_silhouettes_equal_scikit_learns(graph):
    (tree, joins), n = tree_of(graph), len(graph.points)
    ours = host(silhouettes(graph.points, tree, joins))
    measured = set(best_of_each_step(pad(joins.height.diff().flip(0), (1, 1))).tolist()) - {1, n}
    assert len(measured) > 20
    for k in measured:
        theirs = silhouette_score(host(graph.points), host(tree.cut(k)), metric="sqeuclidean")
        assert ours[k - 1] == pytest.approx(theirs, abs=1e-4)


def test_the_merit_of_topics_is_silhouette_times_modularity_times_brevity(graph, monkeypatch):
    monkeypatch.setattr(constants, "CHANCE", 0)
    monkeypatch.setattr(constants, "THIN", 0)
    (tree, joins), n = tree_of(graph), len(graph.points)
    x, found, ks = host(graph.points), host(graph.found), [2, 3, 4, 5, 6]
    expected = []
    for k in ks:
        label = host(tree.cut(k))
        modularity = (label[found] == label[:, None]).mean() - (label == label[:, None]).mean()
        brevity = np.exp(-constants.BREVITY * np.log(k) / np.log(n))
        silhouette = silhouette_score(x, label, metric="sqeuclidean") + constants.WEAK
        expected.append(silhouette * modularity * brevity)
    measured = measure(graph, tree, joins)
    ours = host(levels.merits(measured, "topics"))[np.subtract(ks, 1)]
    np.testing.assert_allclose(ours, expected / np.max(expected), atol=1e-3)
    assert levels.choose(measured)["topics"] == ks[np.argmax(expected)]


@pytest.mark.parametrize("n_sweeps", [1, 4])
def test_sweeps_equal_their_price_worked_out_row_by_row(n_sweeps, graph, monkeypatch):
    monkeypatch.setattr(constants, "SWEEPS", n_sweeps)
    x, found, weights, d = *map(host, graph[:3]), graph.dimension
    label = np.random.default_rng(0).integers(5, size=len(x))  # Leaves many rows in doubt.
    means = np.stack([x[label == cluster].mean(0) for cluster in range(5)])
    belief = np.eye(5)[label]
    distances = cdist(x, means, "sqeuclidean") + np.square(x - means[label]).sum(1).mean()
    for _ in range(n_sweeps):
        price = np.zeros_like(belief)
        for row, cluster in np.ndindex(price.shape):
            heard = np.average(belief[found[row], cluster], weights=weights[row])
            heard += belief[row, cluster] / constants.NEIGHBOURS + 1e-300
            price[row, cluster] = np.log(distances[row, cluster]) - 2 / d * np.log(heard)
        belief = softmax(-d * price, 1)
    start = torch.as_tensor(label).to(graph.found.device)
    ours = host(sweep(graph, start, torch.arange(5, device=start.device)))
    assert (ours != label).mean() > 0.3
    np.testing.assert_array_equal(ours, belief.argmax(1))


def test_sweeps_mend_wrong_labels_but_leave_fixed_rows(device):
    x, right = (torch.as_tensor(part).to(device) for part in topics([40] * 5, d=12, apart=3))
    graph, wrong, clusters = link(x, Ranks()), right.clone(), torch.arange(5, device=device)
    wrong[::5] = (wrong[::5] + 1) % 5
    is_fixed = torch.arange(len(x), device=device) < 50
    swept = sweep(graph, wrong, clusters, is_fixed)
    np.testing.assert_array_equal(host(swept[:50]), host(wrong[:50]))
    np.testing.assert_array_equal(host(swept[50:]), host(right[50:]))


@pytest.mark.parametrize("d", [1, 2, 4])
def test_the_intrinsic_dimension_of_a_cube_in_more_columns(d):
    rng = np.random.default_rng(0)
    x = rng.random((3000, d)) @ np.linalg.qr(rng.normal(size=(9, d)))[0].T
    assert link(torch.as_tensor(x), Ranks()).dimension == pytest.approx(d, rel=0.15)


def test_the_metric_whitens_the_differences_of_all_rows_from_their_closest(device):
    x = topics([500] * 5, d=24)[0].astype("f4")
    centred = x - x.mean(0)
    close = cdist(centred, centred, "cosine").argsort(1)[:, 1 : 1 + constants.CLOSE]
    differences = (x[:, None] - x[close]).reshape(-1, 24)
    differences /= np.linalg.norm(differences, axis=1, keepdims=True)
    covariance = 24 * differences.T @ differences / len(differences)
    ridged = (covariance + constants.RIDGE * np.eye(24)) / (1 + constants.RIDGE)

    z = torch.as_tensor(x).to(device)
    whitener = host(learn_metric(z, z[:0], Ranks()))
    np.testing.assert_allclose(whitener @ ridged @ whitener.T, np.eye(24), atol=2e-3)


def test_rounding_the_rows_leaves_the_same_leaves_in_front(fit, monkeypatch):
    """They are the probes that measure the levels, so other ones could choose another."""
    x, leaves_of, fronts = torch.as_tensor(topics([500] * 6)[0]), search.leaves_of, []

    def noting(prepared, known):
        leaves = leaves_of(prepared, known)
        front = prepared.projection.expand(leaves.z[:500]).cpu()
        rows = prepared.projection.standardise(x.to(leaves.z.device)).cpu()
        fronts.append(set(torch.cdist(front, rows).argmin(1).tolist()))
        return leaves

    monkeypatch.setattr(search, "leaves_of", noting)
    fit(x), fit(x.bfloat16())
    assert len(fronts[0] & fronts[1]) > 400


@pytest.mark.parametrize(("space", "expected"), [(0.0, False), (0.05, False), (0.15, True)])
def test_valleys_begin_where_tiles_lie_further_apart_than_hexagons(space, expected, device):
    """Unit squares have a variance of 1 / 12, so that is at a space of √(14.4 / 12) − 1 = 0.095."""
    y = np.arange(9000) % 3
    x = np.random.default_rng(0).random((9000, 2)) + np.outer(y, [1 + space, 0])
    points, cluster = torch.from_numpy(x).float().to(device), torch.from_numpy(y).to(device)
    assert have_valleys(points, cluster, 3) == expected


def test_segments_of_an_even_line_are_separated_by_twelve_variances_a_squared_step(device):
    line = torch.linspace(0, 1, 3000, device=device)[:, None] * torch.ones(2, device=device)
    found = separations(line, torch.arange(3000, device=device) // 1000, 3).cpu()
    expected = 12 * torch.tensor([[torch.inf, 1, 4], [1, torch.inf, 1], [4, 1, torch.inf]])
    torch.testing.assert_close(found, expected, rtol=0.01, atol=0)
