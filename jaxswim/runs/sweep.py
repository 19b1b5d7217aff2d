"""`jaxswim sweep`: every combination of some settings, several seeds each, and one table of the results."""

import contextlib
import hashlib
import itertools
import json
import math
import queue
import time
import tomllib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jaxswim.checks import whole
from jaxswim.errors import InputError, SimulationError
from jaxswim.formats import disk, locks
from jaxswim.geometry import platforms
from jaxswim.progress import Watch, unwatched
from jaxswim.runs import driver, folder, tables, workers
from jaxswim.runs.summary import Summary
from jaxswim.scenarios import build, size
from jaxswim.scenarios.scenario import FILES, checked, parse_value, split_setting
from jaxswim.scenarios.schema import Scenario, Settings
from jaxswim.simulation import memory
from jaxswim.simulation.limits import RUNS, Work

FORMAT = 1
MOST_PROCESSES = 1024

# The most of a sweep's time that goes into rewriting its tables.
_WRITING_SHARE = 0.02
_IDLE_WORKER = 1e8  # bytes, which is less than Python takes with JAX loaded


@dataclass(frozen=True)
class Job:
    varied: Settings
    scenario: Scenario
    folder: str  # within the sweep's
    work: float


def sweep(
    base: Settings,
    out: Path,
    vary: Iterable[str] = (),
    runs: int = 1,
    *,
    scheduler: str | None = None,
    processes: int | None = None,
    watch: Watch = lambda done, total: None,
) -> tuple[list[str], list[tables.Row]]:
    """Do the runs that are not done yet, and write the tables. Returns the varied keys and a row per run."""
    if processes is not None and scheduler:
        raise InputError("--processes is only for a sweep without --scheduler")
    runs = RUNS.one("--runs", runs)
    processes = None if processes is None else whole("--processes", processes, 1, MOST_PROCESSES)
    values = _varied(vary)
    jobs = _plan(base, values, runs)
    if processes and (needed := min(processes, len(jobs)) * _IDLE_WORKER) > memory.available():
        raise InputError(
            f"--processes {processes} would take {needed / 1e9:,.1f} GB of memory before any run began, "
            f"and there are {memory.available() / 1e9:,.1f} GB"
        )
    cases = [job.scenario for job in jobs[::runs]]
    for scenario in cases:
        build.check(scenario)
    # A cluster's workers check their own memory.
    largest = 0 if scheduler else max(map(size.checked, cases))
    with locks.writing(out):
        _claim(out, jobs, values, runs)
        results: dict[str, Summary | str] = {}
        for job in jobs:
            if (summary := driver.finished(job.scenario, out / job.folder)) is not None:
                results[job.folder] = summary

        def write() -> list[tables.Row]:
            done = (job for job in jobs if job.folder in results)
            rows = [tables.row(job.varied, job.scenario.seed, results[job.folder]) for job in done]
            tables.write(out, rows, list(values))
            return rows

        def record(job: Job, result: Summary | str) -> None:
            results[job.folder] = result
            watch(len(results), len(jobs))

        write()
        watch(len(results), len(jobs))
        # The largest go first, so that no worker is left alone with one at the end.
        waiting = sorted((job for job in jobs if job.folder not in results), key=lambda job: -job.work)
        if waiting:
            here = workers.local(len(waiting), largest, processes)
            with workers.cluster(scheduler) if scheduler else here as submit:
                futures = {
                    submit(attempt, job.scenario, (out / job.folder).absolute()): job for job in waiting
                }
                _collect(futures, record, write)
        return list(values), write()


def _collect(
    futures: dict[Future, Job], record: Callable[[Job, Summary | str], None], write: Callable[[], object]
) -> None:
    """Record each result as it comes. Writing the tables for each would cost the square of their length."""
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(ended.put)
    left, stale, due = len(futures), False, 0.0
    try:
        while left:
            with contextlib.suppress(queue.Empty):
                future = ended.get(timeout=1)
                record(futures[future], future.result())
                left, stale = left - 1, True
            if stale and (began := time.monotonic()) >= due:
                write()
                stale, due = False, began + max(1, (time.monotonic() - began) / _WRITING_SHARE)
    except BaseException:
        write()
        raise


@unwatched()
def attempt(scenario: Scenario, out: Path) -> Summary | str:
    """One run on a worker: its summary, or why it failed."""
    try:
        _require_room(scenario)
        # A worker of an earlier sweep may still be at it.
        return driver.run(scenario, out, wait=True)
    except (InputError, SimulationError) as error:
        return str(error)
    except Exception as error:
        if not memory.is_exhausted(error):
            raise
        return memory.EXHAUSTED


