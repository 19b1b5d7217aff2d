"""Gait replay: how a swimmer's changes of shape would move it, free of force and torque, in empty fluid."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve, solve_triangular
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike, Float

from jaxswim import edits
from jaxswim.analysis.measures import swim_speed
from jaxswim.errors import InputError
from jaxswim.geometry import rotations
from jaxswim.geometry.box import Box
from jaxswim.geometry.segments import Segments
from jaxswim.geometry.vectors import cross
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.dense import matrix
from jaxswim.mobility.thin import thinned
from jaxswim.progress import activity
from jaxswim.system.trajectory import KINEMATICS, Track, Trajectory

# Of the residual in a periodic box. The error in the speed is a small part of it.
TOLERANCE = 1e-3


def free_motion(
    mobility: Mobility, segments: Segments, motion: Float[Array, "6 N 1"]
) -> tuple[Float[Array, "6 N 1"], Float[Array, "6 N 1"]]:
    """The velocities and spins of one filament that deforms as in `motion`, and its load on the fluid.

    This is the (6N + 6) force- and torque-free problem, with the rigid motions projected out. Each component
    is scaled by its own mobility first, or a thin filament's ease of spinning would drown the rest.
    """
    shape, arm = motion.shape, segments.position - segments.position.mean(axis=1, keepdims=True)

    def rigid(body: Float[Array, "6"]) -> Array:
        body = jnp.broadcast_to(body[:, None, None], shape)
        return body.at[:3].add(cross(body[3:], arm)).ravel()

    one = jnp.eye(motion.size, dtype=motion.dtype)
    dense = matrix(mobility.unbounded(), replace(segments, box=None)).reshape(one.shape)
    scale = lax.stop_gradient(jnp.diag(dense) ** -0.5)
    basis, triangle = jnp.linalg.qr(scale[:, None] * jax.vmap(rigid, out_axes=1)(jnp.eye(6, dtype=one.dtype)))

    def deformation(scaled: Array) -> Array:
        """Less its rigid part. Of a scaled load, that leaves one with no net force or torque."""
        return scaled - _times(basis, _times(basis.T, scaled))

    wanted = deformation(scale * motion.ravel())
    factors = lu_factor(one + deformation(deformation(scale[:, None] * dense * scale - one).T))
    # Linearising does the work that depends on the positions alone just once.
    _, product = jax.linearize(lambda load: mobility(segments, load), jnp.zeros_like(motion))

    def moved(load: Array) -> Array:
        return scale * product((scale * load).reshape(shape)).ravel()

    load = lu_solve(factors, wanted)
    if segments.box is not None:
        # A column of the periodic matrix costs a whole product, and the unbounded one is nearly the same.
        load, _ = cg(
            lambda load: load + deformation(moved(deformation(load)) - load),
            wanted,
            load,
            tol=TOLERANCE,
            M=lambda miss: lu_solve(factors, miss),
        )
    load = deformation(load)
    body = solve_triangular(triangle, _times(basis.T, moved(load) - scale * motion.ravel()))
    return motion + rigid(body).reshape(shape), (scale * load).reshape(shape)


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _turn(quaternion: Float[Array, "4 ..."], motion: Float[Array, "6 ..."]) -> Float[Array, "6 ..."]:
    return jnp.concatenate([rotations.rotate(quaternion, part) for part in (motion[:3], motion[3:])])


def _integrate(rate: Float[Array, "step 3"], interval: ArrayLike) -> Float[Array, "step 3"]:
    """Each step's increment, by the stepper's BDF2 rule, so that a lone swimmer retraces its own path."""

    def step(last: Array, rate: Array) -> tuple[Array, Array]:
        increment = (last + 2 * interval * rate) / 3
        return increment, increment

    return jnp.concatenate([0 * rate[:1], lax.scan(step, rate[1] * interval, rate[1:])[1]])


def lone_segments(
    now: Track, box: Box | None = None, wall: bool = False, head_radius: ArrayLike | None = None
) -> tuple[Segments, Float[Array, "6 N 1"]]:
    """One step of a `joined` track as the fluid takes it, and its motion. A shell has many radii."""
    position, quaternion, radius, bodies = now.position.T[..., None], now.quaternion.T[..., None], None, None
    if head_radius is not None:
        bodies = jnp.arange(jnp.size(head_radius))
        radius = jnp.ones(position.shape[1:]).at[bodies, 0].set(jnp.ravel(head_radius))
    segments = Segments(position, quaternion, jnp.ones(position.shape[1:], bool), box, wall, radius, bodies)
    return segments, jnp.concatenate([now.velocity.T, now.spin.T])[..., None]


@edits.filter_jit
def replay_track(
    track: Track,
    interval: ArrayLike,
    mobility: Mobility,
    box: Box | None = None,
    wall: bool = False,
    head_radius: Float[Array, "*sphere"] | None = None,
    blobs: Float[Array, "3 m"] | None = None,
) -> Track:
    """The same shapes, `interval` apart in time, swimming freely from the same first pose."""
    track = track.joined()

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def solve(now: Track) -> Array:
        count, now = len(now.position), now if blobs is None else _with_blobs(now, blobs)
        free = free_motion(mobility, *lone_segments(now, box, wall, head_radius))[0][..., 0].T
        return jnp.concatenate([free[:1], free[len(free) - count + 1 :]])

    swum = carried(track, lax.map(solve, track), interval)
    return swum if head_radius is None else swum.split()


def _with_blobs(now: Track, offset: Float[Array, "3 m"]) -> Track:
    """One step of a `joined` track, with its head's blobs after the head."""
    arm = rotations.rotate(now.quaternion[0, :, None], offset).T
    more = (arm, 0, jnp.cross(now.spin[0], arm), 0)
    fields = (getattr(now, name) for name in KINEMATICS)
    joined = (
        jnp.vstack([own[:1], own[:1] + jnp.zeros((len(arm), 1)) + added, own[1:]])
        for own, added in zip(fields, more)
    )
    return Track(*joined, now.barrier_force)  # pyright: ignore


