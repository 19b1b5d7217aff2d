"""`jaxswim run` and `seed`: take a folder from wherever it is to the end of its scenario.

The store is written before the checkpoint, and cut back to it on resuming. So a run may be killed at any
moment.
"""

import json
import shutil
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

from jaxswim.dynamics.rollout import Schedule
from jaxswim.dynamics.state import State
from jaxswim.errors import InputError, SimulationError
from jaxswim.formats import checkpoints, disk, locks, zarr_store
from jaxswim.formats.zarr_store import Arrays, Store
from jaxswim.progress import Watch
from jaxswim.runs import folder
from jaxswim.runs.summary import Summary, summarise, summary_format
from jaxswim.scenarios import build, size
from jaxswim.scenarios.schema import Scenario
from jaxswim.simulation import interrupts
from jaxswim.simulation.chunks import steps_done, stream
from jaxswim.simulation.stopwatch import Stopwatch
from jaxswim.system.states import initial_state
from jaxswim.system.system import Start, System
from jaxswim.system.trajectory import Trajectory

# Steps wait in memory for at most this long, or until they are this large.
_FLUSH_SECONDS = 5
_FLUSH_BYTES = 64 << 20


def run(
    scenario: Scenario,
    out: Path,
    *,
    seed_only: bool = False,
    watch: Watch = lambda done, total: None,
    wait: bool = False,
) -> Summary:
    """Start, resume or extend the run in `out`. Another writer is an error, unless told to `wait`."""
    with jax.enable_x64(scenario.precision == "float64"):
        build.check(scenario)
        size.checked(scenario)
        with locks.writing(out, wait) as check_lock:
            scenario = folder.as_begun(out, scenario)
            folder.check_continues(out, scenario)
            if (summary := finished(scenario, out)) is not None:
                return summary
            path = out / folder.TRAJECTORY
            if path.exists():
                store = Store(path, writable=True)
            else:
                store = _begin(scenario, out, *build.seed(scenario))
            if not seed_only and _done(store) < scenario.time.steps:
                store = _advance(scenario, out, store, watch, check_lock)
            summary = summarise(
                scenario, folder.load(out, frames=bool(scenario.start.carpet)), store.attributes["seconds"]
            )
            if _done(store) in (0, scenario.time.steps):
                text = json.dumps({"format": summary_format(scenario), **summary}, indent=2)
                disk.write_text(out / folder.SUMMARY, text + "\n")
            return summary


def finished(scenario: Scenario, out: Path) -> Summary | None:
    """The folder's summary, if it has one for all the scenario's steps."""
    try:
        summary = json.loads((out / folder.SUMMARY).read_bytes())
        steps = folder.as_begun(out, scenario).time.steps
        complete = summary.pop("format") == summary_format(scenario) and summary["steps"] == steps
    except (InputError, OSError, ValueError, KeyError, TypeError, AttributeError):
        return None  # it can be made again
    return summary if complete else None


def _done(store: Store) -> int:
    return len(store["step_time"]) - 1


def _stream(scenario: Scenario, system: System, state: State, done: int, steps: int) -> Iterator[Trajectory]:
    stepping = build.stepping(scenario)
    del stepping["periods"]
    return stream(system, state, steps, done=done, **stepping)


def _begin(scenario: Scenario, out: Path, system: System, start: Start, before: str | None = None) -> Store:
    state = initial_state(system, start)
    (first,) = _stream(scenario, system, state, 0, 0)
    attributes = {"scenario": folder.write_scenario(out, scenario, before), "seconds": 0.0}
    store = Store.create(out / folder.TRAJECTORY, zarr_store.arrays(first), attributes)
    checkpoints.save(out / folder.CHECKPOINTS, state, 0, 0.0)
    return store


