"""The geometry of bodies in their own frames, for NumPy and JAX alike."""

import functools
import itertools

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxswim.arrays import namespace
from jaxswim.checks import has_tracers
from jaxswim.geometry import covering
from jaxswim.geometry.covering import Points
from jaxswim.mechanics.forms import Form

Vectors = Float[Array, "3 n G"]

# A blob's radius, over the root of its patch's area. Any larger, and FCM's blobs are nearly dependent.
_BLOB = 0.4
# Points that stand for a surface where it meets another.
_OUTLINE = 400
_SIGNS = np.array(list(itertools.product((1, -1), repeat=3)))


class Shape(eqx.Module):
    """G bodies of one form. A sphere's or a surface's three axes are all its radius."""

    form: Form = eqx.field(static=True)
    axes: Float[Array, "3 G"]

    @property
    def radius(self) -> Float[Array, " G"]:
        """Of a sphere of its volume."""
        return self.axes[0] if self.form.aspect is None else self.axes.prod(axis=0) ** (1 / 3)

    def blobs(self, least: float = 0.0) -> tuple[Vectors, Float[Array, "n G"]]:
        """The centres and radii of a core and of the shell around it. None is smaller than the `least`."""
        xp, count, surface, axes = (
            namespace(self.axes),
            self.form.blobs,
            self.form.surface,
            self.axes[:, None],
        )
        if surface is None:
            points, solid_angle = self._known(*_pattern(count, self.form.aspect or (1, 1, 1)))
            normal = points / axes
            area = solid_angle * axes.prod(axis=0) * (size := _norm(normal))
            normal = normal / size
        else:
            points, normal, area = self._known(*surface.patches(count))
            area = area * axes[0] ** 2
        radius = xp.maximum(_BLOB * xp.sqrt(area), least)
        # At this depth a shell has a sphere's drag, and so any shape's to second order in its spacing.
        depth = 1.07 * radius - (0.231 - 0.24 / count**0.5) * xp.sqrt(area)
        core = xp.maximum(axes.min(axis=0) * (0.5 if surface is None else surface.depth / 2), least)
        return xp.pad(points * axes - depth * normal, [(0, 0), (1, 0), (0, 0)]), xp.concatenate(
            [core, radius]
        )

    def reach(self, direction: Vectors) -> Float[Array, "n G"]:
        """From the centre to the surface, along unit vectors."""
        if self.form.surface is None:
            return (
                self.axes[0] + 0 * direction[0]
                if self.form.is_round
                else 1 / _norm(direction / self.axes[:, None])
            )
        xp, corners = namespace(direction), self.form.surface.corners.astype(direction.dtype)
        # A ray meets the triangle whose three sides it is within.
        sides = (np.cross(corners, np.roll(corners, -1, axis=1))[..., None, None] * direction).sum(axis=2)
        total = sides.sum(axis=1)
        met = (sides.min(axis=1) >= -1e-5 * total) & (total > 0)
        return self.axes[0] * (met * np.linalg.det(corners)[:, None, None] / xp.where(met, total, 1)).max(
            axis=0
        )

    def outline(self) -> Vectors:
        surface = self.form.surface
        (points,) = self._known(covering.spiral(_OUTLINE) if surface is None else surface.outline(_OUTLINE))
        return points * self.axes[:, None]

    def foremost(self, direction: Float[Array, "3 G"]) -> Vectors:
        """Points of the surface, among them the one that is furthest in this direction."""
        if self.form.surface is not None:
            return self.outline()
        return (self.axes**2 * direction / _norm(self.axes * direction))[:, None]

    def nearest(self, points: Vectors) -> tuple[Float[Array, "n G"], Vectors]:
        """The signed distance from the surface, and the normal where it is nearest."""
        if self.form.surface is None:
            return _from_ellipsoid(points, self.axes[:, None])
        xp = namespace(points, self.axes)
        (low, high), grid = (part.astype(points.dtype) for part in self.form.surface.distances())
        low, high, last = low[:, None, None], high[:, None, None], grid.shape[1] - 1
        points = points / self.axes[0]
        place = ((within := xp.clip(points, low, high)) - low) / (high - low) * last
        cell = xp.minimum(place.astype(int), last - 1)
        corner = (_SIGNS.T[..., None, None] + 1) // 2
        weight = (1 - corner + (2 * corner - 1) * (place - cell)[:, None]).prod(axis=0).astype(points.dtype)
        values = (xp.asarray(grid)[:, *(cell[:, None] + corner)] * weight).sum(axis=1)
        normal = values[1:] / _norm(values[1:], 1e-12)
        apart, is_within = points - within + values[0] * normal, (points == within).all(axis=0)
        distance = _norm(apart, 1e-12)
        return self.axes[0] * xp.where(is_within, values[0], distance), xp.where(
            is_within, normal, apart / distance
        )

    def _known(self, *tables: np.ndarray) -> list[Array]:
        """With their components first, and an axis for the bodies."""
        return [namespace(self.axes).asarray(table.T[..., None], self.axes.dtype) for table in tables]


@functools.cache
def _pattern(count: int, aspect: tuple[float, ...]) -> tuple[Points, Float[np.ndarray, " n"]]:
    """Points on the unit sphere that such an ellipsoid spreads evenly, and their solid angles.

    Each of its three planes is a mirror, so that a symmetric cell swims straight.
    """

    def stretch(points: Points) -> Float[np.ndarray, " n"]:
        return np.linalg.norm(points / aspect, axis=1)

    samples = covering.spiral(max(40_000, 200 * count))
    samples = samples[(samples > 0).all(axis=1)]
    area = stretch(samples)
    patch = covering.cells(samples * aspect, area, count // 8, 2 * (samples * aspect).min(axis=1))
    points = covering.unit(covering.means(samples, area, patch))
    solid_angle = np.bincount(patch, area) / stretch(points) * np.pi / 2 / len(samples)
    return (_SIGNS[:, None] * points).reshape(-1, 3), np.tile(solid_angle, 8)


def _from_ellipsoid(points: Vectors, axes: Float[Array, "3 1 G"]) -> tuple[Float[Array, "n G"], Vectors]:
    """The nearest point is a² p/(a² + t), for the t at which that lies on the surface."""
    xp = namespace(points, axes)

    def improved(t: Array, points: Vectors, square: Array) -> Array:
        # Newton's method on the inverse of the norm, which is nearly linear.
        terms = square * (points / (square + t)) ** 2
        total = terms.sum(axis=0) + 1e-30
        slope = (terms / (square + t)).sum(axis=0) + 1e-30
        return xp.maximum(t + (xp.sqrt(total) - 1) * total / slope, -square.min(axis=0) / 2)

    held, t = (points, axes**2), 0 * points[0]
    if has_tracers(held):  # the last step alone has the whole derivative
        t, held = lax.stop_gradient((t, held))
    for _ in range(4):
        t = improved(t, *held)
    t = improved(t, points, axes**2)
    size = _norm(normal := points / (axes**2 + t), 1e-30)
    return t * size, normal / size


def _norm(vectors: Float[Array, "3 ..."], floor: float = 0.0) -> Float[Array, "..."]:
    return namespace(vectors).sqrt(vectors[0] ** 2 + vectors[1] ** 2 + vectors[2] ** 2 + floor)
