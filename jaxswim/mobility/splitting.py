"""How the Stokes kernel is divided into a smooth part, for a grid, and a short-ranged one.

With y = s k², the smooth part has the share H = (1 + y + c₂ y² + c₃ y³ + …) exp(−y) of each wavenumber.
Without the terms c that is Hasimoto's splitting. They let both parts end more sharply than a Gaussian does.
"""

import math
from typing import Any

import numpy as np
from scipy.special import eval_genlaguerre

from jaxswim.mobility import kernels

Variances = tuple[float, ...]


def polynomial(y: Any, terms: tuple[float, ...]) -> Any:
    """H over its Gaussian."""
    total = 0.0
    for term in reversed(terms):
        total = term + y * total
    return 1 + y * (1 + y * total) if terms else 1 + y


def smooth_basis(square: np.ndarray, split: np.ndarray, count: int) -> np.ndarray:
    """H at these k², as Hasimoto's and then each of so many terms."""
    y = split * square
    return np.stack([1 + y, *(y**n for n in range(2, 2 + count))]) * np.exp(-y)


def near_basis(
    square: np.ndarray,
    split: np.ndarray | float,
    count: int,
    variances: Variances = kernels.SEGMENT_VARIANCES,
) -> np.ndarray:
    """The five coefficients of the real-space part at these r², likewise."""
    terms = (-_term(square, split, n, variances) for n in range(2, 2 + count))
    return np.stack([_hasimoto(square, split, variances), *terms])


def _hasimoto(square: np.ndarray, split: np.ndarray | float, variances: Variances) -> np.ndarray:
    """The whole kernel f(v), less the wave-space part f(v + 2s) − 2s f′(v + 2s)."""
    # A tiny imaginary step in the variance gives f′ to rounding error.
    step = 1e-30
    wide: Any = np.array(kernels.gaussian(square, tuple(v + 2 * split + step * 1j for v in variances)))
    whole = np.array(kernels.gaussian(square + 0 * split, variances))
    return whole - wide.real + 2 * split * wide.imag / step


def _term(square: np.ndarray, split: np.ndarray | float, n: int, variances: Variances) -> np.ndarray:
    """The kernel of yⁿ exp(−y). From n = 2 it cancels the 1/k⁴ of (k² I − k k)/k⁴, and leaves a Gaussian."""

    def blob(laplacians: int, slopes: int, variance: float) -> np.ndarray:
        """sⁿ times a Gaussian, after −∇² and d/dr² so many times each."""
        width = split + variance / 2
        x, scale = square / (4 * width), split**n * (4 * np.pi * width) ** -1.5 * (-4 * width) ** -slopes
        laguerre = math.factorial(laplacians) * eval_genlaguerre(laplacians, 0.5 + slopes, x)
        return scale * laguerre * np.exp(-x) / width**laplacians

    v, w, z = variances
    return np.array(
        [
            blob(n - 1, 0, v) + 2 * blob(n - 2, 1, v),
            4 * blob(n - 2, 2, v),
            blob(n - 1, 1, w),
            (blob(n, 0, z) + 2 * blob(n - 1, 1, z)) / 4,
            blob(n - 1, 2, z),
        ]
    )
