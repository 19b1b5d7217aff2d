"""The paper's own spectral FCM: Gaussians on a fine grid. It is slow, and kept as the reference."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxswim.checks import LARGEST_COUNT
from jaxswim.errors import InputError
from jaxswim.geometry.box import Box
from jaxswim.geometry.domain import nearest_along
from jaxswim.geometry.neighbours import Neighbours
from jaxswim.geometry.segments import Segments, flatten, unflatten
from jaxswim.geometry.vectors import cross, dot
from jaxswim.mobility import grid
from jaxswim.mobility.base import Freezable, Frozen, Mobility
from jaxswim.mobility.fcm import UnboundedFCM
from jaxswim.mobility.kernels import FORCE_VARIANCE, TORQUE_VARIANCE
from jaxswim.mobility.plan import stretch
from jaxswim.mobility.spheres import check_radii

PUBLISHED_SPACING = math.sqrt(TORQUE_VARIANCE) / 1.5
_POINTS = 20


class PlainFCM(Freezable):
    """FCM in a box, on the published grid of spacing σ_T/1.5 with stencils of 20³ points.

    It is a slow reference for `FCM`, and has no settings.

    Parameters
    ----------
    segments, load
        Of a call, as for any `Mobility`.

    Example
    -------
    >>> system, start = js.alone(js.Swimmer(), box=38.8, mobility=js.PlainFCM())
    """

    accuracy: ClassVar[float] = 1e-7  # pyright: ignore[reportIncompatibleVariableOverride]
    feels_radius: ClassVar[bool] = True
    takes_shells: ClassVar[bool] = True
    feels_slide: ClassVar[bool] = True
    in_any_order: ClassVar[bool] = True
    divergence_free: ClassVar[bool] = True
    by_placement: ClassVar[bool] = True

    def __call__(self, segments: Segments, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        return self.freeze(segments, None)(load)

    def unbounded(self) -> Mobility:
        return UnboundedFCM()

    def freeze(self, segments: Segments, neighbours: Neighbours | None) -> "FrozenPlain":
        if segments.box is None:
            raise InputError("PlainFCM needs a periodic box; FCM also serves unbounded fluid")
        box, position, skew = segments.box, flatten(segments.position), None
        sides, points = box, _POINTS
        if segments.slide is not None:
            if segments.radius is not None:
                raise InputError("PlainFCM takes no heads or spheres in a sheared box: use FCM")
            # The grid is sheared with the box, so it is finer in y, and a stencil has to reach further.
            skew = nearest_along(jnp.asarray(segments.slide), box[0]) / box[1]
            position = jnp.asarray(position).at[0].add(-skew * position[1])
            sides, points = (box[0], box[1] * stretch(box), box[2]), math.ceil(_POINTS * stretch(box))
        shape = tuple(max(round(side / PUBLISHED_SPACING), points) for side in sides)
        if math.prod(shape) > LARGEST_COUNT:
            raise InputError(
                f"PlainFCM's grid may have {LARGEST_COUNT:,} points, and this box needs "
                f"{math.prod(shape):.3g}: use a smaller box, or FCM"
            )
        first, offset = grid.stencil(position, box, shape, points)
        spacing = jnp.asarray([side / n for side, n in zip(box, shape)], offset.dtype)
        offset = (offset * spacing[:, None, None]).swapaxes(0, 1)
        return FrozenPlain(first, offset, box, shape, _spheres(segments.with_bodies(), box), skew)


_Spheres = tuple[Int[Array, " B"], Float[Array, "3 B"], Float[Array, " B"]]  # slots, centres and radii


def _spheres(segments: Segments, box: Box) -> _Spheres | None:
    if segments.radius is None:
        return None
    assert segments.bodies is not None
    check_radii(segments.radius, box)
    centre = flatten(segments.domain.nearest(segments.position))[:, segments.bodies]
    return segments.bodies, centre, flatten(jnp.asarray(segments.radius))[segments.bodies]


class FrozenPlain(Frozen):
    first: Int[Array, "S 3"]
    offset: Float[Array, "S 3 P"]
    box: Box = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    spheres: _Spheres | None = None
    skew: Float[Array, ""] | None = None

    def __call__(self, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        points = self.offset.shape[-1]

        def force_density(offset: Array, load: Array) -> Array:
            envelope, half_gradient = _envelopes(offset, self.skew)
            load = load[:, None, None, None]
            density = envelope * load[:3] + cross(half_gradient, load[3:])
            return jnp.moveaxis(density, 0, -1).reshape(points, points, -1)

        sources, slots = flatten(load), None if self.spheres is None else self.spheres[0]
        small = sources if slots is None else jnp.asarray(sources).at[:, slots].set(0)
        density = grid.spread(self.shape, self.first, force_density, self.offset, small.T)
        density = density.reshape(*density.shape[:2], -1, 3)
        # Stencils that ran over the far faces belong at the near ones.
        for axis, size in enumerate(self.shape):
            start, middle, overhang = jnp.split(density, [points - 1, size], axis)
            density = jnp.concatenate([start + overhang, middle], axis)
        density = jnp.moveaxis(density, -1, 0)
        solved = self._stokes(density if slots is None else density + self._of_spheres(sources[:, slots]))
        flow = jnp.pad(jnp.moveaxis(solved, 0, -1), [(0, points - 1)] * 3 + [(0, 0)], mode="wrap")

        def average(point: tuple[Array, Array]) -> Array:
            first, offset = point
            envelope, half_gradient = _envelopes(offset, self.skew)
            patch = lax.dynamic_slice(flow, (*first, jnp.int32(0)), (points, points, points, 3))
            u = jnp.moveaxis(patch, -1, 0)
            return jnp.concatenate([envelope * u, cross(u, half_gradient)]).sum(axis=(1, 2, 3))

        motion = lax.map(average, (self.first, self.offset), batch_size=16).T
        if slots is not None:
            motion = motion.at[:, slots].set(
                *jax.linear_transpose(self._of_spheres, sources[:, slots])(solved)
            )
        return unflatten(math.prod(self.box) / math.prod(self.shape) * motion, load.shape[1])

    def _of_spheres(self, load: Float[Array, "6 B"]) -> Float[Array, "3 X Y Z"]:
        """The force density of heads and spheres, whose Gaussians span the grid."""
        assert self.spheres is not None
        _, centres, radius = self.spheres

        def density(variance: float, centres: Array, strength: Array) -> Array:
            width, lines = 2 * variance * radius[:, None] ** 2, []
            for centre, side, size in zip(centres, self.box, self.shape):
                r = (jnp.arange(size) / size + jnp.arange(-2, 2)[:, None, None]) * side - centre[:, None]
                lines.append(jnp.exp(-(r**2) / width).sum(axis=0) / jnp.sqrt(math.pi * width))
            return jnp.einsum("ib,bx,by,bz->ixyz", strength, *lines, precision="highest")

        def torque_along(axis: Array) -> Array:
            axis = jnp.broadcast_to(axis[:, None], centres.shape)
            return jax.jvp(
                lambda x: density(TORQUE_VARIANCE, x, cross(load[3:], axis) / 2), (centres,), (axis,)
            )[1]

        return sum(map(torque_along, jnp.eye(3)), start=density(FORCE_VARIANCE, centres, load[:3]))

    def _stokes(self, density: Float[Array, "3 X Y Z"]) -> Float[Array, "3 X Y Z"]:
        frequencies = zip((jnp.fft.fftfreq, jnp.fft.fftfreq, jnp.fft.rfftfreq), self.shape, self.box)
        axes = [2 * jnp.pi * of(size, side / size, dtype=density.dtype) for of, size, side in frequencies]
        k = jnp.stack(jnp.meshgrid(*axes, indexing="ij"))
        k = k if self.skew is None else k.at[1].add(-self.skew * k[0])
        inverse = 1 / dot(k, k).at[0, 0, 0].set(jnp.inf)
        modes = jnp.fft.rfftn(density, axes=(1, 2, 3))
        return jnp.fft.irfftn(inverse * (modes - k * inverse * dot(k, modes)), self.shape, axes=(1, 2, 3))


def _envelopes(
    offset: Float[Array, "3 P"], skew: Float[Array, ""] | None
) -> tuple[Float[Array, "P P P"], Float[Array, "3 P P P"]]:
    """The force's Gaussian, and half the gradient of the torque's."""

    def gaussian(variance: float) -> Array:
        x, y, z = jnp.exp(-(offset**2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)
        across = (
            x[:, None]
            if skew is None
            else jnp.exp(-(r[0, ..., 0] ** 2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)
        )
        return (across * y)[..., None] * z

    r = jnp.stack(jnp.meshgrid(*offset, indexing="ij"))
    r = r if skew is None else r.at[0].add(skew * r[1])
    return gaussian(FORCE_VARIANCE), -r * gaussian(TORQUE_VARIANCE) / (2 * TORQUE_VARIANCE)
