"""Checks on what the seeding functions are given."""

import math
from collections.abc import Sequence

import numpy as np

from jaxswim.checks import Range
from jaxswim.errors import InputError
from jaxswim.geometry.box import Box, as_box, as_chamber

DENSEST = 0.3
FRACTION = Range(0, DENSEST, hint=" (a fraction, so 7.6% is 0.076)")
MOST_SEGMENTS = 10_000_000
SEGMENT_VOLUME = 4 * math.pi / 3


def periodic(box: float | Sequence[float] | None, gap: float | None = None) -> Box:
    """The sides that are filled. With a gap, the last is between two walls."""
    if gap is not None and box is not None and np.size(box) == 1:
        box = np.repeat(box, 2).tolist()
    if gap is None and np.size(box) == 2:  # pyright: ignore[reportArgumentType]
        raise InputError(
            "box must be one side or three, or two with the gap between walls that are to be filled"
        )
    sides = as_box(box) if gap is None else as_chamber(box, gap)
    if sides is None:
        raise InputError("box must be one side or three: suspensions and networks fill a periodic box")
    return sides


def segments_to_fill(volume_fraction: float, box: Box) -> float:
    fraction = FRACTION.one("volume_fraction", volume_fraction)
    return affordable(fraction * math.prod(box) / SEGMENT_VOLUME)


def require_filaments(count: int) -> None:
    if not count:
        raise InputError("with no swimmer, these settings give no filament at all: make the medium denser")


def affordable(segments: float) -> float:
    if segments > MOST_SEGMENTS:
        raise InputError(
            f"that is about {segments:.3g} segments, and seeding takes at most {MOST_SEGMENTS:,}: "
            "use a smaller box or fewer filaments"
        )
    return segments
