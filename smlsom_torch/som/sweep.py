"""One soft-to-hard MLSOM sweep, in mini-batches, without a wait between its steps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.numerics import CHUNK, rows_within
from smlsom_torch.data.rows import Rows
from smlsom_torch.families import Family
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.assignment import winners
from smlsom_torch.som.context import Context
from smlsom_torch.som.lattice import hop_distances
from smlsom_torch.som.state import Map


class Batch(NamedTuple):
    """(B, D) rows in the order drawn, with their (B, 1) learning rates and radii."""

    x: Tensor
    rate: Tensor
    radius: Tensor


def run_sweep(context: Context, state: Map) -> Map:
    """Draw as many rows as the settings ask for, and sweep the map with them."""
    n_draws = context.settings.sweep_samples or context.rows.count
    batches = draw_batches(
        state.family, context.pool, n_draws, context.radius, context.settings, context.generator
    )
    return sweep(state, batches, context.rows)


def draw_batches(
    family: Family,
    pool: Rows,
    n_draws: int,
    radius: float,
    settings: Settings,
    generator: torch.Generator,
) -> Iterator[Batch]:
    """Draw rows with replacement, in proportion to their weights, and schedule them."""
    n_steps = min(family.count_sweep_steps(), n_draws)
    if settings.batch_size:
        n_steps = math.ceil(n_draws / settings.batch_size)
    mine = math.ceil(n_draws * float(pool.census[pool.ranks.rank, 1]) / pool.total)
    index = _draw(pool, mine, generator)
    time = torch.arange(mine, dtype=torch.float64) / max(mine, 1)
    first, last = settings.learning_rate
    radii = radius * (1 - 2 * time)
    schedule = torch.stack([first + (last - first) * time, radii.where(radii >= 1, 0.5)], 1)
    rates, radii = schedule.to(pool.dtype).to(pool.device).split(1, 1)
    bounds = [mine * step // n_steps for step in range(n_steps + 1)]
    # Rows are fetched for as many steps at once as fill a chunk.
    stride = max(1, rows_within(CHUNK, pool.source.shape[1], pool.device) * n_steps // n_draws)
    for step in range(0, n_steps, stride):
        edges = bounds[step : step + stride + 1]
        span, sizes = slice(edges[0], edges[-1]), np.diff(edges).tolist()
        parts = (pool.subset(index[span]).dense(), rates[span], radii[span])
        yield from map(Batch, *(part.split(sizes) for part in parts))


def _draw(pool: Rows, size: int, generator: torch.Generator) -> Tensor:
    if pool.weights is None or not size:
        return torch.randint(max(len(pool), 1), (size,), generator=generator)
    ends = pool.weights.cumsum(0)
    marks = torch.rand(size, generator=generator, dtype=ends.dtype) * ends[-1]
    return torch.searchsorted(ends, marks, right=True).clamp_(max=len(ends) - 1)


def sweep(state: Map, batches: Iterator[Batch], rows: Rows) -> Map:
    """Move each batch's winners, and their neighbours within its radius, toward it."""
    family, stats = state.family, state.stats.to(rows.dtype)  # A sweep needs no more precision.
    hops = torch.as_tensor(hop_distances(state.links), device=rows.device)
    sizes = stats[:, :1].clone()
    for x, rate, radius in batches:
        near = hops[winners(family, x)] <= radius
        log_kept, weights = step_weights(family.mask_sweep_rates(x, near * rate))
        # Ranks' batches are simultaneous, so their rows share what the old moments lose.
        log_kept, batch = rows.ranks.sum_each(log_kept, family.sum_weighted_rows(x, weights))
        batch *= sizes / batch[:, :1].clamp(min=1e-20)
        stats = batch.lerp_(stats, log_kept.exp()[:, None])
        family = family.moved_to(stats)
    return Map(family, stats.to(rows.wide), state.links)


def step_weights(rates: Tensor) -> tuple[Tensor, Tensor]:
    """Solve the recurrence m ← (1 − a_t) m + a_t x_t over a batch in closed form.

    Args:
        rates: (B, M), the rate a_t at which row t moves each node.

    Returns:
        log ∏_t (1 − a_t) as (M,), and each row's share a_t ∏_{s>t} (1 − a_s) as (B, M).
    """
    decay = (-rates).log1p_()
    log_kept = decay.sum(0)
    # Shares below exp(−40) change nothing, but as denormals they would slow a CPU down.
    return log_kept, (log_kept - decay.cumsum(0)).clamp_(min=-40).exp_().mul_(rates)
