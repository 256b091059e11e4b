"""The dataset rows whose class the user knows."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Hashable, Mapping, Sized
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smlsom_torch.callbacks._checks import as_indices
from smlsom_torch.callbacks._record import look_up
from smlsom_torch.data.known import given_labels, places_among
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.run.settings import Settings


class KnownRows(NamedTuple):
    """(A,) ascending dataset indices, and their (A,) classes as places in ``names``.

    Attributes:
        n_rows: The dataset's length, if a label or a gap was given for each row.
    """

    indices: Tensor
    classes: Tensor
    names: list[Hashable]
    n_rows: int | None

    @classmethod
    def of(cls, known: Any) -> KnownRows | None:
        """Read a label or a gap for each dataset row, or a mapping from index to label."""
        if known is None:
            return None
        is_whole = not isinstance(known, Mapping)
        if not is_whole:
            keys, known = as_indices(list(known)), list(known.values())
        is_column = isinstance(known, Sized) and getattr(known, "ndim", 1) == 1
        if not is_column or isinstance(known, str | set):
            raise TypeError(
                "known must hold one label for each row of the dataset, with −1 where it is "
                "unknown, or be a dictionary from a row's index to its label."
            )
        places, labels = given_labels(known, len(known))
        if not len(places):
            return None
        given = torch.from_numpy(places)
        indices, order = (given if is_whole else keys[given]).sort()
        ordered = labels[order.numpy()].tolist()
        names = list(dict.fromkeys(ordered))
        return cls(indices, places_among(ordered, names), names, len(known) if is_whole else None)

    def classes_of(self, indices: Tensor) -> Tensor:
        """Return the class of each dataset index, or −1."""
        return look_up(self.indices, self.classes, indices)

    def ids_of(self, clusters: Mapping[int, int], ids: Tensor) -> dict[Any, int]:
        """Name the id of each class, given the cluster of each class and the id of each cluster."""
        table = ids.tolist()
        return {self.names[place]: table[cluster] for place, cluster in sorted(clusters.items())}

    def check_cover(self, sampled: Tensor) -> None:
        """Refuse labels that are too few for the sampled indices, and warn if none applies."""
        if self.n_rows is not None and (last := int(sampled.max())) >= self.n_rows:
            raise ValueError(
                f"known has {self.n_rows} labels, but a row with index {last} was collected. Give "
                "one for each row of the dataset, or a dictionary from index to label."
            )
        if not torch.isin(self.indices, sampled).any():
            warnings.warn(
                "No known row was collected in this epoch, so nothing steers its clusters. known "
                "and indices must number the dataset's rows alike.",
                stacklevel=5,
            )

    def check_suits(self, settings: Settings) -> None:
        """Refuse a clusterer that these rows cannot steer."""
        if not settings.merge or settings.distance_threshold is not None:
            raise ValueError(
                "known steers only the default method. Leave the clusterer's method, merge, "
                "family and distance_threshold at their defaults."
            )
        if len(self.names) > settings.most:
            raise ValueError(
                f"known has {len(self.names)} classes, but the clusterer's n_clusters allows "
                f"{settings.most}. Raise n_clusters."
            )


def check_alike(known: KnownRows | None, ranks: Ranks) -> None:
    """Refuse ranks that were given different rows or classes. A collective."""
    checksum = None
    if known is not None:
        checksum = zlib.crc32(torch.cat([known.indices, known.classes]).numpy().tobytes())
    if len(set(ranks.exchange(checksum))) > 1:
        raise ValueError("The ranks differ in known. Give each the labels of the whole dataset.")
