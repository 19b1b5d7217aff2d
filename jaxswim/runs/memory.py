"""How much memory a run will need, and how much there is."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import psutil

from jaxswim.dynamics.system import Start, System
from jaxswim.errors import InputError
from jaxswim.geometry.box import Box
from jaxswim.mechanics.filament import SPACING
from jaxswim.mobility import plan
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.fcm import FCM
from jaxswim.mobility.pairwise import Pairwise
from jaxswim.runs import build
from jaxswim.runs.scenario import Scenario
from jaxswim.seeding.inputs import SEGMENT_VOLUME
from jaxswim.seeding.networks import LONGEST_LINK

# Estimated bytes, on a CPU in double precision. A slot holds a segment or padding.
_PROGRAM = 1e9
_SLOT = 10_000
_LISTED_PAIR, _DENSE_PAIR, _GRID_POINT = 100, 100, 300
_TRACKED_SEGMENT, _FRAME_SLOT = 500, 300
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
    "fluid.accuracy",
    "time.periods",
)


def checked(scenario: Scenario) -> float:
    """The bytes that a scenario needs, unless that is more than there are."""
    filaments, longest = size(scenario)
    tracks = _TRACKED_SEGMENT * scenario.swimmer.count * scenario.swimmer.segments * scenario.time.steps
    needed = _PROGRAM + tracks + _SLOT * filaments * longest
    # Planning a grid is only worth it, and quick, for a run that might fit.
    if needed < available():
        needed += _fluid(build.mobility(scenario), scenario.fluid.box, round(filaments) * longest)
    if needed > available():
        keys = [key for key, value in scenario.flat().items() if key in _DRIVERS and value is not None]
        raise InputError(
            f"this run needs about {needed / 1e9:,.1f} GB of memory, for {filaments:,.0f} filaments of up to "
            f"{longest} segments and {scenario.time.steps:,} steps, "
            f"and there are {available() / 1e9:,.1f} GB. That depends on {', '.join(keys)}"
        )
    return needed


def size(scenario: Scenario) -> tuple[float, int]:
    """About how many filaments there will be, and the segments of the longest."""
    keys: Any = scenario.environment
    count, segments = scenario.swimmer.count, scenario.swimmer.segments
    if scenario.start.positions:
        filaments, longest, _ = build.seed(scenario)[1].quaternion.shape
        return filaments, longest
    if keys.kind == "empty":
        return count, segments
    volume = math.prod(scenario.fluid.box or ())
    if keys.kind == "suspension":
        each = keys.segments or segments
        return count + keys.volume_fraction * volume / SEGMENT_VOLUME / each, max(segments, each)
    longest = round(LONGEST_LINK * segments)
    if keys.volume_fraction is not None:
        return count + keys.volume_fraction * volume / SEGMENT_VOLUME / (_MEAN_LINK * segments), longest
    in_reach = 4 / 3 * math.pi * (longest * SPACING) ** 3 / volume
    return count + keys.connection_probability * keys.nodes**2 / 2 * in_reach, longest


def batch_size(system: System, start: Start, devices: Sequence[Any], **stepping: Any) -> int:
    """How many members of a stacked ensemble to run at once on each device."""
    filaments, longest = start.quaternion.shape[1:3]
    slots, periods = filaments * longest, stepping.get("periods", 3)
    each = _SLOT * slots + _fluid(system.mobility, system.box, slots)
    each += periods * _FRAME_SLOT * slots * stepping.get("frames_per_period", 10)
    tracked = sum(swimmer.segments for swimmer in system.swimmers)
    each += periods * _TRACKED_SEGMENT * tracked * stepping.get("steps_per_period", 300)
    on_device = (devices[0].memory_stats() or {}).get("bytes_limit")
    fitting = int(0.7 * (on_device or (available() - _PROGRAM) / len(devices)) // each)
    # One large member keeps a CPU busy, and in a batch each waits for the slowest's iterations.
    useful = 1000 // slots if jax.default_backend() == "cpu" else fitting
    return max(min(fitting, useful), 1)


def available() -> float:
    """The machine's memory, or less if this process is in a container or a cluster's job."""
    limits = [psutil.virtual_memory().total]
    if "SLURM_MEM_PER_NODE" in os.environ:
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) << 20 or limits[0])
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if path.exists() and (text := path.read_text().strip()).isdecimal():
            limits.append(int(text))
    return min(limits)


def _fluid(mobility: Mobility, box: Box | None, slots: int) -> float:
    if isinstance(mobility, FCM) and box is not None:
        split = plan.choose(box, slots, mobility.accuracy)
        near = min(slots / math.prod(box) * 4 / 3 * math.pi * split.cutoff**3 + split.cutoff, slots)
        return _GRID_POINT * math.prod(split.shape) + _LISTED_PAIR * slots * near
    return _DENSE_PAIR * slots**2 if isinstance(mobility, FCM | Pairwise) else 0
