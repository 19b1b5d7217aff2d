"""Periodic FCM, split into a smooth part on a coarse grid and a short-ranged part summed over neighbours."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxswim.geometry import neighbours
from jaxswim.geometry.box import Box, nearest_image
from jaxswim.geometry.neighbours import Neighbours, Search, take
from jaxswim.geometry.segments import Segments, flatten, unflatten
from jaxswim.geometry.vectors import dot
from jaxswim.mobility import grid, kernels
from jaxswim.mobility.base import Freezable, Frozen
from jaxswim.mobility.pairwise import Coefficients, pair_motion, sum_sources
from jaxswim.mobility.plan import Plan, near_series, series_variable


class SplitFCM(Freezable):
    """What `FCM` becomes in a box."""

    box: Box = eqx.field(static=True)
    plan: Plan = eqx.field(static=True)
    accuracy: float = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    @property
    def search(self) -> Search:
        return Search(self.plan.cutoff, width=16, once=False)

    def __call__(self, segments: Segments, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        search = neighbours.sized(self.search, segments.position, segments.present, self.box)
        return _product(self, search, segments, load)

    def freeze(self, segments: Segments, neighbours: Neighbours | None) -> "FrozenSplit":
        assert neighbours is not None
        position = self.wrap(flatten(segments.position))
        gaps = [take(x, neighbours.owner)[:, None] - take(x, neighbours.other) for x in position]
        r = nearest_image(jnp.stack(gaps), self.box)
        # Unlisted slots are put out of range.
        square = jnp.where(neighbours.listed, dot(r, r), self.plan.cutoff**2)
        return FrozenSplit(self, *self.windows(position), neighbours, r, self.near(square))

    def flow(
        self, segments: Segments, load: Float[Array, "6 N M"], points: Float[Array, "3 P"]
    ) -> Float[Array, "3 P"]:
        position, targets = self.wrap(flatten(segments.position)), self.wrap(points)
        sources = flatten(load).astype(self.dtype)
        fields = self.solve(spread(self.plan, *self.windows(position), sources.T), at_points=True)

        def near(target: Float[Array, "3"]) -> Float[Array, "3"]:
            r = nearest_image(target[:, None] - position, self.box)
            terms = pair_motion(self.near(dot(r, r), kernels.POINT_VARIANCES), r, sources)
            return jnp.stack([term.sum() for term in terms[:3]])

        smooth = interpolate(fields[:3], *self.windows(targets))
        return (smooth + lax.map(near, targets.T, batch_size=64)).T.astype(load.dtype)

    def wrap(self, position: Float[Array, "3 S"]) -> Float[Array, "3 S"]:
        return nearest_image(position, self.box).astype(self.dtype)

    def windows(self, position: Float[Array, "3 S"]) -> tuple[Int[Array, "S 3"], Float[Array, "3 S P"]]:
        first, offset = grid.stencil(position, self.box, self.plan.shape, self.plan.points)
        return first, grid.semicircle(offset * (2 / self.plan.points), self.plan.points)

    def near(self, square: Float[Array, "..."], variances: tuple = kernels.SEGMENT_VARIANCES) -> Coefficients:
        cutoff = self.plan.cutoff
        x = series_variable(jnp.minimum(square, cutoff**2), cutoff)
        # Fading out over the last hundredth of the range keeps the mobility continuous.
        fade = jnp.clip(50 * (1 - square / cutoff**2), 0, 1)
        series = near_series(self.plan, self.accuracy, variances)
        return Coefficients(*(fade * _chebyshev(tuple(column.tolist()), x) for column in series.T))

    def solve(self, fields: Float[Array, "6 X Y Z"], at_points: bool = False) -> Float[Array, "6 X Y Z"]:
        """From spread forces and torques to the velocity and spin to interpolate, by Stokes' equations."""
        shape = self.plan.shape
        axes = grid.wavenumbers(self.box, shape)
        k = jnp.meshgrid(*(jnp.asarray(axis, self.dtype) for axis in axes), indexing="ij", sparse=True)
        translation, coupling, rotation, inverse_square = _green(self.box, self.plan, at_points, self.dtype)
        # The same algebra as for a pair of spheres, with k in place of r.
        green = Coefficients(
            translation, -translation * inverse_square, 1j * coupling, rotation, -rotation * inverse_square
        )
        modes = pair_motion(green, k, jnp.fft.rfftn(fields, axes=(1, 2, 3)))
        return jnp.fft.irfftn(jnp.stack(modes), shape, axes=(1, 2, 3))


