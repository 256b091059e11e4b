"""Give every rank's share of the rows one form, so that no branch on it can part the ranks."""

from __future__ import annotations

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from smlsom_torch.core.memory import free_bytes
from smlsom_torch.core.numerics import CHUNK, widest_float
from smlsom_torch.data.inputs import open_matrix
from smlsom_torch.data.sources import Dense, Source, Stream, join_rows

#: Free bytes on a device for each element of a working copy: float64, twice, in half the room.
_BYTES_A_COPIED_ELEMENT = 32


class Shard(NamedTuple):
    """What a rank tells the others of its rows, in values that JSON carries.

    Attributes:
        storage: How the values are held, which decides whether a chunk is a mere view.
    """

    n_rows: int
    n_columns: int
    names: list[str] | None
    magnitude: float
    precise: bool
    sparse: bool
    streamed: bool
    weighted: bool
    copy_limit: int
    storage: str
    has_float64: bool

    @classmethod
    def of(cls, source: Source, weighted: bool, magnitude: float, device: torch.device) -> Shard:
        """Describe a source that has been read once, and will be computed with on ``device``."""
        values, limit = getattr(source, "values", None), source.copy_limit
        held = values.dtype if isinstance(values, Tensor) else None
        if device.type != "cpu":
            limit = int(min(limit, free_bytes(device) / _BYTES_A_COPIED_ELEMENT))
        return cls(
            n_rows=source.shape[0],
            n_columns=source.shape[1],
            names=source.names,
            magnitude=magnitude,
            precise=source.precise,
            sparse=source.sparse,
            streamed=isinstance(source, Stream),
            weighted=weighted,
            copy_limit=limit,
            storage=f"{held} from {source.home and source.home.type} to {device.type}",
            has_float64=widest_float(device) == torch.float64,
        )


def check_shards(shards: list[Shard], shape: tuple[int, int]) -> None:
    """Refuse shards that are not parts of one matrix. ``shape`` is this rank's."""
    filled = [shard for shard in shards if shard.n_rows]
    if not filled:
        raise ValueError(f"X is empty (shape={shape}). Pass at least one row.")
    widths = [shard.n_columns for shard in filled]
    if len(set(widths)) > 1:
        raise ValueError(f"The ranks hold {widths} columns. Give all the same columns.")
    if not widths[0]:
        raise ValueError(
            f"X is empty: 0 feature(s) (shape={shape}) while a minimum of 1 is required."
        )
    if len({tuple(shard.names) for shard in filled if shard.names}) > 1:
        raise ValueError("The ranks' columns differ in name or order. Give all the same columns.")
    if len({shard.has_float64 for shard in shards}) > 1:
        raise ValueError(
            "Only some ranks compute on a device that has float64. Set device on every rank."
        )


def conform(source: Source, shards: list[Shard]) -> Source:
    """Return this rank's rows in a source whose class and attributes are those of every rank.

    It is a stream if any rank's is, and sparse if any rank's is. Only its length and its
    ``home`` remain its own.
    """
    filled = [shard for shard in shards if shard.n_rows]
    home, width = source.home, filled[0].n_columns
    sparse = any(shard.sparse for shard in filled)
    if not source.shape[0]:
        source = Dense(torch.empty(0, width))
    if any(shard.streamed for shard in filled) and not isinstance(source, Stream):
        source = Stream.of(source)
    elif sparse and isinstance(source, Dense):
        parts = [torch.empty(0, width).to_sparse(), *source.sparse_chunks(CHUNK["cpu"])]
        source = open_matrix(join_rows(parts))
    source = copy.copy(source)
    source.home, source.sparse = home, sparse
    source.names = next((shard.names for shard in filled if shard.names), None)
    source.precise = any(shard.precise for shard in filled)
    source.copy_limit = min(shard.copy_limit for shard in filled)
    return source
