"""What a ``SentenceTransformerTrainer``'s batches lack: their size, and the rows' indices."""

from __future__ import annotations

from typing import Any

import torch

#: The key, in a batch, of a tensor with one element a row.
ROWS = "smlsom_torch/rows"


def trains_sentences(trainer: object) -> bool:
    """Tell a ``SentenceTransformerTrainer`` without importing its package."""
    return any(kind.__name__ == "SentenceTransformerTrainer" for kind in type(trainer).__mro__)


def count_rows(trainer: Any, indices: str | None) -> None:
    """Have the trainer's batches hold ``ROWS``, and the column ``indices`` as it is."""
    if not isinstance(trainer.data_collator, _Collator):
        trainer.data_collator = _Collator(trainer.data_collator)
    if indices is not None:
        trainer.data_collator.index_columns.add(indices)


class _Collator:
    """Keeps columns of indices from a collator that would tokenise them as text."""

    def __init__(self, inner: Any) -> None:
        vars(self).update(inner=inner, index_columns=set())

    def __call__(self, rows: list[dict[str, Any]]) -> dict[str, Any]:
        present = self.index_columns & rows[0].keys()
        hidden = present - set(getattr(self.inner, "valid_label_columns", ()))
        batch = self.inner([{k: v for k, v in row.items() if k not in hidden} for row in rows])
        for name in present:
            batch[name] = torch.tensor([row[name] for row in rows])
        batch[ROWS] = torch.arange(len(rows))
        return batch

    def __getattr__(self, name: str) -> Any:
        if name == "inner" or name.startswith("__"):  # Unpickling asks before there is one.
            raise AttributeError(name)
        return getattr(self.inner, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.inner, name, value)
