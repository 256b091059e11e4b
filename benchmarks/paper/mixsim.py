"""Gaussian mixtures with a chosen mean overlap, by the MixSim recipe that the paper describes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.stats import chi, qmc

_N_RAYS = 1024
_ATTEMPTS = 100


@dataclass(frozen=True)
class Mixture:
    """Equally likely Gaussians with (K, D) means and (K, D, D) covariances."""

    means: np.ndarray
    covariances: np.ndarray

    def sample(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw (n, D) rows, and return them with their (n,) components."""
        y = rng.integers(len(self.means), size=n)
        noise = rng.standard_normal((n, self.means.shape[1]))
        roots = np.linalg.cholesky(self.covariances)
        return self.means[y] + np.einsum("nij,nj->ni", roots[y], noise), y

    def overlap(self) -> float:
        """Return the mean over pairs of ω(l|m) + ω(m|l), where ω(l|m) = P(f_l > f_m | m).

        Along a ray from the mean of m, log f_l − log f_m is a quadratic in the radius, and the
        radius follows a χ law. So each ray's share is exact, and only directions are averaged.
        """
        k, d = self.means.shape
        own, other = np.nonzero(~np.eye(k, dtype=bool))
        roots = np.linalg.cholesky(self.covariances)
        whiten = np.linalg.inv(roots)[other]
        stretch = whiten @ roots[own]
        rays = stretch @ _directions(d)
        shift = whiten @ (self.means[own] - self.means[other])[:, :, None]
        # The other component wins at radius r if a r² + 2 b r + c < 0.
        a = (rays**2).sum(1) - 1
        a = np.where(abs(a) < 1e-9, 1e-9, a)
        b = (rays * shift).sum(1)
        c = (shift**2).sum(1) - 2 * np.linalg.slogdet(stretch).logabsdet[:, None]
        gap = np.sqrt((b**2 - a * c).clip(min=0))
        between = abs(chi.cdf((-b + gap) / a, d) - chi.cdf((-b - gap) / a, d))
        return 2 * float(np.where(a > 0, between, 1 - between).mean())

    def scaled(self, factor: float) -> Mixture:
        return replace(self, covariances=self.covariances * factor)


def mixsim(
    overlap: float,
    rng: np.random.Generator,
    *,
    k: int = 6,
    d: int = 2,
    spherical: bool = True,
    equal: bool = False,
) -> Mixture:
    """Draw ``k`` Gaussians in the unit cube, and scale their covariances to a mean ``overlap``.

    Args:
        spherical: Uniform variances times the identity, or else standard Wishart matrices.
        equal: One covariance for all components.
    """
    if not 0 < overlap < 1 or k < 2 or d < 1:
        raise ValueError(f"Need 0 < overlap < 1, k ≥ 2 and d ≥ 1, not {overlap}, {k} and {d}.")
    count = 1 if equal else k
    for _ in range(_ATTEMPTS):
        if spherical:
            shapes = rng.uniform(size=(count, 1, 1)) * np.eye(d)
        else:
            draws = rng.standard_normal((count, d, d + 1))
            shapes = draws @ draws.transpose(0, 2, 1)
        mixture = Mixture(rng.uniform(size=(k, d)), np.broadcast_to(shapes, (k, d, d)))
        # Unlike shapes stay apart however wide they grow, so a draw may fall short.
        if _excess(10, mixture, overlap) > 0:
            return mixture.scaled(np.exp(brentq(_excess, -30, 10, (mixture, overlap), xtol=1e-4)))
    raise ValueError(f"No draw reached an overlap of {overlap}. Lower it, or set equal=True.")


def _excess(log_factor: float, mixture: Mixture, overlap: float) -> float:
    return mixture.scaled(np.exp(log_factor)).overlap() - overlap


def _directions(d: int) -> np.ndarray:
    """Return (d, R) unit vectors: evenly spaced in the plane, else quasi-random opposite pairs."""
    if d == 2:
        angles = np.linspace(0, 2 * np.pi, _N_RAYS // 4, endpoint=False)
        return np.stack([np.cos(angles), np.sin(angles)])
    draws = qmc.MultivariateNormalQMC(np.zeros(d), seed=0).random(_N_RAYS).T
    return np.hstack([draws, -draws]) / np.tile(np.linalg.norm(draws, axis=0), 2)
