"""A run from the host: a few steps at a time, so that lists can grow and progress can be seen and saved."""

import dataclasses
import time
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxswim.arrays import on_host
from jaxswim.dynamics import step as stepping
from jaxswim.dynamics.knots import Knots
from jaxswim.dynamics.model import Model
from jaxswim.dynamics.rollout import Rollout, Schedule, roll
from jaxswim.dynamics.state import State
from jaxswim.dynamics.stepper import TURN, Stepper
from jaxswim.errors import SimulationError
from jaxswim.simulation.compiler import jit_with_floats
from jaxswim.simulation.setup import Setup, set_up
from jaxswim.status import Cause, Status
from jaxswim.system.records import Record, Recorder
from jaxswim.system.reporting import reported
from jaxswim.system.system import System
from jaxswim.system.trajectory import Trajectory

# The most steps in a chunk, and the seconds that one should take.
_CHUNK_STEPS, _CHUNK_SECONDS = 128, 2.0
# Each chunk gets its memory and its lists afresh, so slow steps get longer ones.
_ENOUGH_STEPS, _LONGEST_SECONDS = 20, 10.0
# Up to this many slots, most runs take less time than compiling them does.
_SMALL = 1000


def stream(
    system: System,
    state: State,
    steps: int,
    *,
    steps_per_period: int,
    tolerance: float | None,
    frames_per_period: int,
    largest_turn: float = TURN.most,
    error: float | None = None,
    done: int | None = None,
    setup: Setup | None = None,
) -> Iterator[Trajectory]:
    """Run up to step number `steps`, yielding the new steps every few seconds and at every frame.

    Time zero is a piece of its own. The results don't depend on where the pieces are cut. Under step control
    the state may be past the steps that are `done`, as each piece's `final` may be.
    """
    model, state, stepper, packing = setup or set_up(
        system, state, steps_per_period, tolerance, spare=True, largest_turn=largest_turn, error=error
    )
    schedule, recorder = Schedule(steps, frames_per_period, steps_per_period), model.recorder
    done, pace = int(state.step) if done is None else done, 1
    assert isinstance(recorder, Recorder)

    def piece(rollout: Rollout, new: range, is_frame: bool) -> Trajectory:
        end, steps = rollout.end, np.array(new, np.int32)
        rollout = rollout._replace(
            knots=Knots(rollout.knots.records, end.knots.frames[None]),
            when=(rollout.when[0], end.state.when[None]),
            marks=jax.tree.map(lambda marks: marks[None], recorder.marks(end.state.motion)),
        )
        frames = steps[-1:][: int(is_frame)]
        run = reported(on_host(system), recorder, on_host(packing), rollout, steps, frames, steps_per_period)  # pyright: ignore
        present = np.asarray(run.filament) >= 0
        fields = {name: getattr(run, name)[:, present] for name in ("position", "quaternion", "load")}
        return dataclasses.replace(run, system=system, filament=run.filament[present], **fields)

    def chunk(until: int) -> Rollout:
        count = np.array(max(until - int(state.step), 0), np.int32)
        return on_host(_compiled[model.lanes.present.size <= _SMALL](model, state, stepper, count))

    if done in (0, steps):
        start = stepping.begin(on_host(model), state, stepper)
        knots, when, health = jax.tree.map(lambda row: row[None], (start.knots, state.when, start.health))
        yield piece(Rollout(start, knots, (when, when), health), range(done, done + 1), True)
    while done < steps:
        frame = min(schedule.steps_to(schedule.frame(done + 1)), steps)
        until, began = min(frame, done + min(pace, _CHUNK_STEPS)), time.perf_counter()
        failed = (rollout := chunk(until)).end
        while not rollout.end.status.ok:
            # Go again as far as the last whole step, as the state may have stopped between two. On a GPU
            # that try need not repeat the first, and may fail sooner.
            failed, until = rollout.end, int(rollout.end.state.step)
            rollout = chunk(until)
        status, state = failed.status, rollout.end.state
        if status.cause == Cause.LIST_FULL:
            stepper, status = stepper.grown(failed.demand), Status()
        new = range(done + 1, (done := min(int(state.step), frame)) + 1)
        pace = max(min(_steps_in_a_chunk(len(new) / (time.perf_counter() - began)), 8 * pace), 1)
        if new:
            yield piece(rollout, new, done == frame)
        if not status.ok:
            failure = SimulationError(status.message)
            failure.status = status
            raise failure


def steps_done(run: Trajectory) -> int:
    """Since time zero, by the end of this piece."""
    return round(float(run.step_time[-1]) * run.steps_per_period)


def join(pieces: Iterable[Trajectory]) -> Trajectory:
    """One trajectory from its consecutive pieces."""
    pieces = list(pieces)
    growing = ("time", "position", "quaternion", "load", "step_time", "health", *Record._fields)
    growing += ("body_position", "body_quaternion", "body_load", "blob_position", "blob_load", "rest_length")
    parts = [{name: getattr(piece, name) for name in growing} for piece in pieces]
    return dataclasses.replace(pieces[-1], **jax.tree.map(lambda *rows: np.concatenate(rows), *parts))


def _steps_in_a_chunk(rate: float) -> int:
    return int(min(max(rate * _CHUNK_SECONDS, _ENOUGH_STEPS), rate * _LONGEST_SECONDS))


def _chunk(model: Model, state: State, stepper: Stepper, steps: ArrayLike) -> Rollout:
    """Any number of steps up to a chunk's, from one compilation. Its last state stands for the frames."""
    # One substep may go past many steps, which need rows too.
    rows = 2 * _CHUNK_STEPS
    rollout, _ = roll(model, state, stepper, Schedule(rows, 1, rows), jnp.asarray(steps))
    return rollout._replace(
        knots=rollout.knots._replace(frames=None), when=(rollout.when[0], None), marks=None
    )


_compiled = {is_small: jit_with_floats(_chunk, is_small) for is_small in (False, True)}
