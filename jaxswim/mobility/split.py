"""Periodic FCM by Ewald splitting: a wave-space part on a coarse grid, and a real-space sum over neighbours.

The names call these two parts `far` and `near`.
"""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxswim.geometry import neighbours, platforms, sizing
from jaxswim.geometry.band import Band
from jaxswim.geometry.box import Box
from jaxswim.geometry.domain import Domain, nearest_along
from jaxswim.geometry.fusion import unfused
from jaxswim.geometry.lanes import Lanes
from jaxswim.geometry.neighbours import Neighbours
from jaxswim.geometry.segments import Segments, flatten, unflatten
from jaxswim.geometry.sizing import Search
from jaxswim.geometry.vectors import dot
from jaxswim.mobility import grid, kernels, spectral
from jaxswim.mobility.base import Freezable, Frozen, Pullback, Pushforward
from jaxswim.mobility.near import Banded, Listed
from jaxswim.mobility.pairwise import Coefficients, pair_motion
from jaxswim.mobility.plan import (
    Plan,
    coarser,
    fade,
    for_shear,
    has_rough_products,
    near_series,
    series_variable,
)
from jaxswim.mobility.sums import Components
from jaxswim.mobility.tiles import over_near

# A grid of more points than this outgrows a CPU's cache, unless the loads are spread in order.
_CACHED_GRID = 100_000


