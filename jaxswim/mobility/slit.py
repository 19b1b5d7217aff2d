"""The smooth part of what walls add to a triply periodic flow, for each wavenumber k along them. On the host.

A mode is made of scalar functions of the height: a stream function ψ, with u = (∇ψ′/k, kψ), a flow χ across
the wave vector, and for each wall the potential φ of `mobility/images.py`. Each has a kernel K(k; z, z′) in
closed form: that of the chamber, less that of the periodic box, less the screened images. The kernels are
expanded in Chebyshev polynomials, and then in the few combinations of those that any k needs.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev, legendre
from scipy.special import erfc, erfcx

from jaxswim.geometry.box import Box
from jaxswim.mobility import grid
from jaxswim.mobility.plan import Plan

Kernel = Float[np.ndarray, "k z z"]

# The share of the accuracy below which a combination is left out.
_NEGLIGIBLE = 0.05


class Cell(NamedTuple):
    """A chamber inside a periodic box, which leaves room between its images."""

    box: Box
    plan: Plan
    top: float  # the upper wall, or the greatest height that the grid serves
    has_lid: bool
    split: float  # of the images
    accuracy: float

    @property
    def spacing(self) -> float:
        return self.box[2] / self.plan.shape[2]

    @property
    def floor(self) -> float:
        """The lower wall's height in the box, at which no window wraps round."""
        return (self.plan.points / 2 - 0.95) * self.spacing

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the part of the grid in which windows begin."""
        return (*self.plan.shape[:2], math.ceil(self.top / self.spacing - 0.9) + 1)


class Scalar(NamedTuple):
    """One of the functions, or its even or odd part."""

    table: Float[np.ndarray, "m m kx ky"]  # its kernel, for the wavenumbers that are not negative
    # What windows interpolate to each combination and its first three derivatives. For a potential, the
    # last two are instead the value and the first derivative, times the height over its wall.
    shapes: Float[np.ndarray, "order layer m"]


class Scalars(NamedTuple):
    stream: list[Scalar]
    across: list[Scalar]
    potential: list[Scalar]


@functools.lru_cache(16)
def scalars(cell: Cell) -> Scalars:
    digits, top = -math.log10(cell.accuracy), cell.top
    sides = zip(cell.box[:2], cell.plan.shape)
    k = np.hypot(*np.ix_(*(2 * np.pi / side * np.arange(size // 2 + 1) for side, size in sides)))
    z, to_series = _nodes(math.ceil(top * math.sqrt((digits + 3) / cell.split) + 3 * digits + 6))
    z = top * (z + 1) / 2

    # Kernels are smooth in log k, and are interpolated with weights that make them of one size.
    low, high = np.log(k[k > 0].min()), np.log(k.max())
    nodes, from_nodes = _nodes(math.ceil((high - low + 1) * (2.5 * digits + 6)))
    sampled = np.exp(low + (nodes + 1) / 2 * (high - low))
    places = 2 * (np.log(np.where(k > 0, k, sampled[0])) - low) / (high - low) - 1
    between = chebyshev.chebvander(places, len(nodes) - 1) @ from_nodes

    def compressed(
        series: Kernel, mean: Float[np.ndarray, "z z"], power: int, among: slice
    ) -> tuple[np.ndarray, ...]:
        series, mean = series[:, among, among] * sampled[:, None, None] ** power, mean[among, among]
        # The mean flow, where there is one, is kept to the same share of its own size.
        stacked = np.concatenate([*series, mean / max(abs(mean).max(), 1e-300)])
        _, weights, vectors = np.linalg.svd(stacked, full_matrices=False)
        kept = vectors[weights > _NEGLIGIBLE * cell.accuracy / max(top, 10)].T
        table = np.tensordot(kept.T @ series @ kept, between, (0, 2)) / np.where(k > 0, k, 1) ** power
        table[..., 0, 0] = kept.T @ mean @ kept
        return (table + table.swapaxes(0, 1)) / 2, np.eye(len(z))[:, among] @ kept

    stream, across, potential = (to_series @ kernel @ to_series.T for kernel in _kernels(cell, sampled, z))
    mean_across, mean_potential = (to_series @ kernel @ to_series.T for kernel in _mean_kernels(cell, z))
    # At k = 0 both components obey one equation, and one of them is the slope of ψ.
    integral = chebyshev.chebint(np.eye(len(z)), scl=top / 2)[:-1]
    mean_stream = integral @ mean_across @ integral.T

    heights, fitted = _fitting(cell)

    def values(combinations: np.ndarray, orders: int) -> list[Float[np.ndarray, "sample m"]]:
        slopes = (chebyshev.chebder(combinations, order, 2 / top) for order in range(orders))
        return [chebyshev.chebvander(2 * heights / top - 1, len(series) - 1) @ series for series in slopes]

    def parts(series: Kernel, mean: np.ndarray, power: int) -> Iterator[Scalar]:
        for among in (slice(0, None, 2), slice(1, None, 2)) if cell.has_lid else (slice(None),):
            table, combinations = compressed(series, mean, power, among)
            yield Scalar(table, fitted @ np.stack(values(combinations, 4)))

    def potentials() -> Iterator[Scalar]:
        table, lower = compressed(potential, mean_potential, 2, slice(None))
        mirrored = lower * (-1) ** np.arange(len(z))[:, None]
        for wall, combinations in [(0, lower), (top, mirrored)][: 1 + cell.has_lid]:
            each = values(combinations, 3)
            yield Scalar(
                table, fitted @ np.stack([*each, *((heights - wall)[:, None] * f for f in each[:2])])
            )

    return Scalars([*parts(stream, mean_stream, 4)], [*parts(across, mean_across, 2)], [*potentials()])


@functools.cache
def later_reflections() -> Float[np.ndarray, "term 4 3"]:
    """What two walls a unit apart add to a sphere's mobility, beyond what each would alone.

    It is a Chebyshev series in 2z − 1: for moving along the walls and across them, and for turning about
    those directions. Each is a polynomial in the squared radius, by Faxén's laws.
    """
    (x, to_series), (k, weight) = _nodes(24), legendre.leggauss(48)
    k, weight, z = 15 * (k[:, None, None] + 1), 15 * weight, (x[:, None] + 1) / 2
    each = [_between_walls(k, z, 1, True), _between_walls(k, z, 1, False), _between_walls(k, 1 - z, 1, False)]
    psi, chi = (both - lower - upper for both, lower, upper in zip(*each))
    one = np.eye(len(x))
    slope = chebyshev.chebvander(x, len(x) - 2) @ chebyshev.chebder(to_series, scl=2)
    laplacian = slope @ slope - k**2 * one

    def own(kernel: Kernel, target: np.ndarray, source: np.ndarray) -> Float[np.ndarray, " z"]:
        return weight * k.ravel() / (2 * np.pi) @ (target @ kernel * source).sum(axis=2)

    def with_faxen(velocity: np.ndarray) -> np.ndarray:
        more = velocity @ laplacian / 6
        return np.array([own(psi, velocity, velocity), 2 * own(psi, velocity, more), own(psi, more, more)])

    first = np.array([[1], [0], [0]])
    mobilities = [
        (with_faxen(slope) + first * own(chi, one, one)) / 2,
        with_faxen(k * one),
        first * (own(psi, laplacian, laplacian) + own(chi, slope, slope)) / 8,
        first * own(chi, k * one, k * one) / 4,
    ]
    return np.tensordot(to_series, mobilities, (1, 2))


def _nodes(count: int) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n n"]]:
    """Chebyshev's, and the matrix from values there to a series."""
    nodes = chebyshev.chebpts1(count)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, count - 1))


