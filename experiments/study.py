"""The sweeps that the experiments share. Each is run once, and resumes if it is interrupted."""

import csv
import functools
import json
import subprocess
import sys
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.sizes import STIFFNESSES, Size


class Case(NamedTuple):
    """The runs of one combination of settings."""

    stiffness: float
    spring_stiffness: float | None
    rows: list[dict[str, str]]
    folders: list[Path]

    def sample(self, measure: str) -> np.ndarray:
        """A run that failed is a NaN, and so leaves a gap in a figure rather than a biased mean."""
        return np.array([float(row[measure] or "nan") for row in self.rows])


@dataclass(frozen=True)
class Study:
    size: Size
    out: Path
    scheduler: str | None = None

    @functools.cached_property
    def suspensions(self) -> list[Case]:
        return self._suspensions("suspensions", {})

    @functools.cached_property
    def rft(self) -> list[Case]:
        return self._suspensions("rft", {"fluid.model": "rft"})

    @functools.cached_property
    def helical(self) -> list[Case]:
        # The planar wave's wavenumber and seeds, so that only the chirality differs.
        return self._suspensions("helical", {"swimmer.gait": "helical", "swimmer.waves": 0.75})

    @functools.cached_property
    def networks(self) -> list[Case]:
        cases, size = [], self.size
        for network in size.networks:
            settings = {f"environment.{key}": value for key, value in network.items()}
            settings |= {"environment.kind": "network"}
            name = "-".join(["networks", *map(str, network.values())])
            cases += self._sweep(
                name, settings, {"spring_stiffness": size.spring_stiffnesses}, size.network_runs
            )
        return cases

    def _suspensions(self, name: str, settings: dict[str, Any]) -> list[Case]:
        settings = {"environment.kind": "suspension"} | settings
        return self._sweep(name, settings, {"volume_fraction": self.size.fractions}, self.size.runs)

    def _sweep(self, name: str, settings: dict[str, Any], vary: dict[str, tuple], runs: int) -> list[Case]:
        size, folder = self.size, self.out / "sweeps" / name
        settings |= {"seed": 1, "fluid.box": size.box, "swimmer.segments": size.segments}
        settings |= {"time.periods": size.periods, "time.steps_per_period": size.steps_per_period}
        settings |= {"output.frames_per_period": 1}
        vary = {f"environment.{key}": values for key, values in (vary | {"stiffness": STIFFNESSES}).items()}
        command = [
            sys.executable,
            "-m",
            "jaxswim",
            "sweep",
            "lone",
            "--out",
            str(folder),
            "--runs",
            str(runs),
        ]
        command += [f"--set={key}={value}" for key, value in settings.items()]
        command += [f"--vary={key}={','.join(map(str, values))}" for key, values in vary.items()]
        command += ["--scheduler", self.scheduler] if self.scheduler else []
        status = subprocess.run(command, check=False).returncode

        folders = json.loads((folder / "sweep.json").read_text())["folders"] if status in (0, 1) else []
        table = (folder / "results.csv").read_text() if folders else ""
        rows = list(csv.DictReader(table.splitlines()))
        # Failed runs have rows of their own; missing rows mean that the sweep itself was stopped.
        if not rows or len(rows) < len(folders):
            raise SystemExit(status or 1)
        (self.out / f"{name}.csv").write_text(table)
        cases = defaultdict(list)
        for row, run in zip(rows, folders):
            cases[tuple(row[key] for key in vary)].append((row, folder / run))
        return [_case(*map(list, zip(*runs))) for runs in cases.values()]


def _case(rows: list[dict[str, str]], folders: list[Path]) -> Case:
    springs = rows[0].get("environment.spring_stiffness")
    return Case(
        float(rows[0]["environment.stiffness"]), None if springs is None else float(springs), rows, folders
    )
