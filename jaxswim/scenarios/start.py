"""From a start file's own units and plane into the scenario's."""

import math

import numpy as np
from jaxtyping import Float

from jaxswim.arrays import on_host
from jaxswim.formats.start_files import StartFile
from jaxswim.geometry import rotations
from jaxswim.mechanics.filament import SPACING
from jaxswim.scenarios import laboratory
from jaxswim.scenarios.schema import Scenario
from jaxswim.system.system import Start


def centres(scenario: Scenario, file: StartFile) -> Float[np.ndarray, "segment 3"]:
    """A file without z lies halfway up the box, or as high above the wall as a lone swimmer would."""
    lab, fluid = laboratory.units(scenario), scenario.fluid
    height, box = fluid.domain.centre[2], fluid.domain.box
    if fluid.wall:
        height = scenario.start.height or height or scenario.swimmer.segments * SPACING / 4
        box = box and (*box[:2], math.inf)
    return file.centres(scenario.start.unit, None if lab is None else float(lab.radius), box, height)


def headed(start: Start, heading: float, centre: Float[np.ndarray, "3"]) -> Start:
    """Turned by so many degrees about the line along z through the centre."""
    if not heading:
        return start
    start, turn = (
        on_host(start),
        np.array([np.cos(np.radians(heading) / 2), 0, 0, np.sin(np.radians(heading) / 2)]),
    )
    head = centre + rotations.rotate(turn[:, None], (start.head - centre).T).T  # pyright: ignore
    return Start(head, rotations.multiply(turn, start.quaternion.T).T)  # pyright: ignore


def beating_in_plane(start: Start, swimmers: int) -> Start:
    """With straight swimmers rolled a quarter turn, to beat in the x–y plane as bent ones in it do."""
    quaternion = np.array(start.quaternion)
    for frames in quaternion[:swimmers]:
        w, x, y, z = frames[0]
        if abs(y * z + w * x) < 1e-6:  # half the z of body axis 1, about which a planar wave bends
            frames[:] = rotations.multiply(frames.T, np.array([1.0, 1, 0, 0]) / 2**0.5).T  # pyright: ignore
    return Start(start.head, quaternion)
