"""Periodic FCM for segments and a few larger spheres, which share the segments' grid.

A sphere's window is a segment's, smoothed by a Gaussian of its extra variance. It spans the whole grid, but
is still separable. Its real-space part is summed directly over every slot, and every image that it reaches.
"""

import dataclasses
import functools
import itertools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxswim.checks import has_tracers
from jaxswim.errors import InputError
from jaxswim.geometry.box import Box
from jaxswim.geometry.domain import nearest_along
from jaxswim.geometry.fusion import unfused
from jaxswim.geometry.neighbours import Neighbours
from jaxswim.geometry.segments import Segments, flatten, unflatten
from jaxswim.geometry.sizing import Search
from jaxswim.geometry.vectors import Either, Real, dot
from jaxswim.mobility import grid, kernels, plan
from jaxswim.mobility.base import Freezable, Frozen, Pullback
from jaxswim.mobility.kernels import FORCE_VARIANCE, POINT_VARIANCES, SEGMENT_VARIANCES, TORQUE_VARIANCE
from jaxswim.mobility.pairwise import Coefficients, unequal_motion
from jaxswim.mobility.split import FrozenSplit, SplitFCM, interpolate, product

Field = Float[Array, "6 N M"]
Grid = Float[Array, "X Y Z*6"]

_IMAGES = np.array(list(itertools.product((0, -1, 1), repeat=3)))


def check_radii(radius: Real | None, box: Box, name: str = "the radius of a head or a sphere") -> None:
    radii = np.ravel([] if has_tracers(radius) else np.asarray(radius))
    for wrong in radii[~_fits(radii, box)][:1]:
        raise InputError(
            f"with FCM in a box, {name} must be from 1 to a quarter of the shortest side, "
            f"{min(box) / 4:g}, not {wrong:g}"
        )


def _fits(radius: Either, box: Box) -> Either:
    """The grid resolves none that is smaller, and a larger one would reach beyond the nearest 27 images."""
    return (radius >= 1) & (radius <= min(box) / 4)


class SphereFCM(Freezable):
    """What `FCM` becomes in a box with bodies."""

    split: SplitFCM
    accuracy: float = eqx.field(static=True)
    in_any_order: ClassVar[bool] = True
    divergence_free: ClassVar[bool] = True
    by_placement: ClassVar[bool] = True

    def __init__(self, split: SplitFCM):
        # The spheres' real-space part has Hasimoto's splitting, with no more terms.
        plain = plan.choose(split.box, split.plan.count, split.accuracy, 0)
        self.split, self.accuracy = dataclasses.replace(split, plan=plain), split.accuracy

    @property
    def search(self) -> Search | None:
        return self.split.search

    def __call__(self, segments: Segments, load: Field) -> Field:
        check_radii(segments.radius, self.split.box)
        return product(self, segments.with_bodies(), load)

    def freeze(self, segments: Segments, neighbours: Neighbours | None) -> "FrozenSpheres":
        assert segments.bodies is not None
        among = self.split.freeze(segments, neighbours)
        bodies = _bodies(among.mobility, segments.position, segments.radius, segments.bodies)
        return FrozenSpheres(among.mobility, among, segments.bodies, *bodies)

    def roughly(self, segments: Segments, frozen: Any) -> tuple["FrozenSpheres", float] | None:
        if (rough := self.split.roughly(segments, frozen.among)) is None:
            return None
        among, share = rough
        windows, _ = _bodies(among.mobility, segments.position, segments.radius, frozen.slots)
        return FrozenSpheres(among.mobility, among, frozen.slots, windows, frozen.near), share

    def pullback(
        self, segments: Segments, neighbours: Neighbours | None, frozen: Any, load: Array
    ) -> Pullback:
        # By symmetry, changing a sphere as a source is changing it as a target with the two loads exchanged.
        split, position = frozen.mobility, frozen.mobility.wrap(flatten(segments.position))
        among = split.pullback(segments, neighbours, frozen.among, jnp.where(segments.is_body, 0, load))
        _, by_bodies = jax.vjp(
            functools.partial(_bodies, split, slots=frozen.slots), segments.position, segments.radius
        )

        def with_fields(load: Array) -> tuple[Array, Array, Grid, Grid]:
            small, large = frozen.sources(load)
            parts = (frozen.among.spread(small), frozen.windows.spread(large))
            return small, large, *(split.solve(part) for part in parts)  # pyright: ignore[reportReturnType]

        forward = with_fields(load)

        def pull(cotangent: Array) -> tuple[tuple[Array, Array], Array]:
            adjoint = with_fields(cotangent)
            both = ((adjoint, forward), (forward, adjoint))

            def of_segments(shift: Array) -> Float[Array, " S"]:
                windows = split.windows(position + shift[:, None])
                return sum(
                    ((a[0] * interpolate(b[3], *windows)).sum(axis=1) for a, b in both), start=0 * shift[0]
                )

            def of_bodies(windows: _Windows, near: Array) -> Array:
                far = sum(_inner(a[1], windows.interpolate(b[2] + b[3])) for a, b in both)
                whole = forward[0].at[frozen.slots].set(forward[1])
                return (
                    far
                    + _inner(adjoint[1], _times(near, whole))
                    + _inner(forward[1], _times(near, adjoint[0]))
                )

            by_position, by_radius = by_bodies(jax.grad(of_bodies, (0, 1))(frozen.windows, frozen.near))
            by_position += unflatten(jax.jacfwd(of_segments)(jnp.zeros(3, split.dtype)).T, load.shape[1])
            by_position += among(jnp.where(segments.is_body, 0, cotangent))[0]
            return (by_position, by_radius), frozen.motion(*adjoint[:2], adjoint[2] + adjoint[3], load)

        return pull

    def flow(self, segments: Segments, load: Field, points: Float[Array, "3 P"]) -> Float[Array, "3 P"]:
        check_radii(segments.radius, self.split.box)
        split, segments = self.split.at(segments), segments.with_bodies()
        centre, radius, sources = (
            flatten(jnp.asarray(field))[..., segments.bodies]
            for field in (segments.position, segments.radius, load)
        )
        centre, radius, sources = (
            split.wrap(centre),
            radius.astype(split.dtype),
            sources.T.astype(split.dtype),
        )
        fields = _Windows(split, centre, radius).spread(sources)
        fields, targets = split.solve(fields, POINT_VARIANCES), split.wrap(points)
        near = _near(split, centre, radius, targets, jnp.zeros_like(targets[0]))
        own = interpolate(fields, *split.windows(targets)) + _transposed_times(near, sources)
        return split.flow(segments, jnp.where(segments.is_body, 0, load), points) + own[:, :3].T