def _fitting(cell: Cell) -> tuple[Float[np.ndarray, " sample"], Float[np.ndarray, "layer sample"]]:
    """Heights, and the matrix from values there to those on the grid that windows interpolate to them."""
    points = cell.plan.points
    heights = np.linspace(0, cell.top, 11 * cell.shape[2])
    offset = (
        (np.arange(cell.shape[2] + points - 1) - (heights[:, None] + cell.floor) / cell.spacing) * 2 / points
    )
    windows = np.where(abs(offset) < 1, grid.semicircle(offset, points), 0)
    return heights, np.linalg.pinv(windows, 1e-2 * cell.accuracy)


def _kernels(cell: Cell, k: Float[np.ndarray, " k"], heights: Float[np.ndarray, " z"]) -> tuple[Kernel, ...]:
    """Of ψ and χ, and of the lower wall's φ."""
    k, z, period = k[:, None, None], heights[:, None], cell.box[2]
    stream, across = _between_walls(k, z, cell.top, cell.has_lid)
    again = np.exp(-k * period) / -np.expm1(-k * period)
    for distance in (period + z - z.T, period - z + z.T):  # the box's images, as geometric series
        decay = np.exp(-k * distance) * (1 + again)
        stream -= decay * (1 + k * distance + k * period * again) / (4 * k**3)
        across -= decay / (2 * k)
    for height in _over_walls(cell, z):
        apart = height + height.T
        decay, (smooth, smoother) = np.exp(-k * apart), _smoothed(k, apart, cell.split)
        stream += smoother + decay * (1 + k * apart + 2 * k**2 * height * height.T) / (4 * k**3)
        across += decay / (2 * k) - smooth
    return stream, across, -_smoothed(k, z + z.T, cell.split, hasimoto=False)[0]


