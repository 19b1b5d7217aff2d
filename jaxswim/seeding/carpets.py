"""Cilia that stand on a periodic wall."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxswim import checks
from jaxswim.arrays import namespace, on_host, real
from jaxswim.errors import InputError
from jaxswim.geometry.domain import Domain
from jaxswim.mechanics.barrier import REACH, Barrier
from jaxswim.mechanics.delayed import Delayed
from jaxswim.mechanics.filament import SPACING
from jaxswim.mechanics.spheres import Spheres
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.mechanics.thermal import Thermal
from jaxswim.mobility.ambient import Flow
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.fcm import FCM
from jaxswim.seeding.anchors import clamp
from jaxswim.system.system import Load, Start, System

MOST_CILIA = 10_000
# A quarter turn about y, from along x to along z.
_STANDING = np.array([1, 0, -1, 0]) / math.sqrt(2)


def carpet(
    cilium: Swimmer,
    grid: Sequence[int],
    *,
    box: Sequence[float],
    gap: float | None = None,
    waves: ArrayLike | Sequence[float] = (0, 0),
    delays: ArrayLike = 0.0,
    mobility: Mobility | None = None,
    forces: Sequence[Load] = (),
    barrier: Barrier | None = None,
    flow: Flow | None = None,
    spheres: Spheres | None = None,
    thermal: Thermal | None = None,
) -> tuple[System, Start]:
    """Copies of a swimmer, clamped upright on a wall that repeats. They beat in the x–z plane.

    Parameters
    ----------
    cilium
        A `Swimmer` with no head. Its first segment is at the wall.
    grid
        How many there are along x and along y, up to 10,000 in all. They are numbered with y fastest.
    box, gap
        The sides along x and y, and the height of any second wall, in radii.
    waves
        The metachronal waves across the box, along x and y. A positive number travels up that axis.
    delays
        How much further each cilium lags, in periods. It broadcasts to the grid's shape.
    mobility, forces, barrier, flow, spheres, thermal
        As in `System`. The default fluid has its `ceiling` just above the cilia, unless there are spheres.

    Example
    -------
    >>> system, start = js.carpet(js.Swimmer(segments=10), (4, 2), box=(48, 24), waves=(1, 0))
    >>> print(start.head[:3, :2].tolist())
    [[6.0, 6.0], [6.0, 18.0], [18.0, 6.0]]
    """
    if not isinstance(cilium, Swimmer) or cilium.has_head:
        raise InputError("a cilium must be one Swimmer(), with no head")
    if np.shape(grid) != (2,) or np.shape(waves) != (2,):
        raise InputError(
            f"grid and waves must each be two numbers, along x and y, not {grid!r} and {waves!r}"
        )
    shape = tuple(checks.whole("grid", count, 1, MOST_CILIA) for count in grid)
    checks.whole("the number of cilia in the grid", math.prod(shape), 1, MOST_CILIA)
    if mobility is None and spheres is None:
        mobility = FCM(ceiling=None if gap else ceiling_over(cilium.segments))
    system = System(
        delayed(cilium, shape, waves, delays),
        mobility=mobility,
        box=box,
        wall=True,
        gap=gap,
        forces=forces,
        barrier=barrier,
        flow=flow,
        spheres=spheres,
        thermal=thermal,
    )
    start = standing(cilium.segments, shape, system.domain)
    return clamp(system, start, range(len(system.swimmers))), start


def ceiling_over(segments: int) -> float:
    return (segments + 2) * SPACING


def delayed(
    cilium: Swimmer, shape: Sequence[int], waves: ArrayLike | Sequence[float], delays: ArrayLike = 0.0
) -> list[Swimmer]:
    checks.FINITE.check("waves", waves)
    checks.FINITE.check("delays", delays)
    waves, delays = on_host((real(waves), real(delays)))
    xp = namespace(waves, delays)
    try:
        each = xp.broadcast_to(delays, shape).ravel() + (_places(shape) * xp.asarray(waves)).sum(axis=1)
    except ValueError:
        raise InputError(
            f"delays must broadcast to the grid, {list(shape)}, not be {list(np.shape(delays))}"
        ) from None
    if not checks.has_tracers(each) and not each.any():
        return [cilium] * len(each)
    return [cilium.replace(gait=Delayed(cilium.gaits[0], delay)) for delay in each]


def require_space(segments: int, shape: Sequence[int], domain: Domain, name: str = "box") -> None:
    if domain.box is None:
        raise InputError("a carpet is on a wall that repeats: give the box's two sides")
    domain.require(
        [REACH * max(count, 2) for count in shape] + [segments * SPACING], "to hold the cilia", name
    )


def standing(segments: int, shape: Sequence[int], domain: Domain) -> Start:
    require_space(segments, shape, domain)
    places = (_places(shape) + 0.5 / np.array(shape)) * domain.periods
    return Start(
        np.c_[places, np.full(len(places), SPACING / 2)], np.tile(_STANDING, (len(places), segments, 1))
    )


def _places(shape: Sequence[int]) -> Float[Array | np.ndarray, "cilium 2"]:
    """As shares of the sides."""
    return np.indices(shape).reshape(2, -1).T / np.array(shape)
