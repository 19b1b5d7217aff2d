"""The one place that converts to and from µm, s and pN. In those units a Pa·s is 1, so no factor appears."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxswim.arrays import real
from jaxswim.checks import NOT_NEGATIVE, POSITIVE, SEGMENTS, Range, has_tracers
from jaxswim.errors import InputError
from jaxswim.mechanics.filament import SPACING, THICKNESS
from jaxswim.mechanics.scales import PUBLISHED_BENDING, PUBLISHED_SEGMENTS, Scales, beat_period
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.module import Module, Numbers, Setting, given

WATER = 1e-3  # Pa·s
_BOLTZMANN = 1.380649e-5  # pN·µm/K
_FEMTOWATTS = 1e-3  # in a pN·µm/s

# These turn away metres and newtons.
_LENGTH = Range(0.01, hint=" (in µm)")
_FREQUENCY = POSITIVE._replace(hint=" (in Hz)")
_VISCOSITY = POSITIVE._replace(hint=" (in Pa·s, so water is 0.001)")
_BENDING = Range(1e-9, hint=" (in pN·µm², which is 1e-24 N·m²)")
_RADIUS = POSITIVE._replace(hint=" (in µm)")
# What scenarios and swimmer files take. Past these, a value is surely a slip of the hand.
MEASURED = {
    "length": _LENGTH.within(most=1e6),
    "frequency": _FREQUENCY.within(most=1e6),
    "viscosity": _VISCOSITY.within(most=1e6),
    "bending": _BENDING.within(most=1e12),
}
# A radius this much over a segment's is taken as a segment's, since a measured length is no more exact.
_STOUTEST = 1.02


class Laboratory(Module):
    """A swimmer as it is measured, and the size of each of jaxswim's units in its laboratory.

    Multiply a result by the attribute for its kind, and divide a measured value by it. These are `radius`,
    `length`, `period`, `frequency`, `speed`, `force`, `torque`, `power`, `bending`, `spring`, `stress`,
    `temperature` and `load`.

    Parameters
    ----------
    length
        Of the flagellum or body, without any head, in µm.
    frequency
        Of the beat, in Hz.
    bending, sperm_number
        K_B in pN·µm², or else Sp, from which it follows.
    viscosity
        In Pa·s. By default water's.
    segments
        By default 15, or as many as fit if the radius is too large for that.
    radius
        The flagellum's true radius in µm, which is kept as `true_radius` and gives the swimmer's `thickness`.
        Without it, the flagellum is as thick as its segments, whose radius is the attribute `radius`.

    Example
    -------
    >>> lab = js.Laboratory(length=50, frequency=10, bending=4000)
    >>> run = js.simulate(*js.alone(lab.swimmer(curvature=6)), periods=3)
    >>> print(f"{js.swim_speed(run) * lab.speed:.0f} µm/s")
    28 µm/s
    """

    length: Float[Array, ""] = eqx.field(converter=Numbers(_LENGTH))
    frequency: Float[Array, ""] = eqx.field(converter=Numbers(_FREQUENCY))
    bending: Float[Array, ""] = eqx.field(converter=Numbers(_BENDING))
    viscosity: Float[Array, ""] = eqx.field(converter=Numbers(_VISCOSITY))
    segments: int = eqx.field(static=True, converter=Setting(SEGMENTS))
    true_radius: Float[Array, ""] | None = eqx.field(converter=Numbers(_RADIUS), default=None)

    def __init__(
        self,
        *,
        length: ArrayLike,
        frequency: ArrayLike,
        bending: ArrayLike | None = None,
        viscosity: ArrayLike = WATER,
        sperm_number: ArrayLike | None = None,
        segments: int | None = None,
        radius: ArrayLike | None = None,
    ):
        if (bending is None) == (sperm_number is None):
            raise InputError("give a Laboratory either bending or sperm_number, as each sets the other")
        for name, value, allowed in (
            ("length", length, _LENGTH),
            ("frequency", frequency, _FREQUENCY),
            ("viscosity", viscosity, _VISCOSITY),
            ("bending", bending, _BENDING)
            if sperm_number is None
            else ("sperm_number", sperm_number, POSITIVE),
            *([] if radius is None else [("radius", radius, _RADIUS)]),
        ):
            # NumPy would drop the unit of a pint or an astropy quantity.
            if hasattr(value, "units") or hasattr(value, "unit"):
                raise InputError(f"Laboratory.{name} must be a plain number{allowed.hint}, not {value!r}")
            allowed.check(f"Laboratory.{name}", value)
        if segments is None and radius is not None:
            segments = segments_within(length, radius, PUBLISHED_SEGMENTS, name="Laboratory.radius")
        if bending is None:
            bending = beat_period(real(length), 1, sperm_number) * viscosity * frequency
        self.length, self.frequency = given(length), given(frequency)
        self.bending, self.viscosity = given(bending), given(viscosity)
        self.segments = PUBLISHED_SEGMENTS if segments is None else segments
        self.true_radius = given(radius)

    def _check(self) -> None:
        if self.true_radius is not None:
            thickness_for(self.true_radius, self.length, self.segments, "Laboratory.radius")

    @property
    def thickness(self) -> ArrayLike:
        """The true radius in a segment's."""
        return (
            1.0 if self.true_radius is None else thickness_for(self.true_radius, self.length, self.segments)
        )

    @property
    def sperm_number(self) -> Float[Array, ""]:
        """Sp = L (4πηω/K_B)^¼."""
        return (beat_period(self.length, self.bending, 1) * self.viscosity * self.frequency) ** 0.25

    def swimmer(
        self, *, head_radius: ArrayLike = 0.0, head_axes: ArrayLike | None = None, **others: Any
    ) -> Swimmer:
        """The swimmer, with a head's radius or semi-axes in µm, and all else as `Swimmer` takes it."""
        known = {} if self.true_radius is None else {"thickness": self.thickness}
        for name in {"segments", "sperm_number", "bending", *known} & set(others):
            raise InputError(f"the Laboratory sets its swimmer's {name}: give it there")
        NOT_NEGATIVE.check("head_radius", head_radius)
        # A plain zero is no head, even if the radius is traced.
        head = None if isinstance(head_radius, int | float) and not head_radius else head_radius / self.radius
        if head_axes is not None:
            POSITIVE.check("head_axes", head_axes)
            others["head_axes"] = real(head_axes) / self.radius
        others |= known
        return Swimmer(segments=self.segments, sperm_number=self.sperm_number, head_radius=head, **others)

    @property
    def scales(self) -> Scales:
        """That swimmer's, for a system without it."""
        length = self.segments * SPACING
        return Scales(length, period=beat_period(length, PUBLISHED_BENDING, self.sperm_number))

    @property
    def radius(self) -> Float[Array, ""]:
        """µm in a segment's radius a, the unit of positions and boxes."""
        return self.length / (self.segments * SPACING)

    @property
    def period(self) -> Float[Array, ""]:
        """Seconds in T."""
        return 1 / self.frequency

    @property
    def speed(self) -> Float[Array, ""]:
        """µm/s in L/T."""
        return self.length * self.frequency

    @property
    def torque(self) -> Float[Array, ""]:
        """pN·µm in K_B/L, which is also the unit of energy."""
        return self.bending / self.length

    @property
    def temperature(self) -> Float[Array, ""]:
        """Kelvin in a k_BT of K_B/L."""
        return self.torque / _BOLTZMANN

    @property
    def force(self) -> Float[Array, ""]:
        """pN in K_B/L²."""
        return self.torque / self.length

    @property
    def spring(self) -> Float[Array, ""]:
        """pN/µm in K_B/L³."""
        return self.force / self.length

    @property
    def stress(self) -> Float[Array, ""]:
        """Pa in K_B/L⁴."""
        return self.spring / self.length

    @property
    def power(self) -> Float[Array, ""]:
        """fW in K_B/L per period."""
        return _FEMTOWATTS * self.torque * self.frequency

    @property
    def load(self) -> Float[Array, ""]:
        """pN in the unit of `Gravity`, `PointLoad` and `Trajectory.load`. For torques, times `radius`."""
        return self.force / self.scales.force