def _begin_again(scenario: Scenario, out: Path, old: Store) -> Store:
    """Seed anew, for want of a checkpoint, and keep the results that were there."""
    done, seeded = _done(old), old.rows("position", 1)
    if (out / folder.SUMMARY).exists():
        disk.set_aside(out / folder.SUMMARY)
    kept = disk.set_aside(old.path)
    try:
        store = _begin(scenario, out, *build.seed(scenario), old.attributes["scenario"])
    except BaseException:
        if not old.path.exists():  # or the folder would hold no run to go on with
            kept.rename(old.path)
        raise
    if done == 0 and np.array_equal(store["position"], seeded):
        shutil.rmtree(kept)  # the new store is the same
    else:
        warnings.warn(
            f"no checkpoint is sound, so the run starts again. Its frames are in {kept}", stacklevel=2
        )
    return store


def _rewind(scenario: Scenario, out: Path, store: Store) -> tuple[Store, System, State, int]:
    """Go back to the latest checkpoint. A new run comes this way too, so that it is no different."""
    system = folder.stored_system(store)
    restored = checkpoints.restore(out / folder.CHECKPOINTS, system, up_to=_done(store))
    if restored is None:
        store = _begin_again(scenario, out, store)
        system = folder.stored_system(store)
        restored = checkpoints.restore(out / folder.CHECKPOINTS, system, up_to=0)
    if restored is None:
        raise SimulationError(f"a checkpoint just written to {out} came back damaged: choose another drive.")
    (state, step, seconds), per_period = restored, scenario.time.steps_per_period
    # The frame that only marked the end of a shorter run goes.
    schedule = Schedule(scenario.time.steps, scenario.output.frames_per_period, per_period)
    regular = schedule.steps_to(schedule.frame(step)) == step
    frames = int(np.sum(np.rint(store["time"] * per_period) < step + regular))
    (out / folder.SUMMARY).unlink(missing_ok=True)
    text = folder.write_scenario(out, scenario, store.attributes["scenario"])
    store.truncate(frames, step + 1, scenario=text, seconds=seconds, status=[])
    return store, system, state, step


def _advance(
    scenario: Scenario,
    out: Path,
    store: Store,
    watch: Watch,
    check_lock: Callable[[], None],
) -> Store:
    total = scenario.time.steps
    with interrupts.deferred() as interrupted:
        store, system, state, done = _rewind(scenario, out, store)
        watch(done, total)
        pieces, seconds = _stream(scenario, system, state, done, total), store.attributes["seconds"]
        with Stopwatch(seconds) as clock:
            recorder = _Recorder(store, clock, scenario.output.checkpoint_seconds, check_lock)
            try:
                for piece in pieces:
                    assert piece.final is not None
                    state, done = piece.final, steps_done(piece)
                    if done > 0:  # time zero is in the store
                        recorder.add(zarr_store.arrays(piece), state, done)
                        watch(done, total)
                    if interrupted.is_set():
                        break
            except SimulationError as error:
                recorder.save(state, done, status=[int(n) for n in jax.tree.leaves(error.status)])
                raise SimulationError(f"{error} The steps before it are kept in {out}.") from None
            recorder.save(state, done)
    if interrupted.is_set():
        raise KeyboardInterrupt(f"saved at step {done:,} of {total:,}")
    return store


class _Recorder:
    """Passes steps on to the store and states to checkpoints, each when it is due."""

    def __init__(self, store: Store, clock: Stopwatch, interval: float, check_lock: Callable[[], None]):
        self._store, self._clock, self._interval, self._check_lock = store, clock, interval, check_lock
        self._waiting: list[Arrays] = []
        self._bytes = 0
        self._flushed = self._saved = time.monotonic()

    def add(self, steps: Arrays, state: State, done: int) -> None:
        self._waiting.append(steps)
        self._bytes += sum(array.nbytes for array in steps.values())
        if time.monotonic() - self._saved >= self._interval:
            self.save(state, done)
        elif time.monotonic() - self._flushed >= _FLUSH_SECONDS or self._bytes > _FLUSH_BYTES:
            self._flush()

    def save(self, state: State, done: int, **attributes: object) -> None:
        self._flush(**attributes)
        checkpoints.save(self._store.path.with_name(folder.CHECKPOINTS), state, done, self._clock.seconds)
        self._saved = time.monotonic()

    def _flush(self, **attributes: object) -> None:
        self._check_lock()
        self._store.append(self._waiting, seconds=self._clock.seconds, **attributes)
        self._waiting, self._bytes, self._flushed = [], 0, time.monotonic()
