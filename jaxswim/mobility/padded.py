"""Smooth Stokes flow in open fluid, by Fourier transforms on a grid that is padded to twice its side.

The flow is (∇∇ − ∇²) of the biharmonic potential −r/8π. That is smoothed as in Hasimoto's splitting, and
levelled off beyond the distances that occur, so that it is periodic on the padded grid and no image is felt.
Lengths are in grid spacings, so one table serves a cloud of any size.
"""

import functools
import math
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Float
from scipy.special import erf

from jaxswim.mobility import grid

# Spacings beyond the longest distance for each of s, and the width of the levelling there for each of √s.
_MARGIN, _LEVELLING = 9, 2.5


class Padded(NamedTuple):
    cells: int  # along each side of the cloud
    points: int  # across a window
    split: float  # s, in H(k) = (1 + s k²) exp(−s k²)

    @property
    def size(self) -> int:
        return cast(
            int, scipy.fft.next_fast_len(2 * (self.cells + math.ceil(_MARGIN * self.split)), real=True)
        )

    def solve(self, density: Float[Array, "X Y Z*6"], variances: list[Array]) -> Float[Array, "X+1 Y Z*6"]:
        """From spread forces and torques to velocity and spin, for blobs as in `kernels.gaussian`."""
        side, shape = len(density), (self.size,) * 3
        modes = jnp.fft.rfftn(jnp.moveaxis(density.reshape(side, side, side, 6), 3, 0), shape)
        k = [axis.astype(density.dtype) for axis in _wavenumbers(self.size)]
        square = jnp.asarray(k[0] ** 2) + k[1] ** 2 + k[2] ** 2

        def green(variance: Array) -> Array:
            x, y, z = (jnp.exp(-variance / 2 * along**2) for along in k)
            return x * y * z * _potential(self).astype(density.dtype)

        def motion(direct: Array, crossed: Array, of_direct: Array) -> list[Array]:
            along = k[0] * direct[0] + k[1] * direct[1] + k[2] * direct[2]
            curl = [1j * (k[i - 2] * crossed[i - 1] - k[i - 1] * crossed[i - 2]) for i in range(3)]
            return [of_direct * (square * direct[i] - k[i] * along) + coupling * curl[i] for i in range(3)]

        translation, coupling, rotation = map(green, variances)
        coupling *= square / 2
        both = motion(modes[:3], modes[3:], translation) + motion(modes[3:], modes[:3], rotation * square / 4)
        fields = jnp.fft.irfftn(jnp.stack(both), shape)[:, : side + 1, :side, :side]
        return jnp.moveaxis(fields, 0, 3).reshape(side + 1, side, -1)


def _wavenumbers(size: int) -> tuple[np.ndarray, ...]:
    whole = 2 * np.pi * np.fft.fftfreq(size)
    return np.ix_(whole, whole, 2 * np.pi * np.fft.rfftfreq(size))


@functools.lru_cache(4)
def _potential(padded: Padded) -> Float[np.ndarray, "X Y Z"]:
    """Its modes, with the windows of spreading and interpolating undone."""
    size, width = padded.size, 2 * math.sqrt(padded.split)
    to_edge = size / 2 - abs(size * np.fft.fftfreq(size))
    x, y, z = np.ix_(*[size / 2 - _rounded(to_edge, _LEVELLING * math.sqrt(padded.split))] * 3)
    modes = np.fft.rfftn(-_rounded(np.sqrt(x**2 + y**2 + z**2), width) / (8 * np.pi)).real
    for k in _wavenumbers(size):
        # The last mode of an even grid has no sign, and would spoil the symmetry.
        modes = modes * (abs(k) < np.pi - 1e-9) / grid.semicircle_transform(k, padded.points) ** 2
    return modes


def _rounded(x: np.ndarray, width: float) -> np.ndarray:
    """|x|, with its corner rounded by a Gaussian."""
    return x * erf(x / width) + width / math.sqrt(math.pi) * np.exp(-((x / width) ** 2))
