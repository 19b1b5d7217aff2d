"""`jaxswim report`: a run or a sweep as one page that opens offline."""

import base64
import csv
import dataclasses
import html
import io
import math
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxswim.errors import InputError
from jaxswim.formats import disk
from jaxswim.plotting import activity, networks, rheology, series, shapes, trends, viewer
from jaxswim.plotting.scene import Scene
from jaxswim.plotting.style import styled
from jaxswim.runs import tables
from jaxswim.runs.folder import SWEEP, load, open_store, stored_scenario
from jaxswim.runs.summary import LINKS, MEANINGS, MEASURES, PERIOD, POWER, SPINS, Summary, summary_format
from jaxswim.scenarios.scenario import SHEAR
from jaxswim.scenarios.schema import Scenario
from jaxswim.seeding.statistics import network_statistics
from jaxswim.system.trajectory import Trajectory

REPORT = "report.html"
MOST_ROWS = 1000

_OURS = b'<!doctype html>\n<meta name="generator" content="jaxswim">'
_SOLVER = (
    "steps",
    "steps_taken",
    "products",
    "products_per_step",
    "largest_residual",
    "recoveries",
    "subdivisions",
    "seconds_per_step",
)
_NO_BEAT = "The swimmer has no beat in the later half of the run, so its measures are means over its T."
# The view opens cut away, to so many radii, once the box is too crowded to see into.
_CROWD, _NEAR = 2000, 4.0


def report(folder: Path) -> Path:
    """Write `report.html` in a run's or a sweep's folder, finished or not."""
    title, *sections = _sweep(folder) if (folder / SWEEP).exists() else _run(folder)
    title = title or folder.resolve().name
    path, body = folder / REPORT, "\n".join(["<main>", _text("h1", title), *sections, "</main>"])
    if path.exists() and not path.read_bytes().startswith(_OURS):
        disk.set_aside(path)
    disk.write_text(path, viewer.page(title, body))
    return path


def _run(folder: Path) -> list[str]:
    (scenario, run), summary = _read(folder), trends.read_summary(folder)
    steps, swimming, solver = len(run.step_time) - 1, {}, {}
    if run.swimmers and steps >= run.steps_per_period:
        swimming = {
            "Forward speed, as a running mean over a beat.": partial(series.speed, run),
            "The forward push of contacts, likewise.": partial(series.force, run),
            "The last beat, from the side. The dot is the head.": partial(shapes.gait, run, "side"),
            "The last beat, from above.": partial(shapes.gait, run, "above"),
        }
    if steps > 0:
        solver = {
            "The length of the solver's step.": partial(series.health, run, "step_length"),
            "The work of each step.": partial(series.health, run, "products"),
            "The residual that each step accepted.": partial(series.health, run, "residual"),
        }
        if run.swimmers and run.system.swimmer.segments > 1:
            swimming["Curvature along the swimmer."] = partial(shapes.kymograph, run)
        if run.bound_motors is not None:
            swimming["The motors' activity along the flagellum."] = partial(activity.motors, run)
        if run.bound_share is not None:
            swimming["The links that are bound."] = partial(activity.links, run)
        if run.stress is not None:
            swimming["The filaments' shear stress."] = partial(rheology.stress, run)
    seeded = {}
    if run.system.springs is not None and math.isfinite(run.system.domain.volume):
        found = network_statistics(run.system, run)
        captions = ("Filament lengths.", "Filament ends at each node.", "The nodes' pair distribution.")
        seeded = {
            text: partial(networks.network, found, kind) for text, kind in zip(captions, networks.KINDS)
        }

    def numbers(names: Iterable[str]) -> str:
        return (
            _table([], [[name, summary[name], MEANINGS[name]] for name in names if name in summary])
            if summary
            else ""
        )

    left_out = {*_SOLVER, *(() if run.swimmers else set(MEASURES) - {POWER})}
    left_out |= set() if scenario.swimmer.has_motor else set(SPINS)
    return [
        scenario.title,
        _state(run, scenario, finished=summary is not None),
        _outdated(summary, scenario),
        _warning(_NO_BEAT) if summary and summary.get(PERIOD, 0) is None else "",
        _view(run),
        _section("Results", numbers(name for name in MEANINGS if name not in left_out), _figures(swimming)),
        _section("The network, as seeded", _figures(seeded)),
        _section("The solver's health", numbers(_SOLVER), _figures(solver)),
        _section("Settings", _settings(scenario)),
    ]


def _outdated(summary: Summary | None, scenario: Scenario) -> str:
    if not summary or summary.get("swim_speed") is None or summary.get("format") == summary_format(scenario):
        return ""
    return _warning(
        "An earlier release wrote the summary, whose speeds include being carried by the flow. For speeds "
        "relative to the flow, give the command that made it again: the run is kept, and only measured anew."
    )


def _state(run: Trajectory, scenario: Scenario, finished: bool) -> str:
    reached = f"{run.time[-1]:g} of {scenario.time.periods:g} periods"
    if not run.status.ok:
        return _warning(f"This run failed. {run.status.message}")
    if not len(run.step_time):
        return _text("p", "Converted frames, without the record of each step that the measures need.")
    return _text("p", f"Finished: {reached}.") if finished else _warning(f"Not finished: {reached}.")


