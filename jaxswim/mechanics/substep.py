"""One substep of geometric BDF2, as terms and joints see it."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxswim.geometry import rotations
from jaxswim.geometry.lanes import Lanes
from jaxswim.geometry.neighbours import Neighbours
from jaxswim.geometry.segments import Segments
from jaxswim.geometry.sizing import Search
from jaxswim.geometry.vectors import cross

Field = Float[Array, "6 R W"]

# A step may be halved this many times. Time within it is counted in the smallest parts, so it is exact.
FINEST = 24
TICKS = 2**FINEST


class Clock(NamedTuple):
    """Where a substep begins, and its length and the one before, in ticks."""

    step: Int[Array, ""]
    tick: Int[Array, ""]
    span: Int[Array, ""]
    last_span: Int[Array, ""]


class History(eqx.Module):
    """A term's own state, and how much the last substep changed it."""

    value: Float[Array, "..."] | None
    change: Float[Array, "..."]
    on_slots: bool = eqx.field(static=True, default=False)  # whether its last two axes are the slots'


class Trial(NamedTuple):
    """Where a value of the unknowns puts the segments."""

    segments: Segments
    increment: Field  # displacement and rotation vector
    unknowns: Field


class Fluctuations(Protocol):
    """Random forces that keep stiff modes as warm as the fluid, for each root of a stiffness."""

    @property
    def joints(self) -> Float[Array, "3 R W"]:
        """For the joint before each slot."""
        ...

    def links(self, shape: tuple[int, ...]) -> Float[Array, "..."]: ...


class Substep(eqx.Module):
    """BDF2 is `change = memory × the last change + h × rate`. Times are in units in which a = η = 1."""

    clock: Clock
    steps_per_period: ArrayLike
    period: Float[Array, ""]
    time: Float[Array, ""]  # at its end, in periods
    interval: Float[Array, ""]  # Δt
    ratio: Float[Array, ""]  # to the last Δt. With no past it is zero, and the formula is backward Euler
    lanes: Lanes
    before: Segments
    last: Field  # the last substep's increment
    search: Search | None = eqx.field(static=True)  # for the fluid's neighbours

    # Terms may set these as they open it.
    slide: Float[Array, ""] | None = None  # of the Lees–Edwards images, at its end
    slip: Float[Array, ""] | None = None  # what it adds to their slide
    swept: Float[Array, "3 R W"] | float = 0.0  # how far the fluid moves with them
    held: Segments | None = None  # where the mobility is taken, if not at the solution
    near: Neighbours | None = None  # the fluid's neighbours there
    offset: Field | None = None  # of the pose at which constraint forces act, from the solution's
    random: Fluctuations | None = None
    # And the solver sets this each time that it prepares them.
    contacts: Neighbours | None = None

    @property
    def h(self) -> Float[Array, ""]:
        """2Δt/3 for equal substeps."""
        return self.interval * (1 + self.ratio) / (1 + 2 * self.ratio)

    @property
    def memory(self) -> Float[Array, ""]:
        """A third for equal substeps."""
        return self.ratio**2 / (1 + 2 * self.ratio)

    def moved(self, position: Float[Array, "3 R W"], quaternion: Float[Array, "4 R W"]) -> Segments:
        """The segments at its end."""
        return replace(self.before, position=position, quaternion=quaternion, slide=self.slide)

    def placed(self, segments: Segments) -> Segments:
        """Where the mobility is taken, for a trial's segments."""
        return segments if self.held is None else self.held

    def lever(self, arm: Float[Array, "3 ..."], slots: tuple = (...,)) -> Float[Array, "3 ..."]:
        """An arm that is fixed in these slots, as a constraint force acts on it."""
        return arm if self.offset is None else arm + cross(self.offset[3:][:, *slots], arm)

    def velocity(self, increment: Field) -> Field:
        """The velocity and spin at its end that the scheme implies for this increment."""
        rate = (increment - self.memory * self.last) / self.h
        return jnp.concatenate([rate[:3], rotations.dexp(increment[3:], rate[3:])])

    def solved(self, history: History, source: ArrayLike, decay: ArrayLike) -> History:
        """A state at its end, for d(value)/dt = source − decay × value, with the time in periods."""
        assert history.value is not None
        h = self.h / self.period
        change = (self.memory * history.change + h * (source - decay * history.value)) / (1 + h * decay)
        return replace(history, value=history.value + change, change=change)


def root_of(stiffness: Float[Array, "..."]) -> Float[Array, "..."]:
    """With a slope of zero, and not infinity, where there is no stiffness."""
    return jnp.where(stiffness > 0, jnp.sqrt(jnp.where(stiffness > 0, stiffness, 1)), 0)
