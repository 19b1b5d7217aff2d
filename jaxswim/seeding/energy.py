"""The potential energy of filaments at rest, by the laws of `jaxswim.mechanics`, in K_B and the radius."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxswim.mechanics import filament
from jaxswim.mechanics.barrier import CONTACT, REACH
from jaxswim.mechanics.central import Central, hooke, quartic
from jaxswim.mechanics.filament import SPACING
from jaxswim.mechanics.springs import REST_LENGTH
from jaxswim.mobility.local import ROTATION, TRANSLATION
from jaxswim.seeding.banded import block_tridiagonal, pentadiagonal
from jaxswim.seeding.chains import Chains, Ends, PerSegment, Rigid, Vertices, dots, padded
from jaxswim.seeding.contacts import Contacts, Listed, Near, Pairs, separations
from jaxswim.seeding.minimise import Point


class Notes(NamedTuple):
    listed: Listed
    gap: float  # the least `Near.gap`, or the contacts' reach if that is less


def bending(chains: Chains, tangent: PerSegment, modulus: float) -> tuple[float, PerSegment]:
    """The bending energy, and its gradient with respect to the tangents."""
    turn = chains.masked(tangent[:, 1:] - tangent[:, :-1])
    energy, slope = filament.bending(dots(turn, turn), modulus)
    moment = padded(slope * turn, 1, 1)
    return energy, moment[:, :-1] - moment[:, 1:]


def _on_ends(pairs: Pairs, force: Float[np.ndarray, "3 pair"], size: int) -> Float[np.ndarray, "3 size"]:
    return np.array([np.bincount(pairs[1], x, size) - np.bincount(pairs[0], x, size) for x in force], float)


@dataclass(frozen=True)
class Energy:
    """Bending, the barrier, springs, and a harmonic wall that keeps segments `wall_distance` apart."""

    contacts: Contacts
    modulus: float = 0.0
    barrier: float = 0.0
    springs: Pairs | None = None
    spring_constant: float = 0.0
    wall: float = 0.0
    wall_distance: float = 0.0
    # With a tether of this stiffness from each vertex to where it was, the least energy is that after an
    # implicit step of the motion under drag.
    tether: float = 0.0
    tethered_at: Vertices | None = None
    capped: bool = False  # the barrier, below contact, as in a run. No start stays there

    @property
    def chains(self) -> Chains:
        return self.contacts.chains

    def __call__(self, vertices: Vertices, notes: Notes, renew: bool = True) -> Point:
        centre, tangent, size = self.chains.shape(vertices)
        pushing, by_centre, notes = self._of_centres(centre, notes, renew)
        bent, by_tangent = bending(self.chains, tangent, self.modulus)
        value, gradient = pushing + bent, self.chains.pull_back(by_centre, by_tangent, tangent, size)
        if self.tethered_at is not None:
            moved = vertices - self.tethered_at
            value, gradient = (
                value + self.tether / 2 * dots(moved, moved).sum(),
                gradient + self.tether * moved,
            )
        return Point(vertices, value, gradient, notes)

    def of_rigid(self, rigid: Rigid, ends: Ends, notes: Notes, renew: bool = True) -> Point:
        centre, tangent, size = rigid.shape(ends)
        value, by_centre, notes = self._of_centres(centre, notes, renew)
        return Point(ends, value, rigid.pull_back(by_centre, tangent, size), notes)

    def _pair_terms(self, centre: PerSegment, near: Near) -> Iterator[tuple[Pairs, np.ndarray, Central]]:
        barrier = self._barrier(near)
        overlap = np.maximum(self.wall_distance - near.gap, 0)
        wall = hooke(self.wall * (overlap > 0), overlap, np.maximum(near.distance, 1e-12))
        yield near.pairs, near.separation, Central(*map(np.add, barrier, wall))
        if self.springs is not None:
            separation = separations(centre.reshape(3, -1), self.springs, self.contacts.box)
            distance = np.sqrt(dots(separation, separation))
            yield self.springs, separation, hooke(self.spring_constant, REST_LENGTH - distance, distance)

    def _barrier(self, near: Near) -> Central:
        contact, reach = CONTACT + near.excess, REACH + near.excess
        if not self.capped:
            return quartic(self.barrier, near.distance**2, contact, reach)
        held, distance = np.maximum(near.distance, contact), np.maximum(near.distance, 1e-12)
        energy, repulsion, stiffness = quartic(self.barrier, held**2, contact, reach)
        return Central(
            energy + self.barrier * (held - distance),
            repulsion * held / distance,
            stiffness * (held == distance),
        )

    def _of_planes(self, centre: PerSegment) -> tuple[float, np.ndarray, np.ndarray, float]:
        """A chamber's walls act as each segment's mirror images: energy, slope along z, stiffness and gap."""
        heights, present = np.array(self.contacts.domain.walls)[:, None, None], self.chains.present
        side = np.where(heights > 0, -1, 1)
        gap = np.where(present, 2 * side * (centre[2] - heights), 2 * REACH)
        distance, overlap = np.maximum(gap, CONTACT / 2), np.maximum(self.wall_distance - gap, 0)
        energy, repulsion, stiffness = self._barrier(Near(np.empty((2, 0), int), gap, distance, 0.0))
        force = repulsion * distance
        energy = energy + force * (distance - gap) + self.wall * overlap**2 / 2
        slope = -side * (force + self.wall * overlap)
        return (
            energy.sum() / 2,
            slope.sum(axis=0),
            2 * (stiffness + self.wall * (overlap > 0)).sum(axis=0),  # pyright: ignore[reportReturnType]
            gap.min(),
        )

    def _of_centres(self, centre: PerSegment, notes: Notes, renew: bool) -> tuple[float, PerSegment, Notes]:
        contacts, value, by_point = self.contacts, 0.0, 0.0
        listed = contacts.renewed(notes.listed, centre) if renew else notes.listed
        near = contacts.near(listed, centre)
        for pairs, separation, law in self._pair_terms(centre, near):
            value = value + law.energy.sum()
            by_point = by_point + _on_ends(pairs, law.repulsion * separation, len(contacts.excess))
        by_centre = by_point[:, : contacts.slots].reshape(centre.shape)  # pyright: ignore[reportIndexIssue]
        gap = near.gap.min(initial=contacts.reach)
        if contacts.domain.wall:
            energy, slope, _, least = self._of_planes(centre)
            value, gap, by_centre[2] = value + energy, min(gap, least), by_centre[2] + slope
        return value, by_centre, Notes(listed, gap)

    def preconditioner(self, point: Point) -> Callable[[Vertices], Vertices]:
        """Inverts each filament's bending stiffness plus that of its contacts, taken as isotropic."""
        chains, contacts = self.chains, self.contacts
        centre = chains.centres(point.vertices)
        stiffnesses = (
            np.bincount(end, law.stiffness / 3, len(contacts.excess))
            for pairs, _, law in self._pair_terms(centre, contacts.near(point.notes.listed, centre))
            for end in pairs
        )
        local = sum(stiffnesses, start=np.zeros(len(contacts.excess)))
        if contacts.domain.wall:
            local[: contacts.slots] += self._of_planes(centre)[2].ravel() / 3
        mean = local.sum() / (chains.lengths.sum() + len(contacts.obstacles.radius))
        strongest = self.modulus + self.barrier + self.wall
        least = 1e-9 * (strongest + (strongest == 0))
        local = chains.masked(local[: contacts.slots].reshape(chains.present.shape) + 0.1 * mean + least)
        # Each joint adds the square of (1, −2, 1) on its three vertices.
        joint = padded(self.modulus / SPACING**3 * chains.present[1:], 2, 2)
        diagonal = (padded(local, 0, 1) + padded(local, 1, 0)) / 2 + ~chains.has_vertex + self.tether
        diagonal = diagonal + joint[2:] + 4 * joint[1:-1] + joint[:-2]
        return pentadiagonal(diagonal, -2 * (joint[1:-1] + joint[:-2]), joint[:-2])

    def drag_velocity(self, point: Point) -> PerSegment:
        """How the inextensible filaments would move under Stokes drag, in K_B/(η a³)."""
        centre, tangent, _ = self.chains.shape(point.vertices)
        by_centre = self._of_centres(centre, point.notes, renew=False)[1]
        by_tangent = bending(self.chains, tangent, self.modulus)[1]
        velocity = -TRANSLATION * by_centre
        swing = -SPACING / 2 * ROTATION * (by_tangent - dots(by_tangent, tangent) * tangent)
        # The constraint forces at the joints on the segments' tail sides undo the rate at which those open.
        joined, eye = padded(self.chains.present[1:], 0, 1), np.eye(3)[:, :, None, None]
        opening = joined * (np.roll(velocity - swing, -1, axis=1) - velocity - swing)
        turning = ROTATION * SPACING**2 / 4 * (eye - tangent[:, None] * tangent)
        diagonal = 2 * TRANSLATION * eye + joined * (turning + np.roll(turning, -1, axis=2))
        constraint = block_tridiagonal(diagonal, joined * (turning - TRANSLATION * eye), opening)
        return self.chains.masked(velocity + TRANSLATION * (constraint - padded(constraint[:, :-1], 1, 0)))
