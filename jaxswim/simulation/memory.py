"""How much memory a run will need, and how much there is."""

import contextlib
import math
import os
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Unpack

import jax
import numpy as np
import psutil

from jaxswim.dynamics.stepper import FRAMES_PER_PERIOD, STEPS_PER_PERIOD
from jaxswim.geometry.box import Box
from jaxswim.geometry.domain import Domain
from jaxswim.geometry.platforms import Device
from jaxswim.mobility import plan, sums
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.fcm import FCM
from jaxswim.mobility.open import OpenFCM
from jaxswim.mobility.pairwise import Pairwise
from jaxswim.simulation.stepping import Stepping
from jaxswim.system.system import Start, System, flagellum_lengths

# Estimated bytes, on a CPU in double precision. A slot holds a segment or padding.
PROGRAM = 1e9
SLOT, SAVED_SLOT = 9_000, 1_000  # in the solver's lanes, and in the padded state that it hands back
_LISTED_PAIR, _DENSE_PAIR, _GRID_POINT = 100, 100, 300
TRACKED_SEGMENT, _FRAME_SLOT = 500, 300
# What an accelerator is taken to have free if its allocator keeps no statistics.
_UNKNOWN = 8e9
EXHAUSTED = (
    "out of memory. Use a smaller fluid.box, fewer filaments, precision = 'float32' or a larger machine"
)

BODY_PAIR = 700  # bytes: two copies of a 6 × 6 block of the mobility, and a contact

_limit: ContextVar[float] = ContextVar("limit", default=math.inf)


def batch_size(system: System, start: Start, devices: Sequence[Device], **stepping: Unpack[Stepping]) -> int:
    """How many members of a stacked ensemble to run at once on each device."""
    filaments, longest = start.quaternion.shape[1:3]
    padded, periods = filaments * longest, stepping.get("periods", 3)
    slots = (
        solver_slots(filaments, longest, np.asarray(system.lengths).sum(axis=-1).max()) + system.places.blobs
    )
    each = SLOT * slots + SAVED_SLOT * padded + fluid_bytes(system.mobility, system.box, slots, system.wall)
    each += BODY_PAIR * (system.places.total + system.places.blobs) * slots
    each += periods * _FRAME_SLOT * padded * stepping.get("frames_per_period", FRAMES_PER_PERIOD)
    tracked = sum(flagellum_lengths(system.swimmers))
    each += periods * TRACKED_SEGMENT * tracked * (stepping.get("steps_per_period") or STEPS_PER_PERIOD)
    fitting = int(usable(devices) // each)
    # One large member keeps a CPU busy, and in a batch each waits for the slowest's iterations.
    useful = 1000 // slots if devices[0].platform == "cpu" else fitting
    return max(min(fitting, useful), 1)


def usable(devices: Sequence[Device]) -> float:
    """The bytes that a batch may take on each device. CPU devices share the machine's."""
    if devices[0].platform == "cpu":
        return 0.7 * (available() - PROGRAM) / len(devices)
    return 0.7 * min(map(free, devices))


def free(accelerator: Device) -> float:
    statistics = accelerator.memory_stats() or {}
    if not statistics.get("bytes_limit"):
        return _UNKNOWN
    return statistics["bytes_limit"] - statistics.get("bytes_in_use", 0)


def is_exhausted(error: BaseException) -> bool:
    # A jitted function that has run before raises a ValueError.
    from_xla = isinstance(error, jax.errors.JaxRuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(
        error
    )
    return from_xla or isinstance(error, MemoryError)


def solver_slots(filaments: float, longest: int, segments: float) -> int:
    """About the most that lanes take: they are shared once a fifth would be padding, and one may be spare."""
    return max(round(min(filaments * longest, 1.25 * segments + longest)), 1)


def available() -> float:
    """The machine's memory, or less if this process is in a container or a cluster's job."""
    return min([psutil.virtual_memory().total, _limit.get(), *_slurm_limits(), *_cgroup_limits()])


@contextlib.contextmanager
def limited_to(limit: float) -> Iterator[None]:
    """For a limit that only the caller knows of."""
    token = _limit.set(limit)
    try:
        yield
    finally:
        _limit.reset(token)


def _slurm_limits() -> Iterator[float]:
    def number(name: str) -> int:
        text = os.getenv(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    megabytes = (
        number("MEM_PER_NODE"),
        number("MEM_PER_CPU") * (number("CPUS_ON_NODE") or number("CPUS_PER_TASK") or cores),
        number("MEM_PER_GPU") * number("GPUS_ON_NODE"),
    )
    return (size << 20 for size in megabytes if size)  # zero asks for all that there is


def _cgroup_limits(root: Path = Path("/")) -> Iterator[float]:
    """Those of this process's control group and of all above it, in either version of their layout."""
    groups = {Path()}
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if {"", "memory"} & set(controllers.split(",")):
            groups |= {group := Path(name.lstrip("/")), *group.parents}
    for group in groups:
        for name in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            if (text := _read(root / "sys/fs/cgroup" / name)).isdecimal():
                yield int(text)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def fluid_bytes(mobility: Mobility, box: Box | None, slots: int, wall: bool = False) -> float:
    if isinstance(mobility, FCM) and box is not None:
        chamber = mobility.in_chamber(Domain(box, wall), slots, 1) if wall else None
        box = box if chamber is None else (*box[:2], chamber.top)
        ewald = plan.choose(box, slots, mobility.stated) if chamber is None else chamber.cell.plan
        near = min(slots / math.prod(box) * 4 / 3 * math.pi * ewald.cutoff**3 + ewald.cutoff, slots)
        return (1 + wall) * _GRID_POINT * math.prod(ewald.shape) + _LISTED_PAIR * slots * near
    if isinstance(mobility, FCM) and isinstance(form := mobility.specialise(None, slots, 1), OpenFCM):
        near = min(slots / form.padded.cells**3 * 4 / 3 * math.pi * form.cutoff**3, slots)
        return _GRID_POINT * form.padded.size**3 + _LISTED_PAIR * slots * near
    return (
        _DENSE_PAIR * min(slots**2, max(sums.BLOCK.values())) if isinstance(mobility, FCM | Pairwise) else 0
    )
