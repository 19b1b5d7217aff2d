"""The most work that one request may ask for. Each limit is far above real use, and is checked at once."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxswim.checks import COUNT, NOT_NEGATIVE, POSITIVE, has_tracers
from jaxswim.dynamics.rollout import Schedule
from jaxswim.dynamics.stepper import FRAMES_PER_PERIOD, STEPS_PER_PERIOD, TURN, chosen_tolerance
from jaxswim.errors import InputError
from jaxswim.simulation import memory
from jaxswim.simulation.budget import ERROR
from jaxswim.simulation.stepping import Stepping
from jaxswim.system.system import System, flagellum_lengths

MOST_RUNS = 100_000
RUNS = COUNT.within(most=MOST_RUNS)
HEADROOM = POSITIVE.within(most=1000)
# Over all the runs. A published one has 6,000 steps of 12,015 segments, and keeps 200 frames of them.
MOST_STEPS, MOST_SEGMENT_STEPS, MOST_SAVED = 1e10, 1e13, 1e11

# The numbers that are kept: of each segment in a frame, of each swimmer's in a step, and of the step itself.
_IN_A_FRAME, _IN_A_TRACK, _IN_A_STEP = 13, 13, 4


class Work(NamedTuple):
    """Some runs of one size."""

    runs: int
    steps: float
    segments: float = 1
    frames: float = 0  # that are written to disk

    def check(self, lower: str) -> None:
        """Refuse too much, and name the settings to `lower`."""
        totals = {
            "runs": (self.runs, MOST_RUNS),
            "steps": (self.runs * self.steps, MOST_STEPS),
            "steps × segments": (self.runs * self.steps * self.segments, MOST_SEGMENT_STEPS),
            "saved frames × segments": (self.runs * self.frames * self.segments, MOST_SAVED),
        }
        for kind, (total, most) in totals.items():
            if total > most:
                raise InputError(
                    f"that comes to {_count(total)} {kind}, and the limit is {_count(most)}: lower {lower}"
                )


def _count(number: float) -> str:
    return f"{number:,.0f}" if number < 1e9 else f"{number:.3g}"


def count_steps(periods: float, steps_per_period: int) -> int:
    return max(round(periods * steps_per_period), int(periods > 0))


def schedule_of(
    *,
    periods: float,
    steps_per_period: int | None = None,
    frames_per_period: int = FRAMES_PER_PERIOD,
    tolerance: float | None = None,
    headroom: float = 1.0,
    largest_turn: float = TURN.most,
    error: float | None = None,
    **_: object,
) -> Schedule:
    """The steps and frames that these keywords of `simulate` ask for, once each is found to be in range."""
    given = STEPS_PER_PERIOD if steps_per_period is None else steps_per_period
    steps_per_period = int(COUNT.one("steps_per_period", given))
    steps = count_steps(NOT_NEGATIVE.one("periods", periods), steps_per_period)
    if steps >= 2**31:
        raise InputError(f"periods × steps_per_period must be under 2³¹ steps, not {steps:.3g}")
    chosen_tolerance(tolerance, jax.dtypes.canonicalize_dtype(float).name)
    if error is not None:
        ERROR.one("error", error)
    HEADROOM.one("headroom", headroom)
    TURN.one("largest_turn", largest_turn)
    return Schedule(steps, COUNT.one("frames_per_period", frames_per_period), steps_per_period)


def stepping_of_a_fit(
    periods: float, steps_per_period: int | None, solver_tolerance: float | None, error: float | None
) -> Stepping:
    """A fit's arguments as those of `simulate`. Its own `tolerance` is the optimiser's."""
    chosen_tolerance(solver_tolerance, jax.dtypes.canonicalize_dtype(float).name, "solver_tolerance")
    stepping = Stepping(
        periods=periods, steps_per_period=steps_per_period, tolerance=solver_tolerance, error=error
    )
    schedule_of(**stepping)
    return stepping | {"frames_per_period": 1}


def count_segments(system: System) -> int:
    """In one run. Where the lengths are traced, each filament counts as one."""
    lengths = system.lengths
    return lengths.shape[-1] if has_tracers(lengths) else int(np.asarray(lengths).sum(axis=-1).max())


def check_runs(system: System, schedule: Schedule, runs: int = 1, kept: int = 1) -> None:
    """Refuse so many such runs if they are too much work, or the `kept` trajectories can't fit in memory."""
    segments, tracked = count_segments(system), sum(flagellum_lengths(system.swimmers))
    lower = "periods or steps_per_period" if runs == 1 else "periods, steps_per_period or the number of runs"
    Work(runs, schedule.steps, segments).check(lower)
    numbers = schedule.steps * (_IN_A_STEP + _IN_A_TRACK * tracked)
    numbers += schedule.frame(schedule.steps) * _IN_A_FRAME * (segments + system.places.blobs)
    needed = kept * numbers * jax.dtypes.canonicalize_dtype(float).itemsize
    # Asking how much there is takes longer than a short run.
    if needed > memory.PROGRAM and needed > (there := memory.available()):
        advice = "give a measure" if kept > 1 else "go on from `final` in shorter runs"
        raise InputError(
            f"the results would take over {math.floor(needed / 1e9):,} GB of memory, and there are "
            f"{there / 1e9:,.1f} GB: lower periods, steps_per_period or frames_per_period, or {advice}"
        )
