"""Options, data, timing and tables that the benchmarks share."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

T = TypeVar("T")

#: Rows, columns and classes of the stand-ins that are generated without ``--data``.
STAND_INS = {
    "banking77": (6000, 384, 77),
    "stackoverflow": (8000, 384, 20),
    "fashion_dino": (5000, 384, 10),
    "imagenet50_moco": (2500, 128, 50),
    "mnist_hog": (12000, 48, 10),
    "usps_umap": (4000, 10, 10),
    "mnist_umap": (8000, 10, 10),
    "faithful": (272, 2, 2),
}


def parser(description: str | None, needs_data: bool = False) -> argparse.ArgumentParser:
    """Start a command line with the options that every benchmark takes."""
    options = argparse.ArgumentParser(description=description)
    about = "folder of .npz sets" if needs_data else "folder of .npz sets; generated if absent"
    options.add_argument("--data", type=Path, required=needs_data, help=about)
    options.add_argument("--device", default="cpu")
    return options


def planted(n: int, d: int, k: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Draw ``k`` unit Gaussians whose centres are about twelve apart."""
    rng = np.random.default_rng(seed)
    centers = rng.standard_normal((k, d), dtype=np.float32) * np.float32(12 / (2 * d) ** 0.5)
    y = rng.integers(k, size=n)
    x = rng.standard_normal((n, d), dtype=np.float32)
    for start in range(0, n, 10_000):
        x[start : start + 10_000] += centers[y[start : start + 10_000]]
    return x, y


def load(name: str, folder: Path | None) -> dict[str, np.ndarray]:
    """Read a set's arrays, with half floats widened, or generate a stand-in."""
    if folder is not None:
        with np.load(folder / f"{name}.npz") as file:
            return {
                k: v.astype(np.float32) if v.dtype == np.float16 else v for k, v in file.items()
            }
    n, d, k = STAND_INS[name]
    x, y = planted(n + n // 6, d, k)
    print(f"({name} is a generated stand-in: pass --data for the real set)")
    return {"X": x[:n], "y": y[:n], "X_test": x[n:], "y_test": y[n:]}


def timed(function: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float]:
    """Return a call's result and its seconds, waiting for any accelerator to finish."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return result, time.perf_counter() - start


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a line as soon as it is known."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)


def _cell(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    return "" if np.isnan(value) else f"{value:.3f}"
