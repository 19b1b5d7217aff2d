"""Flows that are imposed on the fluid, and how they carry spheres along."""

import itertools
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswim.checks import POSITIVE, has_tracers
from jaxswim.errors import InputError
from jaxswim.geometry.domain import Domain
from jaxswim.geometry.segments import Segments, flatten, unflatten
from jaxswim.geometry.vectors import LEVI_CIVITA
from jaxswim.module import Module, Numbers, Setting

# The velocity in radii per period, from a place in radii and a time in periods.
Flow = Callable[[Float[Array, "3"], Float[Array, ""]], Float[Array, "3"]]


class Shear(Module):
    """Simple shear along x, with the strain γ(t) = rate · t + amplitude · sin(2π frequency t).

    The flow is u = γ̇ y e_x or, above a wall, γ̇ z e_x. Between two walls, the upper one slides with it. A
    periodic box is sheared with it, and the run then records the stress.

    Parameters
    ----------
    rate
        The steady part of γ̇, in 1/T.
    across
        The axis, "y" or "z", along which the velocity changes. By default it suits the system.
    amplitude, frequency
        Of the oscillating strain, which has no unit, and in cycles a period.

    Example
    -------
    >>> system, start = js.alone(js.Swimmer(), wall=True, flow=js.Shear(0.5))
    >>> rocking = js.Shear(amplitude=0.1, frequency=2)
    """

    rate: Float[Array, ""] = eqx.field(converter=Numbers(), default=0.0)
    across: Literal["y", "z"] | None = eqx.field(static=True, default=None)
    amplitude: Float[Array, ""] = eqx.field(converter=Numbers(), default=0.0, kw_only=True)
    frequency: Float[Array, ""] = eqx.field(converter=Numbers(POSITIVE), default=1.0, kw_only=True)

    def _check(self) -> None:
        if self.across not in (None, "y", "z"):
            raise InputError(f"Shear.across must be 'y' or 'z', not {self.across!r}")

    def __call__(self, place: Float[Array, "3"], time: Float[Array, ""]) -> Float[Array, "3"]:
        omega = 2 * np.pi * self.frequency
        rate = self.rate + self.amplitude * omega * jnp.cos(omega * time)
        return jnp.pad(rate * place[2 if self.across == "z" else 1, None], (0, 2))

    def strain_before(self, time: Float[Array, ""], interval: Float[Array, ""]) -> Float[Array, ""]:
        """What is added in the interval that ends at this time, both in periods."""
        half = np.pi * self.frequency
        swing = 2 * jnp.cos(half * (2 * time - interval)) * jnp.sin(half * interval)
        return self.rate * interval + self.amplitude * swing


class Poiseuille(Module):
    """The flow along x that a pressure gradient drives between two walls, u = 4 U z (H − z) / H².

    Parameters
    ----------
    centre_speed
        U, midway between the walls, in radii per period.
    gap
        H in radii. By default it is the system's, and only a flow that is called on its own needs it.

    Example
    -------
    >>> system, start = js.alone(js.Swimmer(), wall=True, box=(60, 40), gap=20, flow=js.Poiseuille(5.0))
    """

    centre_speed: Float[Array, ""] = eqx.field(converter=Numbers())
    gap: float | None = eqx.field(static=True, converter=Setting(POSITIVE), default=None, kw_only=True)

    def __call__(self, place: Float[Array, "3"], time: Float[Array, ""]) -> Float[Array, "3"]:
        if self.gap is None:
            raise InputError("Poiseuille flow is between two walls: give the system a gap")
        share = place[2, None] / self.gap
        return jnp.pad(4 * self.centre_speed * share * (1 - share), (0, 2))


def suited(flow: Flow | None, domain: Domain) -> Flow | None:
    """The flow as it is meant in this domain."""
    if isinstance(flow, Poiseuille) and flow.gap is None:
        return flow.replace(gap=domain.gap)
    return flow.replace(across="z") if isinstance(flow, Shear) and domain.wall and not flow.across else flow


def velocities(flow: Flow, points: Float[Array, "3 P"], time: Float[Array, ""]) -> Float[Array, "3 P"]:
    return jax.vmap(_at(flow, time), 1, 1)(points)


def carried(flow: Flow, segments: Segments, time: Float[Array, ""]) -> Float[Array, "6 N M"]:
    """A free sphere's velocity and spin, by Faxén's laws: u + a²∇²u/6 and ∇ × u/2."""
    velocity = _at(flow, time)

    def motion(place: Array, radius: Array) -> Array:
        spin = jnp.sum(LEVI_CIVITA.astype(place.dtype) * jax.jacfwd(velocity)(place).T, axis=(1, 2)) / 2
        laplacian = 0 if type(flow) is Shear else jnp.trace(jax.jacfwd(jax.jacfwd(velocity))(place), 0, 1, 2)
        return jnp.concatenate([velocity(place) + radius**2 / 6 * laplacian, spin])

    position = flatten(segments.position)
    radius = jnp.ones_like(position[0]) if segments.radius is None else flatten(segments.radius)
    return unflatten(jax.vmap(motion, (1, 0), 1)(position, radius), len(segments.present))


def check(flow: Flow, domain: Domain) -> None:
    """Refuse a flow that the boundaries don't allow, as far as a few places and times can show."""
    if isinstance(flow, Shear):
        if len(domain.periods) == 3 and flow.across == "z":
            raise InputError("a box is sheared across y: leave out `across`")
        if domain.wall and flow.across == "y":
            raise InputError("a shear across y slips on the wall: leave out `across`")
        return
    if isinstance(flow, Poiseuille):
        if domain.gap is None or flow.gap not in (None, domain.gap):
            raise InputError(
                "Poiseuille flow is between two walls: give the system a gap, and the flow no other"
            )
        return
    if has_tracers(flow) or (domain.box is None and not domain.wall):
        return
    places = np.random.default_rng(0).uniform(0, np.nan_to_num(domain.box or 30, posinf=30), (8, 3)).T
    # Other places, the share of the velocity that they should have, and the rule.
    rules = [
        (places + side * np.eye(3)[:, axis, None], 1, "repeat from one side of the box to the other")
        for axis, side in enumerate(domain.periods)
    ]
    rules += [
        (np.vstack([places[:2], np.full(8, height)]), 0, f"be zero on the wall, z = {height:g}")
        for height in domain.walls
    ]
    for time, (other, share, rule) in itertools.product((0.13, 0.71), rules):
        with jax.ensure_compile_time_eval():
            both = velocities(flow, jnp.asarray(np.hstack([places, other])), jnp.asarray(time))
        if has_tracers(both):  # it closes over a traced parameter
            return
        here, there = np.split(np.asarray(both), 2, axis=1)
        if abs(there - here * share).max() > 1e-4 * abs(here).max():
            raise InputError(f"the flow must {rule}")


def _at(flow: Flow, time: Float[Array, ""]) -> Callable[[Array], Array]:
    def velocity(place: Float[Array, "3"]) -> Float[Array, "3"]:
        value = jnp.asarray(flow(place, time), place.dtype)
        if value.shape != (3,):
            raise InputError(
                f"a flow must return the three components of a velocity, not the shape {value.shape}"
            )
        return value

    return velocity
