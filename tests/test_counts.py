"""Count families in whole fits."""

import numpy as np
import pytest
import reference
import scipy.sparse
import torch
from samples import COUNT_FAMILIES, ari, counts
from scipy.special import logsumexp

from smlsom_torch import SMLSOMTorch
from smlsom_torch.core import numerics


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("family", COUNT_FAMILIES)
def test_planted_mixtures_from_a_weighted_loader(family, method, device):
    x, y = counts(family)
    batches = list(torch.from_numpy(x).split(128))
    options = {"family": family, "method": method, "device": device, "random_state": 0}
    model = SMLSOMTorch(**options).fit(batches, sample_weight=1 + np.arange(len(x)) % 2)
    assert model.n_clusters_ == 3
    assert ari(y, model.labels_) > 0.97
    assert not model.model_.projection.center.numel()


@pytest.mark.parametrize("family", COUNT_FAMILIES)
def test_mdl_is_the_true_code_length(family, device64):
    x = counts(family)[0]
    model = SMLSOMTorch(family=family, device=device64, random_state=0).fit(x)
    sizes = np.bincount(model.labels_)
    code = -logsumexp(reference.scores(family, x, model.labels_), 1, sizes / len(x)).sum()
    df = reference.degrees_of_freedom(family, len(sizes), x.shape[1]) + len(sizes) - 1
    assert model.mdl_ == pytest.approx(code + df / 2 * np.log(len(x)), rel=2e-4)


@pytest.mark.parametrize("family", ["poisson", "multinomial"])
def test_overdispersion_is_named_instead_of_enlarging_the_map(family, device):
    rng = np.random.default_rng(0)
    x = rng.negative_binomial(3, 0.02, (600, 10))
    with pytest.warns(UserWarning, match="overdispersed.*negative_binomial"):
        model = SMLSOMTorch(device=device, family=family, random_state=0).fit(x)
    assert model.n_nodes_ <= 600**0.5 + 1
    better = SMLSOMTorch(device=device, family="negative_binomial", random_state=0).fit(x)
    assert better.n_clusters_ == 1
    assert family == "multinomial" or better.mdl_ < model.mdl_


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize(
    "sparse",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        lambda x: torch.from_numpy(x).to_sparse(),
        lambda x: torch.from_numpy(x).to_sparse_csr(),
    ],
)
def test_sparse_input_is_never_dense_whole(sparse, method, monkeypatch, set_budget, device):
    x, y = counts("zero_inflated_poisson", n=600)
    set_budget(numerics.CHUNK, 4000)
    heights, to_dense = [], torch.Tensor.to_dense
    monkeypatch.setattr(torch.Tensor, "to_dense", lambda t: heights.append(len(t)) or to_dense(t))
    model = SMLSOMTorch(
        device=device, family="zero_inflated_poisson", method=method, random_state=0
    )
    assert ari(y, model.fit_predict(sparse(x))) > 0.97
    assert ari(model.predict(sparse(x)), model.labels_) == 1
    assert 0 < max(heights) <= 200


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("poisson", -1, "negative or fractional value, the first at row 7, column 2"),
        ("multinomial", 0.5, "negative or fractional value, the first at row 7, column 2"),
        ("bernoulli", 2, "non-binary value, the first at row 7, column 2"),
    ],
)
def test_values_outside_the_support_are_located(family, value, message):
    x = counts("bernoulli")[0].astype(float)
    x[7, 2] = value
    for form in (x, scipy.sparse.csc_matrix(x)):
        with pytest.raises(ValueError, match=message):
            SMLSOMTorch(family=family).fit(form)


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("family", COUNT_FAMILIES)
def test_all_zero_counts_are_one_cluster(family, method, device):
    model = SMLSOMTorch(device=device, family=family, method=method, random_state=0).fit(
        np.zeros((50, 4))
    )
    assert model.n_clusters_ == 1
    assert np.isfinite(model.score_samples(np.ones((1, 4)))).all()


@pytest.mark.filterwarnings("error")
def test_a_map_too_small_for_its_clusters_is_enlarged_and_not_called_overdispersed(device):
    rng = np.random.default_rng(0)
    x = rng.poisson(rng.gamma(2, 6, (100, 24)).repeat(30, 0))
    assert SMLSOMTorch(device=device, family="poisson", random_state=0).fit(x).n_clusters_ == 100


def test_the_published_gaussian_nodes_refuse_sparse_input():
    with pytest.raises(ValueError, match=r"sparse.*count family"):
        SMLSOMTorch(method="paper").fit(scipy.sparse.eye(30))
