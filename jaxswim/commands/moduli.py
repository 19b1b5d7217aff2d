"""`jaxswim moduli`."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from jaxswim.checks import whole
from jaxswim.commands.options import check_figure, flag
from jaxswim.errors import InputError
from jaxswim.scenarios import build, laboratory, size
from jaxswim.scenarios.schema import Scenario
from jaxswim.simulation import rheology
from jaxswim.simulation.budget import USUAL_ERROR

_MOST_SEEDS = 1000


def moduli(
    scenario: Scenario,
    frequencies: str = "0.01,0.1,1",
    runs: int = 3,
    amplitude: float = rheology.AMPLITUDE,
    cycles: int = rheology.CYCLES,
    steps_per_cycle: int = rheology.STEPS_PER_CYCLE,
    figure: Path | None = None,
) -> Mapping[str, object]:
    """Measure G' and G'' of a scenario's suspension or network, without its swimmer, in K_B/L^4.

    Parameters
    ----------
    frequencies
        A,B,... in cycles a period.
    runs
        Seeds, from the scenario's own upwards: 1,000 at most. The 95% intervals are over them.
    amplitude
        Of the strain.
    cycles
        At each frequency. The first half of them are left out.
    steps_per_cycle
        Time steps.
    figure
        A new PNG, PDF or SVG file to draw them in.
    """
    listed, medium = _numbers(frequencies), _medium(scenario)
    if figure is not None:
        check_figure(figure)
    runs = whole("--runs", runs, 1, _MOST_SEEDS)
    # Filaments from a file are the same for every seed.
    count = 1 if medium.start.positions and not medium.fluid.temperature else runs
    work = rheology.work_for(count, listed, amplitude, cycles, steps_per_cycle, flag)
    work._replace(segments=size.filaments(medium).segments).check(
        "--runs, --cycles, --steps-per-cycle, the number of --frequencies, or fluid.box"
    )
    with jax.enable_x64(scenario.precision == "float64"):
        size.checked(medium)
        members = [build.seed(medium.replace({"seed": medium.seed + n})) for n in range(count)]
        stepping = {"tolerance": medium.time.tolerance, "largest_turn": medium.time.largest_turn}
        found = rheology.moduli(
            members, listed, amplitude=amplitude, cycles=cycles, steps_per_cycle=steps_per_cycle, **stepping
        )
    if figure is not None:
        _draw(found, figure)
    numbers = {name: np.asarray(values) for name, values in vars(found).items()}
    if (lab := laboratory.units(scenario)) is not None:
        numbers["frequency_Hz"] = numbers["frequency"] * lab.frequency
        numbers |= {f"{name}_Pa": numbers[name] * lab.stress for name in ("storage", "loss")}
    return {name: values.tolist() for name, values in numbers.items()} | {"runs": count}


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"--frequencies takes numbers with commas between, as 0.1,1, not {text!r}") from None


def _medium(scenario: Scenario) -> Scenario:
    if scenario.fluid.wall:
        raise InputError("moduli need a periodic box with no wall: leave out fluid.wall")
    if scenario.fluid.box is None or (scenario.environment.kind == "empty" and not scenario.start.positions):
        raise InputError('moduli need filaments in a box: set environment.kind to "suspension" or "network"')
    if scenario.swimmer.count and (
        scenario.start.positions or scenario.loads or scenario.anchors or scenario.weights or scenario.tethers
    ):
        raise InputError("leaving out the swimmer would renumber the filaments: set swimmer.count to 0")
    if (
        scenario.fluid.shear_rate
        or scenario.fluid.shear_amplitude
        or scenario.time.error not in (None, USUAL_ERROR)
    ):
        warnings.warn("moduli have their own shear and steps, in place of the scenario's", stacklevel=3)
    return scenario.replace({"swimmer.count": 0, "fluid.shear_rate": 0.0, "fluid.shear_amplitude": 0.0})


def _draw(found: rheology.Moduli, path: Path) -> None:
    from matplotlib.figure import Figure

    from jaxswim import plotting

    figure = Figure((5.6, 4), layout="constrained")
    plotting.moduli(found, ax=figure.add_subplot())
    figure.savefig(path, dpi=150)