def _bodies(split: SplitFCM, position: Array, radius: Array | None, slots: Array) -> tuple["_Windows", Array]:
    position, radius = split.wrap(flatten(position)), flatten(jnp.asarray(radius, split.dtype))
    # Compiled code can't raise.
    own = jnp.where(_fits(radius[slots], split.box), radius[slots], jnp.nan)
    return _Windows(split, position[:, slots], own), _near(split, position[:, slots], own, position, radius)


class _Windows(eqx.Module):
    """Each sphere's two, for its force and for its torque, as products of a plane and a line."""

    across: Float[Array, "2*B X*Y"]
    along: Float[Array, "2 B Z 6"]
    planes: int = eqx.field(static=True)

    def __init__(self, split: SplitFCM, centre: Float[Array, "3 B"], radius: Float[Array, " B"]):
        extra = np.array([FORCE_VARIANCE, TORQUE_VARIANCE], split.dtype)[:, None] * (radius**2 - 1)

        def line(centre: Array, side: float, size: int) -> Float[Array, "2 B X"]:
            phase = 2 * np.pi * np.arange(size // 2 + 1) / size
            window = grid.semicircle_transform(phase, split.plan.points) * (2 - (phase == 0)) / size
            k = (phase * size / side).astype(split.dtype)
            amplitude = window.astype(split.dtype) * jnp.exp(-extra[..., None] * k**2 / 2)
            offset = np.linspace(0, side, size, endpoint=False, dtype=split.dtype) - centre[:, None]
            values = (amplitude[:, :, None] * jnp.cos(offset[..., None] * k)).sum(axis=-1)
            return jnp.pad(values, [(0, 0), (0, 0), (0, split.plan.points - 1)])  # nothing in the halo

        x, y, z = map(line, centre, split.box, split.plan.shape)
        plane = x[..., None] * y[..., None, :] if split.slide is None else _skewed_plane(split, centre, extra)
        self.across = plane.reshape(extra.size, -1)
        self.along = z[..., None] * np.eye(2, dtype=split.dtype).repeat(3, axis=1)[:, None, None]
        self.planes = x.shape[-1]

    def spread(self, sources: Float[Array, "B 6"]) -> Grid:
        along = (self.along * sources[:, None]).reshape(len(self.across), -1)
        return jnp.matmul(self.across.T, along, precision="highest").reshape(self.planes, -1, along.shape[1])

    def interpolate(self, fields: Grid) -> Float[Array, "B 6"]:
        fields = fields[: self.planes].reshape(self.across.shape[1], -1)
        lines = jnp.matmul(self.across, fields, precision="highest").reshape(self.along.shape)
        return (lines * self.along).sum(axis=(0, 2))


def _skewed_plane(
    split: SplitFCM, centre: Float[Array, "3 B"], extra: Array | np.ndarray
) -> Float[Array, "2 B X Y"]:
    """In sheared coordinates a Gaussian is not a product of one along x and one along y."""

    def waves(centre: Array, side: float, size: int) -> tuple[np.ndarray, Float[Array, "2 B X K"]]:
        phase = 2 * np.pi * (np.arange(size) - size // 2) / size
        window = (grid.semicircle_transform(phase, split.plan.points) / size).astype(split.dtype)
        k = (phase * size / side).astype(split.dtype)
        angle = (np.linspace(0, side, size, endpoint=False, dtype=split.dtype) - centre[:, None])[
            ..., None
        ] * k
        values = window * jnp.stack([jnp.cos(angle), jnp.sin(angle)])
        return k, jnp.pad(values, [(0, 0), (0, 0), (0, split.plan.points - 1), (0, 0)])

    (kx, x), (ky, y) = map(waves, split.on_grid(centre)[:2], split.box, split.plan.shape)
    square = kx[:, None] ** 2 + (ky - split.skew * kx[:, None]) ** 2
    amplitude = jnp.exp(-extra[..., None, None] * square / 2)
    return jnp.einsum("cbxk,wbkl,cbyl->wbxy", x, amplitude, y.at[1].multiply(-1), precision="highest")


class FrozenSpheres(Frozen):
    mobility: SplitFCM
    among: FrozenSplit  # the segments
    slots: Int[Array, " B"]
    windows: _Windows
    near: Float[Array, "B 6 6 S"]

    def __call__(self, load: Field) -> Field:
        small, large = self.sources(load)
        fields = self.mobility.solve(self.among.spread(small) + self.windows.spread(large))
        return self.motion(small, large, fields, load)

    def sources(self, load: Field) -> tuple[Float[Array, "S 6"], Float[Array, "B 6"]]:
        """The segments', and the spheres'."""
        sources = jnp.asarray(self.among.sources(load))
        return sources.at[self.slots].set(0), sources[self.slots]

    def motion(
        self, small: Float[Array, "S 6"], large: Float[Array, "B 6"], fields: Grid, like: Field
    ) -> Field:
        own = self.windows.interpolate(fields) + _times(self.near, small.at[self.slots].set(large))
        return self._with_bodies(self.among.motion(small, fields, like) + self._from_bodies(large, like), own)

    def near_part(self, load: Field) -> Field:
        small, large = self.sources(load)
        motion = self.among.near_part(unflatten(small.T, load.shape[1])) + self._from_bodies(large, load)
        return self._with_bodies(motion.astype(load.dtype), _times(self.near, self.among.sources(load)))

    def far_part(self, fields: Grid, like: Field) -> Field:
        return self._with_bodies(self.among.far_part(fields, like), self.windows.interpolate(fields))

    def _from_bodies(self, large: Float[Array, "B 6"], like: Field) -> Field:
        return unflatten(_transposed_times(self.near, large).T, like.shape[1])

    def _with_bodies(self, motion: Field, own: Float[Array, "B 6"]) -> Field:
        lane, row = jnp.divmod(self.slots, motion.shape[1])
        return motion.at[:, row, lane].set(own.T.astype(motion.dtype))


def _times(near: Float[Array, "B 6 6 S"], sources: Float[Array, "S 6"]) -> Float[Array, "B 6"]:
    return jnp.einsum("bijs,js->bi", near, sources.T, precision="highest")


def _transposed_times(near: Float[Array, "B 6 6 S"], sources: Float[Array, "B 6"]) -> Float[Array, "S 6"]:
    return jnp.einsum("bi,bijs->js", sources, near, precision="highest").T


def _near(
    split: SplitFCM, centre: Float[Array, "3 B"], radius: Array, others: Float[Array, "3 S"], sizes: Array
) -> Float[Array, "B 6 6 S"]:
    """The spheres' motion from the loads on others, less the wave-space part."""
    r = split.domain.nearest(centre[:, :, None] - others[:, None])
    smoothing, unit = 2 * split.plan.split, jnp.eye(6, dtype=split.dtype)[:, :, None]
    # The real-space part falls off as a Gaussian, so the cut-off grows with its width.
    widest = FORCE_VARIANCE * (radius.max() ** 2 + (radius.max() ** 2 if len(radius) > 1 else 1))
    reach = split.plan.cutoff**2 * (widest + smoothing) / (SEGMENT_VARIANCES[0] + smoothing)

    @unfused
    def coefficients(square: Array, radius: Array, sizes: Array) -> list[Coefficients]:
        def both_ways(extra: Real) -> list[Coefficients]:
            return [kernels.unequal(square, *pair, extra) for pair in ((radius, sizes), (sizes, radius))]

        extra = (jnp.asarray(smoothing, split.dtype),)
        wide, slope = jax.jvp(both_ways, extra, extra)
        return jax.tree.map(lambda whole, wide, slope: whole - wide + slope, both_ways(0), wide, slope)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def add(total: Array, shift: Array) -> tuple[Array, None]:
        def with_image() -> Array:
            image = r + shift[:, None, None]
            if (skew := split.skew) is not None:
                above = r[0] + shift[1] * skew
                image = image.at[0].set(nearest_along(above, split.box[0]) + shift[0])
            k = jax.tree.map(
                lambda term: term[:, None], coefficients(dot(image, image), radius[:, None], sizes)
            )
            return total + jnp.stack(unequal_motion(k[0], k[1], image[:, :, None], unit), axis=1)

        return lax.cond(jnp.sum(shift**2) / 4 > reach, lambda: total, with_image), None

    nothing = jnp.zeros((len(radius), 6, 6, len(sizes)), split.dtype)
    return lax.scan(add, nothing, (_IMAGES * split.box).astype(split.dtype))[0]


def _inner(a: Array, b: Array) -> Float[Array, ""]:
    return jnp.vdot(a, b, precision="highest")
