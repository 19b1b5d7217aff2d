"""A body's surface of the user's own. All that follows from it is worked out once, on the host."""

import functools
import hashlib

import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy.spatial import ConvexHull, KDTree, QhullError

from jaxswim.checks import FINITE, Range
from jaxswim.errors import InputError
from jaxswim.geometry import covering
from jaxswim.geometry.covering import Points, unit

MOST_POINTS = 100_000
_SAMPLES, _GRID = 20_000, 32
# A point this far within the hull, over the body's radius, shows that the surface is not convex.
_DENT = 0.05


class Surface:
    """The shape of a head or a passive body, as a closed mesh of triangles or as points on a convex surface.

    Parameters
    ----------
    points
        `[n, 3]` in segment radii, in the body's own frame. The origin is its centre, and must lie inside it.
    faces
        `[f, 3]`, the three points of each triangle, counted from 0. Without them, the surface is the points'
        convex hull.

    Example
    -------
    >>> corners = [[x, y, z] for x in (-6, 6) for y in (-4, 4) for z in (-2, 2)]
    >>> swimmer = js.Swimmer(head_surface=js.Surface(corners))
    >>> print(f"{swimmer.head_radius:.1f}")  # of a sphere of its volume
    4.5
    """

    def __init__(self, points: ArrayLike, faces: ArrayLike | None = None):
        vertices = _rows("points", points, FINITE, MOST_POINTS).astype(float)
        if faces is None:
            listed = _hull(vertices)
        else:
            listed = _rows("faces", faces, Range(0, len(vertices) - 1, whole=True), 2 * MOST_POINTS)
            listed = _closed(vertices, listed.astype(int))
        corners = vertices[listed]
        volume = np.linalg.det(corners).sum() / 6
        if abs(_winding(corners)) < 0.9:
            raise InputError(
                "a Surface's origin is its centre, and must lie inside it: subtract the points' mean"
            )
        self.radius = float(np.cbrt(3 * abs(volume) / (4 * np.pi)))
        # From here on, lengths are in that radius and the triangles face outwards.
        self.corners = corners[:, :: int(np.sign(volume))] / self.radius
        self._digest = hashlib.sha256(corners.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Surface) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Surface(of {len(self.corners):,} triangles)"

    @property
    def area(self) -> float:
        return _samples(self)[2]

    @property
    def depth(self) -> float:
        """Of its centre, below the nearest of it."""
        return float(np.linalg.norm(_samples(self)[0], axis=1).min())

    def patches(self, count: int) -> tuple[Points, Points, Float[np.ndarray, " n"]]:
        """The middles, normals and areas of so many."""
        return _patches(self, count)

    def outline(self, count: int) -> Points:
        """About so many points on it. Its corners are among them, unless they are many."""
        corners = np.unique(self.corners.reshape(-1, 3), axis=0)
        return np.concatenate([corners[: len(corners) * (len(corners) <= count)], self.patches(count)[0]])

    def distances(self) -> tuple[Float[np.ndarray, "2 3"], Float[np.ndarray, "4 X Y Z"]]:
        """A grid's two far corners, and on it the signed distance from the surface and its gradient."""
        return _distances(self)


def _rows(name: str, given: ArrayLike, allowed: Range, most: int) -> np.ndarray:
    allowed.check(f"Surface.{name}", given)
    rows = np.asarray(given)
    if rows.ndim != 2 or rows.shape[1] != 3 or not 4 <= len(rows) <= most:
        raise InputError(
            f"Surface.{name} must have from 4 to {most:,} rows of three, not the shape {rows.shape}"
        )
    return rows


