"""Straight swimmers, side by side."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxswim.dynamics.system import Start, System
from jaxswim.errors import InputError
from jaxswim.geometry.box import Box
from jaxswim.mechanics.barrier import REACH, Barrier
from jaxswim.mechanics.filament import SPACING
from jaxswim.mechanics.forces import Force
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.mobility.base import Mobility


def alone(
    swimmer: Swimmer | Sequence[Swimmer],
    *,
    mobility: Mobility | None = None,
    box: float | Sequence[float] | None = None,
    forces: Sequence[Force] = (),
    barrier: Barrier | None = None,
) -> tuple[System, Start]:
    """A straight swimmer in empty fluid, or several side by side. Works under `jit`, `vmap` and `grad`.

    Each lies along x, head towards −x, and beats in the x–z plane. They are centred in the box, or on the
    origin without one.
    """
    swimmers = as_swimmers(swimmer)
    system = System(swimmers, mobility=mobility, box=box, forces=forces, barrier=barrier)
    segments = np.array([one.segments for one in swimmers])
    head = middles(swimmers, system.box) - np.outer((segments - 1) * SPACING / 2, [1, 0, 0])
    return system, Start(head, np.tile([1.0, 0, 0, 0], (len(swimmers), segments.max(), 1)))


def as_swimmers(swimmer: Swimmer | Sequence[Swimmer]) -> tuple[Swimmer, ...]:
    swimmers = tuple(swimmer) if isinstance(swimmer, Sequence) else (swimmer,)
    if not swimmers or not all(isinstance(one, Swimmer) for one in swimmers):
        raise InputError("swimmer must be a Swimmer(), or a list of one or more")
    return swimmers


def middles(swimmers: Sequence[Swimmer], box: Box | None) -> Float[np.ndarray, "swimmer 3"]:
    """A row along y, half a length apart, or closer if the box asks for it."""
    count, length = len(swimmers), max(one.length for one in swimmers)
    apart, middle = max(length / 2, 2 * REACH), np.zeros(3)
    if box is not None:
        least = (max(length, 2 * REACH), 2 * REACH * count, 2 * REACH)
        if any(side < needed - 1e-9 for side, needed in zip(box, least)):
            raise InputError(
                f"box is too small for the swimmer{'s' * (count > 1)}: it must be at least "
                f"{' × '.join(f'{side:g}' for side in least)}, not {' × '.join(f'{side:g}' for side in box)}"
            )
        apart, middle = min(apart, box[1] / count), np.array(box) / 2
    return middle + np.outer(apart * (np.arange(count) - (count - 1) / 2), [0, 1, 0])