def _sweep(folder: Path) -> list[str]:
    cases = trends.read_cases(folder)
    summaries = {name: summary for case in cases for name, summary in case.summaries.items()}
    done = {name: summary for name, summary in summaries.items() if summary}
    count = f"A sweep of {len(cases):,} cases: {len(done):,} of {len(summaries):,} runs finished."
    state = [_text("p", count) if len(done) == len(summaries) else _warning(count), *_failures(folder)]
    if not done:
        return ["", *state]
    shown = max(done, key=lambda name: done[name]["segments"] or 0)
    scenario, run = _read(folder / shown)
    if summary_format(scenario) > 1 or any(key in SHEAR for key in cases[0].varied):
        notes = (_outdated(done[name], stored_scenario(open_store(folder / name))) for name in done)
        state.append(next(filter(None, notes), ""))

    def table(measures: Sequence[str]) -> str:
        rows = [
            [*case.varied.values(), len(case.sample("steps")), *(_spread(case.sample(m)) for m in measures)]
            for case in cases
        ]
        return _table([*cases[0].varied, "runs", *measures], rows)

    def figures(measures: Iterable[str]) -> str:
        known = [name for name in measures if any(case.sample(name) for case in cases)]
        return _figures({name: partial(trends.draw_cases, cases, name, None) for name in known})

    results = ["volume_fraction"]
    if any(case.has_swimmer for case in cases):
        results += ["swim_speed", "relative_speed", "speed_fluctuation", "swim_force", "amplitude"]
    if not all(case.has_swimmer for case in cases):
        results.append(POWER)
    bars = _text("p", "Means over the seeds, ± one standard deviation.")
    return [
        scenario.title,
        *state,
        _section("Results", bars, figures([*MEASURES, PERIOD, LINKS]), table(results)),
        _section("The most crowded run", _text("p", shown), _view(run)),
        _section("The solver's health", figures(["products_per_step"]), table(_SOLVER[1:])),
        _section("Settings of that run", _settings(scenario)),
    ]


def _failures(folder: Path) -> list[str]:
    """Only the table of results knows why a run failed before it had a folder."""
    path = folder / tables.RESULTS
    lines = path.read_text("utf-8", "replace").splitlines() if path.is_file() else []
    reasons = [reason for row in csv.DictReader(lines) if (reason := row.get("failure"))]
    more = [f"{len(reasons):,} runs failed in all: see {tables.RESULTS}."] * (len(reasons) > 5)
    return [*(_warning(f"A run failed. {reason}") for reason in reasons[:5]), *map(_warning, more)]


def _read(folder: Path) -> tuple[Scenario, Trajectory]:
    """Of the frames, only the positions: they are under a quarter of a run's size."""
    store, run = open_store(folder), load(folder, frames=False)
    if store.path == folder:
        raise InputError(f"give the run's folder, {folder.parent}, and not the trajectory in it")
    frames = {
        name: store[name]
        for name in ("time", "position", "rest_length", "body_position", "body_quaternion")
        if name in store
    }
    return stored_scenario(store), dataclasses.replace(run, **frames)


def _view(run: Trajectory) -> str:
    return viewer.fragment(Scene(run, _NEAR if run.swimmers and len(run.filament) > _CROWD else None))


def _settings(scenario: Scenario) -> str:
    lines = (f"{key} = {value}" for key, value in scenario.flat().items() if value not in (None, (), ""))
    return _text("pre", "\n".join(line[:1100] + "…" * (len(line) > 1100) for line in lines))


@styled
def _figures(drawings: Mapping[str, Callable[..., object]]) -> str:
    parts = []
    for caption, draw in drawings.items():
        figure, png = Figure(figsize=(4.2, 3)), io.BytesIO()
        draw(ax=figure.subplots())
        figure.savefig(png, format="png", dpi=170)
        encoded = base64.b64encode(png.getvalue()).decode()
        image = f'<img alt="{html.escape(caption)}" src="data:image/png;base64,{encoded}">'
        parts.append(f"<figure>{image}{_text('figcaption', caption)}</figure>")
    return f'<div class="figures">{"".join(parts)}</div>' if parts else ""


def _spread(sample: Sequence[float]) -> str | float | None:
    if len(sample) < 2 or not np.ptp(sample):
        return sample[0] if sample else None
    return f"{statistics.fmean(sample):.4g} ± {statistics.stdev(sample):.2g}"


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        shown = (
            f"{cell:.5g}" if isinstance(cell, float) else "–" if cell is None else cell for cell in cells
        )
        return f"<tr>{''.join(_text(tag, cell) for cell in shown)}</tr>"

    lines = "".join([line("th", header), *(line("td", row) for row in rows[:MOST_ROWS])])
    cut = _text("p", f"The first {MOST_ROWS:,} of {len(rows):,} cases: see {tables.STATISTICS}.")
    return f'<div class="table"><table>{lines}</table></div>' + cut * (len(rows) > MOST_ROWS)


def _section(heading: str, *parts: str) -> str:
    return _text("h2", heading) + "<br>".join(filter(None, parts)) if any(parts) else ""


def _warning(text: str) -> str:
    return f'<p class="warning">{html.escape(text)}</p>'


def _text(tag: str, text: object) -> str:
    return f"<{tag}>{html.escape(str(text))}</{tag}>"
