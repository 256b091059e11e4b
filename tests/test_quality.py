"""Floors on the default's quality, and proof that breaking any main step falls below one."""

from functools import cache

import numpy as np
import pytest
import torch
from samples import ari, bursts, curved, nested, spirals, tight_groups, topics
from sklearn.datasets import load_digits

from smlsom_torch import SMLSOMTorch
from smlsom_torch.auto import (
    bottlenecks,
    choice,
    clouds,
    constants,
    levels,
    links,
    metric,
    shrink,
)
from smlsom_torch.core.groups import Moments
from smlsom_torch.neighbours import index


def under_lighting():
    """Classes that a few strong directions, common to all, smear across one another."""
    (x, y), rng = curved(k=12, each=60), np.random.default_rng(1)
    return x + 0.9 * rng.normal(size=(len(x), 5)) @ rng.normal(size=(5, x.shape[1])), y


def of_any_length():
    x, y = topics([120] * 8, apart=0.5)
    return x * np.random.default_rng(1).lognormal(0, 0.45, (len(x), 1)), y


def touching():
    y = np.arange(1200) % 12
    return 4 * np.stack(np.divmod(y, 4), 1) + np.random.default_rng(0).normal(size=(1200, 2)), y


def families():
    """People who look alike in families, which are the classes."""
    (x, y), rng = tight_groups([6] * 120, d=96), np.random.default_rng(1)
    return x + 0.8 * rng.normal(size=(6, 96))[y % 6], y % 6


def a_meeting():
    """Two people lead it, and three say a few words."""
    y, rng = np.repeat(np.arange(5), [600, 400, 8, 6, 4]), np.random.default_rng(0)
    return rng.normal(size=(5, 192))[y] + rng.normal(size=(len(y), 192)), y


def default(model, y):
    return ari(y, model.labels_)


def best_level(model, y):
    return max(ari(y, model.cut(k)) for k in model.levels_)


#: Rows and classes, the arguments, what is scored, and the least ARI.
TASKS = {
    "digits": (lambda: load_digits(return_X_y=True), {}, default, 0.78),
    "levels of digits": (lambda: load_digits(return_X_y=True), {}, best_level, 0.85),
    "topics": (lambda: topics([150] * 12), {}, default, 0.93),
    "vague topics": (lambda: topics([300] * 4, apart=0.2), {}, default, 0.75),
    "small topics": (lambda: topics([20] * 80), {"n_clusters": 80}, default, 0.94),
    "a giant topic": (lambda: topics([900] + [30] * 9, 96, 0.25, 0.3), {}, best_level, 0.9),
    "lighting": (under_lighting, {}, default, 0.83),
    "any length": (of_any_length, {}, default, 0.84),
    "spirals": (spirals, {}, default, 0.99),
    "records": (lambda: tight_groups([1] * 300 + [2] * 100 + [3] * 40), {}, default, 0.99),
    "a short call": (lambda: tight_groups([2, 2, 7], d=96), {}, default, 0.99),
    "a few copies": (lambda: tight_groups([1] * 200 + [2] * 3, d=96), {}, default, 0.99),
    "a meeting": (a_meeting, {"granularity": "identities"}, default, 1),
    "nested": (lambda: nested()[::2], {}, best_level, 0.99),
    "families": (families, {"granularity": "identities"}, best_level, 0.99),
    "bursts": (bursts, {}, default, 0.99),
    "touching": (touching, {}, default, 0.85),
}


@cache
def data(task):
    return TASKS[task][0]()


def quality(task):
    (x, y), (_, arguments, score, _) = data(task), TASKS[task]
    return score(SMLSOMTorch(random_state=0, **arguments).fit(x), y)


#: The floors that the method does not reach, or reaches only by luck, and why.
MISSED = {
    "a giant topic": "the best level on offer scores 0.64 on average over draws of the rows",
    "levels of digits": "the best level on offer scores 0.845 on average over draws of the rows",
}


@pytest.mark.parametrize("task", TASKS)
def test_quality_holds(task, request):
    if task in MISSED:
        request.applymarker(pytest.mark.xfail(reason=MISSED[task]))
    assert quality(task) >= TASKS[task][-1]


def half_wrong(*arguments, **named):
    neighbours = index.nearest(*arguments, **named)
    found = neighbours.found
    found[:, ::2] = found[:, ::2].roll(1, 0)
    return neighbours


def by_rank(points, ranks):
    graph = links.link(points, ranks)
    ranked = 1 / torch.arange(3.0, 3 + graph.found.shape[1])
    return graph._replace(weights=ranked.expand(graph.found.shape))


def by_distance_alone(graph):
    return shrink.tree_of(graph._replace(dimension=np.inf))


#: What is replaced, by what, and the task that must notice.
SABOTAGES = {
    "metric": (metric, "learn_metric", lambda z, *_: torch.eye(z.shape[1]).to(z), "lighting"),
    "directions": (metric, "graph_of", links.link, "any length"),
    "lengths": (links.Graph, "leaves", lambda graph: Moments.of_rows(graph.points), "a meeting"),
    "neighbours": (links, "nearest", half_wrong, "topics"),
    "fading": (metric, "link", by_rank, "spirals"),
    "price": (choice, "tree_of", by_distance_alone, "spirals"),
    "sweeps": (constants, "SWEEPS", 0, "vague topics"),
    "charges": (levels, "merits", lambda measured, *_: measured.silhouette, "vague topics"),
    "bottleneck": (bottlenecks, "_bottleneck", torch.zeros_like, "spirals"),
    "offering": (levels, "worth_a_look", lambda _, given, __: given[:1], "families"),
    "gap": (constants, "GAP", np.inf, "a few copies"),
    "bursts": (constants, "COPIES", 1, "bursts"),
    "mixture": (clouds, "try_mixture", lambda *_: None, "touching"),
}


@pytest.mark.parametrize("step", SABOTAGES)
def test_a_broken_step_falls_below_a_floor(step, monkeypatch):
    *patch, task = SABOTAGES[step]
    monkeypatch.setattr(*patch)
    monkeypatch.setattr(metric, "nearest", links.nearest)  # The metric is learnt from them too.
    assert quality(task) < TASKS[task][-1]
