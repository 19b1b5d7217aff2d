"""The periodic box. `None` stands for unbounded fluid."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswim.errors import InputError

Box = tuple[float, float, float]

PUBLISHED_SIDE = 87.309


def as_box(sides: float | Sequence[float] | None) -> Box | None:
    """One side or three, as three."""
    if sides is None:
        return None
    values = np.asarray(sides, dtype=float).ravel().tolist()
    if len(values) not in (1, 3) or not all(0 < side < math.inf for side in values):
        raise InputError(f"box must be one positive side or three, not {sides!r}")
    x, y, z = values * (3 // len(values))
    return x, y, z


def nearest_image(separation: Float[Array, "3 ..."], box: Box | None) -> Float[Array, "3 ..."]:
    if box is None:
        return separation
    sides = jnp.asarray(box, separation.dtype).reshape(3, *[1] * (separation.ndim - 1))
    return separation - sides * jnp.floor(separation / sides + 0.5)
