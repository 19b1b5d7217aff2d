"""The contact barrier."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxswim.checks import NOT_NEGATIVE
from jaxswim.geometry.domain import Domain
from jaxswim.geometry.segments import Segments
from jaxswim.mechanics.central import quartic
from jaxswim.mechanics.filament import RADIUS, SPACING
from jaxswim.module import Module, Numbers

CONTACT, REACH = 2 * RADIUS, SPACING

# The authors' program uses 30π at K_B = 1000 and L = 33.
PUBLISHED_STRENGTH = {"as-run": 30 * math.pi * 33**2 / 1000, "as-printed": 51.0}


def require_width(domain: Domain, name: str = "box") -> None:
    domain.require([2 * REACH] * 3, "so that no two segments touch on both sides", name)


class Barrier(Module):
    """Short-range repulsion, F = strength · ((reach² − r²)/(reach² − contact²))⁴ · r/contact.

    Centres are in contact at 2 radii, and the reach is 2.2.

    Parameters
    ----------
    strength
        The force at contact and below, in the swimmer's K_B/L². Zero turns contacts off.

    Example
    -------
    >>> firm = js.Barrier(strength=1000)  # to hold stiff filaments apart
    >>> system, start = js.suspension(js.Swimmer(), volume_fraction=0.01, stiffness=10, barrier=firm, key=1)
    """

    strength: Float[Array, ""] = eqx.field(converter=Numbers(NOT_NEGATIVE))

    def repulsion(self, square: Float[Array, " P"]) -> Float[Array, " P"]:
        """The force over the distance, from the squared distance."""
        outside = quartic(self.strength, square, CONTACT, REACH).repulsion
        # Constant below contact, so that an overlapping start can't blow up the first solve.
        return jnp.where(square < CONTACT**2, self.strength * lax.rsqrt(square), outside)

    def from_wall(self, segments: Segments) -> Float[Array, "N M"]:
        """The upward force of the walls, which is that of each sphere's own mirror images."""
        radius, height = RADIUS if segments.radius is None else segments.radius, segments.position[2]

        def away(clearance: Float[Array, "N M"]) -> Float[Array, "N M"]:
            distance = CONTACT + 2 * jnp.maximum(clearance - radius, 0)
            return jnp.where(segments.present, distance * self.repulsion(distance**2), 0)

        gap = segments.domain.gap
        return away(height) if gap is None else away(height) - away(gap - height)
