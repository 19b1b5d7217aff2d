"""From a rollout's tables to a `Trajectory`, on the host and in compiled code alike."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxswim.arrays import namespace
from jaxswim.dynamics.knots import covering, interpolated
from jaxswim.dynamics.rollout import Rollout
from jaxswim.dynamics.step import Health
from jaxswim.geometry import rotations
from jaxswim.geometry.lanes import Packing
from jaxswim.geometry.segments import flatten
from jaxswim.mechanics import filament
from jaxswim.system.records import SHEAR, Recorder
from jaxswim.system.states import PADDING, unpacked
from jaxswim.system.system import System
from jaxswim.system.trajectory import Choice, Track, Trajectory


def reported(
    system: System,
    recorder: Recorder,
    packing: Packing | None,
    rollout: Rollout,
    steps: Int[Array, " step"],
    frames: Int[Array, " frame"],
    steps_per_period: int,
) -> Trajectory:
    """At these steps, with frames at those. It has the padding, and its `final` is the solver's own state."""
    state, when = rollout.end.state, rollout.when[0]
    records = recorder.read(interpolated(rollout.knots.records, when, steps), SHEAR in state.motion.internal)
    if state.past is not None:
        records = records._replace(swimmers=tuple(map(_mended_track, records.swimmers)))
    fields = interpolated(rollout.knots.frames, rollout.when[1], frames)
    fields = fields if packing is None else packing.unpack(fields, PADDING)
    present = system.present(fields.shape[2] - system.places.extra_rows)
    xp, dtype = namespace(steps, present), float if isinstance(steps, np.ndarray) else fields.dtype
    return Trajectory(
        system=system,
        time=frames.astype(dtype) / steps_per_period,
        **_listed(system, fields, present & (state.past is None)),
        filament=flatten(xp.where(present, np.arange(present.shape[1]), -1)),
        step_time=steps.astype(dtype) / steps_per_period,
        **records._asdict(),
        health=_health(rollout, steps),
        status=rollout.end.status,
        final=unpacked(state, packing),
        steps_per_period=steps_per_period,
    )


def with_choice(run: Trajectory, largest_turn: ArrayLike) -> Trajectory:
    """With a summary of what step control did, if it was at work."""
    if (health := run.health).local_error is None:
        return run
    xp, steps = namespace(health.local_error), max(len(run.step_time) - 1, 1)
    taken = xp.rint(health.steps_taken.sum() / steps * run.steps_per_period).astype(np.int32)
    turn = xp.asarray(largest_turn, health.residual.dtype)
    return replace(run, chosen=Choice(taken, health.residual.max(), turn, health.local_error.sum() / steps))


def _health(rollout: Rollout, steps: Int[Array, " step"]) -> Health:
    """Work counts where it began. A step's length and error are those of the substep that reached it."""
    xp, when = namespace(steps, rollout.when[0]), rollout.when[0]
    begun, reached = (
        jax.tree.map(lambda column, rows=rows: column[rows], rollout.health)
        for rows in (xp.maximum(steps - when[0, 0], 0), covering(when, steps))
    )
    return replace(begun, step_length=reached.step_length, local_error=reached.local_error)


def _listed(
    system: System, fields: Float[Array, "frame 13 rows columns"], is_exact: Array
) -> dict[str, Array]:
    """A trajectory's frames. Padding goes on from each tail, so that no two slots are at one point."""
    places, xp = system.places, namespace(fields, is_exact)
    each, is_exact = places.segments(fields).transpose(0, 3, 2, 1), is_exact.T[..., None]
    pose = (
        xp.where(is_exact, *pair) for pair in zip((each[..., :3], each[..., 3:7]), _mended(each[..., :7]))
    )
    named = dict(zip(("position", "quaternion", "load"), (*pose, each[..., 7:])))
    named = {name: one.reshape(len(one), is_exact.size, one.shape[-1]) for name, one in named.items()}
    if places.total:
        each = places.bodies(fields).swapaxes(1, 2)
        named |= {"body_position": each[..., :3], "body_load": each[..., 7:]}
        named["body_quaternion"] = rotations.normalise(each[..., 3:7].T).T
    return named


def _mended(pose: Float[Array, "... N 7"]) -> tuple[Float[Array, "... N 3"], Float[Array, "... N 4"]]:
    """An interpolated filament with unit frames and its true length, from its first centre."""
    pose = pose.T
    quaternion = rotations.normalise(pose[3:])
    return (pose[:3, :1] + filament.offsets(rotations.tangent(quaternion))).T, quaternion.T


def _mended_track(track: Track) -> Track:
    xp, body = namespace(track.position), track.body
    position, quaternion = _mended(xp.concatenate([track.position, track.quaternion], axis=-1))
    body = body and replace(body, quaternion=rotations.normalise(body.quaternion.T).T)
    return replace(track, position=position, quaternion=quaternion, body=body)
