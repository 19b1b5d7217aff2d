"""Periodic FCM, split into a smooth part on a coarse grid and a short-ranged part summed over neighbours."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxswim.geometry import neighbours
from jaxswim.geometry.box import Box, nearest_image
from jaxswim.geometry.fusion import unfused
from jaxswim.geometry.neighbours import Neighbours, Search, take
from jaxswim.geometry.segments import Segments, flatten, unflatten
from jaxswim.geometry.vectors import dot
from jaxswim.mobility import grid, kernels, spectral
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
        return Search(self.plan.cutoff, width=32, once=False)

    def __call__(self, segments: Segments, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        search = neighbours.sized(self.search, segments.position, segments.present, self.box)
        return _product(self, search, segments, load)

    def freeze(self, segments: Segments, neighbours: Neighbours | None) -> "FrozenSplit":
        assert neighbours is not None
        position = self.wrap(flatten(segments.position))
        r = _separations(position, neighbours, self.box)
        # Unlisted slots are put out of range.
        square = jnp.where(neighbours.listed, sum(x**2 for x in r), self.plan.cutoff**2)
        return FrozenSplit(self, *self.windows(position), neighbours, r, self.near(square))

    def flow(
        self, segments: Segments, load: Float[Array, "6 N M"], points: Float[Array, "3 P"]
    ) -> Float[Array, "3 P"]:
        position, targets = self.wrap(flatten(segments.position)), self.wrap(points)
        sources = flatten(load).astype(self.dtype)
        fields = spread(self.plan, *self.windows(position), sources.T)
        fields = spectral.solve(fields, self.box, self.plan, kernels.POINT_VARIANCES)

        def near(target: Float[Array, "3"]) -> Float[Array, "3"]:
            r = nearest_image(target[:, None] - position, self.box)
            terms = pair_motion(self.near(dot(r, r), kernels.POINT_VARIANCES), r, sources)
            return jnp.stack([term.sum() for term in terms[:3]])

        smooth = interpolate(fields, *self.windows(targets))[:, :3]
        return (smooth + lax.map(near, targets.T, batch_size=64)).T.astype(load.dtype)

    def wrap(self, position: Float[Array, "3 S"]) -> Float[Array, "3 S"]:
        return nearest_image(position, self.box).astype(self.dtype)

    @unfused
    def windows(self, position: Float[Array, "3 S"]) -> tuple[Int[Array, "S 3"], Float[Array, "3 S P"]]:
        first, offset = grid.stencil(position, self.box, self.plan.shape, self.plan.points)
        return first, grid.semicircle(offset * (2 / self.plan.points), self.plan.points)

    @unfused
    def near(self, square: Float[Array, "..."], variances: tuple = kernels.SEGMENT_VARIANCES) -> Coefficients:
        cutoff = self.plan.cutoff
        x = series_variable(jnp.minimum(square, cutoff**2), cutoff)
        # Fading out over the last hundredth of the range keeps the mobility continuous.
        fade = jnp.clip(50 * (1 - square / cutoff**2), 0, 1)
        series = near_series(self.plan, self.accuracy, variances)
        return Coefficients(*(fade * _chebyshev(tuple(column.tolist()), x) for column in series.T))


class FrozenSplit(Frozen):
    mobility: SplitFCM
    first: Int[Array, "S 3"]
    weights: Float[Array, "3 S P"]
    pairs: Neighbours
    separation: list[Float[Array, "R W"]]
    coefficients: Coefficients

    def __call__(self, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        plan = self.mobility.plan
        sources = unfused(lambda load: flatten(load).T.astype(self.mobility.dtype))(load)
        fields = spread(plan, self.first, self.weights, sources)
        fields = spectral.solve(fields, self.mobility.box, plan, kernels.SEGMENT_VARIANCES)
        motion = self.near(sources) + interpolate(fields, self.first, self.weights).T
        return unfused(unflatten)(motion, load.shape[1]).astype(load.dtype)

    @unfused
    def near(self, sources: Float[Array, "S 6"]) -> Float[Array, "6 S"]:
        others = take(sources, self.pairs.other)
        rows = sum_sources(
            pair_motion(self.coefficients, self.separation, [others[..., i] for i in range(6)])
        )
        owners = jnp.zeros_like(sources[:, 0]).at[self.pairs.owner]
        return jnp.stack([owners.add(row, mode="promise_in_bounds") for row in rows])


def spread(
    plan: Plan, first: Int[Array, "S 3"], weights: Float[Array, "3 S P"], values: Float[Array, "S 6"]
) -> Float[Array, "X Y Z*6"]:
    wx, wy, wz = weights
    across, along = wx[:, :, None] * wy[:, None], (wz[:, :, None] * values[:, None]).reshape(len(values), -1)
    return grid.spread(plan.shape, first, lambda across, along: across[:, :, None] * along, across, along)


@unfused
def interpolate(
    fields: Float[Array, "X Y Z*6"], first: Int[Array, "S 3"], weights: Float[Array, "3 S P"]
) -> Float[Array, "S 6"]:
    """The transpose of `spread`, which keeps the mobility symmetric."""
    wx, wy, wz = weights
    column = grid.columns(fields.reshape(*fields.shape[:2], -1, 6), first, wx, wy)
    return sum(column[:, 6 * k : 6 * k + 6] * wz[:, k, None] for k in range(wz.shape[1]))


@unfused
def _separations(position: Float[Array, "3 S"], pairs: Neighbours, box: Box) -> list[Float[Array, "R W"]]:
    gaps = (take(x, pairs.owner)[:, None] - take(x, pairs.other) for x in unfused(list)(position))
    return [gap - side * jnp.floor(gap / side + 0.5) for gap, side in zip(gaps, box)]


@eqx.filter_jit
def _product(mobility: SplitFCM, search: Search, segments: Segments, load: Array) -> Array:
    pairs = neighbours.find(segments, search)
    return jnp.where(search.holds(pairs.demand), mobility.freeze(segments, pairs)(load), jnp.nan)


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
