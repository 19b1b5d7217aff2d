"""A scenario's filaments and where they start: seeded, read from its files, or taken from a stored frame."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxswim.errors import InputError
from jaxswim.formats import start_files
from jaxswim.mechanics.barrier import Barrier
from jaxswim.mechanics.scales import Scales
from jaxswim.mechanics.spheres import Spheres
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.scenarios.schema import Scenario
from jaxswim.scenarios.start import beating_in_plane, centres, headed
from jaxswim.seeding.anchors import End
from jaxswim.seeding.carpets import standing
from jaxswim.seeding.networks import network
from jaxswim.seeding.positions import check_overlaps, from_positions
from jaxswim.seeding.suspensions import suspension
from jaxswim.seeding.swimmers import alone
from jaxswim.system.system import Start, System

# How far a given centre may be from where its filament's quaternions put it, in radii.
_MISFIT = 0.01
_NO_SPRINGS = np.empty((0, 4), np.int32)


class Layout(NamedTuple):
    """All of a system that its settings don't give."""

    lengths: Int[Array | np.ndarray, " M"] | list[int]
    spring_ends: Int[Array | np.ndarray, "K 4"]
    start: Start
    tethered: dict[End, list[int]] | None = None  # the start gives them, unless it is traced

    @classmethod
    def of(cls, system: System, start: Start) -> "Layout":
        return cls(system.lengths, _NO_SPRINGS if system.springs is None else system.springs.ends, start)


def first(
    scenario: Scenario, swimmers: list[Swimmer], scales: Scales | None, spheres: Spheres | None
) -> Layout:
    """The seeding functions get only the settings that bear on a start."""
    if scenario.start.positions:
        return _from_files(scenario, swimmers)
    keys: Any = scenario.environment
    fluid = scenario.fluid
    if grid := scenario.start.carpet:
        segments = scenario.swimmer.segments
        return Layout([segments] * len(swimmers), _NO_SPRINGS, standing(segments, grid, fluid.domain))
    if keys.kind == "empty":
        system, start = alone(swimmers, box=fluid.domain.box, wall=fluid.wall, height=height(scenario))
        return Layout.of(system, headed(start, scenario.start.heading, fluid.domain.centre))
    common: dict[str, Any] = {
        "key": scenario.seed,
        "box": fluid.box,
        "gap": fluid.gap,
        "volume_fraction": keys.volume_fraction,
        "stiffness": keys.stiffness,
        "seeding": keys.seeding,
        "barrier": Barrier(scenario.barrier.strength),
        "scales": scales,
        "spheres": spheres,
    }
    if keys.kind == "suspension":
        return Layout.of(*suspension(swimmers, segments=keys.segments, **common))
    links = {name: getattr(keys, name) for name in ("nodes", "connection_probability", "spring_stiffness")}
    return Layout.of(*network(swimmers, **links, **common))


def height(scenario: Scenario) -> float | None:
    return scenario.start.height if scenario.fluid.wall else None


def from_frame(
    filament: Int[np.ndarray, " segment"],
    spring_ends: Int[np.ndarray, "K 4"],
    position: Float[np.ndarray, "segment 3"],
    quaternion: Float[np.ndarray, "segment 4"],
) -> Layout:
    lengths = np.bincount(filament)
    present = np.arange(lengths.max()) < lengths[:, None]
    frames = np.tile([1.0, 0, 0, 0], (*present.shape, 1))
    frames[present] = quaternion
    return Layout(lengths, spring_ends, Start(position[np.cumsum(lengths) - lengths], frames))


def _from_files(scenario: Scenario, swimmers: list[Swimmer]) -> Layout:
    path, keys, domain = scenario.start.positions, scenario.swimmer, scenario.fluid.domain
    box, wall = domain.box, domain.is_chamber
    assert path is not None
    file = start_files.StartFile(path)
    filament, lengths, position, quaternion = (
        file.filament,
        file.lengths,
        centres(scenario, file),
        file.frames(),
    )
    if lengths[: keys.filaments].tolist() != [keys.segments] * keys.filaments:
        raise InputError(
            f"{path} must begin with {keys.filaments} filament(s), one for each flagellum of swimmer.count = "
            f"{keys.count}, of swimmer.segments = "
            f"{keys.segments} segments, but begins with {lengths[: keys.filaments].tolist()}"
        )
    ends = file.springs(scenario.start.springs) if scenario.start.springs else _NO_SPRINGS
    if quaternion is None:
        lines = np.split(position, np.cumsum(lengths)[:-1])
        start = from_positions(swimmers, lines, box=box, wall=wall)[1]
        return Layout(lengths, ends, beating_in_plane(start, len(swimmers)) if file.is_flat else start)
    layout = from_frame(filament, ends, position, quaternion)
    implied = np.asarray(layout.start.position)[np.arange(lengths.max()) < lengths[:, None]]
    misfit = np.linalg.norm(implied - position, axis=1)
    if misfit.max() > _MISFIT:
        raise InputError(
            f"{path}: the centres of filament {filament[misfit.argmax()]} are up to {misfit.max():.2g}a from "
            "where its quaternions put them. Correct them, or leave out the quaternions to have them fitted"
        )
    check_overlaps(System([], lengths, box=box, wall=wall), implied.T)
    return layout
