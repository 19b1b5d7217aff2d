"""Periodic FCM for segments and larger spheres, which share the segments' grid."""

import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxswim.checks import has_tracers
from jaxswim.errors import InputError
from jaxswim.geometry.around import BodyPairs
from jaxswim.geometry.box import Box
from jaxswim.geometry.neighbours import Neighbours
from jaxswim.geometry.segments import Segments, flatten, unflatten
from jaxswim.geometry.sizing import Search
from jaxswim.geometry.vectors import Either, Real
from jaxswim.mobility import plan
from jaxswim.mobility.base import Freezable, Frozen, Pullback
from jaxswim.mobility.body_pairs import Dense, Sparse, cutoff, near_flow
from jaxswim.mobility.body_windows import Grid, Patches, Whole, windows
from jaxswim.mobility.kernels import POINT_VARIANCES
from jaxswim.mobility.split import FrozenSplit, SplitFCM, interpolate, product

Field = Float[Array, "6 N M"]


def check_radii(
    radius: Real | None, box: Box, name: str = "the radius of a head or a sphere", wall: bool = False
) -> None:
    """Between walls, the periodic box that FCM works in is twice as high as the gap."""
    radii, box = (
        np.ravel([] if radius is None or has_tracers(radius) else np.asarray(radius)),
        (*box[:2], (1 + wall) * box[2]),
    )
    for wrong in radii[~_fits(radii, box)][:1]:
        raise InputError(
            f"with FCM in a box, {name} must be from 1 to a quarter of the shortest side"
            f"{' or half the gap' * wall}, {min(box) / 4:g}, not {wrong:g}"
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
        plain = plan.choose(split.box, split.plan.segments, split.accuracy, 0)
        self.split, self.accuracy = dataclasses.replace(split, plan=plain), split.accuracy

    @property
    def search(self) -> Search | None:
        return self.split.search._replace(around=cutoff(self.split)._replace(gap=self.split.plan.skin))

    def __call__(self, segments: Segments, load: Field) -> Field:
        check_radii(segments.radius, self.split.box)
        return product(self, segments.with_bodies(), load)

    def freeze(self, segments: Segments, neighbours: Neighbours | None) -> "FrozenSpheres":
        assert segments.bodies is not None
        among = self.split.freeze(segments, neighbours)
        which = segments.bodies, neighbours.around if isinstance(neighbours, Neighbours) else None
        bodies = _bodies(among.mobility, segments.position, segments.radius, *which)
        return FrozenSpheres(among.mobility, among, *which, *bodies)

    def roughly(self, segments: Segments, frozen: Any) -> tuple["FrozenSpheres", float] | None:
        if (rough := self.split.roughly(segments, frozen.among)) is None:
            return None
        among, share = rough
        coarse, _ = _bodies(among.mobility, segments.position, segments.radius, frozen.slots, frozen.pairs)
        return dataclasses.replace(frozen, mobility=among.mobility, among=among, windows=coarse), share

    def pullback(
        self, segments: Segments, neighbours: Neighbours | None, frozen: Any, load: Array
    ) -> Pullback:
        # By symmetry, changing a sphere as a source is changing it as a target with the two loads exchanged.
        split, position = frozen.mobility, frozen.mobility.wrap(flatten(segments.position))
        among = split.pullback(segments, neighbours, frozen.among, jnp.where(segments.is_body, 0, load))
        _, by_bodies = jax.vjp(
            functools.partial(_bodies, split, slots=frozen.slots, pairs=frozen.pairs),
            segments.position,
            segments.radius,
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
                moved = split.windows(position + shift[:, None])
                return sum(
                    ((a[0] * interpolate(b[3], *moved)).sum(axis=1) for a, b in both), start=0 * shift[0]
                )

            def of_bodies(windows: Whole | Patches, near: Dense | Sparse) -> Array:
                far = sum(_inner(a[1], windows.interpolate(b[2] + b[3])) for a, b in both)
                whole = forward[0].at[frozen.slots].set(forward[1])
                return (
                    far
                    + _inner(adjoint[1], near.on_bodies(whole))
                    + _inner(forward[1], near.on_bodies(adjoint[0]))
                )

            by_position, by_radius = by_bodies(
                jax.grad(of_bodies, (0, 1), allow_int=True)(frozen.windows, frozen.near)
            )
            by_position += unflatten(jax.jacfwd(of_segments)(jnp.zeros(3, split.dtype)).T, load.shape[1])
            by_position += among(jnp.where(segments.is_body, 0, cotangent))[0]
            return (by_position, by_radius), frozen.motion(*adjoint[:2], adjoint[2] + adjoint[3], load)

        return pull

    def flow(self, segments: Segments, load: Field, points: Float[Array, "3 P"]) -> Float[Array, "3 P"]:
        check_radii(segments.radius, self.split.box)
        split, segments = self.split.at(segments), segments.with_bodies()
        bodies, targets = (
            _spheres(split, segments.position, segments.radius)[:, segments.bodies],
            split.wrap(points),
        )
        sources = flatten(jnp.asarray(load))[:, segments.bodies].astype(split.dtype)
        fields = split.solve(Whole(split, bodies[:3], bodies[3]).spread(sources.T), POINT_VARIANCES)
        own = interpolate(fields, *split.windows(targets))[:, :3].T + near_flow(
            split, bodies, sources, targets
        )
        return split.flow(segments, jnp.where(segments.is_body, 0, load), points) + own


def _bodies(
    split: SplitFCM, position: Array, radius: Array | None, slots: Array, pairs: BodyPairs | None
) -> tuple[Whole | Patches, Dense | Sparse]:
    every = _spheres(split, position, radius)
    # Compiled code can't raise.
    own = every[:, slots].at[3].set(jnp.where(_fits(every[3, slots], split.box), every[3, slots], jnp.nan))
    near = Dense(split, own, every) if pairs is None else Sparse(split, own, every, pairs)
    return windows(split, own[:3], own[3], pairs and pairs.largest), near


def _spheres(split: SplitFCM, position: Array, radius: Array | None) -> Float[Array, "4 S"]:
    return jnp.vstack([split.wrap(flatten(jnp.asarray(position))), flatten(jnp.asarray(radius, split.dtype))])


class FrozenSpheres(Frozen):
    mobility: SplitFCM
    among: FrozenSplit  # the segments
    slots: Int[Array, " B"]
    pairs: BodyPairs | None
    windows: Whole | Patches
    near: Dense | Sparse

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
        own = self.windows.interpolate(fields) + self.near.on_bodies(small.at[self.slots].set(large))
        return self._with_bodies(self.among.motion(small, fields, like) + self._from_bodies(large, like), own)

    def near_part(self, load: Field) -> Field:
        small, large = self.sources(load)
        motion = self.among.near_part(unflatten(small.T, load.shape[1])) + self._from_bodies(large, load)
        return self._with_bodies(motion.astype(load.dtype), self.near.on_bodies(self.among.sources(load)))

    def far_part(self, fields: Grid, like: Field) -> Field:
        return self._with_bodies(self.among.far_part(fields, like), self.windows.interpolate(fields))

    def _from_bodies(self, large: Float[Array, "B 6"], like: Field) -> Field:
        return unflatten(self.near.on_slots(large), like.shape[1])

    def _with_bodies(self, motion: Field, own: Float[Array, "B 6"]) -> Field:
        lane, row = jnp.divmod(self.slots, motion.shape[1])
        return motion.at[:, row, lane].set(own.T.astype(motion.dtype))


def _inner(a: Array, b: Array) -> Float[Array, ""]:
    return jnp.vdot(a, b, precision="highest")
