"""`jaxswim run` and `seed`."""

import sys
from collections.abc import Sequence
from pathlib import Path

from jaxswim.commands import printing
from jaxswim.commands.options import Json, Out, Set, Source
from jaxswim.progress import progress
from jaxswim.runs import driver, folder
from jaxswim.runs.summary import MEANINGS
from jaxswim.scenarios.scenario import checked, read_settings


def run(scenario: Source, /, *, out: Out, settings: Set = (), json: Json = False) -> None:
    """Seed and simulate. The same command again resumes, or extends if time.periods grew."""
    _run(scenario, out, settings, json, seed_only=False)


def seed(scenario: Source, /, *, out: Out, settings: Set = (), json: Json = False) -> None:
    """Like run, but stop after the first frame."""
    _run(scenario, out, settings, json, seed_only=True)


def _run(source: str, out: Path, settings: Sequence[str], json: bool, seed_only: bool) -> None:
    scenario = checked(folder.in_stored_format(out, read_settings(source, settings)))
    with progress("Seeding" if seed_only else "Simulating", "steps") as watch:
        summary = driver.run(scenario, out, seed_only=seed_only, watch=watch)
    print(printing.numbers(summary, MEANINGS, json))
    note = ""
    if not scenario.swimmer.count:
        note = " With no swimmer, there is no speed, force or amplitude."
    elif scenario.start.carpet:
        note = " Cilia are held, so they have no speed." + " A flux needs a period, of four frames." * (
            summary["flux"] is None
        )
    elif not seed_only and summary["swim_speed"] is None:
        note = " Speed, force and amplitude need two periods."
    elif summary["swim_speed"] is not None and summary["relative_speed"] is None:
        note = " The lone swimmer stays put, so there is no relative speed."
    print(f"Saved in {out}.{note}", file=sys.stderr)
