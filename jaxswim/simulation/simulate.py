"""`simulate`: chunk by chunk from the host, or as one rollout inside `jit`, `vmap` and `grad`."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxswim import edits
from jaxswim.analysis.drift import with_drift
from jaxswim.arrays import on_host, real
from jaxswim.checks import POSITIVE
from jaxswim.dynamics.derivatives import differentiable_rollout
from jaxswim.dynamics.rollout import Schedule
from jaxswim.dynamics.state import State
from jaxswim.dynamics.stepper import FRAMES_PER_PERIOD, TURN
from jaxswim.dynamics.tape import Room
from jaxswim.errors import InputError, Interrupted, SimulationError
from jaxswim.geometry.lanes import Packing
from jaxswim.progress import Count, Watch, activity
from jaxswim.progress import progress as bar
from jaxswim.simulation import cache
from jaxswim.simulation.budget import error_for, room_for
from jaxswim.simulation.chunks import join, steps_done, stream
from jaxswim.simulation.compiler import is_traced, jit
from jaxswim.simulation.events import guarded
from jaxswim.simulation.limits import check_runs, schedule_of
from jaxswim.simulation.setup import Setup, pace_of, set_up, starting_state
from jaxswim.system.records import Recorder
from jaxswim.system.reporting import reported, with_choice
from jaxswim.system.states import Pace, stopped
from jaxswim.system.system import Start, System
from jaxswim.system.trajectory import Trajectory


def simulate(
    system: System,
    start: Start | State,
    *,
    periods: float,
    steps_per_period: int | None = None,
    tolerance: float | None = None,
    frames_per_period: int = FRAMES_PER_PERIOD,
    headroom: float = 1.0,
    progress: bool = False,
    largest_turn: float = TURN.most,
    error: float | None = None,
) -> Trajectory:
    """Run a system for some periods, and return its `Trajectory`.

    A run that can't go on raises `SimulationError`. Inside `jit`, `vmap` or `grad`, where nothing can be
    raised, its results are NaN and `status` says why. If it is interrupted, the exception's `trajectory` has
    the steps so far.

    Parameters
    ----------
    system, start
        From seeding. Or give another run's `final` as the start, to go on from there.
    periods
        How long, in the first swimmer's T. It is rounded to whole steps.
    steps_per_period
        Fixes the time step, whose error falls as its square. Without it the step is controlled, and 300
        evenly spaced steps a period are recorded. With an `error` too, it sets only those.
    tolerance
        The largest residual accepted in a step. It follows the `error` or, with fixed steps, is 1e-6 (1e-4 in
        single precision).
    frames_per_period
        How often all the filaments are kept. The swimmers are kept at every step.
    headroom
        Scales the neighbour lists inside `jit`, `vmap` or `grad`, where they can't grow, and the room that a
        derivative has for substeps.
    progress
        Show a bar, in place of a line now and then.
    largest_turn
        In radians. A step in which a segment would turn further is taken in parts.
    error
        The relative error that the step is controlled to: 1e-3, unless `steps_per_period` is given or the
        run is random. The tolerance and the mobility's accuracy follow from it, unless they are given.

    Example
    -------
    >>> system, start = js.alone(js.Swimmer())
    >>> run = js.simulate(system, start, periods=2, steps_per_period=100)
    >>> more = js.simulate(system, run.final, periods=1, steps_per_period=100)
    >>> print(more.time[-1])
    3.0
    """
    settings = {"tolerance": tolerance, "largest_turn": largest_turn, "frames_per_period": frames_per_period}
    settings |= {"steps_per_period": steps_per_period, "error": error}
    steps, frames_per_period, per_period = schedule = schedule_of(
        periods=periods, headroom=headroom, **settings
    )
    if isinstance(system, System):  # or else setting up says what to give
        check_runs(system, schedule)
    cache.turn_on()
    if is_traced((system, start)):
        return simulate_traced(system, start, periods=periods, headroom=headroom, **settings)
    error = error_for(system, steps_per_period, error)
    settings |= {"steps_per_period": per_period, "frames_per_period": frames_per_period, "error": error}
    state = starting_state(system, start, per_period, error)
    first, pieces = int(state.step), []

    def digest(end: State) -> np.ndarray:
        return edits.digest((system, end.motion, per_period, error, tolerance, largest_turn))

    # Only the same run may go on from beyond the end. A change must be felt from the end itself.
    ahead = start.pace.ahead if isinstance(start, State) and isinstance(start.pace, Pace) else None
    if ahead is not None and np.array_equal(ahead[1], digest(start)):  # pyright: ignore[reportArgumentType]
        state = ahead[0]
    coming = stream(system, state, first + steps, done=first, **settings)

    def so_far() -> Trajectory:
        run = with_choice(with_drift(join(pieces)), largest_turn)
        assert run.final is not None
        final, pace = (
            stopped(run.final, np.int32(steps_done(run)), on_host(system)),  # pyright: ignore[reportArgumentType]
            pace_of(system, per_period),
        )  # pyright: ignore
        if run.final.when[:2].tolist() != final.when[:2].tolist():
            pace = replace(pace, ahead=(run.final, digest(final)))
        return replace(run, final=jax.device_put(replace(final, pace=pace)))

    try:
        with bar("Simulating", "steps") if progress else _narrated() as watch:
            for piece in coming:
                # Only the last state is of use, and each is as large as many frames.
                pieces[-1:] = [*(replace(last, final=None) for last in pieces[-1:]), piece]
                watch(steps_done(piece) - first, steps)
    except SimulationError as failure:
        failure.trajectory = so_far() if pieces else None
        raise
    except KeyboardInterrupt:
        if not pieces:
            raise
        run = so_far()
        interrupted = Interrupted(f"the run up to {run.step_time[-1]:g} periods is sys.last_value.trajectory")
        interrupted.trajectory = run
        raise interrupted from None
    return so_far()


def simulate_traced(
    system: System,
    start: Start | State,
    *,
    periods: float,
    steps_per_period: int | None = None,
    tolerance: float | None = None,
    frames_per_period: int = FRAMES_PER_PERIOD,
    headroom: float = 1.0,
    probe: ArrayLike = 0.0,
    packing: Packing | None = None,
    largest_turn: float = TURN.most,
    error: float | None = None,
) -> Trajectory:
    """The run as one compiled rollout. The gradient for `probe` is the step of a failed adjoint, or 0.

    Traced lengths leave the filaments padded, unless their `packing` was found beforehand.
    """
    error = error_for(system, steps_per_period, error)
    system, start = guarded(system, start)
    schedule = schedule_of(
        periods=periods, steps_per_period=steps_per_period, frames_per_period=frames_per_period
    )
    state = starting_state(system, start, schedule.steps_per_period, error)
    check_runs(system, schedule)
    if schedule.steps * min(schedule.frames_per_period, schedule.steps_per_period) >= 2**31:
        # The rollout finds a step's frame from this product, in 32 bits.
        raise InputError("steps × frames_per_period must be under 2³¹ in an ensemble, jit, vmap or grad")
    room = POSITIVE.one("headroom", headroom)
    setup = set_up(
        system,
        state,
        schedule.steps_per_period,
        tolerance,
        headroom=room,
        packing=packing,
        largest_turn=largest_turn,
        error=error,
    )
    return _traced(system, setup, schedule, real(probe), room_for(system, error, schedule, float(room)))


@contextlib.contextmanager
def _narrated() -> Iterator[Watch]:
    with activity("Stepping") as stepping:
        count = Count("steps")
        yield lambda done, total: setattr(stepping, "detail", count(done, total))


@jit
def _traced(system: System, setup: Setup, schedule: Schedule, probe: Array, room: Room) -> Trajectory:
    model, state, stepper, packing = setup
    assert isinstance(model.recorder, Recorder)
    rollout = differentiable_rollout(model, state, stepper, schedule, probe, room)
    steps, frames = (
        np.arange(last + 1, dtype=np.int32) for last in (schedule.steps, schedule.frame(schedule.steps))
    )
    steps, frames = state.step + steps, state.step + np.minimum(schedule.steps_to(frames), schedule.steps)
    run = reported(system, model.recorder, packing, rollout, steps, frames, schedule.steps_per_period)
    assert run.final is not None
    pace = Pace(model.period, schedule.steps_per_period, system.places)
    run = replace(run, final=replace(stopped(run.final, steps[-1], system), pace=pace))
    return with_choice(with_drift(run), stepper.largest_turn)
