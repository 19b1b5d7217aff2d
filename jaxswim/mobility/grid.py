"""Moving values between points and a periodic grid, through a separable window of P points a side."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.special import roots_legendre

from jaxswim.arrays import namespace
from jaxswim.geometry import platforms
from jaxswim.geometry.box import Box
from jaxswim.geometry.fusion import row_major, unfused
from jaxswim.geometry.vectors import Either

Shape = tuple[int, ...]
_quadrature = functools.cache(roots_legendre)
# LLVM unrolls a loop over fewer values than this, and then doesn't vectorise it.
_LONG_RUN = 48


def stencil(
    position: Float[Array, "3 S"], box: Box, shape: Shape, points: int
) -> tuple[Int[Array, "S 3"], Float[Array, "3 S P"]]:
    """Each window's first grid point, and the offsets of its points from the centre in grid spacings."""
    size = np.array(shape, np.int32)[:, None]
    centre = position * (size / np.array(box)[:, None]).astype(position.dtype)
    # With no sum before the rounding, which one of its users might fuse with the product and another not.
    first = (jnp.round(centre) if points % 2 else jnp.ceil(centre)) - points // 2
    offset = (first - centre)[..., None] + jnp.arange(points, dtype=position.dtype)
    return (first.astype(jnp.int32) % size).T, offset


def semicircle(z: Either, points: int) -> Either:
    """The exponential-of-semicircle window on −1 ≤ z ≤ 1, lowered to end at zero."""
    xp = namespace(z)
    beta = 2.0 * points
    # The floor bounds the slope at the very edge, where the window is negligible.
    return xp.exp(beta * (xp.sqrt(xp.maximum(1 - z * z, 1e-6)) - 1)) - math.exp(-beta)


def semicircle_transform(phase: np.ndarray, points: int) -> np.ndarray:
    """Its Fourier transform in grid spacings, at a wavenumber times the spacing."""
    node, weight = _quadrature(200)
    z, weight = np.sin(node * np.pi / 2), weight * np.cos(node * np.pi / 2) * np.pi / 2
    return np.cos(phase[..., None] * z * points / 2) @ (weight * semicircle(z, points)) * points / 2


@unfused
def spread(
    shape: Shape, first: Int[Array, "S 3"], patch: Callable[..., Array], *data: Array, zeros: int = 0
) -> Array:
    """Sum `patch(*row of data)`, of shape (P, P, P·C), over the points. On a CPU its runs may end in `zeros`.

    The grid has its C channels interleaved along z, and a halo of P − 1 points so that no window wraps.
    """
    like = jax.eval_shape(patch, *(rows[0] for rows in data))
    points, channels = like.shape[0], (like.shape[2] - zeros) // like.shape[0]
    x, y, z = (n + points - 1 for n in shape)
    if platforms.current() != "cpu":
        return _scattered((x, y, z), first, jax.vmap(patch)(*data).reshape(-1, *[points] * 3, channels))
    grid = jnp.zeros((x, y, z * channels + zeros), like.dtype)
    corner = first * np.array([1, 1, channels], np.int32)

    def add(grid: Array, point: tuple[Array, tuple[Array, ...]]) -> tuple[Array, None]:
        at, values = tuple(point[0]), patch(*point[1])
        values += lax.dynamic_slice(grid, at, values.shape, allow_negative_indices=False)
        return lax.dynamic_update_slice(grid, values, at, allow_negative_indices=False), None

    # On a CPU this is five times faster than a scatter.
    return lax.scan(add, grid, (corner, data))[0][..., : z * channels]


def _scattered(
    shape: Shape, first: Int[Array, "S 3"], patches: Float[Array, "S P P P C"]
) -> Float[Array, "X Y Z*C"]:
    channels = patches.shape[-1]
    # An H100 adds four aligned numbers of single precision in one atomic instruction.
    spare = -channels % 4 * (patches.dtype == jnp.float32)
    grid, patches = (
        jnp.zeros((*shape, channels + spare), patches.dtype),
        jnp.pad(patches, [(0, 0)] * 4 + [(0, spare)]),
    )
    windows = lax.ScatterDimensionNumbers((1, 2, 3, 4), (), (0, 1, 2))
    grid = lax.scatter_add(grid, first, patches, windows, mode="promise_in_bounds")
    return grid[..., :channels].reshape(*shape[:2], -1)


