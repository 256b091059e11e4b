"""The published method against the row-by-row reference."""

import itertools
import warnings

import numpy as np
import pytest
import reference
import torch
from samples import COUNT_FAMILIES, COVARIANCES, ari, blobs, counts, host
from scipy.sparse.csgraph import shortest_path
from scipy.special import logsumexp
from sklearn.mixture import GaussianMixture

from benchmarks.paper.sequential import sequential_sweep
from smlsom_torch import MLSOM, SMLSOMTorch
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.data.rows import read_rows
from smlsom_torch.families import BUILT_IN
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.lattice import hop_distances
from smlsom_torch.som.start import start_map
from smlsom_torch.som.sweep import draw_batches, step_weights, sweep


def swept(kind, x, device, sweep=sweep):
    """Return a start, the same after a sequential sweep, and the reference's arguments."""
    rows = read_rows(x, None, BUILT_IN[kind].support, device, Ranks())
    family = BUILT_IN[kind]().prepared_for(rows, regularised=False)
    settings, generator = Settings(batch_size=1), torch.Generator().manual_seed(0)
    start = start_map(family, rows, (3, 3), settings, generator)
    batches = list(draw_batches(family, rows, 200, 2.5, settings, generator))
    draws = host(torch.cat([batch.x for batch in batches]))
    assert len(batches) == len(draws) == 200
    end = sweep(start, iter(batches), rows)
    return start.family, end.family, (shortest_path(start.links), draws, 2.5)


def covariances(family):
    return host(torch.linalg.inv(family.whitener.mT.cpu() @ family.whitener.cpu()))


@pytest.mark.parametrize(("d", "rule"), [(6, sweep), (7, sweep), (3, sweep), (3, sequential_sweep)])
def test_a_sequential_gaussian_sweep_equals_the_reference(d, rule, device64):
    start, end, arguments = swept("full", blobs(d=d, gap=4)[0].astype(float), device64, rule)
    nodes = reference.sweep("full", [(m, np.eye(d)) for m in host(start.mean)], *arguments)
    np.testing.assert_allclose(host(end.mean), [mean for mean, _ in nodes], atol=1e-9)
    np.testing.assert_allclose(covariances(end), [spread for _, spread in nodes], atol=1e-9)


def test_identity_covariance_is_kohonens_rule(device64):
    start, end, arguments = swept("identity", blobs(d=3, gap=4)[0].astype(float), device64)
    np.testing.assert_allclose(host(end.mean), reference.kohonen(host(start.mean), *arguments))


def test_a_multinomial_sweep_equals_the_reference_and_skips_empty_rows(device64):
    x = counts("multinomial", d=6)[0]
    x[::5] = 0
    start, end, arguments = swept("multinomial", x, device64)
    shares = host(start.probability)
    nodes = reference.sweep("multinomial", shares, *arguments)
    np.testing.assert_allclose(host(end.probability), nodes, atol=1e-9)


def row_numbers(n_rows, n_draws):
    return (np.random.default_rng(t).integers(n_rows, size=n_draws) for t in itertools.count())


