"""Writing a file whole or not at all, and telling why one cannot be read."""

from __future__ import annotations

import os
import pickle
import secrets
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch


def write(contents: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write beside ``path``, then rename, so that a failure leaves the old file whole."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist. Create it.")
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as file:
            torch.save(contents, file)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Any:
    """Return what :func:`write` wrote, running no code from the file."""
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign(path)
        try:
            with zipfile.ZipFile(file) as archive:
                intact = archive.testzip() is None  # torch.load does not check the sums.
        except (zipfile.BadZipFile, OSError, EOFError, NotImplementedError) as error:
            raise damaged(path) from error
        if not intact:
            raise damaged(path)
        file.seek(0)
        try:
            with torch.sparse.check_sparse_tensor_invariants():
                return torch.load(file, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError) as error:
            raise foreign(path) from error


def foreign(path: object) -> ValueError:
    return ValueError(f"{path} is a foreign file: not a model written by smlsom_torch's save.")


def damaged(path: object) -> ValueError:
    return ValueError(f"{path} is truncated or damaged. Restore it from a copy, or save it again.")
