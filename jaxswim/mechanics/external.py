"""Common external loads, in the units a = η = 1."""

from collections.abc import Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxswim.arrays import real
from jaxswim.checks import FINITE, INDEX, Range
from jaxswim.errors import InputError
from jaxswim.geometry import rotations
from jaxswim.geometry.segments import Segments
from jaxswim.mechanics.forces import Force
from jaxswim.module import Numbers, Setting

Vector = ArrayLike | Sequence[ArrayLike]


def vector(value: Vector, name: str) -> Float[Array, " 3"]:
    FINITE.check(name, value)
    three = real(value)
    if three.shape != (3,):
        raise InputError(f"{name} must have three components, not the shape {three.shape}")
    return three


def _numbers(filaments: Sequence[int] | None) -> tuple[int, ...] | None:
    if filaments is None:
        return None
    listed = filaments if isinstance(filaments, Iterable) else [filaments]
    return tuple(INDEX.one("Gravity.filaments", number) for number in listed)


def _chosen(filaments: Sequence[int], segments: Segments) -> Bool[Array, " M"]:
    count = segments.present.shape[1]
    for filament in filaments:
        if not 0 <= filament < count:
            raise InputError(f"a load is on filament {filament}, but they are numbered 0 to {count - 1}")
    return jnp.isin(jnp.arange(count), jnp.array(filaments, int))


class Gravity(Force):
    """The same steady force on each segment of some filaments, or of all.

    Parameters
    ----------
    weight
        Of one segment, less its buoyancy: three components, with a = η = 1. `Scales.force` is K_B/L² in that
        unit.
    filaments
        Which are loaded, from 0. By default all.

    Example
    -------
    >>> swimmer = js.Swimmer()
    >>> system, start = js.alone(swimmer, forces=[js.Gravity([0, 0, -0.5 * swimmer.scales.force])])
    """

    weight: Float[Array, " 3"] = eqx.field(converter=Numbers())
    filaments: tuple[int, ...] | None = eqx.field(static=True, converter=_numbers)

    def __init__(self, weight: Vector, filaments: Sequence[int] | None = None):
        self.weight = vector(weight, "weight")
        self.filaments = _numbers(filaments)

    def __call__(self, segments: Segments, time: Float[Array, ""]) -> Float[Array, "6 N M"]:
        loaded = segments.present
        if self.filaments is not None:
            loaded &= _chosen(self.filaments, segments)
        return jnp.pad(self.weight, (0, 3))[:, None, None] * loaded


class PointLoad(Force):
    """A force and a torque on one segment.

    Parameters
    ----------
    force, torque
        Three components each, with a = η = 1. `Scales` has K_B/L² and K_B/L in those units.
    filament
        Which one, from 0.
    segment
        Counted from the head, or from the tail if negative.
    follows
        Whether the components are in that segment's own frame, where axis 0 points to the tail.

    Example
    -------
    >>> push = js.PointLoad(force=[-40, 0, 0], segment=-1, follows=True)
    >>> system, start = js.alone(js.Swimmer(curvature=0), forces=[push])
    """

    force: Float[Array, " 3"] = eqx.field(converter=Numbers())
    torque: Float[Array, " 3"] = eqx.field(converter=Numbers())
    filament: int = eqx.field(static=True, converter=Setting(INDEX))
    segment: int = eqx.field(static=True, converter=Setting(Range(whole=True)))
    follows: bool = eqx.field(static=True)

    def __init__(
        self,
        force: Vector = (0, 0, 0),
        torque: Vector = (0, 0, 0),
        filament: int = 0,
        segment: int = 0,
        follows: bool = False,
    ):
        self.force, self.torque = vector(force, "force"), vector(torque, "torque")
        self.filament, self.segment, self.follows = filament, segment, follows

    def __call__(self, segments: Segments, time: Float[Array, ""]) -> Float[Array, "6 N M"]:
        present = segments.present
        if not -len(present) <= self.segment < len(present):
            raise InputError(f"a load is on segment {self.segment}, but no filament has over {len(present)}")
        index = self.segment + (present.sum(axis=0) if self.segment < 0 else 0)
        loaded = present & (jnp.arange(len(present))[:, None] == index) & _chosen([self.filament], segments)
        parts = [self.force[:, None, None], self.torque[:, None, None]]
        if self.follows:
            parts = [rotations.rotate(segments.quaternion, part) for part in parts]
        # Compiled code can't raise for a filament that is too short, and a load must not just vanish.
        return jnp.concatenate(parts) * jnp.where(loaded.any(), loaded, jnp.nan)
