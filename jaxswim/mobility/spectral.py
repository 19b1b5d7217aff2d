"""The smooth part of the Stokes flow, solved in Fourier space on the coarse grid.

The modes are Hartley's, cas(kx) = cos(kx) + sin(kx) along each axis, so everything stays real. On a grid
this coarse the transforms are fastest as matrix products, which also wrap the halo and undo the window.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxswim.geometry.box import Box
from jaxswim.geometry.fusion import unfused
from jaxswim.mobility import grid
from jaxswim.mobility.plan import Plan


@unfused
def solve(
    spread: Float[Array, "X Y Z*6"], box: Box, plan: Plan, variances: tuple[float, ...]
) -> Float[Array, "X Y Z*6"]:
    """From spread forces and torques to the velocity and spin to interpolate."""
    wavenumbers, transforms = zip(*(_axis(side, size, plan.points) for side, size in zip(box, plan.shape)))
    x, y, z = (transform.astype(spread.dtype) for transform in transforms)
    k = [jnp.asarray(axis, spread.dtype) for axis in np.ix_(*wavenumbers)]
    # XLA's fast kernels want the left factor contracted along its last axis, hence the two routes.
    fields = _contract(x.T, spread.reshape(len(x), -1), 0).reshape(-1, len(y), len(z) * 6)
    fields = jnp.matmul(jnp.broadcast_to(y.T, (len(fields), *y.T.shape)), fields, precision="highest")
    fields = _contract(unfused(jnp.transpose)(fields.reshape(-1, 6)).reshape(-1, len(z)), z, 0)
    fields = _stokes(fields.reshape(6, *plan.shape), k, plan.split, variances)
    for transform in (z, y, x):  # each takes the last axis back to grid points, and leaves it first
        fields = _contract(transform, fields.reshape(-1, transform.shape[1]), 1)
    return fields.reshape(spread.shape)


@unfused
def _stokes(
    loads: Float[Array, "6 X Y Z"], k: list[Array], split: float, variances: tuple[float, ...]
) -> Array:
    square = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    inverse = jnp.where(square > 0, 1 / jnp.where(square > 0, square, 1), 0)

    def green(variance: float) -> Array:
        x, y, z = (jnp.exp(-(variance / 2 + split) * along**2) for along in k)
        return x * y * z * (1 + split * square) * inverse

    def derivative(field: Array, axis: int) -> Array:
        return -k[axis] * jnp.flip(field, axis)

    @unfused
    def pressure(field: Array, inverse: Array) -> Array:
        return inverse * sum(derivative(field[i], i) for i in range(3))

    def motion(direct: Array, crossed: Array, of_direct: Array) -> list[Array]:
        p = pressure(direct, inverse)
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
    return jnp.stack([*motion(loads[:3], loads[3:], translation), *motion(loads[3:], loads[:3], rotation)])


@functools.cache
def _axis(side: float, size: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """The wavenumbers, from −K to K, and the matrix from grid points, halo included, to their amplitudes."""
    phase = 2 * np.pi * (np.arange(size) - size // 2) / size
    angle = np.arange(size + points - 1)[:, None] * phase
    window = grid.semicircle_transform(phase, points)
    return phase * size / side, (np.cos(angle) + np.sin(angle)) / (window * np.sqrt(side))


def _contract(a: Any, b: Any, axis: int) -> Array:
    """The last axis of `a` with this axis of `b`."""
    return lax.dot_general(a, b, (((1,), (axis,)), ((), ())), precision="highest")
