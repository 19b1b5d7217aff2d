"""Segments that are near one another, or near obstacles."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from jaxswim.arrays import namespace
from jaxswim.geometry import neighbours, sizing
from jaxswim.geometry.box import Box
from jaxswim.geometry.domain import Domain
from jaxswim.geometry.fusion import unfused
from jaxswim.geometry.lanes import Lanes
from jaxswim.geometry.segments import Segments
from jaxswim.mechanics.filament import RADIUS
from jaxswim.seeding.chains import Chains, PerSegment, dots
from jaxswim.seeding.columns import close_pairs, coded, within
from jaxswim.seeding.loops import repeat

Pairs = Int[Array | np.ndarray, "2 pair"]

_SKIN = 1.1


class Obstacles(eqx.Module):
    """Spheres that stay where they are, such as the swimmers' segments. Their radii can't be traced."""

    centre: Float[Array | np.ndarray, "3 obstacle"]
    radius: tuple[float, ...] = eqx.field(static=True, converter=lambda radii: tuple(map(float, radii)))


class Listed(NamedTuple):
    """Segments are numbered as in `Chains.slots`, and obstacles after them. An obstacle comes second."""

    pairs: Pairs  # spare room holds (0, 0)
    at: PerSegment  # where the segments were when they were listed
    complete: Any  # whether this list, and every one before it, had room


class Near(NamedTuple):
    """Pairs that include all within reach."""

    pairs: Pairs
    separation: Float[Array | np.ndarray, "3 pair"]
    distance: Float[Array | np.ndarray, " pair"]
    excess: Any  # how much further apart than two segments each pair touches

    @property
    def gap(self) -> Any:
        """The distance that two segments would have, with their surfaces as far apart."""
        return self.distance - self.excess


def tree(points: Float[np.ndarray, "n 3"], box: Box | None) -> KDTree:
    # Twice, as a tiny negative number wraps to the side itself.
    wrapped = points if box is None else points % box % box
    return KDTree(wrapped, boxsize=box, balanced_tree=False, compact_nodes=False)


@unfused
def separations(points: Any, pairs: Pairs, box: Box | None) -> Any:
    """From the second of each pair to the first, by nearest image. The points are `[3, n]`."""
    if namespace(points, pairs) is np:
        return Domain(box).nearest(points.take(pairs[0], axis=1) - points.take(pairs[1], axis=1))
    first, second = (jnp.stack([neighbours.take(x, end) for x in points]) for end in pairs)
    return Domain(box).nearest(first - second)


class Contacts:
    """Finds the pairs that share no joint and are within reach, from a list with a skin."""

    def __init__(self, chains: Chains, obstacles: Obstacles, box: Box, reach: float, skin: float = _SKIN):
        self.chains, self.obstacles, self.box, self.reach, self.skin = chains, obstacles, box, reach, skin
        self.slots = chains.present.size
        self.excess = np.concatenate([np.zeros(self.slots), np.array(obstacles.radius) - RADIUS])

    @unfused
    def points(self, centre: PerSegment) -> Any:
        return namespace(centre).concatenate([centre.reshape(3, -1), self.obstacles.centre], axis=1)

    def listed(self, centre: PerSegment, present: Any = None) -> Listed:
        present = self.chains.present if present is None else present
        if namespace(centre) is np:
            return Listed(self._on_host(centre, present, present), centre, np.True_)
        return self._compiled(centre, present)

    def renewed(self, listed: Listed, centre: PerSegment) -> Listed:
        """A list that holds for these centres, which is the same one until a segment has moved far."""

        def drift(listed: Listed) -> Any:
            return self.chains.masked(dots(centre - listed.at, centre - listed.at)) / (self.skin / 2) ** 2

        def renew(listed: Listed) -> Listed:
            # Mostly a few loose filaments have moved, and on the host only they are looked up again.
            xp, moved = namespace(centre), drift(listed) > 0.25
            at = centre if xp is np and moved.mean() > 0.3 else xp.where(moved, centre, listed.at)
            if xp is not np or at is centre:
                fresh = self.listed(at)
                return fresh._replace(complete=fresh.complete & listed.complete)
            still = np.ones(len(self.excess), bool)
            still[: self.slots] = ~moved.ravel()
            kept = listed.pairs.compress(still[listed.pairs[0]] & still[listed.pairs[1]], axis=1)
            return Listed(np.hstack([kept, self._on_host(at, self.chains.present, moved)]), at, np.True_)

        return repeat(lambda listed: drift(listed).max() > 1, renew, listed)

    def near(self, listed: Listed, centre: PerSegment) -> Near:
        xp, pairs, points = namespace(centre), listed.pairs, self.points(centre)

        def excess(pairs: Pairs) -> Any:
            return xp.take(self.excess, pairs[1]) if self.excess.any() else 0.0

        if xp is np:
            codes = coded(points, self.box)
            close = within(codes[pairs[0]], codes[pairs[1]], self.box, self.reach + excess(pairs))
            pairs = pairs.take(close, axis=1)
        separation = separations(points, pairs, self.box)
        distance = xp.where(pairs[0] == pairs[1], self.reach, xp.sqrt(dots(separation, separation)))
        return Near(pairs, separation, distance, excess(pairs))

    def _on_host(self, centre: Any, present: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """The pairs that have a segment which has moved."""
        points, radius = centre.reshape(3, -1), self.reach + self.skin
        every, some = np.flatnonzero(present), np.flatnonzero(moved)
        fresh = points.take(some, axis=1)
        if len(some) == len(every):
            pairs = some[close_pairs(fresh, None, self.box, radius)]
        else:
            first, second = close_pairs(fresh, points.take(every, axis=1), self.box, radius)
            pairs = np.stack([some[first], every[second]])
            pairs = pairs.compress((pairs[0] < pairs[1]) | ~moved.ravel()[pairs[1]], axis=1)
        found = [pairs.compress(abs(pairs[0] - pairs[1]) != len(self.chains.lengths), axis=1)]
        # Obstacles go by their size, to the nearest radius, so that a large one doesn't widen every search.
        sizes, fixed = np.ceil(self.excess[self.slots :]), np.asarray(self.obstacles.centre)
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            obstacle, segment = close_pairs(fixed[:, alike], fresh, self.box, radius + size)
            found.append(np.stack([some[segment], self.slots + alike[obstacle]]))
        return np.hstack(found)

    def _compiled(self, centre: Any, present: Any) -> Listed:
        rows, radius, present = len(present), self.reach + self.skin, jnp.asarray(present)
        # This list can't grow, so it has more room than randomly placed filaments need: the fewer, the more.
        headroom = 1 + 5 / math.sqrt(len(self.chains.lengths))
        search = sizing.Search(radius, width=1, once=True)
        search = sizing.sized(search, centre, Lanes.padded(present), self.box, headroom)
        found = neighbours.find(Segments(centre, jnp.zeros((4, *present.shape)), present, self.box), search)
        pairs = jnp.stack([found.owner, found.other[:, 0]])
        pairs = jnp.where(found.listed[:, 0], self.chains.slots(pairs // rows, pairs % rows), 0)

        reach = radius + self.excess[self.slots :]
        apart = Domain(self.box).nearest(centre.reshape(3, 1, -1) - self.obstacles.centre[:, :, None])
        close = (dots(apart, apart) < reach[:, None] ** 2) & present.ravel()
        expected = self.slots / math.prod(self.box) * 4 / 3 * math.pi * np.sum(reach**3)
        # They come by the filament, so their number varies more than that of independent points.
        room = min(math.ceil(1.5 * expected + 6 * math.sqrt(expected * rows) + 8 * rows), close.size)
        obstacle, segment = jnp.nonzero(close, size=room)
        met = jnp.where(jnp.arange(room) < close.sum(), jnp.stack([segment, self.slots + obstacle]), 0)
        complete = search.holds(found.demand) & (close.sum() <= room)
        return Listed(jnp.concatenate([pairs, met.astype(pairs.dtype)], axis=1), centre, complete)
