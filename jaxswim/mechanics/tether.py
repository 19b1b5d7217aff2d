"""Springs from points on bodies."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxswim.checks import INDEX, NOT_NEGATIVE
from jaxswim.errors import InputError
from jaxswim.geometry import rotations
from jaxswim.geometry.segments import flatten, unflatten
from jaxswim.geometry.vectors import cross, identity, matmul, norm, outer, skew
from jaxswim.mechanics.external import Vector, vector
from jaxswim.mechanics.substep import Substep, Trial
from jaxswim.mechanics.term import Effect, Stiffness, Term
from jaxswim.module import Module, Numbers, Setting, given


def _pair(segment: Sequence[int] | None) -> tuple[int, ...] | None:
    if segment is None:
        return None
    if np.shape(segment) != (2,):
        raise InputError(f"Tether.segment must be (filament, segment), not {segment!r}")
    return tuple(INDEX.one("Tether.segment", number) for number in segment)


class Tether(Module):
    """A Hookean spring from a point on a body to a fixed point, a segment or another body.

    Give it in `forces`.

    Parameters
    ----------
    stiffness
        With a = η = 1. `Scales.spring` is K_B/L³ in that unit.
    body, at
        Which body, from 0 with the heads first, and the point on it, in radii in its own frame.
    to
        The other end, in radii: a fixed point, or else one in the frame of the `segment` or the `other` body.
    segment, other
        A (filament, segment), or another body, for that end to be on.
    rest_length
        In radii.

    Example
    -------
    >>> bead = js.Spheres([30, 0, 0], radius=4)
    >>> tow = js.Tether(5.0, at=[-4, 0, 0], segment=(0, 14), rest_length=10)
    >>> system, start = js.alone(js.Swimmer(), spheres=bead, forces=[tow])
    """

    stiffness: Float[Array, ""] = eqx.field(converter=Numbers(NOT_NEGATIVE))
    at: Float[Array, " 3"] = eqx.field(converter=Numbers())
    to: Float[Array, " 3"] = eqx.field(converter=Numbers())
    rest_length: Float[Array, ""] = eqx.field(converter=Numbers(NOT_NEGATIVE))
    body: int = eqx.field(static=True, converter=Setting(INDEX))
    segment: tuple[int, ...] | None = eqx.field(static=True, converter=_pair, default=None)
    other: int | None = eqx.field(static=True, converter=Setting(INDEX), default=None)

    def __init__(
        self,
        stiffness: ArrayLike,
        body: int = 0,
        *,
        at: Vector = (0, 0, 0),
        to: Vector = (0, 0, 0),
        segment: Sequence[int] | None = None,
        other: int | None = None,
        rest_length: ArrayLike = 0.0,
    ):
        self.stiffness, self.rest_length = given(stiffness), given(rest_length)
        self.at, self.to = vector(at, "at"), vector(to, "to")
        self.body, self.segment, self.other = body, given(segment), other

    def _check(self) -> None:
        if self.other is not None and (self.segment is not None or self.other == self.body):
            raise InputError("a tether's other end is on one segment, or on one other body")


class Tethers(Term):
    """K of them as a term."""

    slots: Int[Array, "2 K"]
    points: Float[Array, "3 2 K"]
    is_free: Bool[Array, "2 K"]  # whether each end is on a slot, and not at a fixed point
    modulus: Float[Array, " K"]
    rest_length: Float[Array, " K"]
    couples: ClassVar = "neighbour"

    def evaluate(self, step: Substep, work: None, trial: Trial) -> Effect:
        arm, span = self._stretched(trial)
        force = self._tension(span) * span[:, None] * np.array([[1], [-1]], span.dtype)
        return Effect(self._on_ends(step, jnp.concatenate([force, cross(arm, force)])))

    def stiffness(self, step: Substep, work: None, trial: Trial) -> Stiffness:
        arm, span = self._stretched(trial)
        across = jnp.maximum(self._tension(span), 0)
        along = outer(span, span) / jnp.maximum(norm(span), 1e-6) ** 2
        block = across * identity(3, across) + (self.modulus - across) * along
        lever = jnp.concatenate([identity(3, arm[0]) + 0 * arm, skew(arm)])
        return Stiffness(
            own=self._on_ends(step, matmul(matmul(lever, block[:, :, None]), lever.swapaxes(0, 1)))
        )

    def virial(self, step: Substep, work: None, trial: Trial) -> Float[Array, "3 3"]:
        arm, span = self._stretched(trial)
        return -outer(self.is_free[1] * self._tension(span) * span, span + arm[:, 0] - arm[:, 1]).sum(axis=-1)

    def _stretched(self, trial: Trial) -> tuple[Float[Array, "3 2 K"], Float[Array, "3 K"]]:
        """The arms of its ends, and the way from the first to the nearest image of the second."""
        position, frame = (
            flatten(field)[:, self.slots] for field in (trial.segments.position, trial.segments.quaternion)
        )
        ends = jnp.where(self.is_free, position + (arm := rotations.rotate(frame, self.points)), self.points)
        span = ends[:, 1] - ends[:, 0]
        return arm, jnp.where(self.is_free[1], trial.segments.domain.nearest(span), span)

    def _tension(self, span: Float[Array, "3 K"]) -> Float[Array, " K"]:
        """Over the length."""
        return self.modulus * (1 - self.rest_length / jnp.maximum(norm(span), 1e-6))

    def _on_ends(self, step: Substep, values: Float[Array, "... 2 K"]) -> Float[Array, "... R W"]:
        total = jnp.zeros((*values.shape[:-2], step.lanes.present.size), values.dtype)
        return unflatten(total.at[..., self.slots].add(self.is_free * values), len(step.lanes.present))
