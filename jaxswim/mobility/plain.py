"""The paper's own spectral FCM: Gaussians on a fine grid. It is slow, and kept as the reference."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxswim.errors import InputError
from jaxswim.geometry.box import Box
from jaxswim.geometry.neighbours import Neighbours
from jaxswim.geometry.segments import Segments, flatten, unflatten
from jaxswim.geometry.vectors import cross, dot
from jaxswim.mobility import grid
from jaxswim.mobility.base import Freezable, Frozen, Mobility
from jaxswim.mobility.fcm import UnboundedFCM
from jaxswim.mobility.kernels import FORCE_VARIANCE, TORQUE_VARIANCE

PUBLISHED_SPACING = math.sqrt(TORQUE_VARIANCE) / 1.5
_POINTS = 20


class PlainFCM(Freezable):
    """FCM in a box, on the published grid of spacing σ_T/1.5 with stencils of 20³ points."""

    accuracy: ClassVar[float] = 1e-7  # pyright: ignore[reportIncompatibleVariableOverride]

    def __call__(self, segments: Segments, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        return self.freeze(segments, None)(load)

    def unbounded(self) -> Mobility:
        return UnboundedFCM()

    def freeze(self, segments: Segments, neighbours: Neighbours | None) -> "FrozenPlain":
        if segments.box is None:
            raise InputError("PlainFCM needs a periodic box; FCM also serves unbounded fluid")
        shape = tuple(max(round(side / PUBLISHED_SPACING), _POINTS) for side in segments.box)
        first, offset = grid.stencil(flatten(segments.position), segments.box, shape, _POINTS)
        spacing = jnp.asarray([side / n for side, n in zip(segments.box, shape)], offset.dtype)
        return FrozenPlain(first, (offset * spacing[:, None, None]).swapaxes(0, 1), segments.box, shape)


class FrozenPlain(Frozen):
    first: Int[Array, "S 3"]
    offset: Float[Array, "S 3 P"]
    box: Box = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        def force_density(offset: Array, load: Array) -> Array:
            envelope, half_gradient = _envelopes(offset)
            load = load[:, None, None, None]
            density = envelope * load[:3] + cross(half_gradient, load[3:])
            return jnp.moveaxis(density, 0, -1).reshape(_POINTS, _POINTS, -1)

        density = grid.spread(self.shape, self.first, force_density, self.offset, flatten(load).T)
        density = density.reshape(*density.shape[:2], -1, 3)
        # Stencils that ran over the far faces belong at the near ones.
        for axis, size in enumerate(self.shape):
            start, middle, overhang = jnp.split(density, [_POINTS - 1, size], axis)
            density = jnp.concatenate([start + overhang, middle], axis)
        flow = jnp.moveaxis(self._stokes(jnp.moveaxis(density, -1, 0)), 0, -1)
        flow = jnp.pad(flow, [(0, _POINTS - 1)] * 3 + [(0, 0)], mode="wrap")

        def average(point: Any) -> Array:
            first, offset = point
            envelope, half_gradient = _envelopes(offset)
            patch = lax.dynamic_slice(flow, (*first, jnp.int32(0)), (_POINTS, _POINTS, _POINTS, 3))
            u = jnp.moveaxis(patch, -1, 0)
            return jnp.concatenate([envelope * u, cross(u, half_gradient)]).sum(axis=(1, 2, 3))

        cell = math.prod(self.box) / math.prod(self.shape)
        return unflatten(cell * lax.map(average, (self.first, self.offset), batch_size=16).T, load.shape[1])

    def _stokes(self, density: Float[Array, "3 X Y Z"]) -> Float[Array, "3 X Y Z"]:
        frequencies = zip((jnp.fft.fftfreq, jnp.fft.fftfreq, jnp.fft.rfftfreq), self.shape, self.box)
        axes = [2 * jnp.pi * of(size, side / size, dtype=density.dtype) for of, size, side in frequencies]
        k = jnp.stack(jnp.meshgrid(*axes, indexing="ij"))
        inverse = 1 / dot(k, k).at[0, 0, 0].set(jnp.inf)
        modes = jnp.fft.rfftn(density, axes=(1, 2, 3))
        return jnp.fft.irfftn(inverse * (modes - k * inverse * dot(k, modes)), self.shape, axes=(1, 2, 3))


def _envelopes(offset: Float[Array, "3 P"]) -> tuple[Float[Array, "P P P"], Float[Array, "3 P P P"]]:
    """The force's Gaussian, and half the gradient of the torque's."""

    def gaussian(variance: float) -> Array:
        x, y, z = jnp.exp(-(offset**2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)
        return x[:, None, None] * y[:, None] * z

    r = jnp.stack(jnp.meshgrid(*offset, indexing="ij"))
    return gaussian(FORCE_VARIANCE), -r * gaussian(TORQUE_VARIANCE) / (2 * TORQUE_VARIANCE)