def _require_room(scenario: Scenario) -> None:
    device = platforms.devices()[0]
    if device.platform != "cpu" and (needed := size.checked(scenario) - memory.PROGRAM) > memory.free(device):
        raise InputError(
            f"this run needs about {needed / 1e9:,.1f} GB, and the {device.device_kind} has "
            f"{memory.free(device) / 1e9:,.1f} GB free. Use a smaller fluid.box or fewer filaments"
        )


def _varied(vary: Iterable[str]) -> dict[str, list[object]]:
    values: dict[str, list[object]] = {}
    for setting in vary:
        key, text = split_setting(setting, "--vary")
        if key == "seed":
            raise InputError("seed can't be varied: --runs N takes N seeds, from the scenario's own upwards")
        if key in values:
            raise InputError(f"--vary gives {key} twice: list all its values once, as {key}=A,B")
        try:
            listed = tomllib.loads(f"values = [{text}]")["values"]
        except tomllib.TOMLDecodeError:
            listed = None
        if listed is None or key in ("title", *FILES):
            listed = [parse_value(key, word.strip()) for word in text.split(",")]
        if not listed or None in listed:
            raise InputError(f"--vary {setting} lacks a value: write {key}=A,B")
        values[key] = listed
    return values


def _plan(base: Settings, values: dict[str, list[object]], runs: int) -> list[Job]:
    count = runs * math.prod(map(len, values.values()))
    Work(count, 0).check("--runs, or the number of values of --vary")
    jobs, seen = [], {}
    for combination in itertools.product(*values.values()):
        varied = dict(zip(values, combination))
        scenario = checked(base | varied)
        if scenario in seen:
            raise InputError(f"--vary gives one case twice: {_name(seen[scenario])} and {_name(varied)}")
        seen[scenario] = varied
        # As checked, so that 1 and 1.0 are one folder.
        name = _name({key: scenario.flat()[key] or varied[key] for key in sorted(varied)})
        if scenario.seed + runs > 2**63:
            raise InputError(f"--runs {runs} from seed = {scenario.seed} passes the last seed, {2**63 - 1}")
        each = size.work(scenario, count)
        each.check("--runs, the number of values of --vary, time.periods or output.frames_per_period")
        work = each.segments * each.steps
        for seed in range(scenario.seed, scenario.seed + runs):
            path = Path("runs", name, f"seed={seed}").as_posix()
            jobs.append(Job(varied, scenario.replace({"seed": seed}), path, work))
    return jobs


def _name(varied: Settings) -> str:
    """A folder's name that shows the values, and is safe on any file system."""

    def shown(value: object) -> str:
        if isinstance(value, list | tuple):
            return "x".join(map(shown, value))
        return str(value).removesuffix(".0") if isinstance(value, float) else str(value)

    name = quote(",".join(f"{key}={shown(value)}" for key, value in varied.items()), safe="=,+")
    return name if len(name) <= 200 else f"{name[:180]}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"


def _claim(out: Path, jobs: Sequence[Job], values: dict[str, list[object]], runs: int) -> None:
    """Record the plan. It may add to the one that is there, but not drop or change a run."""
    folders, written = [job.folder for job in jobs], None
    if (out / folder.SWEEP).exists():
        before = read_plan(out / folder.SWEEP)
        begun = [name for name in before["folders"] if (out / name / folder.TRAJECTORY).exists()]
        # Version 0.1 kept no copy of the sweep's scenario, which is that of its first run.
        written = before.get("scenario")
        if written is None and begun:
            written = folder.open_store(out / begun[0]).attributes["scenario"]
        if dropped := sorted(set(begun) - set(folders)):
            raise InputError(
                f"{out} holds a sweep with runs that this one lacks, such as {dropped[0]}. "
                "A sweep may gain values, seeds and periods; choose another --out for any other change."
            )
    else:
        for name in (folder.TRAJECTORY, tables.RESULTS, tables.STATISTICS):
            if (out / name).exists():
                raise InputError(f"{out} has a {name} but no sweep to go on with: choose another --out")
    for job in jobs:
        folder.check_continues(out / job.folder, job.scenario)
    text = folder.write_scenario(out, jobs[0].scenario, written)
    plan = {"format": FORMAT, "vary": values, "runs": runs, "folders": folders, "scenario": text}
    disk.write_text(out / folder.SWEEP, json.dumps(plan, indent=2, default=str) + "\n")


def read_plan(path: Path) -> dict[str, Any]:
    try:
        plan = json.loads(path.read_bytes())
        newer = plan["format"] > FORMAT
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged: delete it and the tables beside it, and start again") from None
    if newer:
        raise InputError(f"{path} was written by a newer jaxswim: upgrade to go on with this sweep")
    return plan
