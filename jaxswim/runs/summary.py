"""The numbers in `summary.json`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxswim.analysis import measures
from jaxswim.analysis.drift import drift
from jaxswim.analysis.flow import FEWEST_FRAMES
from jaxswim.analysis.period import beat_period
from jaxswim.analysis.pumping import flux
from jaxswim.analysis.replay import speed_from_gait
from jaxswim.errors import SimulationError
from jaxswim.mobility.local import RFT, Drag
from jaxswim.mobility.models import MODELS
from jaxswim.scenarios import build, laboratory
from jaxswim.scenarios.schema import Scenario
from jaxswim.seeding.statistics import volume_fraction
from jaxswim.simulation.compiler import jit
from jaxswim.simulation.simulate import simulate
from jaxswim.system.trajectory import Trajectory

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
SPINS = ("head_spin", "flagellum_spin")  # only for a swimmer with a motor
POWER = "dissipated_power"  # the one measure that needs neither a swimmer nor two periods
STRESS = "shear_stress"  # only in a sheared box
FLUX = "flux"  # only of a carpet
PERIOD = "beat_period"  # only for a beat that is not prescribed
LINKS = "bound_share"  # only for links that come and go
_FRAMES = (
    "rest_length",
    "time",
    "position",
    "quaternion",
    "load",
    "filament",
    "body_position",
    "body_quaternion",
    "body_load",
    "blob_position",
    "blob_load",
)

MEANINGS = {
    "swim_speed": "L/T",
    "relative_speed": "of the lone swimmer's speed",
    "speed_fluctuation": "of the lone swimmer's speed",
    "speed_from_gait": "L/T, replayed in empty fluid",
    "swim_force": "K_B/L^2",
    "amplitude": "L",
    "amplitude_out_of_plane": "L",
    "dissipated_power": "K_B/L per period",
    "beat_period": "T, found from the later half",
    "bound_share": "of the links, in the later half",
    "shear_stress": "K_B/L^4, of the filaments",
    "flux": "L^2/T, along x for each width",
    "head_spin": "turns per period",
    "flagellum_spin": "turns per period",
    **laboratory.UNITS,
    "volume_fraction": "",
    "filaments": "",
    "segments": "",
    "springs": "",
    "steps": "evenly spaced records",
    "steps_taken": "that the solver accepted",
    "products": "of the mobility with a load",
    "products_per_step": "",
    "largest_residual": "",
    "recoveries": "renewed preconditioners and halved steps",
    "subdivisions": "halved steps",
    "seconds_per_step": "",
}


def summary_format(scenario: Scenario) -> int:
    """The earliest with today's meanings. In format 1, speeds include being carried by a flow."""
    fluid = scenario.fluid
    return (
        2
        if scenario.swimmer.count and (fluid.shear_rate or fluid.shear_amplitude or fluid.centre_speed)
        else 1
    )