def _hull(points: Points) -> Int[np.ndarray, "f 3"]:
    try:
        hull = ConvexHull(points)
    except QhullError:
        raise InputError("Surface.points lie in one plane, so they enclose nothing") from None
    inner = np.delete(points, hull.vertices, axis=0)
    inner = inner[:: len(inner) // 500 + 1]
    depth = -(inner @ hull.equations[:, :3].T + hull.equations[:, 3]).max(axis=1)
    if (depth > _DENT * np.cbrt(3 * hull.volume / (4 * np.pi))).any():
        raise InputError(
            f"Surface.points are not all on a convex surface: one is {depth.max():.2g} inside. Give "
            "the faces too"
        )
    inwards = (_normals(points[hull.simplices]) * hull.equations[:, :3]).sum(axis=1) < 0
    return np.where(inwards[:, None], hull.simplices[:, ::-1], hull.simplices)


def _closed(points: Points, faces: Int[np.ndarray, "f 3"]) -> Int[np.ndarray, "f 3"]:
    """Triangles may each have their own copies of the points, as in an STL file."""
    same = np.unique(points, axis=0, return_inverse=True)[1].ravel()[faces]
    edges = (same.ravel(), np.roll(same, 1, axis=1).ravel())
    forwards, backwards = (np.sort(a * len(points) + b) for a, b in (edges, edges[::-1]))
    if not np.array_equal(forwards, backwards):
        raise InputError("Surface.faces must close up, with no holes, and all be listed the same way round")
    return faces


def _normals(corners: Float[np.ndarray, "f 3 3"]) -> Points:
    """Each as long as its triangle's area."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def _winding(corners: Float[np.ndarray, "f 3 3"]) -> float:
    """The solid angle that the surface fills from the origin, over a whole sphere's."""
    rays = corners / np.maximum(np.linalg.norm(corners, axis=2, keepdims=True), 1e-300)
    along = 1 + (rays * np.roll(rays, 1, axis=1)).sum(axis=(1, 2))
    return float(np.arctan2(np.linalg.det(rays), along).sum() / (2 * np.pi))


@functools.lru_cache(16)
def _samples(surface: Surface) -> tuple[Points, Points, float]:
    """Points of equal area, their normals, and the whole area."""
    normals, number = _normals(surface.corners), np.arange(_SAMPLES) + 0.5
    area = np.linalg.norm(normals, axis=1).cumsum()
    face = np.searchsorted(area, number / _SAMPLES * area[-1])
    # Powers of the plastic number fill a square evenly, which is folded into a triangle.
    shares = number[:, None] * [0.7548776662, 0.5698402910] % 1
    shares = np.where(shares.sum(axis=1, keepdims=True) > 1, 1 - shares, shares)
    corners = surface.corners[face]
    points = corners[:, 0] + (shares[..., None] * (corners[:, 1:] - corners[:, :1])).sum(axis=1)
    return points, unit(normals[face]), float(area[-1])


@functools.lru_cache(16)
def _patches(surface: Surface, count: int) -> tuple[Points, Points, Float[np.ndarray, " n"]]:
    points, normals, area = _samples(surface)
    each = np.full(_SAMPLES, area / _SAMPLES)
    patch = covering.cells(points, each, count)
    middles = points[KDTree(points).query(covering.means(points, each, patch))[1]]
    return middles, unit(covering.means(normals, each, patch)), np.bincount(patch, each)


@functools.lru_cache(16)
def _distances(surface: Surface) -> tuple[Float[np.ndarray, "2 3"], Float[np.ndarray, "4 X Y Z"]]:
    points, normals, area = _samples(surface)
    ends = np.stack([points.min(axis=0) - 0.3, points.max(axis=0) + 0.3])
    lines = np.linspace(ends[0], ends[1], _GRID).T
    grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    nearest = KDTree(points).query(grid)[1]
    apart = grid - points[nearest]
    above = (apart * normals[nearest]).sum(axis=-1)
    # The nearest sample is up to a spacing to one side of the nearest point, unless that is on an edge.
    aside = np.linalg.norm(apart - above[..., None] * normals[nearest], axis=-1)
    distance = np.copysign(np.sqrt(above**2 + np.maximum(aside**2 - area / _SAMPLES, 0)), above)
    return ends, np.stack([distance, *np.gradient(distance, *lines)])
