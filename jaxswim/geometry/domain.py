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
    """Open fluid, a periodic box, or the fluid above a wall at z = 0. It alone knows images.

    A sheared box has Lees–Edwards images: those one box up in y have slid along x by `slide`.
    """

    box: Box | None = eqx.field(static=True, default=None)
    wall: bool = eqx.field(static=True, default=False)
    slide: Any = None  # a float on the host, an array in compiled code, or None

    @property
    def volume(self) -> float:
        return math.inf if self.box is None else math.prod(self.box)

    @property
    def centre(self) -> Float[np.ndarray, "3"]:
        return np.zeros(3) if self.box is None else np.array(self.box) / 2

    def sheared(self, strain: Real | None) -> "Domain":
        """At this shear strain, with the least slide that gives its lattice."""
        if strain is None or self.box is None:
            return self
        return Domain(self.box, self.wall, nearest_along(strain * self.box[1], self.box[0]))

    def nearest(self, separation: Either) -> Either:
        """The image of each separation, whose components come first, within half a side along each axis."""
        if self.box is None:
            return separation
        if self.slide is not None:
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
        return [nearest_along(gap, side) for gap, side in zip((x, y, z), self.box)]

    def laps(self, gap: Either) -> Either:
        """How many boxes a gap in y is from its shortest image."""
        assert self.box is not None
        return namespace(gap).floor(gap / self.box[1] + 0.5)

    def corner(self, position: Either) -> Either:
        """Of the image of the box that each point is in."""
        assert self.box is not None
        xp, (x, y, z) = namespace(position, self.slide), position
        slid = 0 if self.slide is None else self.slide * xp.floor(y / self.box[1])
        x, y, z = (side * xp.floor(along / side) for along, side in zip((x - slid, y, z), self.box))
        return xp.stack([x + slid, y, z])

    def require(self, least: Sequence[float], reason: str, name: str = "box") -> None:
        """Refuse a box with any side shorter than these."""
        if self.box is not None and any(side < needed - 1e-9 for side, needed in zip(self.box, least)):
            wanted, given = (" × ".join(f"{side:g}" for side in sides) for sides in (least, self.box))
            raise InputError(f"{name} must be at least {wanted} {reason}, not {given}")


def nearest_along(gap: Real, side: Real) -> Any:
    """The shortest image of a gap along an axis that repeats."""
    return gap - side * namespace(gap).floor(gap / side + 0.5)
