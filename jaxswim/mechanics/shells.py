"""Rigid shells of blobs, as a joint. Each blob is a sphere that moves with its body, at any load.

The body's own slot is a core within the shell. The fluid there moves with the body anyway, so the core
changes nothing, and its equations are those of any sphere.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswim.geometry import rotations
from jaxswim.geometry.vectors import cross
from jaxswim.mechanics.joints import Condensed, Joint
from jaxswim.mechanics.substep import Field, Substep, Trial

OnBlobs = Float[Array, "6 n G"]


class Response(eqx.Module):
    """Of one shell alone in the fluid, in its own frame. Rows go by component, each with the core first."""

    resistance: Float[Array, "6n 6n"]  # the inverse of its spheres' mobility
    to_body: Float[Array, "6 6n"]  # the move of the body that has the same net load as those of its spheres
    carried: Float[Array, "6n 6"]  # its spheres' loads, as the body moves
    drag: Float[Array, "6 6"]


class Shells(Joint):
    """G bodies of one form. A blob's unknowns are its constraint force and torque."""

    core: Int[Array, "2 1 G"]
    blobs: Int[Array, "2 m G"]
    offset: Float[Array, "3 m G"]  # in the body's frame
    radius: Float[Array, "m G"]
    response: Response  # of the first
    size: Float[Array, " G"]  # over the first's
    fixed: bool = eqx.field(static=True)  # so that the ground bears their loads

    def tied(self, slots: Bool[Array, "R W"]) -> Bool[Array, "R W"]:
        return slots.at[*self.blobs].set(True)

    def moves(self, step: Substep, unknowns: Field) -> Field:
        return unknowns.at[3:, *self.blobs].set(unknowns[3:, *self.core])

    def attached(
        self,
        first: Float[Array, "3 R W"],
        quaternion: Float[Array, "4 R W"],
        since: Float[Array, "4 R W"] | None,
    ) -> Float[Array, "3 R W"]:
        arm = self._arm(quaternion) if since is None else self._arm(quaternion) - self._arm(since)
        return first.at[:, *self.blobs].set(first[:, *self.core] + arm)

    def loaded(self, step: Substep, trial: Trial, load: Field) -> Field:
        held = trial.unknowns[:, *self.blobs] * self.unit(step)
        arm = step.lever(self._arm(trial.segments.quaternion), tuple(self.core))
        load = load.at[:, *self.blobs].add(-held)
        return load if self.fixed else load.at[:, *self.core].add(net(arm, held))

    def condensed(self, step: Substep, trial: Trial) -> list[Condensed]:
        frame, slots = (
            trial.segments.quaternion[:, *self.core],
            jnp.concatenate([self.core, self.blobs], axis=1),
        )
        return [_Condensed(self.response, slots, frame, self.size, self.unit(step), step.h)]

    def unit(self, step: Substep) -> OnBlobs:
        """The load for a unit of each unknown. The predictor takes torques to be scaled as turns are."""
        return jnp.stack([jnp.ones_like(self.radius)] * 3 + [8 * math.pi * self.radius**2 / step.h] * 3)

    def _arm(self, quaternion: Float[Array, "4 R W"]) -> Float[Array, "3 m G"]:
        return rotations.rotate(jnp.asarray(quaternion)[:, *self.core], self.offset)


def net(arm: Float[Array, "3 n G"], load: OnBlobs) -> Float[Array, "6 1 G"]:
    """The force, and the torque about the centre."""
    return jnp.concatenate([load[:3], load[3:] + cross(arm, load[:3])]).sum(axis=1, keepdims=True)


class _Condensed(Condensed):
    """A shell's own mobility is constant in its frame, so one inverse serves the whole run."""

    response: Response
    slots: Int[Array, "2 n G"]
    frame: Float[Array, "4 1 G"]
    size: Float[Array, " G"]
    unit: OnBlobs
    h: Float[Array, ""]

    def resisting(self, own: Float[Array, "6 6 R W"]) -> Float[Array, "6 6 R W"]:
        moves = jnp.eye(6, dtype=own.dtype)[..., None, None] * jnp.ones_like(self.size)
        drag = jax.vmap(lambda move: self._applied(self.response.drag, move, 1), out_axes=1)(moves)
        return own.at[:, :, *self.slots[:, :1]].set(drag / self.h)

    def reduced(self, residual: Field) -> Field:
        own = self._applied(self.response.to_body, residual[:, *self.slots], 0)
        return residual.at[:, *self.slots[:, :1]].set(own, unique_indices=True)

    def restored(self, residual: Field, change: Field) -> Field:
        slipping = self._applied(self.response.resistance, residual[:, *self.slots], 1)
        carried = self._applied(self.response.carried, change[:, *self.slots[:, :1]], 1)
        held = (slipping - carried)[:, 1:] / (self.h * self.unit)
        return change.at[:, *self.slots[:, 1:]].set(held, unique_indices=True)

    def _applied(self, matrix: Float[Array, "6k 6j"], motion: Float[Array, "6 j G"], power: int) -> Array:
        """In each body's frame and at its size. A `power` of 0 gives a motion, and one of 1 a load."""
        inverse = rotations.conjugate(self.frame)
        own = [rotations.rotate(inverse, motion[:3]), self.size * rotations.rotate(inverse, motion[3:])]
        found = jnp.matmul(matrix, jnp.concatenate(own).reshape(-1, len(self.size)), precision="highest")
        first, second = (
            rotations.rotate(self.frame, part) for part in found.reshape(2, 3, -1, len(self.size))
        )
        return jnp.concatenate([first * self.size**power, second * self.size ** (3 * power - 1)])
