"""Gaits: the shape that a swimmer would take at each moment if nothing resisted it."""

import abc
from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxswim.checks import has_tracers
from jaxswim.errors import InputError
from jaxswim.module import Module, Numbers, given

Convention = Literal["as-run", "as-printed"]

PUBLISHED_CURVATURE = 8.25
PUBLISHED_WAVES = {"as-run": 0.75, "as-printed": 1.0}


def check_convention(convention: str) -> None:
    if convention not in tuple(PUBLISHED_WAVES):
        raise InputError(f"convention must be 'as-run' or 'as-printed', not {convention!r}")


class Gait(Module):
    """Subclass this for a gait of your own. Its array fields are differentiable.

    A call returns three rows, in 1/L: the preferred twist, and the curvatures about body axes 1 and 2.

    Parameters
    ----------
    s
        Of a call: each joint's arclength from the head, in L.
    time
        Of a call, in periods.

    Example
    -------
    >>> class Standing(js.Gait):
    ...     curvature: jax.Array
    ...
    ...     def __call__(self, s, time):
    ...         bend = self.curvature * jnp.sin(jnp.pi * s) * jnp.sin(2 * jnp.pi * time)
    ...         return jnp.stack([0 * bend, bend, 0 * bend])
    >>> swimmer = js.Swimmer(gait=Standing(jnp.array(6.0)))
    >>> swimmer.preferred_strain(0.25).shape
    (3, 14)
    """

    is_prescribed: ClassVar[bool] = True  # so that its period is the swimmer's T

    @abc.abstractmethod
    def __call__(self, s: Float[Array, " J"], time: Float[Array, ""]) -> Float[Array, "3 J"]:
        """The preferred twist and curvatures about body axes 1 and 2, times the swimmer's length.

        `s` is each joint's arclength from the head over that length, and `time` is in periods.
        """

    def _beats_to_resolve(self) -> float:
        """About how many cycles a period has, as far as can be told without running the gait."""
        curvature = getattr(self, "curvature", 1)
        return float(has_tracers(curvature) or np.any(curvature))

    def _frames(self, segments: int) -> Float[Array, "4 N"] | None:
        """The shape to start from, along x, unless that is straight."""
        return None


class TravellingWave(Gait):
    """The published gait, κL = curvature · min(1, 2(ℓ − s)/ℓ) · sin(2π(waves · s/L − t/T) + phase).

    Parameters
    ----------
    curvature
        K₀L, the amplitude of the preferred curvature in 1/L.
    waves
        kL/2π, the wavelengths along the body. By default 0.75, or 1 if "as-printed".
    phase
        In radians.
    convention
        "as-run" takes ℓ between the end segments' centres, as the authors' program does. "as-printed" takes ℓ
        = L, as their paper does.

    Example
    -------
    >>> swimmer = js.Swimmer(gait=js.TravellingWave(curvature=6, waves=1.5))
    """

    curvature: Float[Array, ""] = eqx.field(converter=Numbers())
    waves: Float[Array, ""] = eqx.field(converter=Numbers())
    phase: Float[Array, ""] = eqx.field(converter=Numbers())
    convention: Convention = eqx.field(static=True)

    def __init__(
        self,
        curvature: ArrayLike = PUBLISHED_CURVATURE,
        waves: ArrayLike | None = None,
        phase: ArrayLike = 0.0,
        convention: Convention = "as-run",
    ):
        check_convention(convention)
        self.curvature = given(curvature)
        self.waves = given(PUBLISHED_WAVES[convention] if waves is None else waves)
        self.phase = given(phase)
        self.convention = convention

    def _check(self) -> None:
        check_convention(self.convention)

    def _derived(self, field: str | int) -> dict[str, object]:
        return {"waves": PUBLISHED_WAVES[self.convention]} if field == "convention" else {}

    def __call__(self, s: Float[Array, " J"], time: Float[Array, ""]) -> Float[Array, "3 J"]:
        # The authors' program measures arclength between the centres of the end segments.
        trim = 1 / (len(s) + 1) if self.convention == "as-run" else 0.0
        s = s - trim / 2
        taper = jnp.minimum(1, 2 * (1 - s / (1 - trim)))
        bend = self.curvature * taper * jnp.sin(2 * jnp.pi * (self.waves * s - time) + self.phase)
        return jnp.stack([jnp.zeros_like(bend), bend, jnp.zeros_like(bend)])
