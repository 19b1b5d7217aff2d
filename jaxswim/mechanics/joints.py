"""Joints, which tie a chain to a body or to the ground. A body is a chain of one segment.

Where a joint fixes how a slot moves, its unknowns for that move are free to stand for the joint's load,
as Lagrange multipliers.
"""

import abc
import math
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswim.geometry import rotations
from jaxswim.geometry.vectors import blocks, cross, dot, identity, outer, skew
from jaxswim.mechanics.filament import GAP, SPACING
from jaxswim.mechanics.substep import Field, Substep, Trial

Places = Int[Array, "2 J"]  # a row and a lane for each


class Ties(NamedTuple):
    """Joints between chains and bodies, linearised. Each has six multipliers μ, of force and then moment.

    They put the loads −Gμ on their two sides, and moves z must meet Σ Gᵀz = compliance · μ.
    """

    parent: Places  # a body
    child: Places  # the first slot of a chain
    on_parent: Float[Array, "6 6 J"]  # G
    on_child: Float[Array, "6 6 J"]
    compliance: Float[Array, "6 6 J"]
    # The child's last three unknowns are `free` times its turn, plus `held` times the last three multipliers.
    free: Float[Array, "3 3 J"]
    held: Float[Array, "3 3 J"]


class Condensed(eqx.Module):
    """Slots that move as one with a body, as the preconditioner takes them: eliminated before its solve."""

    @abc.abstractmethod
    def resisting(self, own: Float[Array, "6 6 R W"]) -> Float[Array, "6 6 R W"]:
        """Each slot's own resistance R/h, with the body's that of them all."""

    @abc.abstractmethod
    def reduced(self, residual: Field) -> Field:
        """With the body's standing for them all."""

    @abc.abstractmethod
    def restored(self, residual: Field, change: Field) -> Field:
        """The change in the unknowns, with theirs found from the body's."""


class Joint(eqx.Module):
    """Any number of one kind. The solver knows them only by these methods."""

    def tied(self, slots: Bool[Array, "R W"]) -> Bool[Array, "R W"]:
        """These, and the first slots of chains whose first three unknowns are a force."""
        return slots

    def moves(self, step: Substep, unknowns: Field) -> Field:
        """With the true move or turn in place of each unknown that stands for a load."""
        return unknowns

    def attached(
        self,
        first: Float[Array, "3 R W"],
        quaternion: Float[Array, "4 R W"],
        since: Float[Array, "4 R W"] | None,
    ) -> Float[Array, "3 R W"]:
        """Where chains begin or, `since` other frames, how far that has moved, with the children's set."""
        return first

    def loaded(self, step: Substep, trial: Trial, load: Field) -> Field:
        return load

    def stiffened(self, own: Float[Array, "6 6 R W"]) -> Float[Array, "6 6 R W"]:
        """The terms' stiffness, as far as `loaded` lets their loads through."""
        return own

    def ties(self, step: Substep, trial: Trial) -> list[Ties]:
        return []

    def condensed(self, step: Substep, trial: Trial) -> list[Condensed]:
        return []


class Obstacles(Joint):
    """Bodies that stay exactly still. Their unknowns are the moves that their loads would undo alone."""

    fixed: Bool[Array, "R W"]
    drag: Field

    def moves(self, step: Substep, unknowns: Field) -> Field:
        return jnp.where(self.fixed, 0, unknowns)

    def loaded(self, step: Substep, trial: Trial, load: Field) -> Field:
        return jnp.where(self.fixed, -self.drag * trial.unknowns / step.h, load)

    def stiffened(self, own: Float[Array, "6 6 R W"]) -> Float[Array, "6 6 R W"]:
        return jnp.where(self.fixed, 0, own)


