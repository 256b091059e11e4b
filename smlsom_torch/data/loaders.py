"""Reading the user's batches several times in one order, without drawing from their generators."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)


def repeatable(batches: Iterable[Any]) -> Iterable[Any]:
    """Return a stand-in for a ``DataLoader``. Anything that iterates in its own way is kept."""
    if isinstance(batches, DataLoader) and type(batches).__iter__ is DataLoader.__iter__:
        return _StandIn(batches)
    return batches


class _StandIn:
    """A loader like the user's, whose order is drawn once and whose generator is its own."""

    def __init__(self, loader: DataLoader[Any]) -> None:
        order: dict[str, Any]
        if isinstance(loader.dataset, IterableDataset):
            order = {"batch_size": loader.batch_size, "drop_last": loader.drop_last}
        elif loader.batch_sampler is None:
            order = {"batch_size": None, "sampler": _settled(loader.sampler)}
        else:
            order = {"batch_sampler": _settled(loader.batch_sampler)}
        source = _copy_of(loader.generator)
        self._seed = int(torch.randint(2**62, (), generator=source, device=source.device))
        self._generator = torch.Generator()
        self.collate_fn = loader.collate_fn
        self._loader = DataLoader(
            loader.dataset,
            **order,
            generator=self._generator,
            collate_fn=loader.collate_fn,
            num_workers=loader.num_workers,
            timeout=loader.timeout,
            worker_init_fn=loader.worker_init_fn,
            multiprocessing_context=loader.multiprocessing_context,
            prefetch_factor=loader.prefetch_factor,
            persistent_workers=loader.persistent_workers,
        )

    def __iter__(self) -> Iterator[Any]:
        self._generator.manual_seed(self._seed)
        # A loader draws its workers' seed on the default device, which must be its generator's.
        on_host = torch.get_default_device().type == "cpu"
        with nullcontext() if on_host else torch.device("cpu"):
            return iter(self._loader)


def _settled(sampler: Any) -> Any:
    """Return a sampler that gives, on every pass, one draw of this one's indices."""
    if type(sampler) is SequentialSampler:
        return sampler
    if type(sampler) is BatchSampler:
        return BatchSampler(_settled(sampler.sampler), sampler.batch_size, sampler.drop_last)
    if isinstance(sampler, RandomSampler | SubsetRandomSampler | WeightedRandomSampler):
        sampler = copy.copy(sampler)
        sampler.generator = _copy_of(sampler.generator)
        with sampler.generator.device:
            return list(sampler)
    return list(sampler)


def _copy_of(generator: torch.Generator | None) -> torch.Generator:
    return (generator or torch.default_generator).clone_state()
