"""The space that the filaments move in."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxswim.arrays import namespace
from jaxswim.errors import InputError
from jaxswim.geometry.box import Box
from jaxswim.geometry.vectors import Either, Real


class Domain(eqx.Module):
    """Open fluid, a periodic box, the fluid above a wall at z = 0, or a chamber. It alone knows images.

    A chamber is a box with a wall. It repeats along x and y only, and its third side is the gap to a second
    wall, or infinite.

    A sheared box has Lees–Edwards images: those one box up in y have slid along x by `slide`.
    """

    box: Box | None = eqx.field(static=True, default=None)
    wall: bool = eqx.field(static=True, default=False)
    slide: Any = None  # a float on the host, an array in compiled code, or None

    @property
    def volume(self) -> float:
        return math.inf if self.box is None else math.prod(self.box)

    @property
    def is_chamber(self) -> bool:
        return self.wall and self.box is not None

    @property
    def gap(self) -> float | None:
        return self.box[2] if self.wall and self.box is not None and math.isfinite(self.box[2]) else None

    @property
    def walls(self) -> tuple[float, ...]:
        """Their heights."""
        return (0.0,) * self.wall if self.gap is None else (0.0, self.gap)

    @property
    def periods(self) -> tuple[float, ...]:
        """The sides of the first axes, which are those that repeat."""
        return () if self.box is None else self.box[: 3 - self.wall]

    @property
    def centre(self) -> Float[np.ndarray, "3"]:
        """Along an axis that has no end, it is 0."""
        return np.nan_to_num(np.array(self.box or [0.0] * 3) / 2, posinf=0)

    def clearance(self, height: Either) -> Either:
        """The distance to the nearer wall, which is negative within it."""
        return height if self.gap is None else namespace(height).minimum(height, self.gap - height)

    def confined(self, points: Either, margin: Real = 0) -> Either:
        """Each moved along z until it is so far from the walls."""
        if not self.wall:
            return points
        xp, (x, y, z) = namespace(points, margin), points
        z = xp.where(z < margin, margin, z)
        return xp.stack(
            [x, y, z if self.gap is None else xp.where(z > self.gap - margin, self.gap - margin, z)]
        )

    def sheared(self, strain: Real | None) -> "Domain":
        """At this shear strain, with the least slide that gives its lattice."""
        if strain is None or self.box is None:
            return self
        return Domain(self.box, self.wall, nearest_along(strain * self.box[1], self.box[0]))

    def nearest(self, separation: Either) -> Either:
        """The image of each separation, whose components come first, within half a side along each axis."""
        if self.box is None:
            return separation
        if self.slide is not None or self.wall:
            return namespace(separation, self.slide).stack(self.nearest_gaps(separation))
        sides = np.array(self.box, separation.dtype).reshape(3, *[1] * (separation.ndim - 1))
        return nearest_along(separation, sides)

    def nearest_gaps(self, gaps: Iterable[Either]) -> list[Either]:
        """`nearest`, for components that are kept apart so that they compile into one loop."""
        if self.box is None:
            return list(gaps)
        x, y, z = gaps
        if self.slide is not None:
            x = x - self.laps(y) * namespace(self.slide).asarray(self.slide, x.dtype)
        return [nearest_along(gap, side) for gap, side in zip((x, y, z), self.periods)] + [z] * self.wall

    def laps(self, gap: Either) -> Either:
        """How many boxes a gap in y is from its shortest image."""
        assert self.box is not None
        return namespace(gap).floor(gap / self.box[1] + 0.5)

    def corner(self, position: Either) -> Either:
        """Of the image of the box that each point is in."""
        assert self.box is not None
        xp, (x, y, z) = namespace(position, self.slide), position
        slid = 0 if self.slide is None else self.slide * xp.floor(y / self.box[1])
        x, y, *up = (side * xp.floor(along / side) for along, side in zip((x - slid, y, z), self.periods))
        return xp.stack([x + slid, y, *(up or [0 * z])])

    def require(self, least: Sequence[float], reason: str, name: str = "box") -> None:
        """Refuse a box with any side shorter than these."""
        if self.box is not None and any(side < needed - 1e-9 for side, needed in zip(self.box, least)):
            shown = min(len(least), 3 - math.isinf(self.box[2]))
            wanted, given = (" × ".join(f"{side:g}" for side in sides[:shown]) for sides in (least, self.box))
            name += " with its gap" * (self.wall and shown == 3)
            raise InputError(f"{name} must be at least {wanted} {reason}, not {given}")


def nearest_along(gap: Real, side: Real) -> Any:
    """The shortest image of a gap along an axis that repeats."""
    return gap - side * namespace(gap).floor(gap / side + 0.5)
