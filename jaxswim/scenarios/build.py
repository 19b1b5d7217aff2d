"""From a scenario's settings to the objects of the library."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxswim.arrays import on_host
from jaxswim.checks import has_tracers
from jaxswim.errors import InputError
from jaxswim.mechanics.barrier import Barrier
from jaxswim.mechanics.binding import Binding
from jaxswim.mechanics.breaststroke import Breaststroke
from jaxswim.mechanics.dynein import Dynein
from jaxswim.mechanics.external import Gravity, PointLoad
from jaxswim.mechanics.filament import SPACING
from jaxswim.mechanics.fourier import FourierGait
from jaxswim.mechanics.gaits import Gait, TravellingWave
from jaxswim.mechanics.helical import HelicalWave, Helix
from jaxswim.mechanics.motor import Motor
from jaxswim.mechanics.scales import PUBLISHED_BENDING, Scales, beat_period
from jaxswim.mechanics.spheres import Spheres
from jaxswim.mechanics.springs import Springs
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.mechanics.thermal import Thermal
from jaxswim.mobility.ambient import Poiseuille, Shear
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.models import MODELS
from jaxswim.scenarios import bodies, layouts, profiles
from jaxswim.scenarios.layouts import Layout
from jaxswim.scenarios.schema import Scenario
from jaxswim.scenarios.start import headed
from jaxswim.seeding.anchors import clamp, ends_near_walls, hinge, with_hinges
from jaxswim.seeding.carpets import delayed
from jaxswim.seeding.swimmers import alone
from jaxswim.system.clearance import check_clear
from jaxswim.system.states import initial_state
from jaxswim.system.system import Load, Start, System


def seed(scenario: Scenario) -> tuple[System, Start]:
    """The scenario's system, and its start: seeded, or read from its files."""
    # Rounded settings would lead a dense packing elsewhere, so a seed has one start in either precision.
    with jax.enable_x64(True):
        layout = on_host(layouts.first(scenario, *_swimmers_or_scales(scenario), spheres(scenario)))
    layout = layout._replace(start=Start(layout.start.head, layout.start.quaternion))
    _check_targets(scenario, np.asarray(layout.lengths))
    assembled = system(scenario, layout)
    if assembled.places.total or assembled.domain.is_chamber:
        check_clear(assembled, initial_state(assembled, layout.start))
    return assembled, layout.start


def system(scenario: Scenario, layout: Layout) -> System:
    """The one place where settings become a system, for a new run, a stored one or a gradient.

    The numeric settings may be traced.
    """
    (lengths, ends, start, tethered), environment = layout, scenario.environment
    swimmers, units = _swimmers_or_scales(scenario)
    if grid := scenario.start.carpet:
        swimmers = delayed(swimmers[0], grid, scenario.start.metachrony)
    assembled = System(
        swimmers,
        lengths,
        scales=units,
        springs=Springs(ends, environment.spring_stiffness, binding=_binding(scenario))
        if len(ends)
        else None,
        forces=_forces(scenario, len(lengths)),
        spheres=spheres(scenario),
        thermal=_thermal(scenario),
        **profiles.materials(environment, np.asarray(lengths), start.quaternion.shape[1]),
        **_surroundings(scenario),
    )
    if grid:
        assembled = clamp(assembled, start, range(len(swimmers)))
    if environment.tether and len(lengths) > scenario.swimmer.filaments:
        assembled = with_hinges(
            assembled, start, tethered or ends_near_walls(assembled, start, environment.tether)
        )
    for anchor in scenario.anchors:
        hold = clamp if anchor.kind == "clamp" else hinge
        assembled = hold(assembled, start, filament=anchor.filament, end=anchor.end, body=anchor.body)
    return assembled


def lone(scenario: Scenario) -> tuple[System, Start]:
    """One free swimmer in the scenario's fluid, without noise, which relative speeds refer to."""
    system, start = alone(swimmer(scenario), height=layouts.height(scenario), **_surroundings(scenario))
    return system, headed(start, scenario.start.heading, system.domain.centre)


def is_lone(scenario: Scenario, system: System) -> bool:
    """Whether the scenario's system is that reference itself."""
    return (
        len(system.lengths) == len(system.swimmer_of) == system.swimmer_of.count(0)
        and not (system.forces or scenario.spheres or system.thermal)
        and scenario.start.positions is None
    )


def stepping(scenario: Scenario) -> dict[str, Any]:
    """The arguments of `simulate`."""
    return {**dict(scenario.time), "frames_per_period": scenario.output.frames_per_period}


def check(scenario: Scenario) -> None:
    """Refuse what is wrong in the scenario's gait or files, without the work of seeding."""
    if scenario.swimmer.count and scenario.swimmer.gait == "fourier":
        try:
            swimmer(scenario)
        except ValueError as error:
            raise InputError(f"swimmer.coefficients: {error}") from None
    if scenario.start.positions:
        seed(scenario)


