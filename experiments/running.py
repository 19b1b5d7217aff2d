"""Doing the sweeps, and adding their runs to the tables. Runs that a table has are not done again."""

import itertools
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxswim as js
from experiments import direct, tables
from experiments.sizes import Size
from experiments.sweeps import Sweep, sweeps
from experiments.tables import POINTS_PER_PERIOD, Row


def run(size: Size, paths: dict[str, Path], folder: Path, flags: list[str]) -> None:
    """Complete the tables at these paths, by name. The sweeps go in `folder`, and each is given `flags`."""
    for name, make in direct.TABLES.items():
        if name in paths and not paths[name].exists():
            tables.write(paths[name], make(size))
    wanted = {name: parts for name, parts in sweeps(size).items() if name in paths}
    for done, (name, parts) in itertools.product(range(size.rounds), wanted.items()):
        for part, sweep in enumerate(parts):
            first, last = (math.ceil(sweep.runs * share / size.rounds) for share in (done, done + 1))
            seeds = range(first + 1, last + 1)
            before = tables.read(paths[name]) if paths[name].exists() else []
            if seeds and not any(row["part"] == part and row["seed"] in seeds for row in before):
                rows = _sweep(sweep, seeds, folder / f"{name}-{part}-{done + 1}", flags)
                tables.write(paths[name], before + [{"part": part} | row for row in rows])


def _sweep(sweep: Sweep, seeds: range, folder: Path, flags: list[str]) -> list[Row]:
    command = [sys.executable, "-m", "jaxswim", "sweep", "lone", f"--out={folder}", f"--runs={len(seeds)}"]
    command += [f"--set={key}={value}" for key, value in (sweep.settings | {"seed": seeds[0]}).items()]
    command += [f"--vary=environment.{key}={','.join(map(str, each))}" for key, each in sweep.vary.items()]
    status = subprocess.run(command + flags, check=False).returncode
    # Failed runs have rows of their own; missing rows mean that the sweep itself was stopped.
    if status in (0, 1) and (folder / "results.csv").exists():
        runs = json.loads((folder / "sweep.json").read_text())["folders"]
        if len(rows := tables.read(folder / "results.csv")) == len(runs):
            return [row | _more_measures(row, folder / run) for row, run in zip(rows, runs)]
    raise SystemExit(status or 1)


def _more_measures(row: Row, folder: Path) -> Row:
    """What the figures need beyond a run's summary, so that they need no trajectories."""
    if row["failure"]:
        return dict.fromkeys(("force_speed_correlation", "turning_rate", "speeds", "forces"), math.nan)
    run = js.load(folder, frames=False)
    steps = run.steps_per_period
    points = np.arange((len(run.step_time) - 1 - steps) * POINTS_PER_PERIOD // steps + 1)
    points = points * steps // POINTS_PER_PERIOD
    return {
        "force_speed_correlation": float(js.force_speed_correlation(run)),
        "turning_rate": 1 / float(js.correlation_time(run)[0]),
        "speeds": np.asarray(js.speed_series(run))[points] * row["relative_speed"] / row["swim_speed"],
        "forces": np.asarray(js.force_series(run))[points],
    }