def carried(track: Track, free: Float[Array, "step N 6"], interval: ArrayLike) -> Track:
    """A track's shapes, moved by these velocities and spins, which are given in the track's own frame."""

    def compose(frame: Array, turn: Array) -> tuple[Array, Array]:
        frame = rotations.normalise(rotations.multiply(frame, rotations.exp(turn)))
        return frame, frame

    # In the head's frame nothing is left of the recorded rigid motion.
    to_head = rotations.conjugate(track.quaternion.T[:, :1])
    motion = _turn(to_head, free.T)
    to_lab = lax.scan(compose, track.quaternion[0, 0], _integrate(motion[3:, 0].T, interval))[1].T[:, None]
    motion = _turn(to_lab, motion).T
    head = track.position[0, 0] + jnp.cumsum(_integrate(motion[:, 0, :3], interval), axis=0)
    turn = rotations.multiply(to_lab, to_head)
    return Track(
        position=head[:, None] + rotations.rotate(turn, (track.position - track.position[:, :1]).T).T,
        quaternion=rotations.multiply(turn, track.quaternion.T).T,
        velocity=motion[..., :3],
        spin=motion[..., 3:],
        barrier_force=jnp.zeros_like(track.barrier_force),
    )


@activity("Replaying the gait")
def speed_from_gait(run: Trajectory, mobility: Mobility | None = None, swimmer: int = 0) -> Float[Array, ""]:
    """⟨V_swim⟩ in L/T, had the swimmer made the same shapes with nothing around it.

    Parameters
    ----------
    run
        A `Trajectory` of two periods or more.
    mobility
        Another fluid, which is taken as unbounded. By default the run's own, at rest, with its box or wall.
    swimmer
        Which of several, from 0.

    Example
    -------
    >>> run = js.load("first")  # after: jaxswim run small --out first
    >>> from_surroundings = js.swim_speed(run) - js.speed_from_gait(run)
    """
    swim_speed(run, swimmer)  # refuses a short run before the work
    box, wall = (run.system.box, run.system.wall) if mobility is None else (None, False)
    fluid = run.system.mobility if mobility is None else mobility
    described, radius, blobs = run.system.swimmers[swimmer], None, None
    if described.has_head:
        if not fluid.feels_radius:
            raise InputError(
                f"{type(fluid).__name__} takes every radius to be 1, and this swimmer has a head"
            )
        head = replace(described.head, form=described.head.form.within(box is not None, fluid.takes_shells))
        if head.form.blobs:
            offset, radius = head.blobs(float(box is not None))
            blobs = offset[:, 1:, 0]
        elif head.form.is_round:
            radius = head.radius
        else:
            raise InputError(
                f"{type(fluid).__name__} takes no shell of blobs, and this swimmer's head is not round"
            )
    fluid = thinned(fluid, described.thickness)
    track = replay_track(run.swimmers[swimmer], 1 / run.steps_per_period, fluid, box, wall, radius, blobs)
    still = np.zeros((len(run.step_time), len(run.swimmers), 6), track.velocity.dtype)
    return swim_speed(replace(run, swimmers=(track,) * len(run.swimmers), drift=still), swimmer)
