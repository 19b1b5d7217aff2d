"""What evolves during a run."""

from dataclasses import replace

from jaxtyping import Array, Float, Int

from jaxswim.arrays import namespace
from jaxswim.dynamics.knots import Knots, When
from jaxswim.mechanics.substep import Clock, Field, History
from jaxswim.module import Module

# Divided differences kept for the predictor.
DIFFERENCES = 6


class Motion(Module):
    """The physical state, which derivatives flow through."""

    position: Float[Array, "3 R W"]
    quaternion: Float[Array, "4 R W"]
    increment: Field  # the last substep's displacement and rotation vector
    load: Field  # force and torque on the fluid
    internal: dict[str, History]  # of each term that has a state, under its name

    @property
    def frame(self) -> Float[Array, "13 R W"]:
        parts = [self.position, self.quaternion, self.load]
        return namespace(*parts).concatenate(parts)

    def stretched(self, ratio: Float[Array, ""]) -> "Motion":
        """As if the last substep had been so many times as long, at the same rates."""
        internal = {name: replace(one, change=one.change * ratio) for name, one in self.internal.items()}
        return replace(self, increment=self.increment * ratio, internal=internal)


class Past(Module):
    """What step control remembers."""

    knots: Knots  # the last three solutions, which records are interpolated from
    increment: Field  # of the substep before the last
    changes: dict[str, History]  # likewise, of the terms' own states
    usual: Float[Array, " part"]  # a substep's increment of late, in each part that has its error judged
    error: Float[Array, ""]  # of the last substep, relative to that
    wanted: Int[Array, ""]  # ticks in a substep, were there no end of a period to meet


class State(Module):
    """All that the solver carries: a run continued from it is the same, bit for bit."""

    motion: Motion
    step: Int[Array, ""]  # whole steps done
    tick: Int[Array, ""]  # progress into the next step, out of TICKS
    span: Int[Array, ""]  # ticks in the next substep
    spans: Int[Array, " D"]  # and in those before, the last first; 0 where there was none
    streak: Int[Array, ""]  # how many of the differences are known
    differences: Float[Array, "D 6 R W"]  # of past solutions
    past: Past | None = None  # under step control
    pace: Module | None = None  # what the steps of a finished run were, as it may go on with others
    listed_at: Float[Array, "3 R W"] | None = None  # where a Verlet list that outlasts a step was made

    @property
    def clock(self) -> Clock:
        return Clock(self.step, self.tick, self.span, self.spans[0])

    @property
    def when(self) -> When:
        return namespace(self.step, self.tick, self.spans).stack([self.step, self.tick, *self.spans[:2]])

    def forgetful(self) -> "State":
        """With no past, so that it goes on as a run begins."""
        return replace(self, spans=0 * self.spans, streak=0 * self.streak, differences=0 * self.differences)