def summarise(scenario: Scenario, run: Trajectory, seconds: float) -> Summary:
    """`run` needs no frames, unless it is a carpet's. `seconds` is the wall time of its steps."""
    steps, system = len(run.step_time) - 1, run.system
    health = {name: np.asarray(values) for name, values in vars(run.health).items()}
    if run.swimmers and not scenario.start.carpet and steps >= measures.SETTLED * run.steps_per_period:
        measured = _measure(scenario, run)
    else:
        measured = dict.fromkeys(MEASURES, math.nan) | {POWER: float(mean_power(run))}
    if run.swimmers and system.swimmer.motor is not None:
        settled = steps >= measures.SETTLED * run.steps_per_period
        measured |= dict(zip(SPINS, map(float, measures.spin_rates(run) if settled else [math.nan] * 2)))
    if run.swimmers and not system.swimmer.is_prescribed:
        measured[PERIOD] = float(beat_period(run)) if steps else math.nan
    if run.bound_share is not None:
        measured[LINKS] = float(run.bound_share[len(run.step_time) // 2 :].mean())
    if run.stress is not None:
        measured[STRESS] = float(mean_stress(run))
    if scenario.start.carpet:
        measured[FLUX] = float(flux(run)[0]) if has_flux(scenario, steps) else math.nan
    finite = {name: value if math.isfinite(value) else None for name, value in measured.items()}
    return {
        **finite,
        **laboratory.results(scenario, finite),
        "volume_fraction": float(volume_fraction(system)),
        "filaments": len(system.lengths),
        "segments": len(run.filament),
        "springs": 0 if system.springs is None else len(system.springs.ends),
        "steps": steps,
        "steps_taken": int(taken) if math.isfinite(taken := health["steps_taken"].sum()) else None,
        "products": int(health["products"].sum()),
        "products_per_step": int(health["products"].sum()) / max(steps, 1),
        "largest_residual": float(health["residual"].max()),
        "recoveries": int(health["renewals"].sum() + health["subdivisions"].sum()),
        "subdivisions": int(health["subdivisions"].sum()),
        "seconds_per_step": seconds / max(steps, 1),
    }


def has_flux(scenario: Scenario, steps: int) -> bool:
    """Whether a carpet's run of so many steps has the frames that its flux is a mean over."""
    per_period = scenario.time.steps_per_period
    return steps >= per_period and min(scenario.output.frames_per_period, per_period) >= FEWEST_FRAMES


def mean_power(run: Trajectory) -> Float[Array, ""]:
    """From two periods on, or over all the steps of a shorter run."""
    steps = len(run.step_time) - 1
    if steps >= measures.SETTLED * run.steps_per_period and not run.system.is_warm:
        return measures.dissipated_power(run)
    return run.power[1:].sum() / max(steps, 1)


def mean_stress(run: Trajectory) -> Float[Array, ""]:
    """σ_xy over the later half of the steps."""
    assert run.stress is not None
    return run.stress.total[len(run.step_time) // 2 :, 0, 1].mean()


def _measure(scenario: Scenario, run: Trajectory) -> dict[str, float]:
    bare = _bare(scenario)
    # Both jobs are mostly compiling, which takes one core.
    with ThreadPoolExecutor(1) as other:
        unscaled = other.submit(_unscaled, bare, run)
        if build.is_lone(scenario, run.system):
            lone = _unless_still(bare, run, unscaled.result()["swim_speed"])
        else:
            try:
                lone = lone_speed(scenario)
            except SimulationError as error:
                raise SimulationError(f"the run is saved, but {error}") from None
    measured = unscaled.result()
    scale = {"relative_speed": lone, "speed_fluctuation": abs(lone)}
    return {name: measured[name] / scale.get(name, 1) for name in MEASURES}


def _bare(scenario: Scenario) -> Scenario:
    """Without the other filaments, the runs of a sweep share the lone swimmer and the compiled measures."""
    kept = ("convention", "precision", "swimmer", "dynein", "fluid", "barrier", "time")
    return Scenario().replace(
        {name: getattr(scenario, name) for name in kept}
        | {"start.height": scenario.start.height, "start.heading": scenario.start.heading}
    )


def _unscaled(bare: Scenario, run: Trajectory) -> dict[str, float]:
    with jax.enable_x64(bare.precision == "float64"):  # a setting of each thread
        tracks = dataclasses.replace(
            run, system=build.lone(bare)[0], drift=drift(run), **dict.fromkeys(_FRAMES)
        )
        return {name: float(value) for name, value in _all_measures(tracks).items()}


@jit
def _all_measures(run: Trajectory) -> dict[str, Float[Array, ""]]:
    # A replay factorises a matrix in each step, which for a shell takes longer than the run itself.
    skipped = {"speed_from_gait": jnp.nan} if run.system.places.blobs else {}
    return {name: skipped.get(name) or measure(run, 1.0) for name, measure in MEASURES.items()}  # pyright: ignore


_swim_speed = jit(measures.swim_speed)


def lone_speed(scenario: Scenario) -> float:
    """What relative speeds are divided by: NaN if the lone swimmer stays put."""
    return math.nan if _is_isotropic(scenario) else _simulated_speed(_bare(scenario))  # pyright: ignore


@functools.lru_cache(maxsize=64)
def _simulated_speed(bare: Scenario) -> float:
    try:
        run = simulate(*build.lone(bare), **build.stepping(bare))
    except SimulationError as error:
        raise SimulationError(f"the lone swimmer to compare it with failed. {error}") from None
    return _unless_still(bare, run, float(_swim_speed(run)))


def _is_isotropic(scenario: Scenario) -> bool:
    """With the same drag in every direction, no gait moves a swimmer's centre."""
    fluid, model = scenario.fluid, MODELS[scenario.fluid.model]
    is_even = model is Drag or (model is RFT and fluid.parallel == fluid.perpendicular)
    return is_even and scenario.swimmer.thickness == 1  # a thin filament slides more easily end-on


def _unless_still(bare: Scenario, run: Trajectory, speed: float) -> float:
    """NaN for a speed that is lost in the error of the segments' own, as a scallop's is, or for no beat."""
    velocity = np.asarray(run.swimmer.velocity)[-run.steps_per_period :]
    beat = np.linalg.norm(velocity, axis=-1).mean() / run.system.swimmer.length
    error = np.clip(bare.time.tolerance or (bare.time.error or 0) / 10, 1e-6, 1e-3)
    return math.nan if _is_isotropic(bare) or abs(speed) <= error * beat or beat <= error else speed
