"""Ids pass from one clustering to the next."""

from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from smlsom_torch.estimator.matching import inherit_ids


def one_pair_at_a_time(old, new, old_ids, n_new, next_id, weights):
    shared, old_sizes, new_sizes = Counter(), Counter(), Counter()
    for a, b, weight in zip(old.tolist(), new.tolist(), weights.tolist(), strict=True):
        if min(a, b) >= 0:
            shared[a, b] += weight
            old_sizes[a] += weight
            new_sizes[b] += weight
    ids = {}
    for (a, b), weight in shared.most_common():
        free = b not in ids and old_ids[a] not in ids.values()
        if free and weight >= min(old_sizes[a], new_sizes[b]) / 2:
            ids[b] = old_ids[a]
    fresh = iter(range(next_id, next_id + n_new))
    return [ids[b] if b in ids else next(fresh) for b in range(n_new)]


@pytest.mark.parametrize("seed", range(20))
def test_it_is_the_greedy_matching(seed):
    generator = torch.Generator().manual_seed(seed)
    old, new = (torch.randint(-1, k, (60,), generator=generator) for k in (20, 25))
    weights = torch.rand(60, generator=generator, dtype=torch.float64)
    ids = 3 * torch.randperm(20, generator=generator)
    expected = one_pair_at_a_time(old, new, ids.tolist(), 25, 100, weights)
    assert inherit_ids(old, new, ids, 25, 100, weights).tolist() == expected


@pytest.mark.parametrize(
    ("old", "new", "weights", "expected"),
    [
        ([0, 0, 0, 1], [1, 1, 0, 2], None, [9, 5, 7]),
        ([0, 1, 1], [0, 0, 0], None, [7, 9, 10]),
        ([0, 1, 1], [0, 0, 0], [3, 1, 1], [5, 9, 10]),
        ([0, 1], [0, 1], [1, 0], [5, 9, 10]),
        ([-1, -1, 0, 1], [0, 0, -1, 2], None, [9, 10, 7]),
        ([], [], None, [9, 10, 11]),
    ],
    ids=["split", "merger", "weighted merger", "no weight", "noise", "no rows"],
)
def test_small_cases(old, new, weights, expected):
    old, new = (torch.tensor(labels, dtype=torch.int32) for labels in (old, new))
    weights = weights and torch.tensor(weights)
    assert inherit_ids(old, new, torch.tensor([5, 7]), 3, 9, weights).tolist() == expected


def test_either_side_may_have_no_clusters():
    noise, labels = torch.full((2,), -1), torch.arange(2)
    assert inherit_ids(noise, labels, labels[:0], 2, 4).tolist() == [4, 5]
    assert inherit_ids(labels, noise, labels, 0, 4).tolist() == []


def test_labels_of_different_rows_are_refused():
    with pytest.raises(ValueError, match="same rows"):
        inherit_ids(torch.arange(2), torch.arange(1), torch.arange(2), 1, 2)


class Work(TorchDispatchMode):
    n_ops = largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        sizes = [t.numel() for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
        self.n_ops, self.largest = self.n_ops + 1, max([self.largest, *sizes])
        return result


@pytest.mark.parametrize(("shift", "least_kept"), [(1, 1.0), (2, 0.8)], ids=["drift", "all ties"])
def test_20_000_clusters_take_few_and_small_steps(shift, least_kept):
    k = 20_000
    old = torch.arange(4 * k) // 4
    new = old.roll(shift)
    with Work() as work:
        ids = inherit_ids(old, new, torch.arange(k), k, k)
    assert work.n_ops < 500
    assert work.largest <= len(old)
    assert len(ids.unique()) == k
    assert (ids < k).double().mean() >= least_kept
    assert (ids[new] == old).sum() == (4 - shift) * (ids < k).sum()
