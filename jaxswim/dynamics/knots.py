"""Solutions at the ends of substeps, and their interpolation to evenly spaced steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxswim.arrays import namespace
from jaxswim.mechanics.substep import TICKS

# When some knots were: the step and the tick of the last, and the ticks from it back to each of two before.
When = Int[Array, "*row 4"]


class Knots(NamedTuple):
    """The last K solutions, the latest first. Fixed steps end where they are recorded, so one will do."""

    records: Float[Array, "*row K n"]
    frames: Float[Array, "*row K 13 R W"]

    def after(self, record: Float[Array, " n"], frame: Float[Array, "13 R W"]) -> "Knots":
        return Knots(*(jnp.concatenate([new[None], old[:-1]]) for new, old in zip((record, frame), self)))


def covering(when: When, steps: Int[Array, " step"]) -> Int[Array, " step"]:
    """For each of these steps, the first row of a table whose knots have reached it."""
    xp, reached = namespace(when, steps), when[:, 0]
    if xp is np:
        return np.searchsorted(np.maximum.accumulate(reached), steps)  # pyright: ignore[reportReturnType]
    # As a loop, whose code does not grow with the table.
    reached = lax.scan(lambda most, row: (new := jnp.maximum(most, row), new), reached[0], reached)[1]
    return jnp.minimum(jnp.searchsorted(reached, steps), len(when) - 1)


def ticks_past(when: When, steps: Int[Array, " step"]) -> Int[Array, " step"]:
    """From each step to the last of its knots."""
    return (when[:, 0] - steps) * TICKS + when[:, 1]


def interpolated(
    knots: Float[Array, "step K *shape"], when: When, steps: Int[Array, " step"]
) -> Float[Array, "step *shape"]:
    """The values at these steps, on the parabola that BDF2 itself takes through three knots."""
    if knots.shape[1] == 1:
        return knots[:, 0]
    back, last, earlier = (
        ticks.astype(knots.dtype).reshape(-1, *[1] * (knots.ndim - 2))
        for ticks in (ticks_past(when, steps), *namespace(when).maximum(when[:, 2:], 1).T)
    )
    # Newton's form, which is exact at the last knot.
    rise, before = knots[:, 0] - knots[:, 1], knots[:, 1] - knots[:, 2]
    bend = (last - back) / (last + earlier) * (rise - before * (last / earlier))
    return knots[:, 0] - back / last * (rise + bend)
