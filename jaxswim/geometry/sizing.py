"""The static shape of a neighbour search: its cells, and the room in its lists. Runs on the host."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial import KDTree

from jaxswim.arrays import on_host
from jaxswim.checks import has_tracers
from jaxswim.geometry import band, platforms
from jaxswim.geometry.around import Around
from jaxswim.geometry.box import Box
from jaxswim.geometry.cloud import Cloud
from jaxswim.geometry.domain import Domain
from jaxswim.geometry.lanes import Lanes
from jaxswim.geometry.segments import Segments
from jaxswim.geometry.vectors import Real

# Up to this many points, listing every pair is cheaper than a search.
FEW = 40
# Up to this many, testing every pair takes no longer than sorting them into cells, and compiles sooner.
ONE_CELL = {"cpu": 1000, "gpu": 4000, "tpu": 40_000}
# From this many, spare room costs a run more time than compiling again would.
_SNUG = 4000
# Points in a unit of volume, in a dense suspension.
_CROWDED = 0.02


class Search(NamedTuple):
    """The static shape of a search: pairs within `radius`, in rows of `width`, and the room kept for them."""

    radius: float
    width: int
    once: bool  # list unjoined pairs, once each; or else all pairs, both ways, and each point with itself
    per_cell: int = 0
    rows: int = 0
    banded: bool = False  # find a `Band` in place of a list, with room for `rows` points on either side
    lasts: float = 0.0  # the skin: a Verlet list may be kept until a point has moved so far
    around: Around | None = None  # for a list of the slots around each body too
    cloud: Cloud | None = None  # whose scale the radius follows

    def holds(self, demand: Int[Array, "2"]) -> Bool[Array, ""]:
        return (demand[0] <= self.per_cell) & (demand[1] <= self.rows)

    def is_ordered(self, count: int) -> bool:
        """Whether its rows go cell by cell, which pays once so many points' loads outgrow a CPU's cache."""
        return count >= _SNUG and platforms.current() == "cpu" and not (self.once or self.banded)

    def covers(self, other: "Search") -> bool:
        """Whether this list has all the pairs of the other for as long as it lasts."""
        is_list = self.rows > 0 and self.cloud is None and not (self.banded or self.once)
        return is_list and self.radius - 2 * self.lasts >= other.radius

    def with_room(self, per_cell: float, rows: float) -> "Search":
        """Room for at least so much, in round sizes so that similar systems share compiled code."""
        digits = math.floor(math.log2(max(rows, 1)))
        step = 2 ** max(digits - 3 - (digits >= 15), 6)
        word = 8 * math.ceil(max(per_cell, 1) / 32)
        per_cell = max(per_cell, 24)  # shorter words are not vectorised
        return self._replace(
            per_cell=max(self.per_cell, math.ceil(per_cell / word) * word),
            rows=max(self.rows, math.ceil(rows / step) * step),
        )


def suited(search: Search, segments: Segments, lanes: Lanes, headroom: float = 1) -> Search:
    """`sized`, for a search that may follow a cloud or go around bodies."""
    position, around = segments.position, search.around
    if search.cloud is not None and has_tracers((position, lanes)):
        headroom *= 8  # the guess is for a cloud that fills its cube evenly
    elif search.cloud is not None:  # which may bunch or spread
        position, headroom = search.cloud.searched(*on_host((position, lanes.present))), 1.25 * headroom
    search = sized(search, position, lanes, segments.box, headroom, segments.slide, segments.wall)
    return search._replace(
        around=None if search.banded else around and around.sized(segments, search.rows, headroom)
    )


def sized(
    search: Search,
    position: Float[Array, "3 R W"],
    lanes: Lanes,
    box: Box | None,
    headroom: float = 1,
    slide: Real | None = None,
    wall: bool = False,
) -> Search:
    """The search with room for these segments: counted if their positions are known, or else guessed."""
    count, radius = lanes.present.size, search.radius
    if count <= FEW:
        return search
    sides, shape = cell_grid(count, box, radius, slide, wall)
    # Between walls, only part of the cells' height is filled.
    crowd = count * (1 if box is None else max(sides[2] / box[2], 1))
    points = None
    if not has_tracers((position, lanes, slide)):
        lanes = on_host(lanes)
        points = np.nan_to_num(np.asarray(position, float)[:, lanes.present])
        points = (
            (points if slide is None else points - Domain(box, slide=float(slide)).corner(points)).T
            % sides
            % sides
        )
    if search.banded:
        return search.with_room(0, headroom * band.room(count, points, sortable(sides, slide), radius))

    in_cells = count > ONE_CELL[platforms.current()]

    def with_room(fullest: float, rows: float) -> Search:
        # Contacts come and go, whereas the number of more distant neighbours barely changes.
        rows = 0.6 * rows + count / 8 if search.once else 1.02 * rows
        return search.with_room(fullest * headroom * in_cells, (rows + 32) * headroom)

    in_cell = crowd / math.prod(shape)
    along_filament = max(side / n for side, n in zip(sides, shape))
    near = min(crowd / math.prod(sides) * 4 / 3 * math.pi * radius**3 + radius * (not search.once), count)
    guessed = with_room(
        min(in_cell + 5 * math.sqrt(in_cell) + along_filament, count),
        count * (near + (search.width - 1) / 2) / search.width,
    )
    if points is None:
        return guessed
    cell = np.ravel_multi_index((points / sides * shape).astype(int).T, shape, mode="clip")
    near = _count_near(points, sides, slide, radius) - search.once
    rows = np.sum(-(-near // search.width)) - search.once * 2 * lanes.joined.sum()
    counted = with_room(1.1 * np.bincount(cell, minlength=1).max() + 2, rows)
    # The guess is the same for every seed, so that they share compiled code.
    return counted if count >= _SNUG else guessed.with_room(counted.per_cell, counted.rows)


def _count_near(points: Float[np.ndarray, "n 3"], box: Box, slide: Real | None, radius: float) -> np.ndarray:
    sides, others = np.array(box), points
    if slide is not None:  # the tree takes images to be in line, so it gets three layers of them
        others = np.vstack([points + n * np.array([float(slide), sides[1], 0]) for n in (0, 1, -1)])
        sides[1] *= 3
    return KDTree(others % sides % sides, boxsize=sides).query_ball_point(points, radius, return_length=True)


def sortable(box: Box, slide: Real | None) -> Box:
    """The sides that a band may run along. Neighbours across a Lees–Edwards face are far apart in x."""
    return box if slide is None else (0.0, *box[1:])


def torus(count: int) -> float:
    """The side that unbounded space is wrapped onto, which can only add false neighbours."""
    return 6 * count ** (1 / 3)


def cell_grid(
    count: int, box: Box | None, radius: float, slide: Real | None = None, wall: bool = False
) -> tuple[Box, tuple[int, ...]]:
    x, y, z = box or [max(torus(count), 3 * radius)] * 3
    if wall and box is not None:
        # A chamber is wrapped too: with room between its walls, or into the height that a crowd would fill.
        z = z + radius if math.isfinite(z) else max(count / (_CROWDED * x * y), 3.01 * radius)
    # Wider cells than the radius have a few points each. Any cell takes a word of 24 slots or more.
    width = max(radius * 1.001, ((3 if count >= _SNUG else 1) * x * y * z / count) ** (1 / 3))
    # Along an axis with room for under three cells, those on either side would be one and the same.
    shape = tuple(int(side / width) if side >= 3 * width else 1 for side in (x, y, z))
    # And if that is y, a neighbour's Lees–Edwards image may be in any cell along x.
    return (x, y, z), (1, *shape[1:]) if slide is not None and shape[1] == 1 else shape
