"""The swimmer: a filament with a gait, or a head with one or more of them."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxswim import checks
from jaxswim.arrays import namespace, on_host
from jaxswim.checks import NOT_NEGATIVE, POSITIVE, SEGMENTS, Range, has_tracers
from jaxswim.errors import InputError
from jaxswim.geometry import rotations
from jaxswim.mechanics import forms
from jaxswim.mechanics.controller import Controller
from jaxswim.mechanics.filament import GAP, RADIUS, SPACING, Thickness
from jaxswim.mechanics.forms import Form
from jaxswim.mechanics.gaits import Convention, Gait, TravellingWave, check_convention
from jaxswim.mechanics.motor import Motor
from jaxswim.mechanics.scales import (
    PUBLISHED_BENDING,
    PUBLISHED_SEGMENTS,
    PUBLISHED_SPERM_NUMBER,
    Scales,
    beat_period,
)
from jaxswim.mechanics.shapes import Shape
from jaxswim.mechanics.surface import Surface
from jaxswim.module import Module, Numbers, Setting, given, range_of, with_field

MOST_FLAGELLA = 100
Rows = ArrayLike | Sequence[object]


def _one_or_each(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


class _HeadRadius(Numbers):
    """A radius of zero is no head, and so no array."""

    def __call__(self, value: Any) -> Any:
        value = super().__call__(value)
        is_number = eqx.is_array(value) and not has_tracers(value) and not value.ndim
        return None if is_number and np.asarray(value) == 0 else value


class Swimmer(Module):
    """An elastic filament that drives itself: the published swimmer, unless told otherwise.

    Parameters
    ----------
    segments
        N, so that its length L is 2.2 N radii.
    sperm_number
        Sp = L (4πηω/K_B)^¼, which sets the period. The lower it is, the closer the shape follows the gait.
    curvature, waves, phase
        Of the default `TravellingWave`: K₀L (8.25), kL/2π (0.75) and radians (0).
    gait
        Any other `Gait` in place of those three, or a list with one for each flagellum.
    bending, twisting
        K_B and K_T, with a = η = 1: one value, or one for each joint from head to tail. The sperm number and
        the scales then go by the first joint's. By default K_T = K_B.
    convention
        "as-run" follows the authors' program, and "as-printed" their paper.
    head_radius
        Of a rigid sphere ahead of the first segment, in segment radii. L stays the flagellum's length.
    head_axes, head_surface
        In place of a sphere: an ellipsoid's three semi-axes, the first along the default flagellum, or a
        `Surface`. A `head_radius` scales a surface to that sphere's volume.
    head_blobs
        How many make the head's shell, or 0 for a single sphere. By default, as suits its shape and size.
    motor
        A `Motor` that turns the flagellum against the head. Without one, the two are fixed together. With
        several flagella each has that motor, or its own from a list.
    flagella
        A row [polar, azimuth] in degrees for each flagellum of the head. Its frame is the head's, turned by
        the azimuth about axis 0 and then by the polar angle about its own axis 1. By default [[0, 0]].
    phases
        For each flagellum, the radians by which its gait lags.
    thickness
        The flagellum's true radius, which the fluid feels, in segment radii from 1e-4 to 1. Contacts keep the
        segments' radius. The default, a chain of touching spheres, reads back as `None`.
    controller
        A `Controller`, whose feedback adds to the gait's curvature and to the motor's torque.

    Example
    -------
    >>> sperm = js.Swimmer(segments=30, head_radius=3, curvature=6)
    >>> sperm.length
    66.0
    >>> stiffer = sperm.replace(sperm_number=3)
    >>> alga = js.Swimmer(head_axes=[10, 8, 8], flagella=[[40, 0], [40, 180]])
    """

    gait: Gait | tuple[Gait, ...] = eqx.field(converter=_one_or_each)
    sperm_number: Float[Array, ""] = eqx.field(converter=Numbers(Range(1e-4, 1e4)))
    bending: Float[Array, "*#J"] = eqx.field(converter=Numbers(POSITIVE))
    twisting: Float[Array, "*#J"] = eqx.field(converter=Numbers(NOT_NEGATIVE))
    segments: int = eqx.field(static=True, converter=Setting(SEGMENTS))
    convention: Convention = eqx.field(static=True)
    head_radius: Float[Array, ""] | None = eqx.field(
        converter=_HeadRadius(POSITIVE._replace(hint=", or 0 for no head")), default=None
    )
    motor: Motor | tuple[Motor | None, ...] | None = eqx.field(converter=_one_or_each, default=None)
    thickness: Float[Array, ""] | None = eqx.field(converter=Thickness(), default=None)
    head_axes: Float[Array, "3"] | None = eqx.field(converter=Numbers(POSITIVE), default=None)
    head_surface: Surface | None = eqx.field(static=True, default=None)
    head_blobs: int | None = eqx.field(static=True, converter=Setting(forms.BLOBS), default=None)
    flagella: Float[Array, "F 2"] | None = eqx.field(converter=Numbers(), default=None)
    phases: Float[Array, " F"] | None = eqx.field(converter=Numbers(), default=None)
    controller: Controller | None = None
    form: Form | None = eqx.field(static=True, default=None, repr=False)  # of the head

    def __init__(
        self,
        *,
        segments: int = PUBLISHED_SEGMENTS,
        sperm_number: ArrayLike = PUBLISHED_SPERM_NUMBER,
        curvature: ArrayLike | None = None,
        waves: ArrayLike | None = None,
        phase: ArrayLike | None = None,
        gait: Gait | Sequence[Gait] | None = None,
        bending: ArrayLike = PUBLISHED_BENDING,
        twisting: ArrayLike | None = None,
        convention: Convention = "as-run",
        head_radius: ArrayLike | None = 0.0,
        motor: Motor | Sequence[Motor | None] | None = None,
        thickness: ArrayLike | None = 1.0,
        head_axes: Rows | None = None,
        head_surface: Surface | None = None,
        head_blobs: int | None = None,
        flagella: Rows | None = None,
        phases: Rows | None = None,
        controller: Controller | None = None,
    ):
        named = {"curvature": curvature, "waves": waves, "phase": phase}
        wave = {name: value for name, value in named.items() if value is not None}
        if gait is not None and wave:
            raise InputError(f"give either gait or {', '.join(wave)}, which only sets the default gait")
        self.gait = TravellingWave(**wave, convention=convention) if gait is None else given(gait)
        self.sperm_number = given(sperm_number)
        self.bending = given(bending)
        self.twisting = given(bending if twisting is None else twisting)
        self.segments = segments
        self.convention = convention
        if isinstance(head_surface, Surface) and _HeadRadius()(head_radius) is None:
            head_radius = head_surface.radius
        self.head_radius, self.motor = _HeadRadius()(head_radius), given(motor)
        self.thickness, self.flagella, self.phases = given(thickness), given(flagella), given(phases)
        self.head_axes, self.head_surface, self.head_blobs = Numbers()(head_axes), head_surface, head_blobs
        self.controller, self.form = controller, None
        self._check_head()
        self.form = self._chosen()

    def _check(self) -> None:
        check_convention(self.convention)
        self._check_head()
        self._check_flagella()
        for gait in self.gaits:
            checks.callable_("gait", gait, "TravellingWave()")
            if not isinstance(gait, Gait):
                raise InputError(
                    "a gait of your own must subclass js.Gait, with this function as its __call__"
                )
        if not isinstance(self.controller, Controller | None):
            raise InputError(f"controller must be of a subclass of js.Controller, not {self.controller!r}")
        if self.segments < 2 and not self.is_prescribed:
            raise InputError("dynein and controllers need a swimmer of two segments or more")
        for motor in self.motors:
            if not isinstance(motor, Motor | None):
                raise InputError(f"motor must be a Motor(...), not {motor!r}")
            if motor is not None and not self.has_head:
                raise InputError("a motor needs a head to turn against: give the swimmer a head_radius")

    def _check_head(self) -> None:
        for name in ("head_radius", "head_axes"):
            if (value := getattr(self, name)) is not None:
                range_of(Swimmer, name).check(f"Swimmer.{name}", value)
        if self.head_blobs is not None:
            forms.BLOBS.one("Swimmer.head_blobs", self.head_blobs)
        if not isinstance(self.head_surface, Surface | None):
            raise InputError(f"head_surface must be a Surface(...), not {self.head_surface!r}")
        if self.head_axes is not None and (self.head_radius is not None or self.head_axes.shape[-1:] != (3,)):
            raise InputError("head_axes must be three numbers, in place of a head_radius or a head_surface")
        if (form := self._chosen()) is not None:
            forms.check("head_blobs", self.head_sizes, form)
        elif self.head_surface is not None or self.head_blobs or self.flagella is not None:
            raise InputError(
                "flagella, head_surface and head_blobs need a head: give the swimmer a head_radius"
            )

    def _check_flagella(self) -> None:
        shape, count = np.shape(self.flagella), self.flagellum_count  # pyright: ignore
        if self.flagella is not None and (shape[-2:] != (count, 2) or not 0 < count <= MOST_FLAGELLA):
            raise InputError(
                f"flagella must have from 1 to {MOST_FLAGELLA} rows of [polar, azimuth], not {list(shape)}"
            )
        counts = {"gait": len(self.gaits), "motor": len(self.motors)}
        counts["phases"] = count if self.phases is None else (0, *self.phases.shape)[-1]
        for name in (name for name, found in counts.items() if found != count):
            raise InputError(f"{name} must list one for each of the swimmer's {count} flagella")
        if count > 1 and len(shape) == 2 and not has_tracers(self) and self.head_sizes.ndim == 1:
            frames, reach = on_host(self).mounts()
            first = (reach + RADIUS + GAP) * rotations.tangent(frames)
            apart = np.linalg.norm(first[:, None] - first[..., None], axis=0) + 9 * np.eye(count)
            for one, other in np.argwhere(apart < RADIUS)[:1]:
                raise InputError(f"flagella {one} and {other} begin within one another: move them apart")

    def _derived(self, field: str | int) -> dict[str, object]:
        if field == "convention" and isinstance(self.gait, TravellingWave):
            return {"gait.convention": self.convention}
        return {"twisting": self.bending} if field == "bending" else {}

    def _settled(self) -> Self:
        return with_field(self, "form", self._chosen())

    def _chosen(self, sizes: Float[Array, "*batch 3"] | None = None) -> Form | None:
        if not self.has_head:
            return None
        kind = (self.head_axes is not None, self.head_surface, self.head_blobs)
        return forms.chosen(self.head_sizes if sizes is None else sizes, *kind, kept=self.form)

    @property
    def has_head(self) -> bool:
        return self.head_radius is not None or self.head_axes is not None

    @property
    def head_sizes(self) -> Float[Array, "3"]:
        """Its semi-axes, or else its radius three times."""
        axes, radius = on_host((self.head_axes, self.head_radius))
        return namespace(radius).stack([radius] * 3, axis=-1) if axes is None else axes

    @property
    def head(self) -> Shape:
        return Shape(self.form or Form(), self.head_sizes[:, None])

    @property
    def flagellum_count(self) -> int:
        return 1 if self.flagella is None else (1, 1, *self.flagella.shape)[-2]

    @property
    def gaits(self) -> tuple[Gait, ...]:
        """Each flagellum's."""
        return self.gait if isinstance(self.gait, tuple) else (self.gait,) * self.flagellum_count

    @property
    def motors(self) -> tuple[Motor | None, ...]:
        return self.motor if isinstance(self.motor, tuple) else (self.motor,) * self.flagellum_count

    @property
    def is_prescribed(self) -> bool:
        """Whether its beat is known to have the period T."""
        return self.controller is None and all(gait.is_prescribed for gait in self.gaits)

    def mounts(self) -> tuple[Float[Array, "4 F"], Float[Array, " F"]]:
        """Each flagellum's frame in its head's, and the distance that way from the centre to the surface."""
        angles = (
            np.zeros((1, 2), self.sperm_number.dtype) if self.flagella is None else on_host(self.flagella)
        )
        xp = namespace(angles)
        # As sines of the half angles, which are exactly zero where they should be.
        cos, sin = (xp.sin(each * (np.pi / 360)) for each in (180 - angles.T, angles.T))
        frames = xp.stack([cos[1] * cos[0], sin[1] * cos[0], cos[1] * sin[0], sin[1] * sin[0]])
        return frames, self.head.reach(rotations.tangent(frames)[..., None])[:, 0]

    @property
    def length(self) -> float:
        return self.segments * SPACING

    @property
    def period(self) -> Float[Array, ""]:
        return beat_period(self.length, self._first_bending, self.sperm_number)

    @property
    def scales(self) -> Scales:
        return Scales(self.length, self._first_bending, self.period)

    @property
    def _first_bending(self) -> Float[Array, ""]:
        # In a stacked batch, the sperm number has the batch's axes too.
        return self.bending[..., 0] if jnp.ndim(self.bending) > jnp.ndim(self.sperm_number) else self.bending

    def preferred_strain(self, time: Float[Array, ""], flagellum: int = 0) -> Float[Array, "3 J"]:
        """Twist and curvatures at the joints, at a time in this swimmer's periods."""
        return self._strain(
            self.gaits[flagellum], time if self.phases is None else self._lagged(time)[flagellum]
        )

    def preferred_strains(self, time: Float[Array, ""]) -> Float[Array, "3 J F"]:
        """Of all its flagella."""
        if isinstance(self.gait, tuple):
            return jnp.stack([self.preferred_strain(time, n) for n in range(len(self.gait))], axis=-1)
        if self.phases is None:
            return jnp.repeat(self.preferred_strain(time)[..., None], self.flagellum_count, axis=-1)
        return jax.vmap(lambda time: self._strain(self.gaits[0], time), out_axes=-1)(self._lagged(time))

    def _lagged(self, time: Float[Array, ""]) -> Float[Array, " F"]:
        assert self.phases is not None
        return time - self.phases / (2 * np.pi)

    def _strain(self, gait: Gait, time: Float[Array, ""]) -> Float[Array, "3 J"]:
        joints = self.segments - 1
        strain = jnp.asarray(gait(jnp.arange(1, self.segments) / self.segments, time))
        if strain.shape != (3, joints):
            raise InputError(
                f"the gait {type(gait).__name__} must return three rows, the twist and two curvatures, "
                f"with a column for each s: the shape {(3, joints)}, not {strain.shape}"
            )
        return strain / self.length
