"""Mobilities that are sums over pairs of spheres."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxswim.errors import InputError
from jaxswim.geometry.segments import Segments, flatten, unflatten
from jaxswim.geometry.vectors import dot
from jaxswim.mobility.base import Mobility

Components = Sequence[Float[Array, "..."]]


class Coefficients(NamedTuple):
    """With r from source to target, V = a F + b r (r·F) + c r × T and Ω = c r × F + d T + e r (r·T)."""

    a: Any
    b: Any
    c: Any
    d: Any
    e: Any


def pair_motion(k: Coefficients, r: Components | Array, load: Components | Array) -> tuple[Array, ...]:
    """The six components of a target's motion, unstacked so that they compile into one loop."""

    def block(
        identity: Array, radial: Array, direct: Components | Array, crossed: Components | Array
    ) -> list:
        along = radial * (r[0] * direct[0] + r[1] * direct[1] + r[2] * direct[2])
        return [
            identity * direct[i]
            + along * r[i]
            + k.c * (r[i - 2] * crossed[i - 1] - r[i - 1] * crossed[i - 2])
            for i in range(3)
        ]

    return (*block(k.a, k.b, load[:3], load[3:]), *block(k.d, k.e, load[3:], load[:3]))


@jax.custom_jvp
def sum_sources(terms: tuple[Float[Array, "R W"], ...]) -> tuple[Float[Array, " R"], ...]:
    """Sum each term over its last axis. As one reduction, they share the work of computing the terms."""
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return tuple(lax.reduce(terms, zeros, lambda a, b: tuple(x + y for x, y in zip(a, b)), (1,)))


@sum_sources.defjvp
def _sum_sources_jvp(primals: Any, tangents: Any) -> Any:
    return sum_sources(*primals), tuple(term.sum(axis=1) for term in tangents[0])


class Pairwise(Mobility):
    """A mobility in unbounded fluid, summed over all pairs."""

    @abc.abstractmethod
    def coefficients(self, square: Float[Array, "..."]) -> Coefficients:
        """From the squared distance. At zero they are a segment's own mobility, and must be smooth."""

    def __call__(self, segments: Segments, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        if segments.box is not None:
            raise InputError(f"{type(self).__name__} is for unbounded fluid: leave out the box")
        position = flatten(segments.position)
        r = position[:, :, None] - position[:, None]
        terms = pair_motion(self.coefficients(dot(r, r)), r, flatten(load)[:, None])
        return unflatten(jnp.stack(sum_sources(terms)), load.shape[1])
