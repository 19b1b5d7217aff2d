"""How large a scenario's run will be, before it is seeded."""

import math
from typing import Any, NamedTuple

from jaxswim.errors import InputError
from jaxswim.formats import start_files
from jaxswim.mechanics.filament import SPACING
from jaxswim.scenarios import bodies, build
from jaxswim.scenarios.schema import Scenario
from jaxswim.seeding.inputs import SEGMENT_VOLUME
from jaxswim.seeding.networks import LONGEST_LINK
from jaxswim.simulation import memory
from jaxswim.simulation.limits import Work

# The mean length of a published network's filaments, over the swimmer's.
_MEAN_LINK = 0.76
_DRIVERS = (
    "swimmer.segments",
    "environment.volume_fraction",
    "environment.segments",
    "environment.nodes",
    "environment.connection_probability",
    "start.positions",
    "fluid.box",
    "fluid.gap",
    "fluid.ceiling",
    "fluid.accuracy",
    "time.periods",
)


class Filaments(NamedTuple):
    number: float
    longest: int
    segments: float  # in all


def checked(scenario: Scenario) -> float:
    """The bytes that a scenario needs, unless that is more than there are."""
    count, longest, segments = filaments(scenario)
    slots = memory.solver_slots(count, longest, segments)
    tracks = (
        memory.TRACKED_SEGMENT * scenario.swimmer.filaments * scenario.swimmer.segments * scenario.time.steps
    )
    needed = memory.PROGRAM + tracks + memory.SLOT * slots + memory.SAVED_SLOT * count * longest
    if scenario.spheres or scenario.swimmer.has_head:
        places = bodies.alone(scenario).places
        large = places.total + places.blobs
        needed += memory.SLOT * places.blobs + memory.BODY_PAIR * large * (slots + places.total)
    # Planning a grid is only worth it, and quick, for a run that might fit.
    if needed < memory.available():
        needed += memory.fluid_bytes(
            build.mobility(scenario), scenario.fluid.domain.box, slots, scenario.fluid.wall
        )
    if needed > memory.available():
        keys = [key for key, value in scenario.flat().items() if key in _DRIVERS and value is not None]
        raise InputError(
            f"this run needs about {needed / 1e9:,.1f} GB of memory, for {count:,.0f} filaments of up to "
            f"{longest} segments and {scenario.time.steps:,} steps, "
            f"and there are {memory.available() / 1e9:,.1f} GB. That depends on {', '.join(keys)}"
        )
    work(scenario).check("time.periods, time.steps_per_period, output.frames_per_period or fluid.box")
    return needed


def work(scenario: Scenario, runs: int = 1) -> Work:
    time = scenario.time
    frames = time.periods * min(scenario.output.frames_per_period, time.steps_per_period)
    return Work(runs, time.steps, filaments(scenario).segments, frames)


def filaments(scenario: Scenario) -> Filaments:
    """About how many filaments and segments there will be."""
    keys: Any = scenario.environment
    count, segments = scenario.swimmer.filaments, scenario.swimmer.segments
    if scenario.start.positions:
        lengths = start_files.StartFile(scenario.start.positions).lengths
        return Filaments(len(lengths), int(lengths.max()), int(lengths.sum()))
    if keys.kind == "empty":
        return Filaments(count, segments, count * segments)
    volume = scenario.fluid.domain.volume
    if keys.kind == "suspension":
        each = keys.segments or segments
        longest = max(each, segments if count else 0)
    else:
        each, longest = _MEAN_LINK * segments, round(LONGEST_LINK * segments)
    if keys.volume_fraction is not None:
        passive = keys.volume_fraction * volume / SEGMENT_VOLUME / each
    else:
        in_reach = 4 / 3 * math.pi * (longest * SPACING) ** 3 / volume
        passive = keys.connection_probability * keys.nodes**2 / 2 * in_reach
    return Filaments(count + passive, longest, count * segments + passive * each)
