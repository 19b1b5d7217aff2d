"""What a grid and a cut-off leave out of the periodic mobility, and the splitting that leaves out least.

Errors are the expected 2-norm for random loads, in velocity and in spin, relative to a lone sphere's motion.
Their squares are quadratic in the splitting's terms, so the best terms are a least-squares fit.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxswim.mobility import grid, kernels, splitting
from jaxswim.mobility.local import ROTATION, TRANSLATION

_LONE = np.array([TRANSLATION, ROTATION])


class Fit(NamedTuple):
    split: float
    terms: tuple[float, ...]
    cutoff: float
    error: float


class Errors:
    """For so many terms, at each of these splitting parameters. Leading axes are velocity or spin, then s."""

    def __init__(self, density: float, side: float, splits: np.ndarray, count: int):
        self.splits, column = splits, splits[:, None]
        self.r = r = np.sqrt(column + kernels.FORCE_VARIANCE) * np.linspace(2, 13, 139)
        a, b, c, d, e = splitting.near_basis(r**2, column, count).swapaxes(0, 1)
        two = np.sqrt(2)
        parts = np.array([[two * a, a + b * r**2, two * c * r], [two * d, d + e * r**2, two * c * r]])
        shell = density * 4 / 3 * np.pi * r**2 * np.gradient(r, axis=1) / _LONE[:, None, None] ** 2
        squares = np.einsum("vpisr,vpjsr->vsrij", parts, parts) * shell[..., None, None]
        self.beyond = np.cumsum(squares[:, :, ::-1], axis=2)[:, :, ::-1]

        self.k = k = np.geomspace(np.pi / side, 40, 300)
        self.shares = splitting.smooth_basis(k**2, column, count).swapaxes(0, 1)
        tt, tr, rr = (np.exp(-v * k**2 / 2) for v in kernels.SEGMENT_VARIANCES)
        tt, tr, rr = tt / k**2, tr / (2 * k), rr / 4
        self.from_others = density * np.stack([tt**2 + tr**2, tr**2 + rr**2]) / _LONE[:, None] ** 2
        self.from_itself = np.stack([tt, rr]) / _LONE[:, None]

    def shortest(self, spacing: float, points: int, error: float) -> Fit | None:
        """The splitting with the shortest cut-off that is within this error on such a grid."""
        rows = self._suiting(spacing)
        terms, squares = self._fitted(spacing, points, rows, np.arange(self.r.shape[1])[None])
        # The fit doesn't see what is clipped off H, so a few more cut-offs are looked at.
        first = np.argmax(squares <= error**2, axis=1)[:, None]
        columns = np.minimum(first + np.arange(8), self.r.shape[1] - 1)
        terms = np.take_along_axis(terms, columns[..., None], 1)
        errors = self._errors(spacing, points, rows, columns, terms)
        return self._least(
            np.where(errors <= error, self.r[rows, columns], np.inf), rows, columns, terms, errors
        )

    def within(self, spacing: float, points: int, cutoff: float) -> Fit | None:
        """The splitting with the least error on such a grid, for this cut-off."""
        rows = self._suiting(spacing)
        columns = np.sum(self.r[rows[:, 0]] <= cutoff, axis=1, keepdims=True) - 1
        terms, _ = self._fitted(spacing, points, rows, columns)
        errors = self._errors(spacing, points, rows, columns, terms)
        return self._least(np.where(columns >= 0, errors, np.inf), rows, columns, terms, errors)

    def reach(self, fit: Fit, error: float) -> float:
        """The distance beyond which the real-space part adds up to this error."""
        row, terms = np.searchsorted(self.splits, fit.split), np.array([1, *fit.terms])
        squares = (self.beyond[:, row] @ terms @ terms).max(axis=0)
        return float(np.interp(-2 * np.log(error), -np.log(np.maximum(squares, 1e-300)), self.r[row]))

    def _suiting(self, spacing: float) -> np.ndarray:
        """The rows worth trying: the grid must resolve the Gaussian, but need not do much more."""
        low, high = np.searchsorted(self.splits + kernels.FORCE_VARIANCE, np.array([0.25, 5]) * spacing**2)
        return np.arange(min(low, len(self.splits) - 1), max(high, 1))[:, None]

    def _lost(self, spacing: float, points: int) -> tuple[np.ndarray, np.ndarray]:
        """For each |k|, weights of H² and of H in the modes that the grid lacks or its window aliases."""
        alias = np.interp(self.k * spacing, *_aliasing(points), right=1)
        # A window's error depends on one component of k at a time: integrate over the other two.
        dk = np.gradient(self.k)
        others, itself = (
            np.cumsum([np.minimum(2 * alias**2, 1) * dk, alias * dk], axis=1) * self.k * dk / np.pi**2
        )
        return self.from_others * others, self.from_itself * itself

    def _fitted(
        self, spacing: float, points: int, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best terms, after a leading 1, and their squared errors."""
        (others, itself), shares = self._lost(spacing, points), self.shares[rows[:, 0]]
        own = shares @ itself[:, None, :, None]
        on_grid = shares * others[:, None, None] @ shares.swapaxes(1, 2) + own * own.swapaxes(2, 3)
        both = self.beyond[:, rows, columns] + on_grid[:, :, None]
        total = both.sum(axis=0) * (1 + 1e-12 * np.eye(shares.shape[1])) + 1e-300 * np.eye(shares.shape[1])
        terms = -np.linalg.solve(total[..., 1:, 1:], total[..., 1:, :1])[..., 0]
        terms = np.concatenate([np.ones((*terms.shape[:2], 1)), terms], axis=2)
        return terms, _quadratic(both, terms).max(axis=0)

    def _errors(
        self, spacing: float, points: int, rows: np.ndarray, columns: np.ndarray, terms: np.ndarray
    ) -> np.ndarray:
        """Noise needs both parts to be positive. So H is clipped at 0, and must not exceed 1."""
        (others, itself), share = self._lost(spacing, points), terms @ self.shares[rows[:, 0]]
        kept, clipped = np.maximum(share, 0), np.maximum(-share, 0)
        shell = self.k**2 * np.gradient(self.k) / (3 * np.pi**2)
        squares = kept**2 @ others.T + clipped**2 @ (self.from_others * shell).T
        squares += (kept @ itself.T) ** 2 + (clipped @ (self.from_itself * shell).T) ** 2
        squares = np.moveaxis(squares, 2, 0) + _quadratic(self.beyond[:, rows, columns], terms)
        return np.where(share.max(axis=2) <= 1 + 1e-12, np.sqrt(abs(squares).max(axis=0)), np.inf)

    def _least(
        self, score: np.ndarray, rows: np.ndarray, columns: np.ndarray, terms: np.ndarray, errors: np.ndarray
    ) -> Fit | None:
        if not np.isfinite(score).any():
            return None
        best = np.unravel_index(np.argmin(score), score.shape)
        row = rows[best[0], 0]
        cutoff = self.r[row, columns[best]]
        return Fit(
            float(self.splits[row]), tuple(terms[best][1:].tolist()), float(cutoff), float(errors[best])
        )


def _quadratic(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("vsri,sri->vsr", np.einsum("vsrij,srj->vsri", matrix, vector), vector)


@functools.cache
def _aliasing(points: int) -> tuple[np.ndarray, np.ndarray]:
    phase = np.linspace(0, np.pi, 50)
    images = grid.semicircle_transform(phase + 2 * np.pi * np.array([-3, -2, -1, 1, 2, 3])[:, None], points)
    return phase, np.sqrt(np.sum(images**2, axis=0)) / grid.semicircle_transform(phase, points)
