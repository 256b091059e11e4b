"""What the paper's experiments share."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import common
from benchmarks.paper.mixsim import mixsim
from benchmarks.paper.rivals import Result
from benchmarks.pictures import IMAGES
from smlsom_torch import SMLSOMTorch

TRUE_K = 6


def parser(description: str | None, draws: bool = True) -> argparse.ArgumentParser:
    options = common.parser(description)
    if draws:
        options.add_argument("--out", type=Path, default=IMAGES, help="folder for the pictures")
    return options


def positive(text: str) -> int:
    """Read a count from the command line."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def fit(x: np.ndarray, seed: int, device: str, **arguments: Any) -> tuple[SMLSOMTorch, float]:
    """Run the published method, and return the estimator with its seconds."""
    model = SMLSOMTorch(method="paper", device=device, random_state=seed, **arguments)
    with warnings.catch_warnings():
        # The tables show how a map ended, and its size and β are the paper's to choose.
        warnings.filterwarnings("ignore", "The map (kept all|ended at)")
        return common.timed(model.fit, x)


def simulated_fit(x: np.ndarray, seed: int, device: str, beta: float = 15.0) -> Result:
    """Run the published method as the paper's simulations do."""
    model, seconds = fit(x, seed, device, map_size=(3, 3), init="random", beta=beta)
    return Result(model.labels_, seconds)


def simulated_set(overlap: float, index: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw 3000 rows of six spherical Gaussians in the plane, and their components."""
    rng = np.random.default_rng([round(overlap * 1e6), index])
    return mixsim(overlap, rng, k=TRUE_K).sample(3000, rng)


def spread(values: Any, digits: int = 2) -> str:
    """Format a mean, and the standard deviation if there are several values."""
    mean = f"{np.mean(values):.{digits}f}"
    return f"{mean} ± {np.std(values, ddof=1):.{digits}f}" if np.size(values) > 1 else mean
