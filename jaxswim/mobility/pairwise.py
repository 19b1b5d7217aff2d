"""Mobilities that are sums over pairs of spheres."""

import abc
import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxswim.errors import InputError
from jaxswim.geometry.segments import Segments, flatten, unflatten
from jaxswim.geometry.vectors import Real
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.sums import Components, over_all
from jaxswim.mobility.sums import sum_sources as sum_sources


class Coefficients(NamedTuple):
    """With r from source to target, V = a F + b r (r·F) + c r × T and Ω = c r × F + d T + e r (r·T)."""

    a: Real
    b: Real
    c: Real
    d: Real
    e: Real


def pair_motion(k: Coefficients, r: Components | Array, load: Components | Array) -> tuple[Array, ...]:
    """The six components of a target's motion, unstacked so that they compile into one loop."""

    def block(identity: Real, radial: Real, direct: Components | Array, crossed: Components | Array) -> list:
        along = radial * (r[0] * direct[0] + r[1] * direct[1] + r[2] * direct[2])
        return [
            identity * direct[i]
            + along * r[i]
            + k.c * (r[i - 2] * crossed[i - 1] - r[i - 1] * crossed[i - 2])
            for i in range(3)
        ]

    return (*block(k.a, k.b, load[:3], load[3:]), *block(k.d, k.e, load[3:], load[:3]))


def unequal_motion(
    k: Coefficients, back: Coefficients, r: Components | Array, load: Components | Array
) -> tuple[Array, ...]:
    """`pair_motion` for two radii: `k.c` gives spin from force, and `back.c` velocity from torque."""
    return (*pair_motion(k._replace(c=back.c), r, load)[:3], *pair_motion(k, r, load)[3:])


def separation(target: Components, source: Components) -> tuple[list[Array], Array]:
    """From the source to the target, and its square."""
    r = [here - there for here, there in zip(target[:3], source)]
    return r, r[0] ** 2 + r[1] ** 2 + r[2] ** 2


def spheres(segments: Segments) -> Float[Array, "3 S"] | Float[Array, "4 S"]:
    """The centres, and the radii unless all are 1."""
    if segments.radius is None:
        return flatten(jnp.asarray(segments.position))
    return flatten(jnp.concatenate([segments.position, segments.radius[None]]))


def radius_of(sphere: Components) -> Real:
    return sphere[3] if len(sphere) > 3 else 1.0


class Pairwise(Mobility):
    """A mobility in unbounded fluid, summed over all pairs."""

    takes_shells: ClassVar[bool] = True

    @abc.abstractmethod
    def coefficients(self, square: Float[Array, "..."]) -> Coefficients:
        """From the squared distance. At zero they are a segment's own mobility, and must be smooth."""

    def unequal(self, square: Float[Array, "..."], target: Real, source: Real) -> Coefficients:
        """`coefficients` for two radii, as heads and spheres need. `c` is for the spin from a force."""
        raise InputError(f"{type(self).__name__} takes no heads or spheres, as it has no method `unequal`")

    @property
    def feels_radius(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        # A subclass with coefficients of its own can't go by its parent's for unequal radii.
        defining = (vars(kind) for kind in type(self).__mro__)
        return "unequal" in next(own for own in defining if {"coefficients", "unequal"} & own.keys())

    def __call__(self, segments: Segments, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        if segments.box is not None:
            raise InputError(f"{type(self).__name__} is for unbounded fluid: leave out the box")
        each = spheres(segments)
        return unflatten(over_all(self.between, each, each, flatten(load)), load.shape[1])

    def between(self, target: Components, source: Components, load: Components) -> tuple[Array, ...]:
        """The motion of one sphere, from the load on another."""
        r, square = separation(target, source)
        if len(source) == 3:
            return pair_motion(_of_pairs(self, square), r, load)
        k, back = (_of_pairs(self, square, a[3], b[3]) for a, b in ((target, source), (source, target)))
        return unequal_motion(k, back, r, load)


@eqx.filter_custom_jvp
def _of_pairs(mobility: Pairwise, square: Float[Array, "..."], *radii: Real) -> Coefficients:
    return _broadcast(mobility, square, *radii)


@_of_pairs.def_jvp
def _by_slopes(primals: tuple, tangents: tuple) -> tuple[Coefficients, Coefficients]:
    """Each pair's depend on its own numbers alone. So reverse mode keeps their slopes, and not every step."""

    def along(n: int, tangent: PyTree) -> Coefficients:
        varied, rest = eqx.partition(
            primals[n], jax.tree.map(eqx.is_array, tangent, is_leaf=lambda leaf: leaf is None)
        )
        before, after = primals[:n], primals[n + 1 :]
        return jax.jvp(lambda x: _broadcast(*before, eqx.combine(x, rest), *after), (varied,), (tangent,))[1]

    changes = [along(0, tangents[0])] if jax.tree.leaves(tangents[0]) else []
    for n, tangent in enumerate(tangents[1:], 1):
        if tangent is not None:
            changes.append(Coefficients(*(slope * tangent for slope in along(n, jnp.ones_like(tangent)))))
    return _broadcast(*primals), Coefficients(*(functools.reduce(jnp.add, each) for each in zip(*changes)))


def _broadcast(mobility: Pairwise, square: Float[Array, "..."], *radii: Real) -> Coefficients:
    found = mobility.unequal(square, *radii) if radii else mobility.coefficients(square)
    return Coefficients(*(jnp.zeros_like(square) + part for part in found))