@pytest.mark.filterwarnings("ignore:The map")
@pytest.mark.parametrize(
    ("kind", "x", "size", "lattice", "beta"),
    [
        ("full", blobs((200,) * 3, d=2, gap=4, seed=2)[0], (3, 3), "hex", 2.0),
        ("full", blobs((200,) * 3, d=5, gap=4, seed=1)[0], (3, 2), "rect", 1.0),
        ("full", blobs((200,) * 4, d=2, gap=12)[0] / 6, (2, 2), "hex", 15.0),
        ("multinomial", counts("multinomial", n=400, d=6, k=5)[0] // 2, (3, 2), "hex", 0.5),
    ],
    ids=["plane", "five columns", "negative h", "counts"],
)
def test_a_whole_fit_equals_algorithm_1(kind, x, size, lattice, beta, device64, monkeypatch):
    x, n_draws = x.astype(float), 100
    draws = row_numbers(len(x), n_draws)
    monkeypatch.setattr("smlsom_torch.som.sweep._draw", lambda *_: torch.from_numpy(next(draws)))
    model = SMLSOMTorch(
        method="paper",
        family="gaussian" if kind == "full" else kind,
        map_size=size,
        lattice=lattice,
        beta=beta,
        sweep_samples=n_draws,
        batch_size=1,
        device=device64,
        random_state=0,
    ).fit(x)

    nodes, links, history = reference.algorithm_1(
        kind, x, size, lattice, beta, row_numbers(len(x), n_draws)
    )
    assert len(history) > 1
    ours = [(cycle["n_nodes"], cycle["n_links"], cycle["mdl"]) for cycle in model.history_]
    np.testing.assert_allclose(ours, history, rtol=1e-8)
    assert set(map(tuple, np.argwhere(np.triu(host(model.model_.links))))) == links
    for _ in range(5):  # The reassignments that we add after the last cycle.
        nodes = reference.reassign(kind, nodes, x)[0]
    logs = reference.table(kind, nodes, x)
    np.testing.assert_array_equal(model.labels_, logs.argmax(1))
    np.testing.assert_allclose(
        model.score_samples(x), logsumexp(logs, 1, 1 / len(nodes)), atol=1e-7
    )


def test_a_batch_equals_its_rows_in_turn():
    generator = torch.Generator().manual_seed(0)
    rates, x = torch.rand(2, 30, 4, generator=generator, dtype=torch.float64) / 2
    moment = torch.ones(4, dtype=torch.float64)
    log_kept, weights = step_weights(rates)
    for rate, row in zip(rates, x, strict=True):
        moment = moment + rate * (row - moment)
    torch.testing.assert_close(log_kept.exp() + (weights * x).sum(0), moment)


def test_the_pca_start_spans_two_deviations_of_the_first_two_axes(device64):
    x = np.random.default_rng(0).normal(size=(500, 3)) * [1, 5, 3] + 7
    means = host(swept("full", x, device64)[0].mean)
    variances, axes = np.linalg.eigh(np.cov(x.T, bias=True))
    plane = abs((means - x.mean(0)) @ axes / np.sqrt(variances))
    expected = [[0, line, column] for line in (2, 0, 2) for column in (2, 0, 2)]
    np.testing.assert_allclose(plane, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("covariance_type", "lattice", "init"),
    [*((kind, "hex", "pca") for kind in COVARIANCES), ("full", "rect", "random")],
)
def test_it_finds_separated_clusters_at_the_references_mdl(covariance_type, lattice, init, device):
    x, y = blobs((400,) * 3, d=2, gap=10)
    options = {"covariance_type": covariance_type, "lattice": lattice, "init": init}
    model = SMLSOMTorch(method="paper", device=device, random_state=0, **options).fit(x)
    assert ari(y, model.labels_) == 1
    assert model.mdl_ == pytest.approx(reference.mdl(covariance_type, x.astype(float), y), rel=1e-5)
    assert model.history_[-1]["mdl"] == pytest.approx(model.mdl_, rel=1e-4)
    assert model.history_[-1]["n_nodes"] == model.history_[-2]["n_nodes"] == 3


def test_beta_decides_which_links_survive(device):
    x = blobs((400,) * 3, d=2, gap=10)[0]
    fits = [
        SMLSOMTorch(device=device, method="paper", beta=beta, random_state=0).fit(x)
        for beta in (0, np.inf)
    ]
    assert fits[0].history_[0]["n_links"] == 0
    assert fits[1].history_[-1]["n_links"] >= fits[1].n_nodes_ - 1


def warnings_of(x, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = SMLSOMTorch(method="paper", **options).fit(x)
    return model, " ".join(str(warning.message) for warning in caught)


def test_it_warns_of_beta_when_it_has_passed_a_clearly_better_map():
    x, y = blobs()
    warned = {15: 0, 2: 0}
    for beta, seed in itertools.product(warned, range(4)):
        model, said = warnings_of(x, beta=beta, random_state=seed)
        best = min(cycle["mdl"] for cycle in model.history_)
        if said:
            assert f"another beta than {beta}:" in said
            assert f"{best:.1f}" in said
            assert ari(y, model.labels_) < 0.9
        assert bool(said) == (model.mdl_ > best + 0.1 * len(x))
        warned[beta] += bool(said)
    assert warned[15] > warned[2] == 0


def test_a_better_map_that_n_clusters_forbids_is_no_cause_to_warn():
    model, said = warnings_of(blobs(d=2)[0], beta=2, n_clusters=(1, 1), random_state=0)
    assert min(cycle["mdl"] for cycle in model.history_) < model.mdl_ - 100
    assert not said


@pytest.mark.parametrize("density", [0, 0.008, 0.5])
def test_hop_distances_of_many_nodes_equal_scipys(density):
    links = np.triu(np.random.default_rng(0).random((150, 150)) < density, 1)
    np.testing.assert_array_equal(
        hop_distances(links | links.T), shortest_path(links, directed=False)
    )


def test_hop_distances_count_beyond_a_byte():
    chain = np.eye(300, k=1, dtype=bool)
    np.testing.assert_array_equal(hop_distances(chain | chain.T)[0], np.arange(300))


@pytest.mark.filterwarnings("ignore:Best performing")
def test_one_em_step_equals_scikit_learns(device64):
    x = blobs((300, 500, 200), d=2, gap=4)[0].astype(float)
    options = {"method": "paper", "random_state": 0, "device": device64}
    before, after = (SMLSOMTorch(em_steps=n, **options).fit(x).model_ for n in (0, 1))
    center = host(before.projection.center)
    theirs = GaussianMixture(
        before.n_nodes,
        reg_covar=0,
        max_iter=1,
        tol=1e300,
        weights_init=host(before.log_weights.exp()),
        means_init=host(before.family.mean) + center,
        precisions_init=np.linalg.inv(covariances(before.family)),
    )
    theirs.fit(x)
    np.testing.assert_allclose(host(after.family.mean) + center, theirs.means_, atol=1e-8)
    np.testing.assert_allclose(covariances(after.family), theirs.covariances_, atol=1e-8)
    np.testing.assert_allclose(host(after.log_weights.exp()), theirs.weights_, atol=1e-8)


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("family", ["gaussian", *COUNT_FAMILIES])
def test_em_never_lowers_the_likelihood(family, method, device):
    x = counts("poisson" if family == "gaussian" else family, n=400, d=6)[0]
    options = {"family": family, "method": method, "random_state": 0, "device": device}
    scores = [SMLSOMTorch(em_steps=n, **options).fit(x).score(x) for n in (0, 5)]
    assert scores[1] >= scores[0] - 1e-5
    assert method == "auto" or scores[1] > scores[0]


def test_mlsom_keeps_its_lattice_and_orders_it(device):
    x = np.random.default_rng(0).uniform(size=(3000, 2)) * [8, 1]
    model = MLSOM(map_size=(6, 1), covariance_type="identity", device=device, random_state=0).fit(x)
    assert model.n_nodes_ == model.n_clusters_ == 6
    assert abs(np.sign(np.diff(model.cluster_centers_[:, 0])).sum()) == 5
    np.testing.assert_array_equal(model.predict(x), model.labels_)


def test_more_nodes_than_rows_can_fill_never_aborts(device):
    x = blobs((8, 8), d=6)[0]
    for estimator in (MLSOM(), SMLSOMTorch(method="paper")):
        model = estimator.set_params(map_size=(8, 8), device=device, random_state=0).fit(x)
        assert np.isfinite(model.score_samples(x)).all()
        assert np.isfinite(model.mdl_)
