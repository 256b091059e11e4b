"""Another reading of the paper's MNIST features: 6 × 6 histograms of 9 gradient directions."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import correlate
from sklearn.decomposition import PCA

SOBEL = np.outer([1, 2, 1], [-1, 0, 1])[None]


def histograms(images: np.ndarray) -> np.ndarray:
    """Turn (N, 28, 28) images into (N, 324) features, by the recipe of R's OpenImageR.

    Cells of 4 × 4 pixels tile the top left 24 × 24. Directions are signed, and nothing is
    normalised but by the image's area.
    """
    across, down = (
        correlate(images, k, float, mode="constant") for k in (SOBEL, SOBEL.swapaxes(1, 2))
    )
    across, down = across[:, :24, :24], down[:, :24, :24]
    direction = (np.arctan2(down, across) / (2 * np.pi) * 9 // 1).astype(int) % 9
    cell = np.arange(24) // 4
    slot = (np.arange(len(images))[:, None, None] * 36 + cell[:, None] * 6 + cell) * 9 + direction
    sums = np.bincount(slot.ravel(), np.hypot(across, down).ravel(), len(images) * 324)
    return sums.reshape(-1, 324) / 28**2


def features(pixels: np.ndarray) -> np.ndarray:
    """Return the 48 principal components of the histograms of (N, 784) pixels in 0…255."""
    parts = np.array_split(pixels.reshape(-1, 28, 28), 1 + len(pixels) // 5000)
    pca = PCA(48, svd_solver="covariance_eigh")
    x = pca.fit_transform(np.concatenate([histograms(part) for part in parts]))
    print(f"(48 components hold {pca.explained_variance_ratio_.sum():.0%} of the variance)")
    return x.astype(np.float32)
