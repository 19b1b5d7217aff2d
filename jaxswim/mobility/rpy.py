"""The Rotne–Prager–Yamakawa mobility."""

import functools
import math
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxswim.errors import InputError
from jaxswim.geometry.segments import Segments, flatten
from jaxswim.geometry.vectors import Real
from jaxswim.mobility import wall
from jaxswim.mobility.local import ROTATION, TRANSLATION
from jaxswim.mobility.pairwise import Coefficients, Pairwise, pair_motion, radius_of, separation, spheres
from jaxswim.mobility.sums import Components, over_all


class RPY(Pairwise):
    """Rotne–Prager–Yamakawa: rigid spheres with rotation, in open fluid or above a wall.

    It stays positive when they overlap. It sums over all pairs, and has no settings.

    Parameters
    ----------
    segments, load
        Of a call, as for any `Mobility`.

    Example
    -------
    >>> system, start = js.alone(js.Swimmer(), mobility=js.RPY(), wall=True)
    """

    feels_wall: ClassVar[bool] = True
    in_any_order: ClassVar[bool] = True
    divergence_free: ClassVar[bool] = True

    def __call__(self, segments: Segments, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        unbounded = functools.partial(Pairwise.__call__, self)
        return wall.above_wall(unbounded, segments, load) if segments.wall else unbounded(segments, load)

    def coefficients(self, square: Float[Array, "..."]) -> Coefficients:
        overlap = square < 4
        nonzero = jnp.where(square == 0, 1, square)
        inverse, apart = lax.rsqrt(nonzero), wall.apart(nonzero, 2)
        r = square * inverse
        close = Coefficients(
            a=TRANSLATION * (1 - 9 / 32 * r),
            b=TRANSLATION * 3 / 32 * inverse,
            c=-(1 - 3 / 8 * r) / (16 * math.pi),
            d=ROTATION * (1 - 27 / 32 * r + 5 / 64 * r**3),
            e=ROTATION * (9 / 32 * inverse - 3 / 64 * r),
        )
        return Coefficients(*(jnp.where(overlap, near, far) for near, far in zip(close, apart)))

    def unequal(self, square: Float[Array, "..."], target: Real, source: Real) -> Coefficients:
        """Zuk, Wajnryb, Mizerski and Szymczak's forms (2014): apart, overlapping, or one within the other."""
        a, b, step = target, source, (target - source) ** 2
        within, overlap = square <= step, square < (a + b) ** 2
        square = jnp.where(within, 1, square)
        inverse, largest = lax.rsqrt(square), jnp.maximum(a, b)
        r, cube, mixed = square * inverse, inverse**3, a**2 + 4 * a * b + b**2
        spin = (
            5 * square**3 - 27 * square**2 * (a**2 + b**2) - 9 * square * (a**2 - b**2) ** 2 - step**2 * mixed
        )
        translation, rotation = TRANSLATION / (a * b), ROTATION / (a * b) ** 3
        radial = 3 * (step - square) ** 2 * inverse**5
        close = Coefficients(
            a=translation * ((a + b) / 2 - (step + 3 * square) ** 2 * cube / 32),
            b=translation * radial / 32,
            c=-rotation * b**2 * (a - b + r) ** 2 * (b**2 + 2 * b * (a + r) - 3 * (a - r) ** 2) * cube / 16,
            d=rotation * ((a**3 + b**3) / 2 + spin * cube / 64),
            e=rotation * radial * (mixed - square) / 64,
        )
        inside = Coefficients(TRANSLATION / largest, 0, -ROTATION * (a > b) / a**3, ROTATION / largest**3, 0)
        forms = zip(inside, close, wall.apart(square, a**2 + b**2))
        return Coefficients(
            *(jnp.where(within, one, jnp.where(overlap, near, far)) for one, near, far in forms)
        )

    def flow(
        self, segments: Segments, load: Float[Array, "6 N M"], points: Float[Array, "3 P"]
    ) -> Float[Array, "3 P"]:
        """The sum of the flows around lone spheres. Within a sphere, its own part is its rigid motion."""
        if segments.box is not None:
            raise InputError("RPY is for unbounded fluid: leave out the box")
        if segments.wall:
            return wall.flow(self.flow, segments, load, points)
        return over_all(_flow, points, spheres(segments), flatten(load))


def _flow(point: Components, source: Components, load: Components) -> tuple[Array, ...]:
    (r, square), size = separation(point, source), radius_of(source) ** 2
    return pair_motion(wall.apart(jnp.maximum(square, size), size), r, load)[:3]
