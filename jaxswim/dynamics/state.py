"""What evolves during a run."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswim.dynamics.system import Start, System
from jaxswim.geometry import rotations
from jaxswim.geometry.vectors import dot
from jaxswim.mechanics import filament

# Backward differences kept for the predictor.
DIFFERENCES = 6
# A step may be halved this many times. Time within it is counted in the smallest parts, so it is exact.
FINEST = 10
TICKS = 2**FINEST


class Motion(eqx.Module):
    """The physical state, which derivatives flow through."""

    position: Float[Array, "3 N M"]
    quaternion: Float[Array, "4 N M"]
    increment: Float[Array, "6 N M"]  # the last substep's displacement and rotation vector
    load: Float[Array, "6 N M"]  # force and torque on the fluid


class State(eqx.Module):
    """All that the solver carries: a run continued from it is the same, bit for bit."""

    motion: Motion
    step: Int[Array, ""]  # whole steps done
    tick: Int[Array, ""]  # progress into the next step, out of TICKS
    last_span: Int[Array, ""]  # ticks in the last substep; 0 at the start
    span: Int[Array, ""]  # ticks in the next substep
    streak: Int[Array, ""]  # substeps since the span changed
    differences: Float[Array, "D 6 N M"]  # of past solutions


def initial_state(system: System, start: Start) -> State:
    """At rest, at time zero."""
    return _at_rest(system.present(start.quaternion.shape[1]), start)


@eqx.filter_jit
def _at_rest(present: Bool[Array, "N M"], start: Start) -> State:
    upright = jnp.array([1.0, 0, 0, 0])[:, None, None]
    quaternion = rotations.normalise(jnp.where(present, start.quaternion.T, upright))
    # q and −q are one frame, but a joint's strain needs its two sides to agree in sign.
    flips = jnp.where(dot(quaternion[:, :-1], quaternion[:, 1:]) < 0, -1.0, 1.0)
    quaternion = quaternion.at[:, 1:].multiply(jnp.cumprod(flips, axis=0))
    head = jnp.where(present[0], start.head.T, 0)
    position = head[:, None] + filament.offsets(rotations.tangent(quaternion))
    still = jnp.zeros((6, *present.shape), position.dtype)
    zero = jnp.zeros((), jnp.int32)
    return State(
        motion=Motion(position, quaternion, increment=still, load=still),
        step=zero,
        tick=zero,
        last_span=zero,
        span=zero + TICKS,
        streak=zero,
        differences=jnp.zeros((DIFFERENCES, *still.shape), still.dtype),
    )
