"""Loads on heads and passive bodies, in the units a = η = 1."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxswim.checks import INDEX, NOT_NEGATIVE
from jaxswim.errors import InputError
from jaxswim.geometry import rotations
from jaxswim.geometry.segments import flatten, unflatten
from jaxswim.geometry.vectors import cross
from jaxswim.mechanics.external import Vector, vector
from jaxswim.mechanics.substep import Substep, Trial
from jaxswim.mechanics.term import Effect, Term
from jaxswim.module import Module, Numbers, Setting, given

Position = Float[Array, "3 B"]
Frames = Float[Array, "4 B"]
Loads = Float[Array, "6 B"]


class BodyForce(Module):
    """Subclass this for a load of your own on bodies, and give it in `forces`. Its arrays are differentiable.

    The bodies are the swimmers' heads, and then the passive ones. As with a `Force`, a load that depends on
    each one's own pose may be as stiff as you like.

    Parameters
    ----------
    position, quaternion
        Of a call: their centres `[3, B]` and frames `[4, B]`. It returns forces and then torques, `[6, B]`.
    time
        Of a call, in periods.

    Example
    -------
    >>> class Tweezers(js.BodyForce):
    ...     stiffness: jax.Array
    ...
    ...     def __call__(self, position, quaternion, time):
    ...         return jnp.concatenate([-self.stiffness * position, 0 * position])
    >>> system, start = js.alone(js.Swimmer(head_radius=3), forces=[Tweezers(jnp.array(0.1))])
    """

    @abc.abstractmethod
    def __call__(self, position: Position, quaternion: Frames, time: Float[Array, ""]) -> Loads: ...


class Weight(BodyForce):
    """A body's weight, which acts at its centre of mass, less its buoyancy, which acts at its centre.

    Parameters
    ----------
    weight
        Three components, with a = η = 1. `Scales.force` is K_B/L² in that unit.
    body
        Which one, from 0: the swimmers' heads come first.
    centre_of_mass
        In radii from its centre, in its own frame. A head's axis 0 points along its default flagellum.
    buoyancy
        The share of the weight that the fluid bears. At 1 the body is turned, but doesn't sink.

    Example
    -------
    >>> bottom_heavy = js.Weight([0, 0, -20], centre_of_mass=[0.3, 0, 0], buoyancy=0.95)
    >>> system, start = js.alone(js.Swimmer(head_radius=6), forces=[bottom_heavy])
    """

    weight: Float[Array, " 3"] = eqx.field(converter=Numbers())
    centre_of_mass: Float[Array, " 3"] = eqx.field(converter=Numbers())
    buoyancy: Float[Array, ""] = eqx.field(converter=Numbers(NOT_NEGATIVE))
    body: int = eqx.field(static=True, converter=Setting(INDEX))

    def __init__(
        self, weight: Vector, body: int = 0, centre_of_mass: Vector = (0, 0, 0), buoyancy: ArrayLike = 0
    ):
        self.weight, self.centre_of_mass = vector(weight, "weight"), vector(centre_of_mass, "centre_of_mass")
        self.buoyancy, self.body = given(buoyancy), body

    def __call__(self, position: Position, quaternion: Frames, time: Float[Array, ""]) -> Loads:
        arm = rotations.rotate(of_body(quaternion, self.body), self.centre_of_mass)
        return _on(self.body, position, (1 - self.buoyancy) * self.weight, cross(arm, self.weight))


class BodyLoad(BodyForce):
    """A force and a torque on one body's centre.

    Parameters
    ----------
    force, torque
        Three components each, with a = η = 1.
    body
        Which one, from 0: the swimmers' heads come first.
    follows
        Whether the components are in the body's own frame.

    Example
    -------
    >>> system, start = js.alone(js.Swimmer(head_radius=3), forces=[js.BodyLoad(torque=[0, 0, 50])])
    """

    force: Float[Array, " 3"] = eqx.field(converter=Numbers())
    torque: Float[Array, " 3"] = eqx.field(converter=Numbers())
    body: int = eqx.field(static=True, converter=Setting(INDEX))
    follows: bool = eqx.field(static=True)

    def __init__(
        self, force: Vector = (0, 0, 0), torque: Vector = (0, 0, 0), body: int = 0, follows: bool = False
    ):
        self.force, self.torque = vector(force, "force"), vector(torque, "torque")
        self.body, self.follows = body, follows

    def __call__(self, position: Position, quaternion: Frames, time: Float[Array, ""]) -> Loads:
        frame, parts = of_body(quaternion, self.body), (self.force, self.torque)
        return _on(
            self.body, position, *(rotations.rotate(frame, part) if self.follows else part for part in parts)
        )


class BodyAnchor(BodyForce):
    """Stiff springs that tie a body's centre to a point and, if it is clamped, its frame to a fixed one."""

    point: Float[Array, " 3"]
    quaternion: Float[Array, " 4"]
    tie: Float[Array, ""]
    turning: Float[Array, ""]  # torque for each radian, or zero for a hinge
    body: int = eqx.field(static=True)

    def __call__(self, position: Position, quaternion: Frames, time: Float[Array, ""]) -> Loads:
        back = rotations.multiply(self.quaternion, rotations.conjugate(of_body(quaternion, self.body)))
        force = self.tie * (self.point - position[:, self.body])
        return _on(self.body, position, force, 2 * self.turning * back[0] * back[1:])


class OnBodies(Term):
    """Those forces as a term."""

    forces: tuple[BodyForce, ...]
    slots: Int[Array, " B"]

    def evaluate(self, step: Substep, work: None, trial: Trial) -> Effect:
        position, frames = (
            flatten(field)[:, self.slots] for field in (trial.segments.position, trial.segments.quaternion)
        )
        load, shape = jnp.zeros((6, step.lanes.present.size), step.h.dtype), (6, len(self.slots))
        for force in self.forces:
            if (found := jnp.shape(each := force(position, frames, step.time))) != shape:
                raise InputError(
                    f"the force {type(force).__name__} must return [component, body], with three forces "
                    f"and three torques: the shape {shape}, not {found}"
                )
            load = load.at[:, self.slots].add(each)
        return Effect(unflatten(load, len(step.lanes.present)))


def of_body(values: Array, body: int) -> Array:
    if body >= (count := values.shape[-1]):
        raise InputError(
            f"there is no body {body}: the system has {count}, counted from 0 with the heads first"
        )
    return values[..., body]


def _on(body: int, like: Position, force: Float[Array, " 3"], torque: Float[Array, " 3"]) -> Loads:
    return jnp.zeros((6, like.shape[1]), like.dtype).at[:, body].set(jnp.concatenate([force, torque]))
