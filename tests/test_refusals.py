"""Bad input gets an error that names the cause, and loses nothing."""

import copy
import sys
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from samples import blobs, run_python

from smlsom_torch import MLSOM, SMLSOMTorch
from smlsom_torch.fit import finishing

X = blobs(d=3)[0]


@cache
def fitted(device):
    return SMLSOMTorch(device=device, random_state=0).fit(pd.DataFrame(X, columns=list("abc")))


@pytest.fixture
def model(device):
    """A fitted model, which must still predict as before when the test is over."""
    model = copy.deepcopy(fitted(device))
    labels = model.labels_.copy()
    yield model
    np.testing.assert_array_equal(model.labels_, labels)
    np.testing.assert_array_equal(model.predict(X), labels)


def spoiled():
    x = X.copy()
    x[[12, 40, 41], [2, 0, 0]] = np.nan, np.inf, -np.inf
    return x


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (spoiled(), "3 non-finite values, the first at row 12, column 2"),
        (list(torch.from_numpy(spoiled()).split(5)), "3 non-finite values, the first at row 12"),
        (pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": 1.0}), r"row 1, column 0 \('a'\)"),
        (pd.DataFrame({"a": [1, 2], "title": ["x", "y"]}), "'title' of X holds text"),
        (pl.DataFrame({"a": [1, 2], "title": ["x", "y"]}), "'title' of X holds text"),
        (X.astype(complex), "Complex"),
        (torch.ones(4, 3, dtype=torch.cfloat), "Complex"),
        (X[:, 0], "Reshape"),
        (torch.ones(4, 5, 3), "Pool"),
        (X[:0], "empty"),
        ([[1, 2, 3], [4]], "different lengths"),
        ([torch.ones(4, 3), torch.ones(4, 2)], "Batch 1 has 2 columns"),
        (iter([X]), "partial_fit"),
        ({"embeddings": X}, "not dict"),
    ],
)
def test_bad_rows(x, message, model):
    for call in (model.fit, model.partial_fit, model.predict):
        with pytest.raises((ValueError, TypeError), match=message):
            call(x)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(3), "one weight for each row"),
        (-np.ones(len(X)), "row 0 has -1"),
        (np.full(len(X), np.nan), "finite"),
        (np.zeros(len(X)), "zero for every row"),
        (["heavy"] * len(X), "numbers"),
    ],
)
def test_bad_weights(weights, message, model):
    with pytest.raises(ValueError, match=message):
        model.fit(X, sample_weight=weights)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fast"}, "method must be one of 'auto', 'paper'"),
        ({"family": "normal"}, "'gaussian', 'multinomial'"),
        ({"covariance_type": "diagonal"}, "'diag'"),
        ({"family": "poisson", "covariance_type": "full"}, "applies only"),
        ({"family": "poisson", "reduce": 2}, "Only Gaussian"),
        ({"lattice": None}, "'hex', 'rect'"),
        ({"map_size": (3, 0)}, "map_size"),
        ({"beta": float("nan")}, "beta"),
        ({"learning_rate": (1.5, 0.1)}, "learning_rate"),
        ({"batch_size": 0.5}, "batch_size"),
        ({"n_clusters": (5, 2)}, "least <= most"),
        ({"n_clusters": 10, "map_size": 9}, "Raise map_size"),
        ({"n_clusters": 10_000}, "of 600 rows"),
        ({"n_init": 0}, "n_init"),
        ({"random_state": "seed"}, "random_state"),
        ({"device": "gpu"}, "not a device"),
        ({"device": "cuda:99"}, "CUDA GPU"),
        ({"distributed": True}, "init_process_group"),
        ({"colour": 1}, "no argument 'colour'"),
    ],
)
def test_bad_arguments(options, message, model):
    with pytest.raises((ValueError, RuntimeError), match=message):
        model.set_params(**options).fit(X)


def test_other_columns(model):
    with pytest.raises(ValueError, match="another order"):
        model.predict(pd.DataFrame(X, columns=list("bac")))
    with pytest.raises(ValueError, match=r"missing \['c'\], unseen \['d'\]"):
        model.partial_fit(pl.DataFrame(X, schema=list("abd")))
    with pytest.raises(ValueError, match="X has 2 features, but SMLSOMTorch is expecting 3"):
        model.predict(X[:, :2])


@pytest.mark.parametrize("estimator", [SMLSOMTorch(), MLSOM()])
def test_use_before_fit(estimator):
    for call in (estimator.predict, estimator.score, estimator.save):
        with pytest.raises(ValueError, match="not fitted"):
            call(X)


def test_ctrl_c_leaves_the_earlier_fit(model, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(finishing, "label", interrupt)
    for call in (model.set_params(warm_start=True).fit, model.partial_fit):
        with pytest.raises(KeyboardInterrupt):
            call(X[:100] * 3)
    assert torch.is_grad_enabled()


CAPPED = """
import resource, torch
from smlsom_torch import SMLSOMTorch
torch.set_num_threads(1)
x = torch.randn(3000, 4096) + 20 * torch.eye(3, 4096).repeat(1000, 1) * 3
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
for size in [(50, 50), (3, 3)]:
    try:
        SMLSOMTorch(method="paper", map_size=size).fit(x)
    except MemoryError as error:
        print(error)
print(SMLSOMTorch(random_state=0).fit(x).n_clusters_)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's address-space cap")
def test_under_a_memory_cap_the_impossible_is_refused_and_the_usual_runs():
    huge, large, found = run_python("-c", CAPPED).splitlines()
    assert "2500 nodes in 4096 dimensions" in huge
    assert "9 nodes" in large
    assert "reduce=64" in large
    assert found == "3"