def segments_within(
    length: ArrayLike, radius: ArrayLike, most: int, fewest: int = 2, name: str = "radius"
) -> int:
    """`most`, unless so many segments would be thinner than the body. What is traced can't change it."""
    if has_tracers((length, radius)):
        return most
    fewest, room = min(fewest, most), _STOUTEST * np.min(np.divide(length, radius)) / SPACING
    if room < fewest:
        raise InputError(
            f"{name} must be at most {np.min(length) / (fewest * SPACING):.4g}, to leave {fewest} segments "
            f"in a length of {np.min(length):.4g}, not {np.max(radius):g}. Are both in one unit?"
        )
    return math.floor(min(room, most))


def thickness_for(radius: Any, length: Any, segments: int, name: str = "radius") -> ArrayLike:
    """A true radius in a segment's. If it is traced, one that is refused otherwise gives NaN."""
    if has_tracers((radius, length)):
        ratio = radius * segments * SPACING / length
        return jnp.where((ratio >= THICKNESS.least) & (ratio <= _STOUTEST), jnp.minimum(ratio, 1), jnp.nan)
    radius, segment = np.broadcast_arrays(radius, np.divide(length, segments * SPACING))
    ratio = radius / segment
    for at in np.flatnonzero(~((ratio >= THICKNESS.least) & (ratio <= _STOUTEST)))[:1]:
        own = segment.flat[at]
        raise InputError(
            f"{name} must be from {THICKNESS.least * own:.3g} to {own:.4g} with {segments} segments in a "
            f"length of {own * segments * SPACING:.4g}, not {radius.flat[at]:g}. "
            + ("Fewer segments are thicker" if ratio.flat[at] > 1 else "Are both in one unit?")
        )
    return np.minimum(ratio, 1)
