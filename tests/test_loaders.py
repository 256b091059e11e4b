"""A loader is read in one order, and no generator of the user's is advanced or rewound."""

import warnings

import pytest
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    RandomSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from smlsom_torch.data.ranks import Ranks
from smlsom_torch.data.rows import read_rows

X = torch.randn(90, 5, generator=torch.Generator().manual_seed(0))


def read(data):
    return read_rows(data, None, "real", None, Ranks())


class Shuffling:
    """A sampler of the user's own, whose every pass has another order."""

    def __init__(self):
        self.generator = torch.Generator().manual_seed(0)

    def __iter__(self):
        return iter(torch.randperm(90, generator=self.generator).tolist())


class Unindexed(IterableDataset):
    def __init__(self, order):
        self.order = order

    def __iter__(self):
        return (X[i] for i in self.order)


LOADERS = {
    "in order": lambda g: DataLoader(X, 40, generator=g),
    "shuffled": lambda g: DataLoader(X, 40, shuffle=True, generator=g),
    "subset": lambda g: DataLoader(X, 40, sampler=SubsetRandomSampler(range(90), g)),
    "weighted": lambda g: DataLoader(X, 40, sampler=WeightedRandomSampler([1] * 90, 90, False, g)),
    "unbatched": lambda g: DataLoader(
        X, None, sampler=BatchSampler(RandomSampler(X, generator=g), 40, False)
    ),
    "own sampler": lambda g: DataLoader(X, 40, sampler=Shuffling(), generator=g),
    "iterable": lambda g: DataLoader(Unindexed(range(90)), 40, generator=g),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("is_given", [False, True], ids=["global generator", "own generator"])
@pytest.mark.parametrize("name", LOADERS)
def test_every_pass_has_one_order_and_draws_nothing(name, is_given):
    generator = torch.Generator() if is_given else torch.default_generator
    before = generator.get_state(), torch.get_rng_state()
    rows = read(LOADERS[name](generator if is_given else None))
    first = rows.dense()
    assert torch.equal(first, rows.dense())
    assert torch.equal(first.unique(dim=0), X.unique(dim=0))
    assert all(map(torch.equal, before, (generator.get_state(), torch.get_rng_state())))


def test_a_loaders_workers_and_collation_are_kept():
    def collate(rows):
        return torch.stack(rows) + torch.utils.data.get_worker_info().num_workers

    options = {"num_workers": 1, "persistent_workers": True, "multiprocessing_context": "fork"}
    loader = DataLoader(X, 40, drop_last=True, collate_fn=collate, **options)
    assert torch.equal(read(loader).dense(), X[:80] + 1)


@pytest.mark.parametrize("is_finished", [True, False], ids=["finished", "abandoned"])
def test_what_the_user_draws_during_a_pass_is_not_drawn_again(is_finished):
    batches = read(DataLoader(X, 40)).source.stored_chunks(10**6)
    next(batches)
    during = torch.rand(4)
    list(batches) if is_finished else batches.close()
    assert not torch.isin(torch.rand(99), during).any()


@pytest.mark.parametrize("form", [torch.clone, torch.Tensor.to_sparse], ids=["dense", "sparse"])
def test_batches_that_shuffle_themselves_draw_one_warning(form):
    class Batches:
        order = Shuffling()

        def __iter__(self):
            return map(form, X[list(self.order)].split(40))

    rows = read(Batches())
    with pytest.warns(UserWarning, match="Do not shuffle") as caught:
        rows.dense(), rows.dense()
    assert len(caught) == 1


def test_batches_that_differ_by_rounding_draw_none():
    class Encoded:
        forms = iter([X, X.bfloat16().float()])

        def __iter__(self):
            return iter(next(self.forms).split(40))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read(Encoded()).dense()
    assert not caught
