"""The periodic box. `None` stands for unbounded fluid."""

import math
from collections.abc import Sequence

import numpy as np

from jaxswim.checks import POSITIVE
from jaxswim.errors import InputError

Box = tuple[float, float, float]

PUBLISHED_SIDE = 87.309


def as_box(sides: float | Sequence[float] | None) -> Box | None:
    """One side or three, as three."""
    if sides is None:
        return None
    POSITIVE.check("box", sides)
    values = np.asarray(sides, dtype=float).ravel().tolist()
    if len(values) not in (1, 3):
        raise InputError(f"box must be one positive side or three, not {sides!r}")
    x, y, z = values * (3 // len(values))
    return x, y, z


def as_sides(sides: float | Sequence[float] | None) -> Box | None:
    """`as_box`, which also takes the two sides of a chamber that has no end along z."""
    if not isinstance(sides, tuple | list | np.ndarray) or np.ndim(sides) != 1:
        return as_box(sides)
    if len(sides) != 2 and list(sides[2:]) != [math.inf]:
        return as_box(sides)
    x, y, _ = as_box([*sides[:2], 1]) or (0, 0, 0)
    return x, y, math.inf


def as_chamber(sides: float | Sequence[float] | None, gap: float | None) -> Box | None:
    """The box over a wall, from its sides along x and y. A third side is the gap, which may be infinite."""
    if (box := as_sides(sides)) is None:
        if gap is not None:
            raise InputError("a gap is between walls that repeat: give box=(X, Y) too")
        return None
    if np.size(sides) == 1:  # pyright: ignore[reportArgumentType]
        raise InputError(f"over a wall, box must be the two sides along x and y, not {sides!r}")
    return box if gap is None else (*box[:2], float(POSITIVE.one("gap", gap)))
