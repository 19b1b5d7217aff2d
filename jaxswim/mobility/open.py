"""FCM for many segments in open fluid, by Ewald splitting on a grid that follows them.

The grid has a fixed number of points, so its spacing, the splitting and the cut-off all grow with the cloud.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxswim.geometry.cloud import Cloud
from jaxswim.geometry.domain import Domain
from jaxswim.geometry.neighbours import Neighbours
from jaxswim.geometry.segments import Segments, flatten, unflatten
from jaxswim.geometry.sizing import Search, torus
from jaxswim.mobility import grid, kernels
from jaxswim.mobility.base import Freezable, Frozen
from jaxswim.mobility.near import Listed
from jaxswim.mobility.padded import Padded
from jaxswim.mobility.pairwise import Coefficients, Pairwise, spheres
from jaxswim.mobility.split import interpolate
from jaxswim.mobility.sums import over_all

Field = Float[Array, "6 N M"]

# With fewer slots, or a finer accuracy, the sum over all pairs is taken.
FEWEST, FINEST = 500, 2e-5
# Cells along a side for the cube root of the segments, which balances the grid against the pairs.
_CELLS = 1.35
# On a finer grid the segments' own width would count beside the splitting's, and call for a longer cut-off.
_LEAST_SPACING = 2.8


class OpenFCM(Freezable):
    """What `FCM` becomes in a large run with no box. Bodies are summed directly."""

    exact: Pairwise
    count: int = eqx.field(static=True)
    accuracy: float = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    in_any_order: ClassVar[bool] = True
    divergence_free: ClassVar[bool] = True
    by_placement: ClassVar[bool] = True

    @property
    def _decay(self) -> float:
        """The near part falls by e to this power at its cut-off, as does the far at the last mode."""
        return 0.6 - math.log(min(self.accuracy, 1e-2))

    @property
    def cutoff(self) -> float:
        """In spacings."""
        return 2 * self._decay / math.pi

    @property
    def padded(self) -> Padded:
        points = max(math.ceil(1.5 - math.log10(self.accuracy)), 4)
        return Padded(round(_CELLS * self.count ** (1 / 3)), points, self._decay / math.pi**2)

    @property
    def cloud(self) -> Cloud:
        # At this scale, the torus that open fluid is searched on brings no two far sides together.
        return Cloud(self.padded.cells, _LEAST_SPACING, torus(self.count) / (self.padded.cells + self.cutoff))

    @property
    def search(self) -> Search:
        return Search(self.cutoff * self.cloud.unit, width=32, once=False, lasts=0.4, cloud=self.cloud)

    def __call__(self, segments: Segments, load: Field) -> Field:
        return self.exact(segments, load)

    def freeze(self, segments: Segments, neighbours: Neighbours | None) -> "FrozenOpen":
        assert neighbours is not None
        padded, present = self.padded, segments.present
        corner, spacing = self.cloud.frame(lax.stop_gradient(jnp.asarray(segments.position)), present)
        # From here on, lengths are in spacings.
        position = flatten(jnp.where(present, (segments.position - corner) / spacing, 0)).astype(self.dtype)
        spacing, sides = spacing.astype(self.dtype), (padded.cells + 2, padded.cells + 2, padded.cells + 2)
        first, offset = grid.stencil(position + padded.points / 2, sides, sides, padded.points)
        weights = grid.semicircle(offset * (2 / padded.points), padded.points)

        def law(square: Array) -> Coefficients:
            def widened(extra: Array | float) -> Coefficients:
                return kernels.gaussian(square, tuple(v + extra for v in _variances(spacing)))

            extra = (jnp.asarray(2 * padded.split, self.dtype),)
            fade = jnp.clip(50 * (1 - square / self.cutoff**2), 0, 1)
            parts = zip(widened(0), *jax.jvp(widened, extra, extra))
            return Coefficients(*(fade * (whole - wide + slope) for whole, wide, slope in parts))

        near = Listed.of(law, position, neighbours, Domain(), self.cutoff)
        return FrozenOpen(self, first, weights, spacing, near, segments.bodies, spheres(segments))


class FrozenOpen(Frozen):
    mobility: OpenFCM
    first: Int[Array, "S 3"]
    weights: Float[Array, "3 S P"]
    spacing: Float[Array, ""]
    near: Listed
    bodies: Int[Array, " B"] | None
    spheres: Float[Array, "_ S"]

    def __call__(self, load: Field) -> Field:
        sources, bodies = flatten(jnp.asarray(load)), self.bodies
        if bodies is None:
            return unflatten(self._among_segments(sources), load.shape[1])
        between, large = self.mobility.exact.between, self.spheres[:, bodies]
        motion = self._among_segments(sources.at[:, bodies].set(0))
        motion += over_all(between, self.spheres, large, sources[:, bodies])
        return unflatten(
            motion.at[:, bodies].set(over_all(between, large, self.spheres, sources)), load.shape[1]
        )

    def _among_segments(self, load: Float[Array, "6 S"]) -> Float[Array, "6 S"]:
        padded, h = self.mobility.padded, self.spacing
        scale = jnp.where(np.arange(6) < 3, 1, 1 / h)  # torques and spins, to and from the grid's units
        sources = load.T.astype(h.dtype) * scale
        density = grid.spread_separable((padded.cells + 2,) * 3, self.first, self.weights, sources)
        far = interpolate(padded.solve(density, _variances(h)), self.first, self.weights)
        return ((self.near(sources) + far.T) * (scale / h)[:, None]).astype(load.dtype)


def _variances(spacing: Float[Array, ""]) -> list[Array]:
    return [variance / spacing**2 for variance in kernels.SEGMENT_VARIANCES]
