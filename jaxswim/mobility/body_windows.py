"""Spreading a sphere's loads onto the segments' grid, and interpolating its motion.

Its window is a segment's, smoothed by a Gaussian of its extra variance, and is still separable. It is given
by its Fourier series: over the whole grid for a few spheres, and over a patch around each for many.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxswim.mobility import grid, plan
from jaxswim.mobility.kernels import FORCE_VARIANCE, TORQUE_VARIANCE
from jaxswim.mobility.split import SplitFCM

Grid = Float[Array, "X Y Z*6"]
# A point of a patch costs about as much as so many of the whole grid, which a matrix product goes over.
_PATCH_COST = 8


def windows(
    split: SplitFCM, centre: Float[Array, "3 B"], radius: Array, largest: float | None
) -> "Whole | Patches":
    """`largest` is a bound on the radii, if one is known."""
    if largest is not None:
        spread = math.sqrt(FORCE_VARIANCE * (largest**2 - 1) * 2 * math.log(1 / split.accuracy))
        spread *= 1 if split.slide is None else plan.stretch(split.box)
        across = split.plan.points + math.ceil(2 * spread * max(np.divide(split.plan.shape, split.box)))
        if _PATCH_COST * across**3 < math.prod(split.plan.shape) and across <= min(split.plan.shape):
            return Patches(split, centre, radius, across)
    return Whole(split, centre, radius)


class Whole(eqx.Module):
    """Each sphere's two windows, for its force and for its torque, as products of a plane and a line."""

    across: Float[Array, "2*B X*Y"]
    along: Float[Array, "2 B Z 6"]
    planes: int = eqx.field(static=True)

    def __init__(self, split: SplitFCM, centre: Float[Array, "3 B"], radius: Float[Array, " B"]):
        shape, halo = split.plan.shape, (0, split.plan.points - 1)
        plane, along = _factors(split, _in_spacings(split, centre), radius, shape, 1)
        self.across = jnp.pad(plane, [(0, 0), (0, 0), halo, halo]).reshape(2 * len(radius), -1)
        self.along, self.planes = jnp.pad(along, [(0, 0), (0, 0), halo, (0, 0)]), shape[0] + halo[1]

    def spread(self, sources: Float[Array, "B 6"]) -> Grid:
        along = (self.along * sources[:, None]).reshape(len(self.across), -1)
        return jnp.matmul(self.across.T, along, precision="highest").reshape(self.planes, -1, along.shape[1])

    def interpolate(self, fields: Grid) -> Float[Array, "B 6"]:
        fields = fields[: self.planes].reshape(self.across.shape[1], -1)
        lines = jnp.matmul(self.across, fields, precision="highest").reshape(self.along.shape)
        return (lines * self.along).sum(axis=(0, 2))


class Patches(eqx.Module):
    """The same on a cube of W points a side, at a cost that doesn't grow with the box."""

    first: Int[Array, "B 3"]
    across: Float[Array, "B 2 W W"]
    along: Float[Array, "B 2 W 6"]
    shape: tuple[int, ...] = eqx.field(static=True)
    halo: int = eqx.field(static=True)  # of the segments' grid

    def __init__(self, split: SplitFCM, centre: Float[Array, "3 B"], radius: Float[Array, " B"], width: int):
        self.shape, self.halo, centre = split.plan.shape, split.plan.points - 1, _in_spacings(split, centre)
        first = jnp.ceil(centre - width / 2)
        self.first = first.T.astype(jnp.int32) % np.array(self.shape, np.int32)
        # With the modes that the grid aliases, the window is zero outside the patch.
        factors = _factors(split, centre - first, radius, (width,) * 3, 3)
        self.across, self.along = (factor.swapaxes(0, 1) for factor in factors)

    def spread(self, sources: Float[Array, "B 6"]) -> Grid:
        def patch(across: Array, along: Array) -> Array:
            return across[0, :, :, None] * along[0] + across[1, :, :, None] * along[1]

        along = (self.along * sources[:, None, None]).reshape(len(sources), 2, -1)
        density = grid.spread(self.shape, self.first, patch, self.across, along)
        for axis, (size, each) in enumerate(zip(self.shape, (1, 1, 6))):
            inner, halo = jnp.split(density, [size * each], axis)
            density = sum(_padded(part, axis, (size + self.halo) * each) for part in (inner, halo))
        return jnp.asarray(density)

    def interpolate(self, fields: Grid) -> Float[Array, "B 6"]:
        (x, y, z), width = self.shape, self.across.shape[-1]
        fields = jnp.pad(
            fields[:x, :y, : 6 * z], [(0, width - 1), (0, width - 1), (0, 6 * width - 6)], "wrap"
        )

        def one(first: Array, across: Array, along: Array) -> Array:
            patch = lax.dynamic_slice(
                fields, first * np.array([1, 1, 6], np.int32), (width, width, 6 * width)
            )
            lines = jnp.einsum("wxy,xyz->wz", across, patch, precision="highest")
            return (lines.reshape(along.shape) * along).sum(axis=(0, 1))

        return jax.vmap(one)(self.first, self.across, self.along)


