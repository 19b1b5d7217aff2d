"""What the temperature does in one substep. docs/thermal.md says why each part is as it is."""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxswim.geometry import neighbours, rotations
from jaxswim.geometry.neighbours import Neighbours
from jaxswim.geometry.segments import Segments
from jaxswim.mechanics.substep import Clock, Field, History, Substep, Trial
from jaxswim.mechanics.term import Effect, Term
from jaxswim.mobility import roots, shared
from jaxswim.mobility.base import Freezable, Mobility
from jaxswim.mobility.fluid import Fluid
from jaxswim.mobility.thermal import path


class Draw(eqx.Module):
    """One substep's random motion, and its `Fluctuations`."""

    increment: Field  # the Brownian displacement and turn, were the segments free
    velocity: Field  # by which the scheme makes that, and the drift k_BT ∇·M
    # A mode that relaxes within the step would be left too cold by the increments. These make up just the
    # rest, once each is multiplied by the root of its stiffness.
    joints: Float[Array, "3 R W"]
    energy: Float[Array, ""]
    for_links: PRNGKeyArray
    clock: Clock

    def links(self, shape: tuple[int, ...]) -> Float[Array, "..."]:
        white = path.difference(self.for_links, self.clock, lambda key: path.normal(key, shape))
        return jnp.sqrt(self.energy) * white


class Bath(Term):
    """The mobility is explicit here: it is held where the segments are expected, plus a midpoint offset.

    That share of the Brownian increment correlates the mobility and the joints' levers with the constraint
    forces that the increment calls up, which makes the part of the drift that is due to the constraints.
    """

    energy: Float[Array, ""]  # k_BT
    key: UInt32[Array, "2"] | None
    fluid: Fluid
    couples: ClassVar = "nothing"
    is_smooth: ClassVar[bool] = False

    def open(self, step: Substep, history: History | None) -> Substep:
        assert history is not None
        clock, lanes, mobility, h = step.clock, step.lanes, self.fluid.mobility, step.h
        for_slots, for_modes, for_joints, for_links = path.streams(self.key, step.steps_per_period, 4)
        expected = replace(displaced(step.before, step.ratio * step.last), slide=step.slide)

        def modes(shape: tuple[int, ...]) -> Array:
            return path.increment(for_modes, clock, lambda key: path.normal(key, shape))

        near = None if step.search is None else neighbours.find(expected, step.search, lanes)
        white = path.increment(for_slots, clock, lambda key: path.on_slots(key, lanes, 6)).astype(h.dtype)
        root = roots.root(mobility, expected, near, white, modes, self.fluid.local)
        increment = jnp.where(lanes.present, jnp.sqrt(self.energy) * jnp.sqrt(2 * step.interval) * root, 0)
        velocity, offset = (increment - step.memory * history.change) / h, h / (2 * step.interval) * increment

        drifts = expected.wall or not mobility.divergence_free
        fresh = path.difference(for_joints, clock, lambda key: path.on_slots(key, lanes, 9 if drifts else 3))
        fresh = fresh.astype(h.dtype)
        if drifts:
            velocity += self.energy * divergence(mobility, expected, fresh[3:], near)
        draw = Draw(increment, velocity, jnp.sqrt(self.energy) * fresh[:3], self.energy, for_links, clock)
        return replace(step, held=displaced(expected, offset), near=near, offset=offset, random=draw)

    def evaluate(self, step: Substep, work: History, trial: Trial) -> Effect:
        assert isinstance(step.random, Draw)
        return Effect(history=brownian(step.random.increment))

    def velocity(self, step: Substep, work: History, trial: Trial) -> Field:
        assert isinstance(step.random, Draw)
        return step.random.velocity


def brownian(increment: Field) -> History:
    """A bath's state, which is its last increment alone."""
    return History(None, increment, on_slots=True)


def displaced(segments: Segments, by: Field) -> Segments:
    quaternion = rotations.multiply(rotations.exp(by[3:]), segments.quaternion)
    return replace(segments, position=segments.position + by[:3], quaternion=quaternion)


def divergence(mobility: Mobility, segments: Segments, probe: Field, near: Neighbours | None = None) -> Field:
    """∇·M on average, over probes of unit variance: a random finite difference, of fourth order.

    Its limit would put the mobility's derivative into a run's program, and the second into a gradient's.
    """

    def product(by: Float[Array, ""]) -> Field:
        moved = displaced(segments, by * probe)
        if near is not None and isinstance(mobility, Freezable):
            return mobility.freeze(moved, near)(probe)
        return shared.product(mobility, moved, probe)

    # A fluid with a list may work in single precision, whatever the run's is.
    shift = float(jnp.finfo(probe.dtype if near is None else np.float32).eps) ** (1 / 5) / 2
    at = lax.map(product, jnp.asarray(shift * np.array([1, -1, 2, -2]), probe.dtype))
    return (8 * (at[0] - at[1]) - (at[2] - at[3])) / (12 * shift)
