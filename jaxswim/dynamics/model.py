"""What stays fixed during a run: slots, joints, terms, a fluid and a domain, with a = η = 1."""

from collections.abc import Iterator
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswim.dynamics.state import Motion
from jaxswim.geometry.around import Around
from jaxswim.geometry.domain import Domain
from jaxswim.geometry.lanes import Lanes
from jaxswim.geometry.segments import Segments
from jaxswim.mechanics.joints import Joint
from jaxswim.mechanics.substep import Field, Substep, Trial
from jaxswim.mechanics.term import Effect, Term
from jaxswim.mobility.fluid import Fluid

Record = Float[Array, " n"]  # what is kept of every step, which only the recorder can read


class Solved(Protocol):
    """What a recorder may ask of a substep's solution."""

    @property
    def step(self) -> Substep: ...

    @property
    def trial(self) -> Trial: ...

    @property
    def effects(self) -> dict[str, Effect]: ...

    def velocity(self) -> Field: ...

    def response(self) -> Field: ...

    def virials(self) -> dict[str, Float[Array, "3 3"]]: ...


class Recorder(Protocol):
    def __call__(self, motion: Motion, solved: Solved | None) -> Record:
        """With nothing solved, the record of a start at rest."""
        ...

    def marks(self, motion: Motion) -> Float[Array, " K"] | None:
        """Anything that a frame keeps beside the pose. It is not interpolated, and has no derivative."""
        ...


class Model(eqx.Module):
    lanes: Lanes
    radius: Float[Array, "R W"] | None  # none if all are 1
    large: Int[Array, " B"] | None  # the slots whose radius may differ from 1, as `flatten` lists them
    moduli: Float[Array, "R-1 W"]  # the largest of each joint along the chains, which rounding goes by
    joints: tuple[Joint, ...]
    terms: tuple[Term, ...]  # in the order in which they open a substep
    names: tuple[str, ...] = eqx.field(static=True)
    fluid: Fluid
    domain: Domain
    period: Float[Array, ""]
    recorder: Recorder
    around: Around | None = eqx.field(static=True, default=None)  # the search for contacts with many bodies

    @property
    def named(self) -> Iterator[tuple[str, Term]]:
        return zip(self.names, self.terms)

    @property
    def is_smooth(self) -> bool:
        return all(term.is_smooth for term in self.terms)

    @property
    def is_root(self) -> Bool[Array, "R #W"]:
        """The slots whose first three unknowns are a displacement: the first of each tree of chains."""
        tied = jnp.zeros(self.lanes.present.shape if self.joints else (1, 1), bool)
        for joint in self.joints:
            tied = joint.tied(tied)
        return self.lanes.is_head & ~tied

    def segments(self, position: Float[Array, "3 R W"], quaternion: Float[Array, "4 R W"]) -> Segments:
        box, wall = self.domain.box, self.domain.wall
        return Segments(position, quaternion, self.lanes.present, box, wall, self.radius, self.large)
