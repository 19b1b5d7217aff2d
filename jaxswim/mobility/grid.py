"""Moving values between points and a periodic grid, through a separable window of P points a side."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.special import roots_legendre

from jaxswim.geometry.box import Box
from jaxswim.geometry.fusion import unfused

Shape = tuple[int, ...]


def stencil(
    position: Float[Array, "3 S"], box: Box, shape: Shape, points: int
) -> tuple[Int[Array, "S 3"], Float[Array, "3 S P"]]:
    """Each window's first grid point, and the offsets of its points from the centre in grid spacings."""
    size = np.array(shape, np.int32)[:, None]
    centre = position * (size / np.array(box)[:, None]).astype(position.dtype)
    first = jnp.ceil(centre - points / 2)
    offset = (first - centre)[..., None] + jnp.arange(points, dtype=position.dtype)
    return (first.astype(jnp.int32) % size).T, offset


def semicircle(z: Any, points: int) -> Any:
    """The exponential-of-semicircle window on −1 ≤ z ≤ 1, lowered to end at zero."""
    xp = np if isinstance(z, np.ndarray) else jnp
    beta = 2.5 * points
    # The floor bounds the slope at the very edge, where the window is negligible.
    return xp.exp(beta * (xp.sqrt(xp.maximum(1 - z * z, 1e-6)) - 1)) - math.exp(-beta)


def semicircle_transform(phase: np.ndarray, points: int) -> np.ndarray:
    """Its Fourier transform in grid spacings, at a wavenumber times the spacing."""
    node, weight = roots_legendre(200)
    z, weight = np.sin(node * np.pi / 2), weight * np.cos(node * np.pi / 2) * np.pi / 2
    return np.cos(phase[..., None] * z * points / 2) @ (weight * semicircle(z, points)) * points / 2


@unfused
def spread(shape: Shape, first: Int[Array, "S 3"], patch: Callable[..., Array], *data: Array) -> Array:
    """Sum `patch(*row of data)`, of shape (P, P, P·C), over the points.

    The grid has its C channels interleaved along z, and a halo of P − 1 points so that no window wraps.
    """
    like = jax.eval_shape(patch, *(rows[0] for rows in data))
    points, channels = like.shape[0], like.shape[2] // like.shape[0]
    x, y, z = (n + points - 1 for n in shape)
    return lax.platform_dependent(
        jnp.zeros((x, y, z * channels), like.dtype),
        first * np.array([1, 1, channels], np.int32),
        data,
        cpu=lambda *args: add_in_turn(patch, *args),
        default=lambda *args: add_at_once(patch, *args),
    )


def add_in_turn(patch: Callable[..., Array], grid: Array, corner: Array, data: tuple[Array, ...]) -> Array:
    """On a CPU this is five times faster than a scatter."""

    def add(grid: Array, point: Any) -> tuple[Array, None]:
        at, values = tuple(point[0]), patch(*point[1])
        values += lax.dynamic_slice(grid, at, values.shape, allow_negative_indices=False)
        return lax.dynamic_update_slice(grid, values, at, allow_negative_indices=False), None

    return lax.scan(add, grid, (corner, data))[0]


def add_at_once(patch: Callable[..., Array], grid: Array, corner: Array, data: tuple[Array, ...]) -> Array:
    windows = lax.ScatterDimensionNumbers((1, 2, 3), (), (0, 1, 2))
    return lax.scatter_add(grid, corner, jax.vmap(patch)(*data), windows, mode="promise_in_bounds")


@unfused
def columns(
    grid: Float[Array, "X Y Z C"], first: Int[Array, "S 3"], wx: Float[Array, "S P"], wy: Float[Array, "S P"]
) -> Float[Array, "S P*C+"]:
    """Each point's window, summed across x and y with these weights, and a few values past its end.

    So the grid must end in a spare plane.
    """
    points, (_, y, z, channels) = wx.shape[1], grid.shape
    # Reading a little too much makes each run of the grid a whole number of vector registers.
    run = -(-points * channels // 8) * 8
    corner = (first[:, :1] * y + first[:, 1:2]) * z + first[:, 2:]
    rows = lax.GatherDimensionNumbers((1,), (), (0,))

    def plane(i: Any) -> Array:
        def line(j: int) -> Array:
            at = (corner + (i * y + j) * z) * channels
            return lax.gather(grid.ravel(), at, rows, (run,), mode="promise_in_bounds") * wy[:, j, None]

        return sum(map(line, range(1, points)), start=line(0)) * wx[:, i, None]

    empty = jnp.zeros((len(first), run), grid.dtype)
    return lax.fori_loop(0, points, lambda i, total: total + plane(i), empty, unroll=points <= 6)
