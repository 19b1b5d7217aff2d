"""The barrier as terms: between segments, around bodies, and at a wall."""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswim.geometry.segments import flatten
from jaxswim.geometry.vectors import dot
from jaxswim.mechanics.barrier import CONTACT, Barrier
from jaxswim.mechanics.filament import SPACING
from jaxswim.mechanics.links import Around, Law, Linked, Links, Pairs
from jaxswim.mechanics.substep import History, Substep, Trial
from jaxswim.mechanics.term import Effect, Failures, Stiffness, Term
from jaxswim.status import Cause

# Two chains of spheres can't cross without a pair of centres coming this close.
CROSSING = SPACING / 2**0.5
# Nor can a pair get past one another unseen, if no segment moves further than this in a substep.
_LEAP = 2.0


class Contacts(Linked):
    """Between the segments of the solver's Verlet list."""

    barrier: Barrier
    scale: Float[Array, ""]
    is_crowd: Bool[Array, ""]  # whether there is more than one filament or sphere

    def pairs(self, step: Substep) -> Pairs:
        assert step.contacts is not None
        first, second, listed = step.contacts.owner, step.contacts.other[0], step.contacts.listed[0]
        if step.before.bodies is not None:
            is_body = flatten(step.before.is_body)
            listed &= ~is_body[first] & ~is_body[second]
        return Pairs(first, second, listed)

    def law(self, step: Substep, history: History | None) -> Law:
        return self._repulsion

    def stiffness(self, step: Substep, work: Links, trial: Trial) -> Stiffness:
        return Stiffness(contact=super().stiffness(step, work, trial).own)

    def check(self, step: Substep, work: Links, trial: Trial) -> Failures:
        present = step.lanes.present
        moved = trial.increment[:3] - present * step.swept
        relative = moved - moved.sum(axis=(1, 2), keepdims=True) / present.sum()
        leapt, is_on = (
            present & self.is_crowd & (dot(relative, relative) > _LEAP**2),
            self.barrier.strength > 0,
        )
        return {
            Cause.TOO_FAST: is_on & flatten(leapt),
            Cause.CROSSING: is_on & _pierced(work, trial, CROSSING),
        }

    def _repulsion(self, square: Float[Array, " P"]) -> Float[Array, " P"]:
        return self.scale * self.barrier.repulsion(square)


class BodyContacts(Linked):
    """The law between two segments, at the same gap between the surfaces.

    Many bodies have a list of the slots around them, and a few are tested against every slot.
    """

    barrier: Barrier
    scale: Float[Array, ""]
    bodies: Int[Array, " B"]  # the slots of those that are round
    radius: Float[Array, "R W"]  # of what is round, and zero elsewhere
    spared: Int[Array, "2 J"]  # pairs of a body and a segment that share a joint
    couples: ClassVar = "own"  # as a body hardly yields to a segment

    def pairs(self, step: Substep) -> Around | Pairs:
        (slot, own), is_body = self._ends(step), flatten(step.before.is_body)
        is_round = flatten(jnp.asarray(self.radius)) > 0
        partner = jnp.full(len(is_round), -1).at[self.spared[1]].set(self.spared[0])
        listed = is_round[slot] & is_round[own] & (partner[slot] != own) & ~(is_body[slot] & (slot <= own))
        assert step.contacts is not None
        if (around := step.contacts.around) is None:
            return Around(own[:, 0], listed)
        return Pairs(slot, own, listed & around.listed.ravel())

    def law(self, step: Substep, history: History | None) -> Law:
        return eqx.Partial(self._repulsion, self._excess(step))

    def check(self, step: Substep, work: Links, trial: Trial) -> Failures:
        pierced = _pierced(work, trial, CROSSING + self._excess(step))
        return {Cause.CROSSING: (self.barrier.strength > 0) & pierced}

    def _ends(self, step: Substep) -> tuple[Int[Array, "..."], Int[Array, "..."]]:
        """The slots and the bodies that may touch, which broadcast to the pairs' shape."""
        assert step.contacts is not None and step.before.bodies is not None
        if (around := step.contacts.around) is None:
            return jnp.arange(self.radius.size), jnp.asarray(self.bodies)[:, None]
        owner = jnp.asarray(step.before.bodies)[around.owner]
        return around.slots[around.tile].ravel(), owner.repeat(around.slots.shape[1])

    def _excess(self, step: Substep) -> Float[Array, "*pairs"]:
        """Of the sum of the radii, over two segments'."""
        (slot, own), radius = self._ends(step), flatten(jnp.asarray(self.radius))
        return radius[slot] + radius[own] - CONTACT

    def _repulsion(self, excess: Float[Array, "..."], square: Float[Array, "..."]) -> Float[Array, "..."]:
        like = jnp.maximum((distance := jnp.sqrt(square)) - excess, CONTACT / 2)
        return self.scale * self.barrier.repulsion(like**2) * like / distance


class WallContacts(Term):
    barrier: Barrier
    scale: Float[Array, ""]
    radius: Float[Array, "R W"] | None  # where there are bodies: of what is round, and zero elsewhere

    def evaluate(self, step: Substep, work: None, trial: Trial) -> Effect:
        segments = trial.segments
        if self.radius is not None:
            segments = replace(segments, radius=self.radius, present=self.radius > 0)
        upwards = self.scale * self.barrier.from_wall(segments)
        return Effect(jnp.pad(upwards[None], [(2, 3), (0, 0), (0, 0)]))

    def check(self, step: Substep, work: None, trial: Trial) -> Failures:
        clearance = trial.segments.domain.clearance(trial.segments.position[2])
        return {Cause.THROUGH_WALL: flatten(step.lanes.present & (clearance <= 0))}


class Ceiling(Term):
    """No wall, but the greatest height that the fluid serves."""

    height: float = eqx.field(static=True)
    couples: ClassVar = "nothing"

    def check(self, step: Substep, work: None, trial: Trial) -> Failures:
        return {Cause.ABOVE_CEILING: flatten(step.lanes.present & (trial.segments.position[2] > self.height))}


def _pierced(links: Links, trial: Trial, least: Float[Array, "..."] | float) -> Bool[Array, " S"]:
    """The slots whose straight path came within this distance of another's."""
    start = links.initial
    travel = links.separation(trial.increment[:3]) - start
    nearest = start + jnp.clip(-dot(start, travel) / jnp.maximum(dot(travel, travel), 1e-30), 0, 1) * travel
    # Pairs that start too close are let be for as long as they move apart.
    square = dot(nearest, nearest)
    return links.pairs.blamed(
        (square < least**2) & (square < 0.999 * dot(start, start)), trial.segments.present.size
    )
