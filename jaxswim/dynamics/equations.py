"""The equations of one geometric BDF2 substep.

There are six unknowns for each segment. The last three are its rotation vector u, with q = exp(u) q_old.
The first three are the displacement for a head, and for any other segment the force Λ in the joint before it.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswim.dynamics.state import TICKS, Motion
from jaxswim.dynamics.system import System
from jaxswim.geometry import rotations
from jaxswim.geometry.segments import Segments
from jaxswim.mechanics import filament
from jaxswim.mechanics.links import Links, Pairs, spring_ends

Field = Float[Array, "6 N M"]


class Clock(NamedTuple):
    """Where a substep begins, and its length and the one before, in ticks."""

    step: Int[Array, ""]
    tick: Int[Array, ""]
    span: Int[Array, ""]
    last_span: Int[Array, ""]


class Trial(NamedTuple):
    """All that follows from a value of the unknowns without the fluid."""

    segments: Segments
    increment: Field  # displacement and rotation vector
    moment: Float[Array, "3 N-1 M"]
    tension: Float[Array, "3 N-1 M"]
    barrier_force: Float[Array, "3 N M"]
    load: Field


class Equations(eqx.Module):
    system: System
    before: Segments
    time: Float[Array, ""]  # at the end of the substep, in periods
    h: Float[Array, ""]  # 2Δt/3 for equal substeps
    carried: Field  # a third of the last increment, for equal substeps
    moduli: Float[Array, "3 N-1 M"]
    preferred: Float[Array, "3 N-1 M"]
    links: tuple[Links, ...]  # contacts, then any springs

    def __init__(self, system: System, motion: Motion, clock: Clock, steps_per_period: int):
        dtype, longest = motion.position.dtype, motion.position.shape[1]
        span, last_span = clock.span.astype(dtype), clock.last_span.astype(dtype)
        # With no past, the ratio is zero and the formula is backward Euler.
        ratio = jnp.where(last_span > 0, span / jnp.maximum(last_span, 1), 0)
        self.system = system
        self.before = Segments(motion.position, motion.quaternion, system.present(longest), system.box)
        self.time = (clock.step + (clock.tick + span) / TICKS) / steps_per_period
        self.h = system.swimmer.period * span / TICKS / steps_per_period * (1 + ratio) / (1 + 2 * ratio)
        self.carried = ratio**2 / (1 + 2 * ratio) * motion.increment
        self.moduli, self.preferred = _elasticity(system, self.before.present, self.time)
        self.links = ()

    def linked(self, contacts: Pairs) -> "Equations":
        """With the barrier between these pairs, and the springs."""
        system, swimmer = self.system, self.system.swimmer
        links = [Links(system.barrier, swimmer.bending / swimmer.length**2, contacts, self.before)]
        if system.springs is not None and len(system.springs.ends):
            ends = spring_ends(system.springs, len(self.before.present))
            links.append(Links(system.springs, swimmer.bending / swimmer.length**3, ends, self.before))
        return eqx.tree_at(lambda equations: equations.links, self, tuple(links))

    def move(self, x: Field) -> tuple[Segments, Field]:
        before = self.before
        quaternion = rotations.multiply(rotations.exp(x[3:]), before.quaternion)
        turned = rotations.tangent(quaternion) - before.tangent
        displacement = jnp.where(before.present, x[:3, :1] + filament.offsets(turned), 0)
        segments = Segments(before.position + displacement, quaternion, before.present, before.box)
        return segments, jnp.concatenate([displacement, x[3:]])

    def trial(self, x: Field) -> Trial:
        segments, increment = self.move(x)
        moment = filament.moments(segments.quaternion, self.moduli, self.preferred)
        tension = jnp.where(segments.present[1:], x[:3, 1:], 0)
        forces = [links.force(increment[:3]) for links in self.links]
        load = filament.internal_load(segments.tangent, moment, tension)
        load += jnp.pad(sum(forces), [(0, 3), (0, 0), (0, 0)]) + self.external(segments)
        return Trial(segments, increment, moment, tension, forces[0], load)

    def external(self, segments: Segments) -> Field:
        loads = (force(segments, self.time) for force in self.system.forces)
        return jnp.where(segments.present, sum(loads, start=jnp.zeros_like(self.carried)), 0)

    def residual(self, increment: Field, velocity: Field) -> Field:
        rate = jnp.concatenate([velocity[:3], rotations.dexpinv(increment[3:], velocity[3:])])
        return jnp.where(self.before.present, increment - self.carried - self.h * rate, 0)

    def velocity(self, increment: Field) -> Field:
        """The velocity and spin that the scheme implies; at a solution, those that the fluid gives."""
        rate = (increment - self.carried) / self.h
        return jnp.concatenate([rate[:3], rotations.dexp(increment[3:], rate[3:])])

    def after(self, trial: Trial) -> Motion:
        quaternion = rotations.normalise(trial.segments.quaternion)
        # Rebuilt from the head, so that rounding can't stretch a filament over a long run.
        position = trial.segments.position[:, :1] + filament.offsets(rotations.tangent(quaternion))
        return Motion(position, quaternion, trial.increment, trial.load)


def _elasticity(
    system: System, present: Bool[Array, "N M"], time: Float[Array, ""]
) -> tuple[Float[Array, "3 N-1 M"], Float[Array, "3 N-1 M"]]:
    """The moduli and the preferred strain at every joint."""
    joints, count = present[1:].shape
    moduli = [jnp.stack([s.twisting, s.bending, s.bending]) for s in system.swimmers]
    passive = jnp.broadcast_to(system.stiffness * system.swimmer.bending, (3, count))
    moduli = jnp.concatenate([jnp.stack(moduli, axis=1), passive[:, len(moduli) :]], axis=1)
    strains = [s.preferred_strain(time * (system.swimmer.period / s.period)) for s in system.swimmers]
    preferred = jnp.stack([jnp.pad(s, [(0, 0), (0, joints - s.shape[1])]) for s in strains], axis=-1)
    preferred = jnp.pad(preferred, [(0, 0), (0, 0), (0, count - len(strains))])
    return jnp.where(present[1:], moduli[:, None], 0), preferred
