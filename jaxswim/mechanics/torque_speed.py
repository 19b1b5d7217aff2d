"""Motors whose torque depends on their speed."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswim.arrays import namespace
from jaxswim.mechanics.joints import Mounts
from jaxswim.mechanics.substep import Substep, Trial


def lengthened(curve: Float[Array, "P 2"], points: int) -> Float[Array, "points 2"]:
    """The same curve, with more points along its last piece."""
    beyond = np.arange(1, points - len(curve) + 1, dtype=curve.dtype)[:, None]
    return namespace(curve).concatenate([curve, curve[-1] + beyond * (curve[-1] - curve[-2])])


class CurvedMounts(Mounts):
    """Each adds a torque that is linear in its speed between the points of a curve, and beyond its ends."""

    curve: Float[Array, "2 P J"]  # speeds in radians per time, and torques

    def torque_at(self, step: Substep, trial: Trial) -> Float[Array, " J"]:
        return self.torque + self._on_curve(self.turning(step, trial))

    def twist_stiffness(self, step: Substep, trial: Trial) -> Float[Array, " J"]:
        speed = self.turning(step, trial)
        return jnp.maximum(-jax.jvp(self._on_curve, (speed,), (jnp.ones_like(speed),))[1], 0) / step.h

    def _on_curve(self, speed: Float[Array, " J"]) -> Float[Array, " J"]:
        curve, motor = jnp.asarray(self.curve), np.arange(len(speed))
        piece = (speed >= curve[0, 1:-1]).sum(axis=0)
        (slow, first), (fast, last) = curve[:, piece, motor], curve[:, piece + 1, motor]
        return first + (last - first) * (speed - slow) / (fast - slow)
