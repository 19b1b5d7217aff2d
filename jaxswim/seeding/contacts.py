"""Segments that are near one another, or near obstacles."""

import math
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial import KDTree

from jaxswim.geometry.box import Box
from jaxswim.geometry.domain import Domain
from jaxswim.mechanics.filament import RADIUS
from jaxswim.seeding.chains import Chains, PerSegment, dots
from jaxswim.seeding.columns import close_pairs, coded, within

Pairs = Int[np.ndarray, "2 pair"]
PerPair = Float[np.ndarray, " pair"]

_SKIN = 1.1


class Obstacles(eqx.Module):
    """Spheres that stay where they are, such as the swimmers' segments. Their radii can't be traced."""

    centre: Float[Array | np.ndarray, "3 obstacle"]
    radius: tuple[float, ...] = eqx.field(static=True, converter=lambda radii: tuple(map(float, radii)))


class Listed(NamedTuple):
    """Segments are numbered as in `Chains.slots`, and obstacles after them. An obstacle comes second."""

    pairs: Pairs
    at: PerSegment  # where the segments were when they were listed


class Near(NamedTuple):
    """Pairs that include all within reach."""

    pairs: Pairs
    separation: Float[np.ndarray, "3 pair"]
    distance: PerPair
    excess: PerPair | float  # how much further apart than two segments each pair touches

    @property
    def gap(self) -> PerPair:
        """The distance that two segments would have, with their surfaces as far apart."""
        return self.distance - self.excess


def searched(box: Box, wall: bool, highest: float = math.inf) -> Box:
    """The periodic box to look for neighbours in. At twice a chamber's height, no image is nearest."""
    return (*box[:2], 2 * min(box[2], highest + 2 * RADIUS)) if wall else box


def tree(points: Float[np.ndarray, "n 3"], box: Box | None) -> KDTree:
    # Twice, as a tiny negative number wraps to the side itself.
    wrapped = points if box is None else points % box % box
    return KDTree(wrapped, boxsize=box, balanced_tree=False, compact_nodes=False)


def separations(
    points: Float[np.ndarray, "3 n"], pairs: Pairs, box: Box | None
) -> Float[np.ndarray, "3 pair"]:
    """From the second of each pair to the first, by nearest image."""
    return Domain(box).nearest(points.take(pairs[0], axis=1) - points.take(pairs[1], axis=1))


class Contacts:
    """Finds the pairs that share no joint and are within reach, from a list with a skin.

    With a `wall`, the box's third side is the gap between two.
    """

    def __init__(
        self,
        chains: Chains,
        obstacles: Obstacles,
        box: Box,
        reach: float,
        skin: float = _SKIN,
        wall: bool = False,
    ):
        self.chains, self.obstacles, self.reach, self.skin = chains, obstacles, reach, skin
        self.domain, self.box = Domain(box, wall), searched(box, wall)
        self.slots = chains.present.size
        self.excess = np.concatenate([np.zeros(self.slots), np.array(obstacles.radius) - RADIUS])

    def points(self, centre: PerSegment) -> Float[np.ndarray, "3 n"]:
        return np.concatenate([centre.reshape(3, -1), self.obstacles.centre], axis=1)

    def listed(self, centre: PerSegment) -> Listed:
        return Listed(self._search(centre, self.chains.present), centre)

    def renewed(self, listed: Listed, centre: PerSegment) -> Listed:
        """A list that holds for these centres, which is the same one until a segment has moved far."""
        drift = self.chains.masked(dots(centre - listed.at, centre - listed.at)) / (self.skin / 2) ** 2
        if not drift.max() > 1:
            return listed
        if (moved := drift > 0.25).mean() > 0.3:
            return self.listed(centre)
        # Mostly a few loose filaments have moved, and only they are looked up again.
        at, still = np.where(moved, centre, listed.at), np.ones(len(self.excess), bool)
        still[: self.slots] = ~moved.ravel()
        kept = listed.pairs.compress(still[listed.pairs[0]] & still[listed.pairs[1]], axis=1)
        return Listed(np.hstack([kept, self._search(at, moved)]), at)

    def near(self, listed: Listed, centre: PerSegment) -> Near:
        def excess(pairs: Pairs) -> PerPair | float:
            return self.excess.take(pairs[1]) if self.excess.any() else 0.0

        pairs, codes = listed.pairs, coded(points := self.points(centre), self.box)
        pairs = pairs.take(
            within(codes[pairs[0]], codes[pairs[1]], self.box, self.reach + excess(pairs)), axis=1
        )
        separation = separations(points, pairs, self.box)
        return Near(pairs, separation, np.sqrt(dots(separation, separation)), excess(pairs))

    def _search(self, centre: PerSegment, moved: Bool[np.ndarray, "N M"]) -> Pairs:
        """The pairs that have a segment which has moved."""
        points, radius = centre.reshape(3, -1), self.reach + self.skin
        every, some = np.flatnonzero(self.chains.present), np.flatnonzero(moved)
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
