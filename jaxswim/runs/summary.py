"""The numbers in `summary.json`."""

import functools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxswim.analysis import measures
from jaxswim.analysis.replay import speed_from_gait
from jaxswim.dynamics.trajectory import Trajectory
from jaxswim.errors import SimulationError
from jaxswim.runs import build
from jaxswim.runs.scenario import Scenario
from jaxswim.runs.simulate import simulate
from jaxswim.seeding.statistics import volume_fraction

Summary = dict[str, float | int | None]

# What the paper reports: functions of a run, and of the lone swimmer's speed for those in RELATIVE.
MEASURES: dict[str, Callable[[Trajectory, ArrayLike], Float[Array, ""]]] = {
    "swim_speed": lambda run, lone: measures.swim_speed(run),
    "relative_speed": lambda run, lone: measures.swim_speed(run) / lone,
    "speed_fluctuation": lambda run, lone: measures.speed_fluctuation(run) / abs(lone),
    "speed_from_gait": lambda run, lone: speed_from_gait(run),
    "swim_force": lambda run, lone: measures.swim_force(run),
    "amplitude": lambda run, lone: measures.amplitude(run),
    "amplitude_out_of_plane": lambda run, lone: measures.amplitude_out_of_plane(run),
    "dissipated_power": lambda run, lone: measures.dissipated_power(run),
}
RELATIVE = ("relative_speed", "speed_fluctuation")

MEANINGS = {
    "swim_speed": "L/T",
    "relative_speed": "of the lone swimmer's speed",
    "speed_fluctuation": "of the lone swimmer's speed",
    "speed_from_gait": "L/T, replayed in empty fluid",
    "swim_force": "K_B/L^2",
    "amplitude": "L",
    "amplitude_out_of_plane": "L",
    "dissipated_power": "K_B/L per period",
    "volume_fraction": "",
    "filaments": "",
    "segments": "",
    "springs": "",
    "steps": "",
    "products_per_step": "",
    "largest_residual": "",
    "recoveries": "renewed preconditioners and halved steps",
    "subdivisions": "halved steps",
    "seconds_per_step": "",
}


def summarise(scenario: Scenario, run: Trajectory, seconds: float) -> Summary:
    """`run` needs no frames. `seconds` is the wall time of its steps."""
    steps, system = len(run.step_time) - 1, run.system
    health = {name: np.asarray(values) for name, values in vars(run.health).items()}
    if steps >= measures.SETTLED * run.steps_per_period:
        lone = float(measures.swim_speed(run)) if _is_lone(scenario, run) else _lone_speed(_bare(scenario))
        measured = {name: float(measure(run, lone)) for name, measure in MEASURES.items()}
    else:
        measured = dict.fromkeys(MEASURES, math.nan)
        measured["dissipated_power"] = float(np.sum(np.asarray(run.power)[1:])) / max(steps, 1)
    return {
        **{name: value if math.isfinite(value) else None for name, value in measured.items()},
        "volume_fraction": float(volume_fraction(system)),
        "filaments": len(system.lengths),
        "segments": len(run.filament),
        "springs": 0 if system.springs is None else len(system.springs.ends),
        "steps": steps,
        "products_per_step": int(health["products"].sum()) / max(steps, 1),
        "largest_residual": float(health["residual"].max()),
        "recoveries": int(health["renewals"].sum() + health["subdivisions"].sum()),
        "subdivisions": int(health["subdivisions"].sum()),
        "seconds_per_step": seconds / max(steps, 1),
    }


def _is_lone(scenario: Scenario, run: Trajectory) -> bool:
    return len(run.system.lengths) == 1 and not run.system.forces and scenario.start.positions is None


def _bare(scenario: Scenario) -> Scenario:
    """Only what the lone swimmer depends on, so that the runs of a sweep share it."""
    kept = ("convention", "precision", "swimmer", "fluid", "barrier", "time")
    return Scenario().replace({name: getattr(scenario, name) for name in kept})


@functools.lru_cache(maxsize=64)
def _lone_speed(scenario: Scenario) -> float:
    try:
        run = simulate(*build.lone(scenario), **build.stepping(scenario))
    except SimulationError as error:
        raise SimulationError(
            f"the run is saved, but the lone swimmer to compare it with failed. {error}"
        ) from None
    return float(measures.swim_speed(run))
