"""Unit quaternions (scalar first, body to lab) and rotation vectors, components first."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswim.arrays import namespace
from jaxswim.geometry.vectors import LEVI_CIVITA, bilinear, cross, dot

_Values = TypeVar("_Values")

# Below this squared angle the series are exact to rounding, and have the right derivative at zero.
_SMALL = 1e-3

UPRIGHT = np.array([1.0, 0, 0, 0])

# The quaternion product, p q = Σ _PRODUCT[:, j, k] p[j] q[k].
_PRODUCT = np.zeros((4, 4, 4))
_PRODUCT[0] = np.diag([1, -1, -1, -1])
_PRODUCT[1:, 0, 1:] = _PRODUCT[1:, 1:, 0] = np.eye(3)
_PRODUCT[1:, 1:, 1:] = LEVI_CIVITA
# The vector parts of p* q, and of p e q* for e along body axis 0.
_RELATIVE = _PRODUCT[1:] * np.array([1, -1, -1, -1])[:, None]
_TANGENT = np.einsum("ilk,lj,k->ijk", _PRODUCT[1:], _PRODUCT[:, :, 1], [1, -1, -1, -1])


def _by_slopes(function: Callable[[Array], _Values]) -> Callable[[Array], _Values]:
    """For a function of each element. Reverse mode then keeps its slopes, and not every term of a series."""
    function = jax.jit(function)
    with_rule = jax.custom_jvp(function)

    @with_rule.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Values, _Values]:
        values, slopes = jax.jvp(function, primals, (jnp.ones_like(*primals),))
        return values, jax.tree.map(lambda slope: slope * tangents[0], slopes)

    return with_rule


def multiply(p: Float[Array, "4 ..."], q: Float[Array, "4 ..."]) -> Float[Array, "4 ..."]:
    return bilinear(_PRODUCT, p, q)


def relative(p: Float[Array, "4 ..."], q: Float[Array, "4 ..."]) -> Float[Array, "3 ..."]:
    """The vector part of p* q."""
    return bilinear(_RELATIVE, p, q)


def conjugate(q: Float[Array, "4 ..."]) -> Float[Array, "4 ..."]:
    return jnp.concatenate([q[:1], -q[1:]])


def normalise(q: Float[Array, "4 ..."]) -> Float[Array, "4 ..."]:
    return q / namespace(q).sqrt(dot(q, q))


def rotate(q: Float[Array, "4 ..."], v: Float[Array, "3 ..."]) -> Float[Array, "3 ..."]:
    return (q[0] ** 2 - dot(q[1:], q[1:])) * v + 2 * dot(q[1:], v) * q[1:] + 2 * q[0] * cross(q[1:], v)


def tangent(q: Float[Array, "4 ..."]) -> Float[Array, "3 ..."]:
    """Body axis 0, which points from head to tail."""
    return bilinear(_TANGENT, q, q)


def exp(u: Float[Array, "3 ..."]) -> Float[Array, "4 ..."]:
    """The rotation by |u| about u."""
    cosine, sinc = _half_angle(dot(u, u))
    return jnp.concatenate([cosine[None], sinc * u])


@_by_slopes
def _half_angle(square: Array) -> tuple[Array, Array]:
    small = square < _SMALL
    angle = jnp.sqrt(jnp.where(small, 1, square))
    cosine = jnp.where(small, 1 - square / 8 * (1 - square / 48 * (1 - square / 120)), jnp.cos(angle / 2))
    sinc = jnp.where(
        small, (1 - square / 24 * (1 - square / 80 * (1 - square / 168))) / 2, jnp.sin(angle / 2) / angle
    )
    return cosine, sinc


def log(q: Float[Array, "4 ..."]) -> Float[Array, "3 ..."]:
    """The inverse of `exp`, for up to a whole turn."""
    square = dot(q[1:], q[1:])
    small = (square < _SMALL / 4) & (q[0] > 0)
    sine = jnp.sqrt(jnp.where(small, 1, square))
    series = 1 + square / 6 * (1 + square * 9 / 20 * (1 + square * 25 / 42))
    return 2 * jnp.where(small, series, jnp.arctan2(sine, q[0]) / sine) * q[1:]


def dexpinv(u: Float[Array, "3 ..."], spin: Float[Array, "3 ..."]) -> Float[Array, "3 ..."]:
    """The rate of u at which exp(u) q turns with this angular velocity."""
    square = dot(u, u)
    return spin - cross(u, spin) / 2 + _lambert(square) * (dot(u, spin) * u - square * spin)


@_by_slopes
def _lambert(square: Array) -> Array:
    """(1 − x cot x)/4x² at x = |u|/2, by Lambert's continued fraction, which is exact up to a whole turn."""
    above, below = jnp.zeros_like(square), jnp.ones_like(square)
    for odd in range(29, 1, -2):
        above, below = below / odd, below - square / (4 * odd) * above
    return above / (4 * below)


def dexp(u: Float[Array, "3 ..."], rate: Float[Array, "3 ..."]) -> Float[Array, "3 ..."]:
    """The angular velocity of exp(u) q when u changes at this rate: the inverse of `dexpinv`."""
    first, second = _whole_angle(square := dot(u, u))
    return rate + first * cross(u, rate) + second * (dot(u, rate) * u - square * rate)


@_by_slopes
def _whole_angle(square: Array) -> tuple[Array, Array]:
    small = square < _SMALL
    angle = jnp.sqrt(jnp.where(small, 1, square))
    first = (1 - square / 12 * (1 - square / 30 * (1 - square / 56))) / 2
    second = (1 - square / 20 * (1 - square / 42 * (1 - square / 72))) / 6
    first = jnp.where(small, first, 2 * (jnp.sin(angle / 2) / angle) ** 2)
    second = jnp.where(small, second, (angle - jnp.sin(angle)) / angle**3)
    return first, second
