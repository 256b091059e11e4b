"""One contract for every family."""

from functools import cache

import numpy as np
import pytest
import reference
import torch
from samples import COUNT_FAMILIES, ari, blobs, counts, host

from smlsom_torch import Family, SMLSOMTorch
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.data.rows import read_rows
from smlsom_torch.families import BUILT_IN, reassignment
from smlsom_torch.families import gaussian_tied as tied
from smlsom_torch.paper import mdl
from smlsom_torch.som.assignment import given, statistics
from smlsom_torch.som.links import weakness
from smlsom_torch.som.state import Map

SIZE = 5


@pytest.fixture(params=BUILT_IN)
def kind(request):
    return request.param


def sample(kind):
    """Rows and a partition into five nodes, each of which mixes the clusters a little."""
    if kind in COUNT_FAMILIES:
        x, y = counts(kind, n=600, d=5)
        x[::50] = 0
    else:
        x, y = blobs((200,) * 3, d=5, gap=3)
    rng = np.random.default_rng(0)
    return x.astype(float), np.where(rng.random(600) < 0.4, rng.integers(SIZE, size=600), y)


def fitted(kind, x, labels, device, weights=None):
    rows = read_rows(x, weights, BUILT_IN[kind].support, device, Ranks())
    family = BUILT_IN[kind]().prepared_for(rows, regularised=False)
    held = list(given(rows, torch.as_tensor(labels, device=device)))
    stats = statistics(family, held, int(labels.max()) + 1, rows)
    return Map(family.fitted_to(stats), stats, ~np.eye(len(stats), dtype=bool)), held, rows


def test_log_likelihood_equals_scipy(kind, device64):
    x, labels = sample(kind)
    state, _, rows = fitted(kind, x, labels, device64)
    ours = host(state.family.log_likelihood(rows.dense()))
    np.testing.assert_allclose(ours, reference.scores(kind, x, labels), rtol=1e-7, atol=1e-8)


def test_statistics_add_over_chunks_and_match_dense_weights(kind, device64):
    x, labels = sample(kind)
    state, _, _ = fitted(kind, x, labels, device64)
    halves = [fitted(kind, x[s], labels[s], device64)[0] for s in (slice(250), slice(250, None))]
    torch.testing.assert_close(halves[0].stats + halves[1].stats, state.stats)
    x, one_hot = (torch.as_tensor(v, device=device64) for v in (x, np.eye(SIZE)[labels]))
    torch.testing.assert_close(state.family.sum_weighted_rows(x, one_hot), state.stats)
    torch.testing.assert_close(one_hot.T @ state.family.features(x), state.stats[:, 1:])
    assert state.family.count_statistics(x.shape[1]) == state.stats.shape[1]


def test_a_weight_is_a_number_of_copies(kind, device64):
    x, labels = sample(kind)
    weights = np.arange(len(x)) % 3
    weighted, _, rows = fitted(kind, x, labels, device64, weights)
    copied, _, _ = fitted(kind, x.repeat(weights, 0), labels.repeat(weights), device64)
    torch.testing.assert_close(weighted.stats, copied.stats)
    torch.testing.assert_close(*(s.family.score(rows.dense()) for s in (weighted, copied)))


def test_degrees_of_freedom(kind, device64):
    x, labels = sample(kind)
    family = fitted(kind, x, labels, device64)[0].family
    assert family.degrees_of_freedom(4) == reference.degrees_of_freedom(kind, 4, x.shape[1])


@cache
def reference_deletions(kind):
    """Return the weakness of two nodes' links, the MDL, and the MDL without each node."""
    x, labels = sample(kind)
    logs = reference.scores(kind, x, labels)
    pairs = [[reference.weakness(logs, labels, a, b) for b in range(SIZE)] for a in range(2)]
    without = [reference.labels_without(logs, labels, node) for node in range(SIZE)]
    return pairs, reference.mdl(kind, x, labels), [reference.mdl(kind, x, y) for y in without]


@pytest.mark.parametrize("slab", [reassignment.SLAB, 20])
def test_link_weakness_and_every_deletion_equal_the_reference(kind, slab, device64, monkeypatch):
    monkeypatch.setattr(reassignment, "SLAB", slab)
    monkeypatch.setattr(tied, "SLAB", slab)
    x, labels = sample(kind)
    state, held, rows = fitted(kind, x, labels, device64)
    shares, sums = mdl.find_heirs(state, held, rows)

    pairs, present, theirs = reference_deletions(kind)
    np.testing.assert_allclose(weakness(host(sums / state.stats[:, :1]))[:2], pairs, atol=1e-7)

    passed = reassignment.Reassignment(state.family, state.stats, rows, shares)
    ours = present + mdl.classification_changes(state, passed)
    np.testing.assert_allclose(ours, theirs, rtol=1e-8)


@pytest.mark.parametrize("kind", ["negative_binomial", "zero_inflated_poisson"])
def test_underdispersed_and_empty_columns_fall_back_on_poisson(kind, device64):
    x = np.random.default_rng(0).binomial(6, [0.7, 0.9, 0], (200, 3)).astype(float)
    state, _, rows = fitted(kind, x, np.zeros(200, int), device64)
    poisson = reference.log_likelihood("poisson", x.mean(0), x)
    np.testing.assert_allclose(host(state.family.log_likelihood(rows.dense()))[:, 0], poisson)


def test_a_users_family_may_give_its_members_any_plain_name():
    class Scaled(Family):
        """Exponential waits, whose members have names that the trainer might have wanted."""

        def __init__(self):
            super().__init__()
            self.width = self.start = self.shared = self.fitted = self.regularised = 1.0

        def features(self, x):
            return x

        def solve(self, stats):
            return {"dispersion": self.moments(stats).clamp(min=1e-9)}

        def log_prob(self, x, parameters):
            return -(x / parameters["dispersion"] + parameters["dispersion"].log()).sum(-1)

    y = np.arange(300) % 2
    x = np.random.default_rng(0).exponential(np.array([0.1, 5.0])[y, None], (300, 10))
    model = SMLSOMTorch(method="paper", family=Scaled(), random_state=0).fit(x)
    assert ari(y, model.labels_) == 1
    means = np.sort(host(model.model_.family.dispersion).mean(1))
    np.testing.assert_allclose(means, [x[y == 0].mean(), x[y == 1].mean()])


@pytest.mark.parametrize("size", [5, 13, 16])
def test_the_fast_scorer_of_full_gaussians_equals_scipy(size, device):
    x = blobs((2400,), d=48)[0]
    labels = np.arange(len(x)) % size
    state, _, rows = fitted("full", x, labels, device)
    ours = (
        state.family.make_scorer()[0](rows.dense()) + state.family.log_base(rows.dense())[:, None]
    )
    np.testing.assert_allclose(host(ours), reference.scores("full", x.astype(float), labels), 1e-4)
