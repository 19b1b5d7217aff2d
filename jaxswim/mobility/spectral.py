"""The wave-space part of the Ewald splitting: Stokes flow, solved in Fourier space on the coarse grid.

The modes are Hartley's, cas(kx) = cos(kx) + sin(kx) along each axis, so everything stays real. On a grid
this coarse the transforms are fastest as matrix products, which also wrap the halo and undo the window.

With Lees–Edwards images the grid is in x − skew·y, y and z, in which the box stays periodic. Its modes are
cas(k_x x + k_y y) in those coordinates, each of which has one wave vector in space, (k_x, k_y − skew·k_x).
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxswim.geometry import platforms
from jaxswim.geometry.box import Box
from jaxswim.geometry.fusion import unfused
from jaxswim.mobility import grid, kernels, splitting
from jaxswim.mobility.plan import Plan

# A linear map of the grid's lowest layers, in modes along x and y.
Layered = Callable[[Float[Array, "layer C X Y"]], Float[Array, "layer C X Y"]]


@unfused
def solve(
    spread: Float[Array, "X Y Z*6"],
    box: Box,
    plan: Plan,
    variances: tuple[float, ...],
    skew: Array | None = None,
) -> Float[Array, "X+1 Y Z*6"]:
    """From spread forces and torques to the velocity and spin to interpolate."""
    k, (x, y, z) = _axes(box, plan, spread.dtype, skew)
    if platforms.current() != "cpu":
        # With no reshape between them, a batch's axis goes round with the others, and is never transposed.
        fields = jnp.moveaxis(spread.reshape(len(x), len(y), len(z), 6), 3, 0)
        for transform in (z, y, x):
            fields = _contract(transform.T, fields, 3)
        fields = jnp.moveaxis(fields, 3, 0)
    else:
        fields = _contract(_along_walls(spread, x, y, 6).reshape(-1, len(z)), z, 0).reshape(6, *plan.shape)
    if skew is None:
        return _to_grid(_stokes(fields, k, plan, variances), x, y, z)
    return _to_grid(_mixed(_stokes(_mixed(fields), k, plan, variances)), x, y, z)


@unfused
def solve_with(
    spread: Float[Array, "X Y Z*6"], box: Box, plan: Plan, walls: Layered
) -> Float[Array, "X+1 Y Z*6"]:
    """`solve` for segments on the grid's lowest layers, and what walls add to it."""
    k, (x, y, z) = _axes(box, plan, spread.dtype, None)
    planes = _along_walls(spread, x, y, 6)
    z, added = z[: planes.shape[-1]], walls(jnp.moveaxis(planes, -1, 0))
    modes = _contract(planes.reshape(-1, len(z)), z, 0).reshape(6, *plan.shape)
    modes = _stokes(modes, k, plan, kernels.SEGMENT_VARIANCES).reshape(-1, plan.shape[2])
    return _back(_contract(z, modes, 1).reshape(added.shape) + added, y, _with_spare(x)).reshape(
        -1, len(y), 6 * len(z)
    )


@unfused
def by_layers(
    spread: Float[Array, "X Y Z*C"], box: Box, plan: Plan, channels: int, walls: Layered
) -> Float[Array, "X+1 Y Z C"]:
    """What walls add, alone."""
    _, (x, y, _) = _axes(box, plan, spread.dtype, None)
    added = walls(jnp.moveaxis(_along_walls(spread, x, y, channels), -1, 0))
    return _back(added, y, _with_spare(x)).reshape(len(x) + 1, len(y), -1, channels)


def _along_walls(
    spread: Float[Array, "X Y Z*C"], x: np.ndarray, y: np.ndarray, channels: int
) -> Float[Array, "C X Y Z"]:
    """The transforms along x and y. In this order, only the channels need to be moved after them."""
    fields = _contract(x.T, spread.reshape(len(x), -1), 0).reshape(x.shape[1], len(y), -1)
    each_plane = jnp.broadcast_to(y.T, (len(fields), *y.T.shape))
    fields = jnp.matmul(each_plane, fields, precision="highest").reshape(
        x.shape[1] * y.shape[1], -1, channels
    )
    return _by_channel(fields).reshape(channels, x.shape[1], y.shape[1], -1)


@unfused
def random(
    white: Float[Array, "3 X Y Z"], box: Box, plan: Plan, skew: Array | None
) -> Float[Array, "X+1 Y Z*6"]:
    """From normal deviates to fields whose covariance is what `solve` applies."""
    k, transforms = _axes(box, plan, white.dtype, skew)
    forces = jnp.pad(white, [(0, 3), (0, 0), (0, 0), (0, 0)])
    # The root has the target's Gaussian alone, as has the flow at a point.
    modes = _stokes(forces, k, plan, kernels.POINT_VARIANCES, root=True)
    return _to_grid(modes if skew is None else _mixed(modes), *transforms)


