"""The sizes that a centreline doesn't show: the body's radius, its head's, and the distance to a wall."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxswim.checks import NOT_NEGATIVE, Range, has_tracers
from jaxswim.formats.recordings import Recording
from jaxswim.mechanics.filament import SPACING
from jaxswim.mechanics.laboratory import thickness_for

# A typical flagellum's length over its radius, as 50 µm over 0.25 µm. Speeds go with its logarithm.
SLENDERNESS = 200
# In body lengths.
_SMALLEST_HEAD, _LARGEST_HEAD, _FARTHEST_WALL = 1e-4, 10, 1000


class Radius(NamedTuple):
    """The body's true radius in the recording's unit, and where it is from. `None` is a typical one."""

    value: ArrayLike | None
    source: str

    @classmethod
    def of(cls, recording: Recording, given: ArrayLike | None) -> "Radius":
        if given is not None:
            return cls(given, "given")
        if recording.radius is not None:
            return cls(recording.radius, "the recording")
        return cls(None, f"a typical flagellum, 1/{SLENDERNESS} of the length")

    @property
    def name(self) -> str:
        return "radius" if self.source == "given" else "the recording's radius, which `radius` replaces,"

    def thickness(self, length: float, segments: int) -> ArrayLike:
        """In the radius of one of so many segments."""
        if self.value is None:
            return min(1.0, segments * SPACING / SLENDERNESS)
        return thickness_for(self.value, length, segments, self.name)


def check_sizes(
    length: float,
    head_radius: ArrayLike | None,
    wall_distance: ArrayLike | None,
    gap: ArrayLike | None = None,
) -> None:
    """Refuse a head or a wall that is out of all proportion to the body, as one in another unit is."""
    unit = f" (in the recording's unit, in which the body is {length:.4g} long)"
    if (
        head_radius is not None
        and not has_tracers(head_radius)
        and NOT_NEGATIVE.one("head_radius", head_radius)
    ):
        allowed = Range(_SMALLEST_HEAD * length, _LARGEST_HEAD * length, hint=f"{unit}, or 0")
        allowed.one("head_radius", head_radius)
    for name, size in {"gap": gap, "wall_distance": wall_distance}.items():
        if size is not None and not has_tracers(size):
            Range(0, _FARTHEST_WALL * length, open=True, hint=unit).one(name, size)
    if gap is not None and wall_distance is not None and not has_tracers((gap, wall_distance)):
        Range(0, float(np.asarray(gap)), open=True, hint=", which is the gap").one(
            "wall_distance", wall_distance
        )
