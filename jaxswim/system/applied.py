"""A system's forces as a term. They are shown a column for each filament, and no bodies."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxswim.errors import InputError
from jaxswim.geometry import rotations
from jaxswim.geometry.lanes import Packing
from jaxswim.geometry.segments import Segments
from jaxswim.mechanics import filament
from jaxswim.mechanics.anchors import Anchors
from jaxswim.mechanics.forces import Force
from jaxswim.mechanics.substep import Field, Substep, Trial
from jaxswim.mechanics.term import Effect, Term
from jaxswim.system.places import Places


class Applied(Term):
    forces: tuple[Force, ...]
    packing: Packing | None
    places: Places = eqx.field(static=True)

    def evaluate(self, step: Substep, work: None, trial: Trial) -> Effect:
        segments, packing, places = trial.segments, self.packing, self.places
        fields = (segments.position, segments.quaternion, segments.present)
        if packing is not None:
            fields = (*unpacked_pose(*fields[:2], packing), packing.slot >= 0)
        position, quaternion, present = map(places.segments, fields)
        segments = replace(
            segments, position=position, quaternion=quaternion, present=present, radius=None, bodies=None
        )
        load = jnp.zeros((6, *present.shape), step.h.dtype)
        for force in self.forces:
            if isinstance(force, Anchors):
                # A tie is so stiff that rounding a position would show above a stiff filament's tolerance.
                before, moved = (self._shown(one) for one in (step.before.position, trial.increment[:3]))
                load += force.relative_to(before)(replace(segments, position=moved), step.time)
            else:
                load += _checked(force, segments, step.time)
        load = places.merge(jnp.where(present, load, 0))
        return Effect(load if packing is None else packing.pack(load))

    def _shown(self, field: Float[Array, "3 R W"]) -> Float[Array, "3 N M"]:
        return self.places.segments(field if self.packing is None else self.packing.unpack(field))


def unpacked_pose(
    position: Float[Array, "3 R W"], quaternion: Float[Array, "4 R W"], packing: Packing
) -> tuple[Float[Array, "3 N M"], Float[Array, "4 N M"]]:
    """The padding goes on from each tail, so that no two of a filament's slots are at one point."""
    quaternion = packing.unpack(quaternion, rotations.UPRIGHT[:, None, None])
    beyond = packing.unpack(position)[:, :1] + filament.offsets(rotations.tangent(quaternion))
    return packing.unpack(position, beyond), quaternion


def _checked(force: Force, segments: Segments, time: Float[Array, ""]) -> Field:
    shape, given = (6, *segments.present.shape), jnp.shape(load := force(segments, time))
    if len(given) > 3 or any(size not in (1, full) for size, full in zip(given[::-1], shape[::-1])):
        raise InputError(
            f"the force {type(force).__name__} must return [component, segment, filament], with three forces "
            f"and three torques: the shape {shape}, not {given}"
        )
    return load
