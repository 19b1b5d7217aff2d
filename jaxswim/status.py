"""How compiled code reports a failure."""

import enum

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxswim.arrays import typed
from jaxswim.module import Module


class Cause(enum.IntEnum):
    NONE = 0
    LIST_FULL = 1
    NOT_CONVERGED = 2
    NOT_FINITE = 3
    CROSSING = 4
    DERIVATIVE = 5
    TOO_FAST = 6
    THROUGH_WALL = 7
    OVERSTRETCHED = 9
    TAPE_FULL = 10
    UNRESOLVED = 11
    ABOVE_CEILING = 14


_SHORTER = "Shorten the steps, by time.error or time.steps_per_period"
_ADVICE = {
    Cause.LIST_FULL: "a neighbour list overflowed. Inside jit, vmap or grad it can't grow: "
    "raise `headroom` in simulate()",
    Cause.NOT_CONVERGED: "the implicit step did not converge, even in much smaller parts. "
    f"{_SHORTER}, or raise time.tolerance if it is near the rounding error",
    Cause.NOT_FINITE: "a force or velocity was not finite. Check the gait, the external forces, "
    "and that no two segments start at one point",
    Cause.CROSSING: f"two filaments were passing through one another. {_SHORTER}, or raise barrier.strength",
    Cause.TOO_FAST: "it moved or turned too fast to follow, even in much smaller parts of the step. "
    "Raise time.steps_per_period or swimmer.sperm_number, or lower the loads",
    Cause.THROUGH_WALL: "it was being pushed through the wall. Raise barrier.strength, or lower the loads",
    Cause.ABOVE_CEILING: "it rose above the fluid's grid. Raise fluid.ceiling, which is FCM(ceiling=...), or "
    "give a second wall",
    Cause.TAPE_FULL: "the run took more substeps than its derivative has room to keep. "
    "Raise `headroom` in simulate(), or allow a larger error",
    Cause.UNRESOLVED: "a body's size was traced, and does not suit the blobs that were chosen without it. "
    "Make the body at about its size first and then replace() that, or give it blobs (head_blobs for a head)",
    Cause.OVERSTRETCHED: "the shear stretched a spring across half the box, where it would switch to another "
    "image. Use less strain, stiffer springs or a larger fluid.box",
    Cause.DERIVATIVE: "the linear solve for the derivative did not converge. "
    f"{_SHORTER}, or differentiate fewer periods",
}


class Status(Module):
    """Whether a run got to its end and, if not, why, in which step and at which filament."""

    cause: Int[Array, ""]
    step: Int[Array, ""]
    filament: Int[Array, ""]

    def __init__(self, cause: ArrayLike = 0, step: ArrayLike = 0, filament: ArrayLike = 0):
        self.cause, self.step, self.filament = (typed(n, np.int32) for n in (cause, step, filament))

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.cause == int(Cause.NONE)

    @property
    def message(self) -> str:
        cause = Cause(int(self.cause))
        if cause is Cause.NONE:
            return "Every step converged."
        where = "" if cause in (Cause.LIST_FULL, Cause.TAPE_FULL) else f", at filament {int(self.filament)}"
        return f"Stopped in step {int(self.step)}{where}: {_ADVICE[cause]}."
