"""The force-coupling method."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswim.checks import POSITIVE, Range
from jaxswim.errors import InputError
from jaxswim.geometry.box import Box
from jaxswim.geometry.domain import Domain
from jaxswim.geometry.segments import Segments, flatten
from jaxswim.geometry.vectors import Real
from jaxswim.mobility import kernels, plan
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.chamber import ChamberFCM, default_ceiling
from jaxswim.mobility.open import FEWEST, FINEST, OpenFCM
from jaxswim.mobility.pairwise import Coefficients, Pairwise, pair_motion, radius_of, separation, spheres
from jaxswim.mobility.spheres import SphereFCM
from jaxswim.mobility.split import SplitFCM
from jaxswim.mobility.sums import Components
from jaxswim.mobility.tiles import over_near
from jaxswim.mobility.wall import apart
from jaxswim.module import Setting

ACCURACY = 1e-3
# Single precision serves down to this accuracy, and down to this solver tolerance.
SINGLE_ACCURACY, _SINGLE_TOLERANCE = 2e-5, 1e-7


class UnboundedFCM(Pairwise):
    """What `FCM` becomes without a box."""

    in_any_order: ClassVar[bool] = True
    divergence_free: ClassVar[bool] = True

    def coefficients(self, square: Float[Array, "..."]) -> Coefficients:
        return kernels.gaussian(square)

    def unequal(self, square: Float[Array, "..."], target: Real, source: Real) -> Coefficients:
        return kernels.unequal(square, target, source)

    def flow(
        self, segments: Segments, load: Float[Array, "6 N M"], points: Float[Array, "3 P"]
    ) -> Float[Array, "3 P"]:
        def exact(point: Components, source: Components, load: Components) -> tuple[Array, ...]:
            (r, square), size = separation(point, source), radius_of(source) ** 2
            variances = tuple(size * variance for variance in kernels.POINT_VARIANCES)
            return pair_motion(kernels.gaussian(square, variances), r, load)[:3]

        def beyond(point: Components, source: Components, load: Components) -> tuple[Array, ...]:
            r, square = separation(point, source)
            return pair_motion(apart(square, 3 * kernels.FORCE_VARIANCE * radius_of(source) ** 2), r, load)[
                :3
            ]

        sources = spheres(segments)
        reach = kernels.GAUSSIAN_REACH * jnp.max(radius_of(list(sources)))
        return over_near(exact, points, sources, flatten(load), domain=Domain(), reach=reach, beyond=beyond)


class FCM(Mobility):
    """Force-coupling hydrodynamics: in closed form for a few segments with no box, or else split spectral.

    Parameters
    ----------
    accuracy
        The relative error allowed in a box, and in a run of 500 segments or more without one, from 1e-8 to
        0.1. The grid, cut-off and precision follow from it. By default it is the run's `error`, or 1e-3 with
        fixed steps.
    ceiling
        Over one wall that repeats, the height in radii that the grid reaches, which its cost follows. A run
        stops if anything rises above it. By default it is the box's longer side, and at least 100.

    Example
    -------
    >>> system, start = js.alone(js.Swimmer(), box=60, mobility=js.FCM(accuracy=1e-5))
    """

    accuracy: float | None = eqx.field(static=True, converter=Setting(Range(1e-8, 0.1)), default=None)
    ceiling: float | None = eqx.field(static=True, converter=Setting(POSITIVE), default=None, kw_only=True)
    feels_chamber: ClassVar[bool] = True
    feels_radius: ClassVar[bool] = True
    takes_shells: ClassVar[bool] = True
    feels_slide: ClassVar[bool] = True
    in_any_order: ClassVar[bool] = True
    divergence_free: ClassVar[bool] = True

    def __call__(self, segments: Segments, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        return self._suiting(segments)(segments, load)

    def flow(
        self, segments: Segments, load: Float[Array, "6 N M"], points: Float[Array, "3 P"]
    ) -> Float[Array, "3 P"]:
        """The fluid's velocity at any points."""
        return self._suiting(segments).flow(segments, load, points)

    def specialise(self, box: Box | None, count: int, tolerance: float) -> Mobility:
        if self._overridden:
            return self
        if box is None and count >= FEWEST and self.stated >= FINEST:
            dtype = np.float32 if tolerance >= _SINGLE_TOLERANCE else np.float64
            return OpenFCM(exact=UnboundedFCM(), count=count, accuracy=self.stated, dtype=np.dtype(dtype))
        return self._form(box, count, tolerance)

    def suited(self, domain: Domain, count: int, tolerance: float) -> Mobility:
        if domain.is_chamber and not self._overridden:
            return self.in_chamber(domain, count, tolerance)
        return super().suited(domain, count, tolerance)

    def highest(self, domain: Domain) -> float | None:
        if domain.box is None or not domain.wall or domain.gap is not None:
            return None
        return default_ceiling(domain.box) if self.ceiling is None else self.ceiling

    def unbounded(self) -> Mobility:
        return self if self._overridden else UnboundedFCM()

    @property
    def stated(self) -> float:
        """The accuracy, where no error has set it."""
        return ACCURACY if self.accuracy is None else self.accuracy

    @property
    def _overridden(self) -> bool:
        """Whether a subclass has a product of its own, which no special form may replace."""
        return type(self).__call__ is not FCM.__call__

    def _suiting(self, segments: Segments) -> Any:
        count = segments.present.size
        if segments.domain.is_chamber:
            form = self.in_chamber(segments.domain, count, self.stated)
        else:
            form = self._form(segments.box, count, self.stated)
        return form if segments.box is None or segments.with_bodies().radius is None else for_bodies(form)

    def _form(self, box: Box | None, count: int, tolerance: float) -> UnboundedFCM | SplitFCM:
        if box is None:
            return UnboundedFCM()
        dtype = self._precision(tolerance)
        return SplitFCM(box=box, plan=plan.choose(box, count, self.stated), accuracy=self.stated, dtype=dtype)

    def in_chamber(self, domain: Domain, count: int, tolerance: float) -> ChamberFCM:
        assert domain.box is not None
        top = self.highest(domain) or domain.box[2]
        return ChamberFCM(
            box=domain.box, top=top, count=count, accuracy=self.stated, dtype=self._precision(tolerance)
        )

    def _precision(self, tolerance: float) -> np.dtype:
        single = self.stated >= SINGLE_ACCURACY and tolerance >= _SINGLE_TOLERANCE
        if not single and jnp.result_type(float) != np.float64:
            raise InputError(
                f"single precision can't reach an accuracy of {self.stated:g}: ask for "
                f"{SINGLE_ACCURACY:g} or more, or call jax.config.update('jax_enable_x64', True) first"
            )
        return np.dtype(np.float32 if single else np.float64)


def for_bodies(form: Mobility) -> Mobility:
    """The form of a specialised mobility that takes heads and spheres too."""
    if isinstance(form, ChamberFCM):
        return dataclasses.replace(form, has_bodies=True)
    return SphereFCM(split=form) if isinstance(form, SplitFCM) else form
