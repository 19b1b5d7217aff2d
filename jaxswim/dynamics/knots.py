"""Solutions at the ends of substeps, and their interpolation to evenly spaced steps."""

from typing import NamedTuple

import jax.numpy as jnp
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
    xp = namespace(when, steps)
    return xp.minimum(xp.searchsorted(xp.maximum.accumulate(when[:, 0]), steps), len(when) - 1)


def interpolated(
    table: Float[Array, "row K *shape"], when: When, steps: Int[Array, " step"]
) -> Float[Array, "step *shape"]:
    """The values at these steps, on the parabola that BDF2 itself takes through three knots."""
    xp, rows = namespace(table, when, steps), covering(when, steps)
    knots, (step, tick, last, earlier) = xp.asarray(table)[rows], xp.asarray(when)[rows].T
    if table.shape[1] == 1:
        return knots[:, 0]
    back = (step - steps) * TICKS + tick
    back, last, earlier = (
        ticks.astype(table.dtype).reshape(-1, *[1] * (table.ndim - 2))
        for ticks in (back, xp.maximum(last, 1), xp.maximum(earlier, 1))
    )
    # Newton's form, which is exact at the last knot.
    rise, before = knots[:, 0] - knots[:, 1], knots[:, 1] - knots[:, 2]
    bend = (last - back) / (last + earlier) * (rise - before * (last / earlier))
    return knots[:, 0] - back / last * (rise + bend)