def _padded(values: Array, axis: int, length: int) -> Array:
    return jnp.pad(values, [(0, (length - size) * (n == axis)) for n, size in enumerate(values.shape)])


def _in_spacings(split: SplitFCM, centre: Float[Array, "3 B"]) -> Float[Array, "3 B"]:
    return split.on_grid(centre) * np.divide(split.plan.shape, split.box).astype(split.dtype)[:, None]


def _factors(
    split: SplitFCM, centre: Float[Array, "3 B"], radius: Array, sizes: tuple[int, ...], bands: int
) -> tuple[Float[Array, "2 B X Y"], Float[Array, "2 B Z 6"]]:
    """Windows that repeat after `sizes` points, with modes up to `bands` times the grid's highest."""
    extra = np.array([FORCE_VARIANCE, TORQUE_VARIANCE], split.dtype)[:, None] * (radius**2 - 1)

    def waves(axis: int) -> tuple[np.ndarray, Float[Array, "2 B K"], Float[np.ndarray, "2 K X"]]:
        """The wavenumbers, and cosines and sines: at the centres, with the window, and at the points."""
        most = bands * sizes[axis] // 2
        phase = 2 * np.pi * np.arange(-most, most + 1) / sizes[axis]
        window = (grid.semicircle_transform(phase, split.plan.points) / sizes[axis]).astype(split.dtype)
        own, points = (
            centre[axis, :, None] * phase.astype(split.dtype),
            phase[:, None] * np.arange(sizes[axis]),
        )
        k = (phase * split.plan.shape[axis] / split.box[axis]).astype(split.dtype)
        return (
            k,
            jnp.stack([jnp.cos(own), jnp.sin(own)]) * window,
            np.stack([np.cos(points), np.sin(points)]).astype(split.dtype),
        )

    def line(axis: int) -> Float[Array, "2 B X"]:
        k, own, points = waves(axis)
        amplitude = jnp.exp(-extra[..., None] * k**2 / 2)
        return jnp.einsum("wcbk,ckx->wbx", amplitude[:, None] * own, points, precision="highest")

    def shifted(axis: int) -> tuple[np.ndarray, Float[Array, "2 B K X"]]:
        """The cosine and the sine of k times each point's offset from the centre."""
        k, own, (cos, sin) = waves(axis)
        own = own[..., None]
        return k, jnp.stack([cos * own[0] + sin * own[1], sin * own[0] - cos * own[1]])

    along = line(2)[..., None] * np.eye(2, dtype=split.dtype).repeat(3, axis=1)[:, None, None]
    if split.slide is None:
        return line(0)[..., None] * line(1)[..., None, :], along
    # In sheared coordinates a Gaussian is not a product of one along x and one along y.
    (kx, x), (ky, y) = shifted(0), shifted(1)
    square = kx[:, None] ** 2 + (ky - split.skew * kx[:, None]) ** 2
    amplitude = jnp.exp(-extra[..., None, None] * square / 2)
    return jnp.einsum("cbkx,wbkl,cbly->wbxy", x, amplitude, y.at[1].multiply(-1), precision="highest"), along
