"""The barrier around bodies that are not round. It acts along their true normals, at their true distances."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswim.geometry import rotations
from jaxswim.geometry.segments import Segments, flatten, unflatten
from jaxswim.geometry.vectors import cross, outer
from jaxswim.mechanics.barrier import CONTACT, Barrier
from jaxswim.mechanics.contacts import CROSSING
from jaxswim.mechanics.shapes import Shape, Vectors
from jaxswim.mechanics.substep import Substep, Trial
from jaxswim.mechanics.term import Effect, Failures, Stiffness, Term
from jaxswim.status import Cause

_APART = 9.0  # a gap at which nothing is felt


class _Touches(NamedTuple):
    """Between n points and each of G bodies, or between n points on each and a wall."""

    gap: Float[Array, "n G"]
    normal: Vectors  # along which the body pushes
    body: Int[Array, " G"]
    arm: Vectors  # from its centre
    other: Int[Array, " n"] | None
    other_arm: Float[Array, "3 n 1"] | None  # none for a sphere, which a normal force doesn't turn

    def sides(self) -> Iterator[tuple[Int[Array, " k"], Float[Array, "6 n G"], int]]:
        """Slots, their loads for a unit of force, and the axis from the end to sum those over."""
        yield self.body, -jnp.concatenate([self.normal, cross(self.arm, self.normal)]), -2
        if self.other is not None:
            turning = 0 * self.normal if self.other_arm is None else cross(self.other_arm, self.normal)
            yield self.other, jnp.concatenate([self.normal, turning]), -1


class ShapeContacts(Term):
    """Each such body is tested against every sphere, and against points on the others."""

    barrier: Barrier
    scale: Float[Array, ""]
    shapes: tuple[Shape, ...]
    bodies: tuple[Int[Array, " G"], ...]  # the slots of each shape's
    radius: Float[Array, "R W"]  # of what is round, and zero elsewhere
    spared: Int[Array, "2 J"]  # pairs of a body and a segment that share a joint
    couples: ClassVar = "own"  # as a body hardly yields to a segment

    def evaluate(self, step: Substep, work: None, trial: Trial) -> Effect:
        load = jnp.zeros((6, self.radius.size), self.radius.dtype)
        for touches in self._touches(trial.segments):
            for slots, unit, axis in touches.sides():
                load = load.at[:, slots].add((self._force(touches.gap) * unit).sum(axis=axis))
        return Effect(unflatten(load, len(self.radius)))

    def stiffness(self, step: Substep, work: None, trial: Trial) -> Stiffness:
        own = jnp.zeros((6, 6, self.radius.size), self.radius.dtype)
        for touches in self._touches(trial.segments):
            firmness = jnp.maximum(jax.jvp(self._force, (touches.gap,), (-jnp.ones_like(touches.gap),))[1], 0)
            for slots, unit, axis in touches.sides():
                own = own.at[..., slots].add((firmness * outer(unit, unit)).sum(axis=axis))
        return Stiffness(own=unflatten(own, len(self.radius)))

    def check(self, step: Substep, work: None, trial: Trial) -> Failures:
        failures = {}
        for now, before in zip(self._touches(trial.segments), self._touches(step.before)):
            # What starts too close is let be for as long as it moves apart.
            sunk = ((now.gap < CROSSING - CONTACT) & (now.gap < before.gap - 1e-3)).any(axis=0)
            cause = Cause.THROUGH_WALL if now.other is None else Cause.CROSSING
            blamed = failures.get(cause, jnp.zeros(self.radius.size, bool))
            failures[cause] = blamed.at[now.body].max(sunk & (self.barrier.strength > 0))
        return failures

    def virial(self, step: Substep, work: None, trial: Trial) -> Float[Array, "3 3"]:
        total = jnp.zeros((3, 3), self.radius.dtype)
        for touches in self._touches(trial.segments):
            between = touches.arm if touches.other_arm is None else touches.arm - touches.other_arm
            total += outer(self._force(touches.gap) * touches.normal, between).sum(axis=(2, 3))
        return total

    def _force(self, gap: Float[Array, "..."]) -> Float[Array, "..."]:
        like = jnp.maximum(CONTACT + gap, CONTACT / 2)
        return self.scale * like * self.barrier.repulsion(like**2)

    def _touches(self, segments: Segments) -> Iterator[_Touches]:
        position, frames = flatten(jnp.asarray(segments.position)), flatten(jnp.asarray(segments.quaternion))
        radius, every = flatten(jnp.asarray(self.radius))[:, None], jnp.arange(self.radius.size)
        partner = jnp.full(len(every), -1).at[self.spared[1]].set(self.spared[0])[:, None]

        def against(
            shape: Shape, body: Array, other: Array, own_arm: Array | None, counted: Bool[Array, "n G"]
        ) -> _Touches:
            arm = segments.domain.nearest(position[:, other, None] - position[:, None, body])
            arm, frame = arm if own_arm is None else arm + own_arm, frames[:, None, body]
            # Those that don't count may well be at the centre, which has no normal.
            own = jnp.where(counted, rotations.rotate(rotations.conjugate(frame), arm), shape.axes[:, None])
            distance, normal = shape.nearest(own)
            gap = jnp.where(counted, distance - radius[other], _APART)
            return _Touches(gap, rotations.rotate(frame, normal), body, arm, other, own_arm)

        groups = list(zip(self.shapes, self.bodies))
        outlines = [rotations.rotate(frames[:, None, body], shape.outline()) for shape, body in groups]
        owner = jnp.concatenate([jnp.tile(body, one.shape[1]) for body, one in zip(self.bodies, outlines)])
        outline = jnp.concatenate([one.reshape(3, -1, 1) for one in outlines], axis=1)
        for shape, body in groups:
            yield against(shape, body, every, None, (radius > 0) & (partner != body))
            if sum(map(len, self.bodies)) > 1:
                yield against(shape, body, owner, outline, owner[:, None] > body)
            for height, side in zip(segments.domain.walls, (-1, 1)):
                towards, frame = jnp.array([0, 0, side], radius.dtype)[:, None], frames[:, body]
                arm = rotations.rotate(
                    frame[:, None], shape.foremost(rotations.rotate(rotations.conjugate(frame), towards))
                )
                # As for a sphere, the force is that of its mirror image.
                yield _Touches(
                    2 * side * (height - position[2, body] - arm[2]),
                    towards[..., None] + 0 * arm,
                    body,
                    arm,
                    None,
                    None,
                )
