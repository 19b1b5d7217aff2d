"""Filaments thinner than their spheres: each segment gets the local mobility that the excess radius hides.

For a true radius of ε a, velocity += ln(1/ε) (I + t t) F / (4π ΔL) and spin += (1/ε² − 1) T / 8π. Both are
symmetric and not negative, so they go with any fluid. Neither has a divergence, so they add no thermal drift.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxswim.geometry.box import Box
from jaxswim.geometry.domain import Domain
from jaxswim.geometry.segments import Segments
from jaxswim.geometry.vectors import dot
from jaxswim.mechanics.filament import SPACING, THICKNESS, Thickness
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.local import ROTATION

Field = Float[Array, "6 N M"]


class Thin(eqx.Module):
    """What is added to a fluid's mobility. It is nothing in slots of thickness 1, such as bodies'."""

    thickness: Float[Array, "#N #M"]
    # In a warm fluid, the mean square of a free sphere's move along one axis in a step.
    square_increment: Float[Array, ""] | None = None

    def __call__(self, segments: Segments, load: Field) -> Field:
        tangent, force = segments.tangent, load[:3]
        return jnp.concatenate([self.slide * (force + dot(tangent, force) * tangent), self.spin * load[3:]])

    @property
    def slide(self) -> Float[Array, "#N #M"]:
        """Across the tangent. Along it, there is twice as much."""
        return -jnp.log(self.thickness) / (4 * math.pi * SPACING)

    @property
    def spin(self) -> Float[Array, "#N #M"]:
        return ROTATION * (1 / self._spin_drag - 1)

    @property
    def diagonal(self) -> Float[Array, "6 #N #M"]:
        """The whole of it, for a segment along x."""
        return jnp.stack([2 * self.slide, self.slide, self.slide, *[self.spin] * 3])

    @property
    def weight(self) -> Float[Array, "6 #N #M"]:
        """Brings the motion that a load makes, whose spin grows as 1/ε², back to the size of a sphere's."""
        return jnp.stack([jnp.ones_like(self.thickness)] * 3 + [self._spin_drag] * 3)

    @property
    def _spin_drag(self) -> Float[Array, "#N #M"]:
        """Over a sphere's: ε², but no less than the Brownian increment.

        The joints' random forces turn a segment by increment/ε² times what heat does, too much for a step.
        """
        if self.square_increment is None:
            return self.thickness**2
        return jnp.sqrt(jnp.maximum(self.thickness**4, jnp.minimum(self.square_increment, 1)))


class Thinned(Mobility):
    """A fluid with that added, for work on one filament outside the solver. Any head is left as it is."""

    fluid: Mobility
    thickness: Float[Array, ""]

    def __call__(self, segments: Segments, load: Field) -> Field:
        return self.fluid(segments, load) + self.thin(segments)(segments, load)

    def thin(self, segments: Segments) -> Thin:
        return Thin(jnp.where(segments.is_body, 1, self.thickness))

    def specialise(self, box: Box | None, count: int, tolerance: float) -> Mobility:
        return Thinned(self.fluid.specialise(box, count, tolerance), self.thickness)

    def suited(self, domain: Domain, count: int, tolerance: float) -> Mobility:
        return Thinned(self.fluid.suited(domain, count, tolerance), self.thickness)

    def unbounded(self) -> Mobility:
        return Thinned(self.fluid.unbounded(), self.thickness)


def thinned(fluid: Mobility, thickness: ArrayLike | None) -> Mobility:
    """The mobility of a filament of this thickness, which is `None` where it is known to be 1."""
    if (value := Thickness()(thickness)) is None:
        return fluid
    THICKNESS.check("thickness", value)
    return Thinned(fluid, value)
