"""A system's state as users hold it, with a column for each filament: made, packed and continued."""

import math
from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from jaxswim.arrays import namespace, on_host
from jaxswim.checks import has_tracers
from jaxswim.dynamics.knots import interpolated, ticks_past
from jaxswim.dynamics.state import DIFFERENCES, Motion, State
from jaxswim.errors import InputError
from jaxswim.geometry import rotations
from jaxswim.geometry.lanes import Packing
from jaxswim.geometry.vectors import dot
from jaxswim.mechanics.substep import TICKS, History
from jaxswim.module import Module
from jaxswim.system import poses
from jaxswim.system.applied import unpacked_pose
from jaxswim.system.assembly import initial_histories
from jaxswim.system.places import Places
from jaxswim.system.records import BATH, SHEAR
from jaxswim.system.system import Start, System

_UPRIGHT = rotations.UPRIGHT[:, None, None]
PADDING = np.pad(_UPRIGHT, [(3, 6), (0, 0), (0, 0)])  # of a frame


class Pace(Module):
    """What a state's steps were, and which bodies it has."""

    period: Float[Array, ""]
    steps_per_period: int = eqx.field(static=True)
    places: Places = eqx.field(static=True)
    # Where a run ended within a substep: the solver's state after that, and a digest of the run.
    ahead: tuple[State, UInt8[Array, "32"]] | None = None


def initial_state(system: System, start: Start) -> State:
    """At rest, at time zero."""
    start, present = on_host(start), on_host(system).present(start.quaternion.shape[1])
    xp, dtype = namespace(start.head, start.quaternion, present), start.quaternion.dtype
    quaternion = rotations.normalise(xp.where(present, start.quaternion.T, _UPRIGHT.astype(dtype)))
    # q and −q are one frame, but a joint's strain needs its two sides to agree in sign.
    flips = xp.where(dot(quaternion[:, :-1], quaternion[:, 1:]) < 0, -1, 1).cumprod(axis=0)
    quaternion *= xp.pad(flips, [(1, 0), (0, 0)], constant_values=1).astype(dtype)
    first = xp.where(present[0], start.head.T, 0)
    return at_rest(system, *poses.starting(on_host(system), first, quaternion))


def at_rest(
    system: System, position: Float[Array, "3 rows columns"], quaternion: Float[Array, "4 rows columns"]
) -> State:
    xp, dtype = namespace(position, quaternion), quaternion.dtype
    still, zero = xp.zeros((6, *position.shape[1:]), dtype), xp.zeros((), np.int32)
    return State(
        motion=Motion(
            position,
            quaternion,
            still,
            still,
            initial_histories(system, still),
        ),
        step=zero,
        tick=zero,
        span=xp.asarray(TICKS, np.int32),
        spans=xp.zeros(DIFFERENCES, np.int32),
        streak=zero,
        differences=xp.zeros((DIFFERENCES, *still.shape), dtype),
    )


def packed(state: State, packing: Packing | None) -> State:
    """From padded filaments into lanes."""
    if packing is None:
        return state
    pose = packing.pack(state.motion.position), packing.pack(state.motion.quaternion, _UPRIGHT)
    return _laid_out(state, *pose, packing.pack)


def unpacked(state: State, packing: Packing | None) -> State:
    if packing is None:
        return state
    pose = unpacked_pose(state.motion.position, state.motion.quaternion, packing)
    return _laid_out(state, *pose, packing.unpack)


def _laid_out(state: State, position: Array, quaternion: Array, lay_out: Callable[..., Array]) -> State:
    def histories(named: dict[str, History]) -> dict[str, History]:
        return {name: jax.tree.map(lay_out, one) if one.on_slots else one for name, one in named.items()}

    motion, past = state.motion, state.past
    fields = lay_out(motion.increment), lay_out(motion.load), histories(motion.internal)
    if past is not None:
        knots = past.knots._replace(frames=lay_out(past.knots.frames, PADDING))
        past = replace(past, knots=knots, increment=lay_out(past.increment), changes=histories(past.changes))
    differences, listed_at = jax.tree.map(lay_out, (state.differences, state.listed_at))
    motion = Motion(position, quaternion, *fields)
    return replace(state, motion=motion, past=past, differences=differences, listed_at=listed_at)


def stopped(state: State, step: Int[Array, ""], system: System) -> State:
    """At this step. If the last substep went past it, that is a state with no past, from the interpolant."""
    if state.past is None:
        return state
    xp, motion = namespace(*jax.tree.leaves((state, step, system))), state.motion
    end = state.when[None], xp.asarray(step)[None]
    frame = interpolated(state.past.knots.frames[None], *end)[0]
    pose = poses.rebuilt(on_host(system), frame[:3], rotations.normalise(frame[3:7]))
    back = ticks_past(*end)[0].astype(frame.dtype)
    share = back / xp.maximum(state.spans[0], 1).astype(frame.dtype)
    internal = {n: replace(one, value=one.value - share * one.change) for n, one in motion.internal.items()}
    motion = Motion(*pose, motion.increment, frame[7:], internal)
    within = replace(state.forgetful(), motion=motion, step=0 * state.step + step, tick=0 * state.tick)
    return jax.tree.map(lambda cut, whole: xp.where(back > 0, cut, whole), within, state)


def suited(state: State, system: System) -> State:
    """For a system that may have other terms. A box keeps its strain when the shear stops."""
    old, fresh = state.motion.internal, initial_histories(system, 0 * state.motion.increment)
    if BATH in old and BATH not in fresh:  # a random past is no guide
        state = state.forgetful()
    for name in fresh.keys() & old.keys():
        if jax.tree.map(np.shape, fresh[name]) != jax.tree.map(np.shape, old[name]):
            raise InputError(f"a run can only go on with a state of the same shape for its term {name}")
    kept = {
        name: one
        for name, one in old.items()
        if name in fresh or (name == SHEAR and len(system.domain.periods) == 3)
    }
    return replace(state, motion=replace(state.motion, internal=fresh | kept))


def continued(state: State, pace: Pace) -> State:
    """The same moment, for steps that may be of another length."""
    old, state = on_host(state.pace), replace(state, pace=None)
    if not isinstance(old, Pace):
        return state
    if old.places != pace.places:
        raise InputError("a run can only go on with the heads, spheres and blobs that it had")
    common = math.gcd(pace.steps_per_period, old.steps_per_period)
    finer, coarser = pace.steps_per_period // common, old.steps_per_period // common
    whole = state.step % coarser == 0
    if not has_tracers(whole) and not whole:
        raise InputError(
            f"the run ended at {state.step / old.steps_per_period:g} periods, which is not a whole number of "
            f"steps at steps_per_period = {pace.steps_per_period}: keep to a multiple of "
            f"{old.steps_per_period // math.gcd(int(state.step), old.steps_per_period)}"
        )
    ratio = on_host(pace).period / old.period * coarser / finer
    ratio = namespace(whole, ratio).where(whole, ratio, np.nan)
    changes = {"motion": state.motion.stretched(ratio), "step": state.step // coarser * finer}
    if finer != coarser:
        changes |= {"streak": 0 * state.streak, "differences": 0 * state.differences}
    state = replace(state, **changes)
    return state.forgetful() if finer != coarser and state.past is not None else state
