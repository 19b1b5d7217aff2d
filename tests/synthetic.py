"""Trajectories with a prescribed motion, whose measures are known in closed form."""

import jax
import jax.numpy as jnp

from jaxswim.geometry import rotations
from jaxswim.mechanics import filament
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.status import Status
from jaxswim.system.system import System
from jaxswim.system.trajectory import Health, Track, Trajectory


def prescribed(pose, periods, steps=20, *, start=0, force=lambda t: jnp.zeros(3), mobility=None):
    """`pose(t)` gives the positions [N, 3] and the quaternions [N, 4]."""
    time = start + jnp.arange(round(periods * steps) + 1) / steps

    def motion(t):
        (position, quaternion), (velocity, rate) = jax.jvp(pose, (t,), (1.0,))
        spin = 2 * rotations.multiply(rate.T, rotations.conjugate(quaternion.T))[1:].T
        return position, quaternion, velocity, spin

    position, quaternion, velocity, spin = jax.jit(jax.vmap(motion))(time)
    segments, zero = position.shape[1], jnp.zeros_like(time)
    return Trajectory(
        system=System(Swimmer(segments=segments), mobility=mobility),
        time=time,
        position=position,
        quaternion=quaternion,
        load=jnp.zeros((len(time), segments, 6)),
        filament=jnp.zeros(segments, int),
        step_time=time,
        swimmers=(Track(position, quaternion, velocity, spin, jax.vmap(force)(time)),),
        power=3 + jnp.sin(2 * jnp.pi * time),
        health=Health(*[zero] * 6),
        status=Status(),
        final=None,
        steps_per_period=steps,
    )


def moved(pose, turn, shift):
    """The same pose, turned by the rotation vector `turn(t)` and then shifted by `shift(t)`."""

    def new_pose(t):
        position, quaternion = pose(t)
        q = rotations.exp(turn(t))[:, None]
        return rotations.rotate(q, position.T).T + shift(t), rotations.multiply(q, quaternion.T).T

    return new_pose


def bending(angles):
    """The pose of a filament with its head at rest, from its joints' rotation vectors `angles(t)` [3, J]."""

    def pose(t):
        turns = rotations.exp(jnp.pad(angles(t), [(0, 0), (1, 0)])).T
        quaternion = jax.lax.scan(lambda q, turn: (rotations.multiply(q, turn),) * 2, turns[0], turns)[1]
        return filament.offsets(rotations.tangent(quaternion.T[..., None]))[..., 0].T, quaternion

    return pose
