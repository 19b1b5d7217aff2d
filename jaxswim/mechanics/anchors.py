"""Hinged and clamped ends."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxswim.errors import InputError
from jaxswim.geometry import rotations
from jaxswim.geometry.segments import Segments
from jaxswim.geometry.vectors import cross
from jaxswim.mechanics import filament
from jaxswim.mechanics.filament import SPACING
from jaxswim.mechanics.forces import Force


class Anchors(Force):
    """Ties the ends of K filaments to fixed points and, if `clamped`, to fixed frames.

    An end lies half a spacing beyond the end segment's centre: `side` is −1 at the head and 1 at the tail.
    A clamp is the rod's own elasticity over that half spacing, which keeps the scheme second order.
    The last three fields follow from the system, so they are left empty until it is run.
    """

    filament: Int[Array, " K"]
    point: Float[Array, "3 K"]
    quaternion: Float[Array, "4 K"]
    side: int = eqx.field(static=True)
    clamped: bool = eqx.field(static=True)
    segment: Int[Array, " K"] | None = None
    tie: Float[Array, " K"] | None = None  # the stiffness of the spring from the end to the point
    moduli: Float[Array, "3 K"] | None = None  # K_T, K_B, K_B

    def relative_to(self, origin: Float[Array, "3 N M"]) -> "Anchors":
        """For positions that are each measured from their own origin."""
        return replace(self, point=self.point - jnp.asarray(origin)[:, self.segment, self.filament])

    def __call__(self, segments: Segments, time: Float[Array, ""]) -> Float[Array, "6 N M"]:
        if self.segment is None or self.tie is None or self.moduli is None:
            raise InputError("anchors take their stiffness from a system: give them in its own `forces`")
        held = (slice(None), self.segment, self.filament)
        quaternion = segments.quaternion[held]
        arm = self.side * SPACING / 2 * rotations.tangent(quaternion)
        force = self.tie * (self.point - segments.position[held] - arm)
        torque = cross(arm, force)
        if self.clamped:
            same_sign = jnp.where(jnp.sum(quaternion * self.quaternion, axis=0) < 0, -1, 1)
            joint = jnp.stack([quaternion, same_sign * self.quaternion], axis=1)
            torque += filament.moments(joint, 2 * self.moduli[:, None], jnp.zeros(()))[:, 0]
        load = jnp.zeros((6, *segments.present.shape), force.dtype)
        return load.at[held].add(jnp.concatenate([force, torque]))