class FrozenSplit(Frozen):
    mobility: SplitFCM
    first: Int[Array, "S 3"]
    weights: Float[Array, "3 S P"]
    pairs: Neighbours
    separation: Float[Array, "3 R W"]
    coefficients: Coefficients

    def __call__(self, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        plan = self.mobility.plan
        sources = flatten(load).T.astype(self.mobility.dtype)
        fields = self.mobility.solve(spread(plan, self.first, self.weights, sources))
        own = kernels.near_part(np.zeros(1), plan.split)[[0, 0, 0, 3, 3, 3], 0].astype(sources.dtype)
        others = take(sources, self.pairs.other)
        rows = sum_sources(
            pair_motion(self.coefficients, self.separation, [others[..., i] for i in range(6)])
        )
        near = (own * sources).at[self.pairs.owner].add(jnp.stack(rows, axis=1), mode="promise_in_bounds")
        motion = near + interpolate(fields, self.first, self.weights)
        return unflatten(motion.T, load.shape[1]).astype(load.dtype)


def spread(
    plan: Plan, first: Int[Array, "S 3"], weights: Float[Array, "3 S P"], values: Float[Array, "S C"]
) -> Float[Array, "C X Y Z"]:
    wx, wy, wz = weights
    across, along = wx[:, :, None] * wy[:, None], (wz[:, :, None] * values[:, None]).reshape(len(values), -1)
    return grid.spread(plan.shape, first, lambda across, along: across[:, :, None] * along, across, along)


def interpolate(
    fields: Float[Array, "C X Y Z"], first: Int[Array, "S 3"], weights: Float[Array, "3 S P"]
) -> Float[Array, "S C"]:
    """The transpose of `spread`, which keeps the mobility symmetric."""
    wx, wy, wz = weights
    column = grid.columns(grid.with_halo(fields, wz.shape[1]), first, wx, wy)
    return dot(column.swapaxes(0, 1), wz.T[:, :, None])


@eqx.filter_jit
def _product(mobility: SplitFCM, search: Search, segments: Segments, load: Array) -> Array:
    pairs = neighbours.find(flatten(segments.position), flatten(segments.present), mobility.box, search)
    return jnp.where(search.holds(pairs.demand), mobility.freeze(segments, pairs)(load), jnp.nan)


@functools.lru_cache(maxsize=8)
def _green(box: Box, plan: Plan, at_points: bool, dtype: Any) -> list[np.ndarray]:
    """The smooth part's three kernels on the grid's modes, with the window divided out twice; and 1/k²."""
    axes = grid.wavenumbers(box, plan.shape)
    undo = []
    for k, side, size in zip(axes, box, plan.shape):
        phase = k * side / size
        # The Nyquist mode has no sign, so its curl would not be symmetric.
        undo.append(
            (abs(phase) < np.pi - 1e-9) * size / side / grid.semicircle_transform(phase, plan.points) ** 2
        )
    square = sum(k**2 for k in np.ix_(*axes))
    inverse = np.divide(1, square, where=square > 0, out=np.zeros_like(square))
    common = math.prod(np.ix_(*undo)) * kernels.smoothing(square, plan.split) * inverse
    variances = kernels.POINT_VARIANCES if at_points else kernels.SEGMENT_VARIANCES
    tt, tr, rr = (common * np.exp(-v * square / 2) for v in variances)
    return [table.astype(dtype) for table in (tt, tr / 2, rr * square / 4, inverse)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _chebyshev(series: tuple[float, ...], x: Array) -> Array:
    """Clenshaw's recurrence. Its derivative is another series, so no terms are stored for `grad`."""
    last, before = 0.0, 0.0
    for coefficient in series[:0:-1]:
        last, before = coefficient - before + 2 * x * last, last
    return series[0] - before + x * last


@_chebyshev.defjvp
def _chebyshev_jvp(series: tuple[float, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope = tuple(np.polynomial.chebyshev.chebder(series).tolist())
    return _chebyshev(series, *primals), _chebyshev(slope, *primals) * tangents[0]