class SplitFCM(Freezable):
    """What `FCM` becomes in a box."""

    box: Box = eqx.field(static=True)
    plan: Plan = eqx.field(static=True)
    accuracy: float = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    slide: Float[Array, ""] | None = None  # of the Lees–Edwards images, as `at` sets it
    in_any_order: ClassVar[bool] = True
    divergence_free: ClassVar[bool] = True
    by_placement: ClassVar[bool] = True

    def at(self, segments: Segments) -> "SplitFCM":
        """For the lattice that these segments are in. The grid is remapped to the least skew that fits it."""
        if segments.slide is None or self.slide is not None:
            return self
        slide = nearest_along(jnp.asarray(segments.slide, float), self.box[0])
        return dataclasses.replace(self, plan=for_shear(self.plan, self.box), slide=slide)

    @property
    def domain(self) -> Domain:
        return Domain(self.box, slide=self.slide)

    @property
    def skew(self) -> Float[Array, ""] | None:
        return None if self.slide is None else (self.slide / self.box[1]).astype(self.dtype)

    @property
    def search(self) -> Search:
        banded = platforms.current() == "tpu"
        return Search(self.plan.cutoff, width=8, once=False, banded=banded, lasts=self.plan.skin)

    def __call__(self, segments: Segments, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        return product(self, segments, load)

    def freeze(self, segments: Segments, neighbours: Neighbours | None) -> "FrozenSplit":
        assert neighbours is not None
        split = self.at(segments)
        position = split.wrap(flatten(segments.position))
        if isinstance(neighbours, Band):
            near = Banded(self.near, position, neighbours, split.domain)
        else:
            near = Listed.of(self.near, position, neighbours, split.domain, self.plan.cutoff)
        return FrozenSplit(split, *split.windows(position), near)

    def roughly(self, segments: Segments, frozen: Any) -> tuple["FrozenSplit", float] | None:
        if not has_rough_products(segments.present.size, self.accuracy):
            return None
        if (found := coarser(self.plan, self.box, self.accuracy)) is None:
            return None
        plan, share = found
        # Its series, and the rounding of what is kept for each pair, are small beside its grid's error.
        coarse = dataclasses.replace(self, plan=plan, accuracy=self.accuracy / share / 2).at(segments)
        near = frozen.near.under(coarse.near, jnp.bfloat16 if coarse.accuracy > 0.02 else self.dtype)
        return FrozenSplit(coarse, *coarse.windows(coarse.wrap(flatten(segments.position))), near), share

    def pushforward(
        self, segments: Segments, neighbours: Neighbours | None, frozen: Any, load: Array
    ) -> Pushforward:
        if not isinstance(frozen.near, Listed):
            return super().pushforward(segments, neighbours, frozen, load)
        split, sources = frozen.mobility, frozen.sources(load)
        fields, rates = frozen.fields(sources), split._window_rates(segments)
        slopes = lax.map(
            lambda axis: interpolate(fields, frozen.first, frozen.weights.at[axis].set(rates[axis])),
            jnp.arange(3),
        )
        near_change = frozen.near.change(self.near, sources)

        def push(shift: Array, more: Array) -> Array:
            shift, more = flatten(shift).astype(self.dtype), frozen.sources(more)
            on_grid = split.on_grid(shift)[..., None]
            changes = (rates * on_grid, more)
            density = grid.spread_change(split.plan.shape, frozen.first, (frozen.weights, sources), changes)
            motion = frozen.motion(more, split.solve(density), load)
            moved = near_change(shift) + dot(slopes, on_grid).T
            return motion + _like(moved, load)

        return push

    def pullback(
        self, segments: Segments, neighbours: Neighbours | None, frozen: Any, load: Array
    ) -> Pullback:
        # By symmetry, moving a segment as a source is moving it as a target with the two loads exchanged.
        split, sources = frozen.mobility, frozen.sources(load)
        fields, rates = frozen.fields(sources), split._window_rates(segments)
        near_gradient = frozen.near.gradient(self.near)

        def pull(cotangent: Array) -> tuple[Array, Array]:
            adjoint = frozen.sources(cotangent)
            adjoint_fields = frozen.fields(adjoint)

            def along(axis: Array) -> Array:
                weights = frozen.weights.at[axis].set(rates[axis])
                work = adjoint * interpolate(fields, frozen.first, weights)
                return (work + sources * interpolate(adjoint_fields, frozen.first, weights)).sum(axis=1)

            far = lax.map(along, jnp.arange(3))
            gradient = jax.linear_transpose(split.on_grid, far)(far)[0] + near_gradient(adjoint, sources)
            return unflatten(gradient, load.shape[1]).astype(load.dtype), frozen.motion(
                adjoint, adjoint_fields, load
            )

        return pull

    def flow(
        self, segments: Segments, load: Float[Array, "6 N M"], points: Float[Array, "3 P"]
    ) -> Float[Array, "3 P"]:
        split = self.at(segments)
        position, targets = split.wrap(flatten(segments.position)), split.wrap(points)
        sources = flatten(load).astype(self.dtype)
        fields = split.solve(spread(split.plan, *split.windows(position), sources.T), kernels.POINT_VARIANCES)

        def near(target: Components, source: Components, load: Components) -> tuple[Array, ...]:
            r = split.domain.nearest_gaps([here - there for here, there in zip(target, source)])
            return pair_motion(
                self.near(r[0] ** 2 + r[1] ** 2 + r[2] ** 2, kernels.POINT_VARIANCES), r, load
            )[:3]

        own = over_near(near, targets, position, sources, domain=split.domain, reach=self.plan.cutoff)
        return (interpolate(fields, *split.windows(targets))[:, :3].T + own).astype(load.dtype)

    def wrap(self, position: Float[Array, "3 S"]) -> Float[Array, "3 S"]:
        return self.domain.nearest(position).astype(self.dtype)

    def on_grid(self, position: Float[Array, "3 S"]) -> Float[Array, "3 S"]:
        if (skew := self.skew) is None:
            return position
        return jnp.stack([position[0] - skew * position[1], position[1], position[2]])

    def solve(self, density: Array, variances: tuple = kernels.SEGMENT_VARIANCES) -> Float[Array, "X Y Z*6"]:
        return spectral.solve(density, self.box, self.plan, variances, self.skew)

    @unfused
    def windows(self, position: Float[Array, "3 S"]) -> tuple[Int[Array, "S 3"], Float[Array, "3 S P"]]:
        first, offset = grid.stencil(self.on_grid(position), self.box, self.plan.shape, self.plan.points)
        return first, grid.semicircle(offset * (2 / self.plan.points), self.plan.points)

    def _window_rates(self, segments: Segments) -> Float[Array, "3 S P"]:
        """Each along its own axis of the grid."""
        position = self.on_grid(self.wrap(flatten(segments.position)))
        upright = dataclasses.replace(self, slide=None)
        return jax.jvp(lambda x: upright.windows(x)[1], (position,), (jnp.ones_like(position),))[1]

    def near(self, square: Float[Array, "..."], variances: tuple = kernels.SEGMENT_VARIANCES) -> Coefficients:
        series = near_series(self.plan, self.accuracy, variances)
        x = unfused(series_variable)(square, self.plan.cutoff)
        faded, within = fade(x, self.plan.cutoff), jnp.maximum(x, -1)
        return Coefficients(*(faded * _chebyshev(tuple(terms), within) for terms in series.T.tolist()))


class FrozenSplit(Frozen):
    mobility: SplitFCM
    first: Int[Array, "S 3"]
    weights: Float[Array, "3 S P"]
    near: Listed | Banded

    def __call__(self, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        sources = self.sources(load)
        return self.motion(sources, self.fields(sources), load)

    @unfused
    def sources(self, load: Float[Array, "6 N M"]) -> Float[Array, "S 6"]:
        return flatten(load).T.astype(self.weights.dtype)

    def spread(self, sources: Float[Array, "S 6"], part: grid.Shape | None = None) -> Float[Array, "X Y Z*6"]:
        """Onto the grid, or a part of it that has every window's first point."""
        shape, first, weights = part or self.mobility.plan.shape, self.first, self.weights
        order = self.near.pairs.order if isinstance(self.near, Listed) else None
        if order is not None and math.prod(shape) > _CACHED_GRID:
            weights = jnp.take(weights, order, axis=1, mode="clip")
            first, sources = neighbours.take(first, order), neighbours.take(sources, order)
        return grid.spread_separable(shape, first, weights, sources)

    def fields(self, sources: Float[Array, "S 6"]) -> Float[Array, "X Y Z*6"]:
        return self.mobility.solve(self.spread(sources))

    def near_part(self, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        return _like(self.near(self.sources(load)), load)

    def far_part(self, fields: Array, like: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        return _like(interpolate(fields, self.first, self.weights).T, like)

    def motion(self, sources: Float[Array, "S 6"], fields: Array, like: Float[Array, "6 N M"]) -> Array:
        return _like(self.near(sources) + interpolate(fields, self.first, self.weights).T, like)


def _like(motion: Float[Array, "6 S"], like: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
    return unfused(unflatten)(motion, like.shape[1]).astype(like.dtype)


def spread(
    plan: Plan, first: Int[Array, "S 3"], weights: Float[Array, "3 S P"], values: Float[Array, "S 6"]
) -> Float[Array, "X Y Z*6"]:
    return grid.spread_separable(plan.shape, first, weights, values)


def interpolate(
    fields: Float[Array, "X Y Z*6"], first: Int[Array, "S 3"], weights: Float[Array, "3 S P"]
) -> Float[Array, "S 6"]:
    """The transpose of `spread`, which keeps the mobility symmetric."""
    return grid.interpolate(fields.reshape(*fields.shape[:2], -1, 6), first, weights)


def product(mobility: Freezable, segments: Segments, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
    """One product outside a run, with a search of its own. It is NaN if a traced search runs out of room."""
    assert mobility.search is not None
    search = sizing.suited(mobility.search, segments, Lanes.padded(segments.present))
    return _product(mobility, search, segments, load)


@eqx.filter_jit
def _product(mobility: Freezable, search: Search, segments: Segments, load: Array) -> Array:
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
def _chebyshev_jvp(
    series: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    slope = tuple(np.polynomial.chebyshev.chebder(series).tolist())
    return _chebyshev(series, *primals), _chebyshev(slope, *primals) * tangents[0]
