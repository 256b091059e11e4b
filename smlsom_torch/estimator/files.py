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
from torch import Tensor

#: The bit that marks a zip entry as a folder. torch then leaves its tensor uninitialised.
_FOLDER = 0x10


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
                intact = _is_intact(archive)
        except MemoryError:
            raise
        except Exception as error:  # A wrong byte can send zipfile into any of its decoders.
            raise damaged(path) from error
        if not intact:
            raise damaged(path)
        file.seek(0)
        try:
            contents = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
            _check_sparse(contents)
        except (pickle.UnpicklingError, RuntimeError) as error:
            raise foreign(path) from error
        except (ValueError, LookupError, EOFError) as error:
            raise damaged(path) from error
        return contents


def _is_intact(archive: zipfile.ZipFile) -> bool:
    """Check what ``torch.load`` does not: the kinds of the entries, and their sums."""
    entries = archive.infolist()
    if any(entry.external_attr & _FOLDER and entry.file_size for entry in entries):
        return False
    # All sums are zero in the file of a program that has turned torch.save's checksums off.
    return not any(entry.CRC for entry in entries) or archive.testzip() is None


def _check_sparse(value: Any) -> None:
    """Raise if a sparse tensor has indices out of bounds, which torch would follow unchecked."""
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            _check_sparse(item)
    elif isinstance(value, Tensor) and value.layout != torch.strided:
        parts = value._indices(), value._values(), value.shape
        torch.sparse_coo_tensor(*parts, is_coalesced=value.is_coalesced(), check_invariants=True)


def foreign(path: object) -> ValueError:
    return ValueError(f"{path} is a foreign file: not a model written by smlsom_torch's save.")


def damaged(path: object) -> ValueError:
    return ValueError(f"{path} is truncated or damaged. Restore it from a copy, or save it again.")
