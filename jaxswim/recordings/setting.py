"""A replayed filament's head, and its place above a wall or between two."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxswim.checks import has_tracers
from jaxswim.errors import InputError
from jaxswim.geometry import rotations
from jaxswim.geometry.box import Box
from jaxswim.mechanics.filament import GAP, RADIUS, SPACING
from jaxswim.system.trajectory import Body, Track

# A chamber's sides, over the body's length or the gap.
_SIDES = 4


@jax.jit
def with_head(track: Track, radius: ArrayLike) -> Track:
    """A sphere fixed ahead of the first segment, as a swimmer's is."""
    frame, spin = track.quaternion[:, 0], track.spin[:, 0]
    arm = -(radius + RADIUS + GAP) * rotations.tangent(frame.T).T
    body = Body(track.position[:, 0] + arm, frame, track.velocity[:, 0] + jnp.cross(spin, arm), spin)
    return Track(track.position, track.quaternion, track.velocity, track.spin, track.barrier_force, body)


def bending_axis(angles: Float[np.ndarray, "step joint 2"]) -> Float[np.ndarray, "3"]:
    """The one, in a segment's frame, that most of the bending is about."""
    turns = angles.reshape(-1, 2)
    axis = np.linalg.eigh(turns.T @ turns)[1][:, -1]
    return np.r_[0, axis * (-1 if axis[1] < 0 else 1)]


@jax.jit
def laid_flat(track: Track, axis: Float[Array, "3"], height: ArrayLike) -> Track:
    """Each shape with its beating plane level, and its centre at this height."""
    along, normal = (
        rotations.rotate(track.quaternion.T, v[:, None, None]).mean(axis=1) for v in (jnp.eye(3)[0], axis)
    )
    x, y, z = rotations.normalise(normal - along * (along * normal).sum(axis=0) / (along**2).sum(axis=0))
    turn = rotations.normalise(jnp.stack([1 + z, y, -x, 0 * z]))[:, None]
    centred = track.position - track.position.mean(axis=1, keepdims=True)
    position, velocity, spin = (rotations.rotate(turn, v.T).T for v in (centred, track.velocity, track.spin))
    quaternion = rotations.multiply(turn, track.quaternion.T).T
    return Track(position.at[..., 2].add(height), quaternion, velocity, spin, track.barrier_force)


def chamber_around(track: Track, gap: float) -> Box:
    """One so wide that the body hardly feels its images."""
    side = _SIDES * max(track.position.shape[1] * SPACING, gap)
    return side, side, gap


def require_clearance(
    track: Track, head_radius: ArrayLike | None, height: ArrayLike, scale: float, gap: float | None = None
) -> None:
    """`scale` is a segment's radius in the recording's unit."""
    if has_tracers((track, head_radius)):
        return
    parts = [(np.asarray(track.position)[..., 2], RADIUS)]
    if track.body is not None and head_radius is not None:
        parts.append((np.asarray(track.body.position)[:, 2], head_radius))  # pyright: ignore[reportArgumentType]
    depth, top = max(radius - z.min() for z, radius in parts), max(z.max() + radius for z, radius in parts)
    if gap is not None and top + max(depth, 0) > gap:
        raise InputError(
            f"in a gap of {gap * scale:g}, at a wall_distance of {height * scale:g}, the body would reach "
            f"into a wall: it is {(top + depth) * scale:.3g} thick. With more segments, it can come closer"
        )
    if depth > 0:
        raise InputError(
            f"at a wall_distance of {height * scale:g} the body would reach into the wall: it needs at least "
            f"{(height + depth) * scale:.3g}. With more segments, it can come closer"
        )
