"""Inextensible Kirchhoff rods. Joint n lies between segments n and n + 1."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxswim.geometry import rotations
from jaxswim.geometry.fusion import unfused
from jaxswim.geometry.vectors import cross, dot

SPACING = 2.2


def offsets(tangent: Float[Array, "3 N M"]) -> Float[Array, "3 N M"]:
    """Each centre's position relative to the head's, from Y_{n+1} = Y_n + ΔL (t_n + t_{n+1})/2."""
    return SPACING * (jnp.cumsum(tangent, axis=1) - (tangent + tangent[:, :1]) / 2)


def joint_frames(quaternion: Float[Array, "4 N M"]) -> Float[Array, "4 N-1 M"]:
    return rotations.normalise(quaternion[:, :-1] + quaternion[:, 1:])


def strain(quaternion: Float[Array, "4 N M"]) -> Float[Array, "3 N-1 M"]:
    """Twist and the curvatures about body axes 1 and 2: the vector part of 2 q_mid* Δq/ΔL."""
    before, after = quaternion[:, :-1], quaternion[:, 1:]
    total = before + after
    # (p + q)* (q − p) has the vector part of 2 p* q.
    return 4 / SPACING * rotations.relative(before, after) * lax.rsqrt(dot(total, total))


def moments(
    quaternion: Float[Array, "4 N M"], moduli: Float[Array, "3 N-1 M"], preferred: Float[Array, "3 N-1 M"]
) -> Float[Array, "3 N-1 M"]:
    """The elastic moment at each joint, in the lab frame."""
    moment = moduli * (unfused(strain)(quaternion) - preferred)
    return unfused(rotations.rotate)(joint_frames(quaternion), moment)


def either_side(joint: Float[Array, "*k N-1 M"]) -> tuple[Float[Array, "*k N M"], Float[Array, "*k N M"]]:
    """A joint quantity on the head side and on the tail side of each segment; zero at free ends."""
    keep = [(0, 0)] * (joint.ndim - 2)
    return jnp.pad(joint, [*keep, (1, 0), (0, 0)]), jnp.pad(joint, [*keep, (0, 1), (0, 0)])


def internal_load(
    tangent: Float[Array, "3 N M"], moment: Float[Array, "3 N-1 M"], tension: Float[Array, "3 N-1 M"]
) -> Float[Array, "6 N M"]:
    """The force and torque on each segment from its joints' moments and constraint forces Λ."""
    moment_before, moment_after = either_side(moment)
    tension_before, tension_after = either_side(tension)
    torque = moment_after - moment_before + SPACING / 2 * cross(tangent, tension_before + tension_after)
    return jnp.concatenate([tension_after - tension_before, torque])