def _between_walls(
    k: Float[np.ndarray, "k 1 1"], z: Float[np.ndarray, "z 1"], top: float, has_lid: bool
) -> tuple[Kernel, Kernel]:
    """What walls add to ψ and χ in open fluid: the flows from each that cancel a source's on them all."""

    def decaying(height: np.ndarray | float) -> Float[np.ndarray, "k z 2"]:
        return np.concatenate([np.exp(-k * height), k * height * np.exp(-k * height)], axis=2)

    flows = [decaying(height) for height in [z, top - z][: 1 + has_lid]]
    # On a wall: the value, and the slope into the fluid over k, of a source's ψ and of those flows.
    sources = np.concatenate([flow @ np.array([[1, 0], [1, 1]]) for flow in flows], axis=2) / (4 * k**3)
    on_walls, from_other = np.array([[1.0, 0], [-1, 1]]) + 0 * k, decaying(top)
    if has_lid:
        other = np.concatenate([from_other, from_other @ np.array([[1, -1], [0, 1]])], axis=1)
        on_walls = np.block([[on_walls, other], [other, on_walls]])
    flows = np.concatenate(flows, axis=2)
    simple = flows[..., ::2]
    return (
        -flows @ np.linalg.solve(on_walls, sources.swapaxes(1, 2)),
        -simple @ np.linalg.solve(on_walls[:, ::2, ::2], simple.swapaxes(1, 2)) / (2 * k),
    )


def _smoothed(k: np.ndarray, apart: np.ndarray, split: float, hasimoto: bool = True) -> tuple[Kernel, Kernel]:
    """The transforms along z of H/K² and H/K⁴, for Hasimoto's share H. Ewald's own is for the first alone."""
    root, gaussian = math.sqrt(split), np.exp(-split * k**2 - apart**2 / (4 * split))
    rising = gaussian * erfcx(k * root + apart / (2 * root))
    falling = np.exp(-k * apart) * erfc(k * root - apart / (2 * root))
    peak = gaussian * root / math.sqrt(math.pi)
    return (
        (rising + falling) / (4 * k) + hasimoto * peak / 2,
        (rising + falling) / (8 * k**3) - (apart * (rising - falling) - 4 * peak) / (8 * k**2),
    )


def _mean_kernels(cell: Cell, heights: Float[np.ndarray, " z"]) -> tuple[np.ndarray, np.ndarray]:
    """Of χ and φ at k = 0. A pressure gradient opposes the box's mean flow, but not the chamber's."""
    z, period, root = heights[:, None], cell.box[2], math.sqrt(cell.split)

    def screened(apart: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The real-space parts of −|z|/2: Ewald's and Hasimoto's."""
        peak = np.exp(-(apart**2) / (4 * cell.split)) * root / math.sqrt(math.pi)
        ewald = peak - apart / 2 * erfc(apart / (2 * root))
        return ewald, ewald - peak / 2

    across = (z + z.T) / 2 - cell.has_lid * z * z.T / cell.top - period / 12 - (z - z.T) ** 2 / (2 * period)
    across += sum(screened(height + height.T)[1] for height in _over_walls(cell, z))
    return across, screened(z + z.T)[0]


def _over_walls(cell: Cell, z: np.ndarray) -> list[np.ndarray]:
    return [z, cell.top - z][: 1 + cell.has_lid]