class Mounts(Joint):
    """Flagella on bodies: each is rigid, or a hook on a motor. A body may have any number."""

    parent: Places
    child: Places
    frame: Float[Array, "4 J"]  # of the mount, in its body's. The flagellum points out along its axis 0
    radius: Float[Array, " J"]  # from the body's centre to its surface there
    hook: Float[Array, " J"]  # moment per angle
    speed: Float[Array, " J"]  # radians per time
    torque: Float[Array, " J"]
    rigid: tuple[bool, ...] = eqx.field(static=True)
    paced: tuple[bool, ...] = eqx.field(static=True)  # whether a motor has a given speed

    def tied(self, slots: Bool[Array, "R W"]) -> Bool[Array, "R W"]:
        return slots.at[*self.child].set(True)

    def moves(self, step: Substep, unknowns: Field) -> Field:
        carried, turn = unknowns[3:, *self.parent], unknowns[3:, *self.child]
        if any(self.paced):
            mount, base = self._frames(step.before.quaternion)
            bend = turn - dot(turn, axis := rotations.tangent(base)) * axis
            driven = _paced(bend, carried, base, mount, -self.speed * step.interval)
            turn = jnp.where(np.array(self.paced), driven, turn)
        return unknowns.at[3:, *self.child].set(jnp.where(np.array(self.rigid), carried, turn))

    def attached(
        self,
        first: Float[Array, "3 R W"],
        quaternion: Float[Array, "4 R W"],
        since: Float[Array, "4 R W"] | None,
    ) -> Float[Array, "3 R W"]:
        arms = self._arms(quaternion)
        arms = arms if since is None else [arm - old for arm, old in zip(arms, self._arms(since))]
        return first.at[:, *self.child].set(first[:, *self.parent] + arms[0] + arms[1])

    def loaded(self, step: Substep, trial: Trial, load: Field) -> Field:
        force, moment = trial.unknowns[:3, *self.child], self._moment(step, trial)
        for sign, slots, arm in zip(
            (1, -1), (self.parent, self.child), self._arms(trial.segments.quaternion)
        ):
            torque = cross(step.lever(arm, tuple(slots)), force) + sign * moment
            load = load.at[:, *slots].add(jnp.concatenate([sign * force, torque]))
        return load

    def ties(self, step: Substep, trial: Trial) -> list[Ties]:
        arms, rigid, unit = self._arms(trial.segments.quaternion), np.array(self.rigid), self._unit(step)
        one = identity(3, unit) * jnp.ones_like(unit)
        along = outer(arms[1], arms[1]) / (SPACING / 2) ** 2

        def split(twist: Array | np.ndarray, bend: Array | np.ndarray) -> Float[Array, "3 3 J"]:
            return along * twist + (one - along) * bend

        # A stiffness k, from none to infinite, is a share w = k/(k + unit). The moment is √w times its μ.
        twist, bend = rigid | np.array(self.paced), jnp.where(rigid, 1, self.hook / (self.hook + unit))
        firmness = jnp.where(twist, 1, (stiffness := self.twist_stiffness(step, trial)) / (stiffness + unit))
        root, nothing = split(jnp.sqrt(firmness), jnp.sqrt(bend)), 0 * one
        compliance = blocks([[nothing, nothing], [nothing, split(1 - firmness, 1 - bend) / unit]])
        on_parent = blocks([[-one, nothing], [-skew(arms[0]), -root]])
        on_child = blocks([[one, nothing], [-skew(arms[1]), root]])
        held = split(twist, rigid)
        return [Ties(self.parent, self.child, on_parent, on_child, compliance, one - held, held / unit)]

    def torque_at(self, step: Substep, trial: Trial) -> Float[Array, " J"]:
        """Of the motors that have no given speed."""
        return self.torque

    def twist_stiffness(self, step: Substep, trial: Trial) -> Float[Array, " J"]:
        """How much that falls for each radian more that they turn in the substep."""
        return jnp.zeros_like(self.torque)

    def turning(self, step: Substep, trial: Trial) -> Float[Array, " J"]:
        """Each motor's speed, in radians per time."""
        spin = step.velocity(trial.increment)[3:]
        return dot(spin[:, *self.child] - spin[:, *self.parent], self._shaft(trial))

    def driven(self, trial: Trial, torque: Float[Array, " J"]) -> Field:
        """The load of so much more torque in each motor."""
        moment, load = torque * self._shaft(trial), jnp.zeros_like(trial.increment)
        return load.at[3:, *self.child].add(moment).at[3:, *self.parent].add(-moment)

    def some(self, joints: list[int]) -> "Mounts":
        kinds = {name: tuple(getattr(self, name)[n] for n in joints) for name in ("rigid", "paced")}
        return replace(jax.tree.map(lambda each: each[..., np.array(joints)], self), **kinds)

    def _shaft(self, trial: Trial) -> Float[Array, "3 J"]:
        """The moment of a unit torque, which either side feels whole about its own axis."""
        between = jnp.add(*map(rotations.tangent, self._frames(trial.segments.quaternion)))
        return 2 * between / dot(between, between)

    def _frames(self, quaternion: Float[Array, "4 R W"]) -> tuple[Float[Array, "4 J"], Float[Array, "4 J"]]:
        """Of the mounts, and of the flagella's first segments."""
        quaternion = jnp.asarray(quaternion)
        return rotations.multiply(quaternion[:, *self.parent], self.frame), quaternion[:, *self.child]

    def _arms(self, quaternion: Float[Array, "4 R W"]) -> list[Float[Array, "3 J"]]:
        """From each body's centre to the joint, and from there to the first segment's centre."""
        mount, base = map(rotations.tangent, self._frames(quaternion))
        return [(self.radius + GAP / 2) * mount, SPACING / 2 * base]

    def _unit(self, step: Substep) -> Float[Array, " J"]:
        """The moment for a unit of an unknown. It lies between a segment's resistance and a body's."""
        return 8 * math.pi * jnp.maximum(self.radius, 1) ** 2 / step.h

    def _moment(self, step: Substep, trial: Trial) -> Float[Array, "3 J"]:
        """On each body, from its flagellum."""
        rigid, moment = np.array(self.rigid), self._unit(step) * trial.unknowns[3:, *self.child]
        if rigid.all():
            return moment
        mount, base = map(rotations.tangent, self._frames(trial.segments.quaternion))
        square = dot(between := mount + base, between)
        torque = dot(moment, rotations.tangent(self._frames(step.before.quaternion)[1]))
        # A joint of constant velocity: either side feels the whole torque about its own axis.
        driving = jnp.where(np.array(self.paced), torque, -self.torque_at(step, trial)) * 2 * between / square
        bending = self.hook * 2 * cross(mount, base) / jnp.sqrt(square)
        if step.random is not None:
            random = jnp.sqrt(jnp.where(rigid, 1, self.hook)) * step.random.joints[:, *self.child]
            bending += random - dot(random, between) / square * between
        return jnp.where(rigid, moment, driving + bending)


def _paced(own: Array, other: Array, own_frame: Array, other_frame: Array, angle: Array) -> Array:
    """One side's turn, with as much more about its own axis as twists the other side by `angle` more.

    The twist is counted from the last substep's, so it may be any number of turns, and the speed may change.
    """
    own, inverse = rotations.exp(own), rotations.conjugate(own_frame)
    before = rotations.multiply(inverse, other_frame)
    change = rotations.multiply(rotations.conjugate(own), rotations.exp(other))
    # The frames' product has the twist in its first two components, as half the argument of a complex number.
    # Its change is found from the small part of `change` alone, which keeps single precision usable.
    small = rotations.multiply(inverse, rotations.multiply(change.at[0].set(0), other_frame))
    along = change[0] * dot(before[:2], before[:2]) + dot(before[:2], small[:2])
    twist = 2 * jnp.arctan2(before[0] * small[1] - before[1] * small[0], along)
    spin = rotations.exp((twist - angle) * rotations.tangent(own_frame))
    return rotations.log(rotations.multiply(own, spin))