def swimmer(scenario: Scenario) -> Swimmer:
    keys, bending = scenario.swimmer, PUBLISHED_BENDING
    if keys.taper is not None:
        taper = profiles.at_joints(keys.taper, np.array([keys.segments]), keys.segments)[0]
        bending = bending * (taper / taper[0])  # K_B is the first joint's
    return Swimmer(
        segments=keys.segments,
        sperm_number=keys.sperm_number,
        gait=_gait(scenario),
        bending=bending,
        twisting=bending * keys.twist_stiffness,
        convention=scenario.convention,
        thickness=keys.thickness,
        **bodies.head(keys),
        motor=Motor(speed=keys.motor_speed, torque=keys.motor_torque, curve=keys.motor_curve, hook=keys.hook)
        if keys.has_motor
        else None,
    )


def spheres(scenario: Scenario) -> Spheres | None:
    return bodies.spheres(scenario.spheres, scales(scenario))


def scales(scenario: Scenario) -> Scales:
    """The swimmer's, even if there is none. No result depends on K_B, as every force is relative to it."""
    length = scenario.swimmer.segments * SPACING
    return Scales(length, period=beat_period(length, PUBLISHED_BENDING, scenario.swimmer.sperm_number))


def mobility(scenario: Scenario) -> Mobility:
    model = MODELS[scenario.fluid.model]
    return model(**{field.name: getattr(scenario.fluid, field.name) for field in dataclasses.fields(model)})


def _gait(scenario: Scenario) -> Gait:
    keys: Any = scenario.swimmer
    if keys.gait == "fourier":
        return FourierGait(keys.coefficients)
    if keys.gait == "dynein":
        return Dynein(**dict(scenario.dynein))
    if keys.gait == "helix":
        return Helix(keys.helix_radius, keys.helix_pitch, keys.chirality)
    if keys.gait == "breaststroke":
        return Breaststroke(keys.curvature, keys.swing, keys.waves)
    if keys.gait == "helical":
        return HelicalWave(keys.curvature, keys.waves, keys.phase, keys.chirality)
    return TravellingWave(keys.curvature, keys.waves, keys.phase, scenario.convention)


def _surroundings(scenario: Scenario) -> dict[str, Any]:
    fluid = scenario.fluid
    is_sheared = any(has_tracers(size) or size for size in (fluid.shear_rate, fluid.shear_amplitude))
    amplitude, frequency = fluid.shear_amplitude, fluid.shear_frequency
    flow = Shear(fluid.shear_rate, amplitude=amplitude, frequency=frequency) if is_sheared else None
    if has_tracers(fluid.centre_speed) or fluid.centre_speed:
        flow = Poiseuille(fluid.centre_speed * (scenario.swimmer.segments * SPACING))
    return {
        "mobility": mobility(scenario),
        "box": fluid.domain.box,
        "wall": fluid.wall,
        "flow": flow,
        "barrier": Barrier(scenario.barrier.strength),
    }


def _binding(scenario: Scenario) -> Binding | None:
    return None if scenario.links.off_rate is None else Binding(**dict(scenario.links), key=scenario.seed)


def _thermal(scenario: Scenario) -> Thermal | None:
    temperature = scenario.fluid.temperature
    return Thermal(temperature, scenario.seed) if has_tracers(temperature) or temperature else None


def _swimmers_or_scales(scenario: Scenario) -> tuple[list[Swimmer], Scales | None]:
    count = scenario.swimmer.count
    return ([swimmer(scenario)] * count, None) if count else ([], scales(scenario))


def _forces(scenario: Scenario, filaments: int) -> list[Load]:
    units, swimmers = on_host(scales(scenario)), scenario.swimmer.filaments
    forces: list[Load] = [
        PointLoad(
            units.force * jnp.array(load.force),
            units.torque * jnp.array(load.torque),
            load.filament,
            load.segment,
            load.follows,
        )
        for load in scenario.loads
        if load.body is None
    ]
    if any(scenario.gravity.weight):
        on = {"all": None, "swimmers": range(swimmers), "filaments": range(swimmers, filaments)}
        forces.append(Gravity(units.force * jnp.array(scenario.gravity.weight), on[scenario.gravity.on]))
    return forces + bodies.forces(scenario, units)


def _check_targets(scenario: Scenario, lengths: np.ndarray) -> None:
    for name, entries in (("loads", scenario.loads), ("anchors", scenario.anchors)):
        for number, entry in enumerate(entries):
            key = f"{name}[{number}]"
            if entry.filament >= len(lengths):
                raise InputError(f"{key}.filament must be from 0 to {len(lengths) - 1}, not {entry.filament}")
            if (segment := getattr(entry, "segment", 0)) >= (length := lengths[entry.filament]):
                raise InputError(f"{key}.segment must be from -1 (the tail) to {length - 1}, not {segment}")
