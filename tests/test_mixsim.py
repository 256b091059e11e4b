"""The MixSim generator reaches the overlap that it is asked for."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from benchmarks.paper.mixsim import Mixture, mixsim


def sampled_overlap(mixture, n_rows, rng):
    x, y = mixture.sample(n_rows, rng)
    parts = zip(mixture.means, mixture.covariances, strict=True)
    density = np.stack([multivariate_normal(*part).logpdf(x) for part in parts], 1)
    k = len(mixture.means)
    mistaken = sum((density[y == m] > density[y == m, m, None]).mean(0).sum() for m in range(k))
    return mistaken / (k * (k - 1) / 2)


@pytest.mark.parametrize("spherical", [True, False])
@pytest.mark.parametrize("equal", [True, False])
@pytest.mark.parametrize(("overlap", "d"), [(0.001, 2), (0.1, 2), (0.05, 5)])
def test_monte_carlo_finds_the_requested_overlap(overlap, d, spherical, equal):
    rng = np.random.default_rng(0)
    mixture = mixsim(overlap, rng, d=d, spherical=spherical, equal=equal)
    tolerance = 0.15 if overlap < 0.01 else 0.04  # Few rows are mistaken at the least overlap.
    n_rows = 200_000 if overlap < 0.01 else 50_000
    assert sampled_overlap(mixture, n_rows, rng) == pytest.approx(overlap, rel=tolerance)
    shapes = mixture.covariances
    assert np.allclose(shapes, shapes[0], atol=0) == equal
    assert np.allclose(shapes, shapes[:, :1, :1] * np.eye(d), atol=0) == spherical


def test_two_unit_gaussians_overlap_as_the_closed_form_says():
    pair = Mixture(np.array([[0.0, 0.0], [3.0, 0.0]]), np.stack([np.eye(2)] * 2))
    assert pair.overlap() == pytest.approx(2 * norm.cdf(-1.5), rel=1e-4)


@pytest.mark.parametrize(("overlap", "message"), [(0, "Need 0 <"), (0.999, "No draw reached")])
def test_an_impossible_overlap_is_refused(overlap, message):
    with pytest.raises(ValueError, match=message):
        mixsim(overlap, np.random.default_rng(0), spherical=False)
