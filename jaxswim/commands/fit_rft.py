"""`jaxswim fit-rft`: RFT's coefficients for a scenario's swimmer and fluid, or its ratio for recordings."""

import math
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path

import jax

from jaxswim.analysis.measures import SETTLED
from jaxswim.checks import whole
from jaxswim.commands.options import Set, check_figure
from jaxswim.commands.reading import AS_FOUND, ReadingOptions, refuse
from jaxswim.errors import InputError
from jaxswim.fitting import rft
from jaxswim.fitting.drag_ratio import RatioFit, fit_drag_ratio
from jaxswim.fitting.fit import MOST_ITERATIONS
from jaxswim.formats.text import read_text
from jaxswim.scenarios import build, size
from jaxswim.scenarios.scenario import read_scenario
from jaxswim.scenarios.schema import Scenario

_LARGEST_SCENARIO = 10**7


def fit_rft(
    sources: list[str],
    *,
    start: str | None = None,
    match: rft.Match = "excursion",
    iterations: int = 60,
    checkpoint: Path | None = None,
    changes: Set = (),
    head_radius: float | None = None,
    drag: float | None = None,
    wall_distance: float | None = None,
    gap: float | None = None,
    smoothing: float | None = None,
    frequency: float | None = None,
    figure: Path | None = None,
    reading: ReadingOptions = AS_FOUND,
) -> Mapping[str, object]:
    """Tune RFT to a scenario's own fluid model, or its drag ratio to the paths of tracked organisms.

    Parameters
    ----------
    sources
        A scenario, as a TOML file or a bundled example. Or one or more recordings, which share a ratio.
    start
        For a scenario: PARALLEL,PERPENDICULAR to start from. By default, those of the straight swimmer.
    match
        For a scenario: what to match beside the speed, the largest sideways excursion or the whole waveform.
    iterations
        The most to take.
    checkpoint
        For a scenario: a folder to save to after each iteration. The same command again goes on from there.
    head_radius
        For recordings: of a spherical head, in their unit of length.
    drag
        With a head: the flagellum's drag along itself, for each length, over the viscosity. 1.31 by default.
    wall_distance
        With a head: from its centre to a wall that is parallel to x and y.
    gap
        With a head: from that wall to a second one. Without --wall-distance, the head is midway.
    smoothing
        For recordings: halve wiggles of this period, and remove faster ones. An eighth of a beat by default.
    frequency
        For recordings: the beat's. By default it is found from the shapes.
    figure
        For recordings: a new PNG, PDF or SVG file for the tracked and the fitted paths.
    """
    whole("--iterations", iterations, 0, MOST_ITERATIONS)
    fitting = {"head_radius": head_radius, "drag": drag, "smoothing": smoothing, "frequency": frequency}
    fitting |= {"wall_distance": wall_distance, "gap": gap}
    if scenarios := list(filter(_is_scenario, sources)):
        scenario = read_scenario(scenarios[0], changes)
        if len(sources) > 1:
            raise InputError(f"{scenarios[0]} is a scenario, and only recordings can be fitted together")
        refuse(
            fitting | vars(reading) | {"figure": figure}, f"for a recording, and {sources[0]} is a scenario"
        )
        return _to_scenario(scenario, start, match, iterations, checkpoint)
    others = {"start": start, "match": match != "excursion", "checkpoint": checkpoint, "set": bool(changes)}
    refuse(others, f"for a scenario, and {sources[0]} is a recording")
    if figure is not None:
        check_figure(figure)
    given = {name: value for name, value in fitting.items() if value is not None}
    recordings = [reading.read(Path(source)) for source in sources]
    fit = fit_drag_ratio(recordings, iterations=iterations, **given)
    if figure is not None:
        _draw(fit, sources, figure)
    each = [
        {
            name: getattr(path, name)
            for name in ("tracked_net_speed", "fitted_net_speed", "length", "frequency")
        }
        | {"length_unit": one.length_unit, "time_unit": one.time_unit, "read_as": one.read_as}
        for path, one in zip(fit.paths, recordings)
    ]
    return {
        "ratio": fit.ratio,
        "ratio_interval": fit.ratio_interval,
        "explained": fit.explained,
        "converged": fit.converged,
        **(each[0] if len(each) == 1 else {name: [one[name] for one in each] for name in each[0]}),
    }


def _is_scenario(source: str) -> bool:
    path = Path(source)
    if path.suffix.lower() == ".toml" or not path.is_file():
        return path.suffix.lower() in ("", ".toml")
    try:
        with warnings.catch_warnings(action="ignore"):
            tomllib.loads(read_text(path, _LARGEST_SCENARIO))
    except (ValueError, RecursionError):
        return False
    return True


def _draw(fit: RatioFit, sources: list[str], path: Path) -> None:
    from matplotlib.figure import Figure

    from jaxswim.plotting import paths
    from jaxswim.plotting.style import plain

    columns = math.ceil(math.sqrt(len(sources)))
    rows = math.ceil(len(sources) / columns)
    figure = Figure((6 * columns, 4.5 * rows), layout="constrained")
    for index, source in enumerate(sources):
        ax = paths(fit, index, ax=figure.add_subplot(rows, columns, index + 1))
        ax.set_title(plain(Path(source).name))
    figure.savefig(path, dpi=150)


def _to_scenario(
    scenario: Scenario, start: str | None, match: rft.Match, iterations: int, checkpoint: Path | None
) -> Mapping[str, object]:
    pair, time = None if start is None else _pair(start), scenario.time
    if not scenario.swimmer.count:
        raise InputError("RFT is tuned to a swimmer, and swimmer.count is 0")
    if time.periods < SETTLED:
        raise InputError(f"a speed to match needs time.periods of at least {SETTLED}, not {time.periods:g}")
    with jax.enable_x64(scenario.precision == "float64"):
        lone = scenario.replace(
            {"environment.kind": "empty", "swimmer.count": 1, "start.positions": None, "start.carpet": None}
        )
        build.check(lone)
        size.checked(lone)
        result = rft.fit_rft(
            build.swimmer(scenario),
            build.mobility(scenario),
            box=scenario.fluid.box,
            wall=scenario.fluid.domain.is_chamber,
            gap=scenario.fluid.gap,
            height=scenario.start.height if scenario.fluid.domain.is_chamber else None,
            start=pair,
            match=match,
            periods=time.periods,
            steps_per_period=time.steps_per_period,
            solver_tolerance=time.tolerance,
            error=time.error,
            iterations=iterations,
            checkpoint=checkpoint,
            progress=True,
        )
    parallel, perpendicular = float(result.parameters.parallel), float(result.parameters.perpendicular)
    return {
        "parallel": parallel,
        "perpendicular": perpendicular,
        "ratio": parallel / perpendicular,
        "uncertainty": jax.tree.map(float, result.uncertainty),
        **result.measures,
        "iterations": len(result.history.loss) - 1,
        "converged": result.converged,
    }


def _pair(text: str) -> tuple[float, float]:
    try:
        parallel, perpendicular = map(float, text.split(","))
    except ValueError:
        parallel = perpendicular = math.nan
    if not (1e-6 <= parallel <= 1000 and 1e-6 <= perpendicular <= 1000):
        raise InputError(f"--start takes two numbers from 1e-06 to 1000, as 0.12,0.08, not {text!r}")
    return parallel, perpendicular
