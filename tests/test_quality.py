"""Floors on the default's quality, and proof that breaking any main step falls below one."""

from functools import cache

import numpy as np
import pytest
import torch
from samples import ari, curved, spirals, tight_groups, topics
from sklearn.datasets import load_digits

from smlsom_torch import SMLSOMTorch
from smlsom_torch.auto import clouds, giant, groups, levels, linking, moving, survey
from smlsom_torch.neighbours import index
from smlsom_torch.neighbours.graph import Graph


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
    "touching": (touching, {}, default, 0.85),
}


@cache
def data(task):
    return TASKS[task][0]()


def quality(task):
    (x, y), (_, arguments, score, _) = data(task), TASKS[task]
    return score(SMLSOMTorch(random_state=0, **arguments).fit(x), y)


@pytest.mark.parametrize("task", TASKS)
def test_quality_holds(task):
    assert quality(task) >= TASKS[task][-1]


def half_wrong(*arguments, **named):
    neighbours = index.nearest(*arguments, **named)
    found = neighbours.found
    found[:, ::2] = found[:, ::2].roll(1, 0)
    return neighbours


def by_silhouette(rungs, _):
    return np.array([rung.silhouette for rung in rungs])


def by_rank(found, squared, _):
    return (1 / torch.arange(3.0, 3 + found.shape[1])).expand(found.shape)


#: What is replaced, by what, and the task that must notice.
SABOTAGES = {
    "metric": (survey, "learn_metric", lambda z, _: torch.eye(z.shape[1]).to(z), "lighting"),
    "directions": (survey, "directions", lambda z: z, "any length"),
    "neighbours": (survey, "nearest", half_wrong, "topics"),
    "link cutting": (linking, "link_weights", by_rank, "spirals"),
    "gathering": (linking, "gather_rows", lambda found, *_: np.arange(len(found)) // 3, "topics"),
    "joining": (Graph, "strengths", lambda graph: graph.weight, "digits"),
    "moving": (moving, "_among_few", lambda _, group, *__: group, "small topics"),
    "choosing": (levels, "merits", by_silhouette, "vague topics"),
    "offering": (levels, "worth_a_look", lambda _, __, chosen, ___: [chosen], "levels of digits"),
    "giant": (giant, "find_giant", lambda *_: None, "a giant topic"),
    "gap": (groups, "find_gap", lambda *_: None, "records"),
    "mixture": (clouds, "stands", lambda *_: False, "touching"),
}


@pytest.mark.parametrize("step", SABOTAGES)
def test_a_broken_step_falls_below_a_floor(step, monkeypatch):
    *patch, task = SABOTAGES[step]
    monkeypatch.setattr(*patch)
    assert quality(task) < TASKS[task][-1]
