"""The published method against the row-by-row reference."""

import numpy as np
import pytest
import reference
import torch
from samples import COUNT_FAMILIES, COVARIANCES, ari, blobs, counts, host
from scipy.sparse.csgraph import shortest_path
from sklearn.mixture import GaussianMixture

from smlsom_torch import MLSOM, SMLSOMTorch
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.data.rows import read_rows
from smlsom_torch.families import BUILT_IN
from smlsom_torch.settings import Settings
from smlsom_torch.som.start import start_map
from smlsom_torch.som.sweep import draw_batches, step_weights, sweep


def swept(kind, x, device):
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


@pytest.mark.parametrize("d", [3, 6, 7])
def test_a_sequential_gaussian_sweep_equals_the_reference(d, device64):
    start, end, arguments = swept("full", blobs(d=d, gap=4)[0].astype(float), device64)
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


def test_beta_decides_which_links_survive():
    x = blobs((400,) * 3, d=2, gap=10)[0]
    fits = [SMLSOMTorch(method="paper", beta=beta, random_state=0).fit(x) for beta in (0, np.inf)]
    assert fits[0].history_[0]["n_links"] == 0
    assert fits[1].history_[-1]["n_links"] >= fits[1].n_nodes_ - 1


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