def _to_grid(
    fields: Float[Array, "6 X Y Z"], x: np.ndarray, y: np.ndarray, z: np.ndarray
) -> Float[Array, "X+1 Y Z*6"]:
    return _back(fields, z, y, _with_spare(x)).reshape(-1, len(y), 6 * len(z))


def _with_spare(x: np.ndarray) -> np.ndarray:
    """Interpolating needs a spare plane."""
    return np.pad(x, [(0, 1), (0, 0)])


def _back(fields: Array, *transforms: np.ndarray) -> Array:
    """Each takes the last axis back to grid points, and leaves it first."""
    for transform in transforms:
        if platforms.current() == "cpu":
            fields = fields.reshape(-1, transform.shape[1])
        fields = _contract(transform, fields, fields.ndim - 1)
    return fields


@unfused
def _by_channel(fields: Float[Array, "X*Y Z C"]) -> Float[Array, "C X*Y Z"]:
    return jnp.stack([fields[..., channel] for channel in range(fields.shape[-1])])


@unfused
def _mixed(modes: Float[Array, "6 X Y Z"]) -> Float[Array, "6 X Y Z"]:
    """From cas(a) cas(b) to cas(a + b), or back, along x and y."""
    one, other = jnp.flip(modes, 1), jnp.flip(modes, 2)
    return (modes + one + other - jnp.flip(one, 2)) / 2


@unfused
def _stokes(
    modes: Float[Array, "6 X Y Z"],
    k: list[Array],
    plan: Plan,
    variances: tuple[float, ...],
    root: bool = False,
) -> Float[Array, "6 X Y Z"]:
    square, is_skewed = k[0] ** 2 + k[1] ** 2 + k[2] ** 2, len(k[1]) > 1
    inverse, share = _spectra(k, plan, root)

    def green(variance: float) -> Array:
        x, y, z = (unfused(jnp.exp)(-(variance / 2 + plan.split / (1 + root)) * along**2) for along in k)
        return x * y * z * share

    def derivative(field: Array, axis: int) -> Array:
        return -k[axis] * jnp.flip(field, (0, 1) if is_skewed and axis < 2 else axis)

    def channels(modes: Array, first: int) -> list[Array]:
        return [modes[first + i] for i in range(3)]

    @unfused
    def pressure(modes: Array, first: int, inverse: Array) -> Array:
        return inverse * sum(derivative(field, i) for i, field in enumerate(channels(modes, first)))

    def motion(first: int, of_direct: Array) -> list[Array]:
        direct, crossed, p = (
            channels(modes, first),
            channels(modes, 3 - first),
            pressure(modes, first, inverse),
        )
        curl = [
            derivative(crossed[i - 1], (i + 1) % 3) - derivative(crossed[i - 2], (i + 2) % 3)
            for i in range(3)
        ]
        return [of_direct * (direct[i] + derivative(p, i)) + coupling * curl[i] for i in range(3)]

    translation, coupling, rotation = (
        green(variances[0]),
        green(variances[1]) / 2,
        green(variances[2]) * square / 4,
    )
    return jnp.stack([*motion(0, translation), *motion(3, rotation)])


def _spectra(k: list[Array], plan: Plan, root: bool) -> tuple[Float[Array, "X Y Z"], Float[Array, "X Y Z"]]:
    """1/k², and the grid's share of it or the root of that, but for the Gaussian."""
    square = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    inverse = jnp.where(square > 0, 1 / jnp.where(square > 0, square, 1), 0)
    share = jnp.maximum(splitting.polynomial(plan.split * square, plan.terms), 0) * inverse
    return inverse, (share > 0) * jnp.sqrt(jnp.where(share > 0, share, 1)) if root else share


def _axes(box: Box, plan: Plan, dtype: DTypeLike, skew: Array | None) -> tuple[list[Array], list[np.ndarray]]:
    wavenumbers, transforms = zip(*(_axis(side, size, plan.points) for side, size in zip(box, plan.shape)))
    x, y, z = (jnp.asarray(axis, dtype) for axis in np.ix_(*wavenumbers))
    return [x, y if skew is None else y - skew * x, z], [transform.astype(dtype) for transform in transforms]


@functools.cache
def _axis(side: float, size: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """The wavenumbers, from −K to K, and the matrix from grid points, halo included, to their amplitudes."""
    phase = 2 * np.pi * (np.arange(size) - size // 2) / size
    angle = np.arange(size + points - 1)[:, None] * phase
    window = grid.semicircle_transform(phase, points)
    return phase * size / side, (np.cos(angle) + np.sin(angle)) / (window * np.sqrt(side))


def _contract(a: Array | np.ndarray, b: Array | np.ndarray, axis: int) -> Array:
    """The last axis of `a` with this axis of `b`."""
    return lax.dot_general(a, b, (((1,), (axis,)), ((), ())), precision="highest")
