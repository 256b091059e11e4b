"""The same clusters from the same data, however it arrives."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from samples import COVARIANCES, ari, blobs, curved, host

from smlsom_torch.core import numerics

quick = settings(
    max_examples=3,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],  # The device holds no state.
)
clean_data = st.builds(
    blobs,
    sizes=st.lists(st.integers(60, 200), min_size=2, max_size=5),
    d=st.sampled_from([2, 5, 16, 100]),
    seed=st.integers(0, 1000),
)


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


def into_bytes(x):
    return np.round((x - x.min()) / np.ptp(x) * 255).astype(np.uint8)


FORMS = {
    "float64": lambda x: x.astype(np.float64),
    "float16": lambda x: x.astype(np.float16),
    "longdouble": lambda x: x.astype(np.longdouble),
    "bfloat16": lambda x: torch.from_numpy(x).bfloat16(),
    "int64": lambda x: np.round(x).astype(np.int64),
    "int32 tensor": lambda x: torch.from_numpy(x * 10).int(),
    "uint8": into_bytes,
    "fortran order": np.asfortranarray,
    "negative strides": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "big-endian": lambda x: x.astype(">f4"),
    "read-only": read_only,
    "needs gradients": lambda x: torch.from_numpy(x).requires_grad_() * 1,
    "nested lists": lambda x: x.tolist(),
    "pandas": pd.DataFrame,
    "nullable pandas": lambda x: pd.DataFrame(x).astype("Float64"),
    "polars": lambda x: pl.from_numpy(x, orient="row"),
    "offset": lambda x: x + np.float32(1e5),
    "offset in float64": lambda x: x.astype(float) + 1e12,
    "tiny": lambda x: x * np.float32(1e-30),
    "huge": lambda x: x * np.float32(1e30),
    "huge in float64": lambda x: x.astype(float) * 1e250,
    "mixed units": lambda x: x * np.logspace(-6, 6, x.shape[1], dtype=np.float32),
    "constant columns": lambda x: np.pad(x, [(0, 0), (0, 9)], constant_values=3.3),
    "repeated columns": lambda x: np.tile(x, 3),
    "collinear columns": lambda x: np.c_[x, x[:, 0] - 2 * x[:, 1]],
    "far more columns than rows": lambda x: np.tile(x, 1500 // x.shape[1]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
@quick
@given(data=clean_data)
def test_the_form_does_not_matter(form, data, fit):
    x, y = data
    assert ari(y, fit(FORMS[form](x)).labels_) > 0.9


@pytest.mark.parametrize("place", ["origin", "inside a cluster"])
@quick
@given(data=clean_data, share=st.floats(0.2, 3))
def test_a_block_of_identical_rows_is_a_cluster_of_its_own(place, data, share, fit):
    x, y = data
    block = np.tile(x[0] * (place != "origin"), (int(share * len(x)), 1))
    model = fit(np.concatenate([x[1:], block]))
    assert ari(y[1:], model.labels_[: len(x) - 1]) > 0.9
    assert (model.labels_ == model.labels_[-1]).sum() == len(block)


@quick
@given(data=clean_data, size=st.sampled_from([1e3, 1e6, 1e30]))
def test_a_few_extreme_outliers_change_nothing_and_score_lowest(data, size, fit):
    x, y = data
    outliers = np.random.default_rng(0).normal(size=(5, x.shape[1])) * abs(x).max() * size
    x = np.concatenate([outliers.astype(np.float32), x])
    model = fit(x)
    assert ari(y, model.labels_[5:]) > 0.9
    assert set(model.score_samples(x).argsort()[:5]) == set(range(5))


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("n", [1, 2, 300])
def test_identical_rows_are_one_cluster(n, method, fit):
    model = fit(np.full((n, 4), 2.5), method=method)
    assert model.n_clusters_ == 1
    np.testing.assert_allclose(model.cluster_centers_, 2.5)


@pytest.mark.filterwarnings("ignore:The map")
@pytest.mark.parametrize("method", ["auto", "paper"])
@settings(quick, max_examples=30)
@given(
    x=st.sampled_from([np.float32, np.float64]).flatmap(
        lambda dtype: arrays(
            dtype,
            array_shapes(min_dims=2, max_dims=2, max_side=24),
            elements={"allow_nan": False, "allow_infinity": False},
        )
    ),
    covariance_type=st.sampled_from(["auto", *COVARIANCES]),
)
def test_any_finite_input_keeps_the_invariants(method, x, covariance_type, fit):
    original = x.copy()
    model = fit(x, method=method, covariance_type=covariance_type)
    assert set(model.labels_) == set(range(model.n_clusters_))
    np.testing.assert_array_equal(model.predict(x), model.labels_)
    np.testing.assert_allclose(model.predict_proba(x).sum(1), 1, atol=1e-5)
    assert np.isfinite(model.score_samples(x)).all()
    assert np.isfinite(model.cluster_centers_).all()
    assert np.isfinite(model.mdl_)
    np.testing.assert_array_equal(x, original)


@pytest.mark.parametrize(("method", "d"), [("auto", 48), ("auto", 3), ("paper", 3)])
def test_the_chunk_size_changes_only_rounding(method, d, device64, set_budget, fit):
    x = torch.as_tensor(curved(each=200)[0][:, :d], dtype=torch.float64, device=device64)
    whole = fit(x, method=method)
    set_budget(numerics.CHUNK, 300 * d)
    set_budget(numerics.BLOCK, 9000)
    pieces = fit(x, method=method)
    np.testing.assert_array_equal(host(pieces.labels_), host(whole.labels_))
    assert pieces.mdl_ == pytest.approx(whole.mdl_, rel=1e-9)
