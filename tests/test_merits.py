"""The choice among a tree's levels, on measures that are set by hand."""

import numpy as np
import pytest
import torch
from samples import ari

from smlsom_torch.auto import levels
from smlsom_torch.auto.bottlenecks import sharpness_of
from smlsom_torch.auto.links import Graph
from smlsom_torch.auto.measures import Levels

N_ROWS, N_TOPICS = 1000, 10


@pytest.fixture
def with_clarity(device):
    """Make levels of even clusters, among which the topics alone hold their links."""

    def make(clarity, intrusion=0.05, contrast=1.0, coverage=1.0):
        counts = torch.arange(1.0, N_ROWS + 1)
        measures = dict.fromkeys(Levels._fields, torch.zeros(N_ROWS))
        measures["collision"] = 1 / counts
        measures["brevity"] = counts ** (-1 / np.log(N_ROWS))
        measures["intrusion"] = torch.full((N_ROWS,), intrusion)
        measures["contrast"] = torch.full((N_ROWS,), contrast)
        measures["coverage"] = torch.full((N_ROWS,), coverage)
        measures["leakage"] = torch.where(counts == N_TOPICS, 0, 0.9)
        measures["clarity"] = torch.zeros(N_ROWS)
        for level, value in clarity.items():
            measures["clarity"][level - 1] = value
        return Levels(**{name: measure.to(device) for name, measure in measures.items()})

    return make


@pytest.mark.parametrize(("intrusion", "expected"), [(0.0, 200), (0.4, 250)])
def test_a_slight_lead_settles_the_identities_only_if_they_are_pure(
    intrusion, expected, with_clarity
):
    plateau = dict.fromkeys(range(200, 301), 0.98)
    measured = with_clarity({N_TOPICS: 0.5, **plateau, 200: 1}, intrusion)
    assert levels.choose(measured)["identities"] == pytest.approx(expected, abs=1)


@pytest.mark.parametrize(
    ("level", "contrast", "wins"), [(300, 0.8, True), (300, 0.5, False), (900, 0.8, False)]
)
def test_a_finer_level_is_the_default_if_clear_and_few_enough(level, contrast, wins, with_clarity):
    named = levels.choose(with_clarity({N_TOPICS: 0.75, level: 1}, contrast=contrast))
    assert named == {"topics": N_TOPICS, "identities": level, "auto": level if wins else N_TOPICS}


def test_a_finer_level_gains_nothing_from_the_rows_that_it_leaves_alone(with_clarity):
    measured = with_clarity({N_TOPICS: 0.75, 300: 1}, contrast=0.8, coverage=0.5)
    assert levels.choose(measured)["auto"] == N_TOPICS


def test_the_levels_on_offer_hold_those_given_and_spread_out(with_clarity):
    measured = with_clarity(dict.fromkeys(range(2, N_ROWS), 1))
    offered = levels.worth_a_look(measured, [7, 800], most=400)
    assert len(offered) == 5
    assert {7, 800} < set(offered)
    assert offered[-2] <= 400
    assert min(np.diff(np.log(offered))) > 0.3


def test_a_compact_level_is_on_offer_beside_sharp_ones(with_clarity):
    measured = with_clarity({**dict.fromkeys(range(2, N_TOPICS), 15), 60: 1})
    measured = measured._replace(leakage=torch.zeros_like(measured.leakage))
    assert 60 in levels.worth_a_look(measured, [4], most=N_ROWS)


@pytest.mark.parametrize(("bridge", "sharpest"), [(0.03, N_TOPICS), (0.3, 4)])
def test_the_compact_level_is_the_sharpest_if_it_is_cut_cleanly(bridge, sharpest, device):
    """Four islands share no link. Six more splits cut bridges, and the others cut a little more."""
    weights = torch.full((N_ROWS, 24), 1 / 24, device=device)
    graph = Graph(points=weights, found=weights.long(), weights=weights, dimension=2.0)
    severed = torch.tensor([0] * 4 + [bridge] * 6 + [3 * bridge] * (N_ROWS - N_TOPICS))
    compactness = (torch.arange(1, N_ROWS + 1) == N_TOPICS).float()
    sharpness = sharpness_of(graph, severed.to(device), compactness.to(device)).cpu()
    assert sharpness[sharpest - 1] == sharpness.max() > 10
    assert sharpness[4 + N_TOPICS - sharpest - 1] < 5


def test_the_likeness_of_nested_levels_is_their_adjusted_rand_index():
    fine = np.random.default_rng(0).zipf(1.5, 20_000) % 60
    coarse = fine // 7
    collisions = (torch.tensor(np.square(np.bincount(y) / len(y)).sum()) for y in (fine, coarse))
    assert float(levels._nested_ari(*collisions)) == pytest.approx(ari(fine, coarse), abs=1e-3)