def spread_separable(
    shape: Shape, first: Int[Array, "S 3"], weights: Float[Array, "3 S P"], values: Float[Array, "S C"]
) -> Float[Array, "X Y Z*C"]:
    """`spread`, where each patch is a point's values times its weights along the three axes."""
    count, points = weights.shape[1:]
    if platforms.current() == "tpu":
        across, along = _dense_windows(tuple(n + points - 1 for n in shape), first, weights)
        loaded = (along[:, None] * values.T).reshape(-1, count)
        return jnp.einsum("xys,zs->xyz", across, loaded, precision="highest")
    across, along = _factors(weights, values)
    # A run that is nearly long enough takes half the time once it is padded.
    short = _LONG_RUN - along.shape[1]
    zeros = short if platforms.is_bound_by_work(count) and 0 < short < _LONG_RUN / 2 else 0
    along = jnp.pad(along, [(0, 0), (0, zeros)])
    return spread(shape, first, lambda across, along: across[:, :, None] * along, across, along, zeros=zeros)


def spread_change(
    shape: Shape, first: Int[Array, "S 3"], given: tuple[Array, Array], changes: tuple[Array, Array]
) -> Float[Array, "X Y Z*C"]:
    """The derivative of `spread_separable` by its weights and values, in one pass over the points."""

    def patch(across: Array, along: Array, more_across: Array, more_along: Array) -> Array:
        return across[:, :, None] * more_along + more_across[:, :, None] * along

    factors, more = jax.jvp(_factors, given, changes)
    return spread(shape, first, patch, *factors, *more)


def _factors(weights: Float[Array, "3 S P"], values: Float[Array, "S C"]) -> tuple[Array, Array]:
    wx, wy, wz = weights
    return wx[:, :, None] * wy[:, None], (wz[:, :, None] * values[:, None]).reshape(len(values), -1)


@unfused
def interpolate(
    grid: Float[Array, "X Y Z C"], first: Int[Array, "S 3"], weights: Float[Array, "3 S P"]
) -> Float[Array, "S C"]:
    """The transpose of `spread_separable`, from a grid that ends in a spare plane."""
    (wx, wy, wz), points, channels = weights, weights.shape[2], grid.shape[3]
    if platforms.current() == "tpu":
        across, along = _dense_windows(grid.shape[:3], first, weights)
        column = jnp.einsum("xyz,xys->zs", grid.reshape(*grid.shape[:2], -1), across, precision="highest")
        return (column.reshape(-1, channels, len(first)) * along[:, None]).sum(axis=0).T
    if platforms.current() == "gpu":
        windows = lax.GatherDimensionNumbers((1, 2, 3, 4), (), (0, 1, 2))
        sizes = (points,) * 3 + (channels,)
        patches = lax.gather(row_major(grid), first, windows, sizes, mode="promise_in_bounds")
        column = (patches * (wx[:, :, None] * wy[:, None])[..., None, None]).sum(axis=(1, 2))
        # With the sum along z apart, neighbouring threads read neighbouring values.
        return (lax.optimization_barrier(column) * wz[..., None]).sum(axis=1)
    column = _columns(grid, first, wx, wy)
    return jnp.asarray(
        sum(column[:, channels * k : channels * (k + 1)] * wz[:, k, None] for k in range(points))
    )


def _dense_windows(
    shape: Shape, first: Int[Array, "S 3"], weights: Float[Array, "3 S P"]
) -> tuple[Float[Array, "X Y S"], Float[Array, "Z S"]]:
    """The windows over the whole grid, as factors of a matrix product. A TPU would place them one by one."""

    def line(size: int, first: Array, weight: Array) -> Array:
        within = jnp.arange(size, dtype=first.dtype)[:, None] - first
        return jnp.asarray(sum(jnp.where(within == p, w, 0) for p, w in enumerate(weight.T)))

    x, y, z = map(line, shape, first.T, weights)
    return x[:, None] * y, z


@unfused
def _columns(
    grid: Float[Array, "X Y Z C"], first: Int[Array, "S 3"], wx: Float[Array, "S P"], wy: Float[Array, "S P"]
) -> Float[Array, "S P*C+"]:
    """Each point's window, summed across x and y with these weights, and a few values past its end."""
    points, (_, y, z, channels) = wx.shape[1], grid.shape
    # Reading a little too much makes each run of the grid a whole number of vector registers.
    run = -(-points * channels // 8) * 8
    corner = (first[:, :1] * y + first[:, 1:2]) * z + first[:, 2:]
    rows = lax.GatherDimensionNumbers((1,), (), (0,))
    if points < 4:  # XLA doesn't vectorise a sum of fewer runs, which then takes twenty times as long
        wx, wy, points = *(jnp.pad(w, [(0, 0), (0, 4 - points)]) for w in (wx, wy)), 4

    def plane(i: int | Array) -> Array:
        def line(j: int) -> Array:
            at = (corner + (i * y + j) * z) * channels
            return lax.gather(grid.ravel(), at, rows, (run,), mode="clip") * wy[:, j, None]

        return sum(map(line, range(1, points)), start=line(0)) * wx[:, i, None]

    empty = jnp.zeros((len(first), run), grid.dtype)
    return lax.fori_loop(0, points, lambda i, total: total + plane(i), empty, unroll=points <= 6)
