"""Swimmers side by side."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxswim import checks
from jaxswim.arrays import namespace, on_host
from jaxswim.errors import InputError
from jaxswim.geometry import rotations
from jaxswim.geometry.domain import Domain
from jaxswim.mechanics.barrier import REACH, Barrier, require_width
from jaxswim.mechanics.filament import GAP, RADIUS, SPACING, offsets
from jaxswim.mechanics.scales import Scales
from jaxswim.mechanics.shapes import Shape
from jaxswim.mechanics.spheres import Spheres
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.mechanics.thermal import Thermal
from jaxswim.mobility.ambient import Flow
from jaxswim.mobility.base import Mobility
from jaxswim.seeding.contacts import Obstacles
from jaxswim.system.system import Load, Start, System, as_swimmers

# A quarter turn about x.
_ON_ITS_SIDE = np.array([1, 1, 0, 0]) / math.sqrt(2)
_AXES = np.vstack([np.eye(3), -np.eye(3)])


def alone(
    swimmer: Swimmer | Sequence[Swimmer],
    *,
    mobility: Mobility | None = None,
    box: float | Sequence[float] | None = None,
    forces: Sequence[Load] = (),
    barrier: Barrier | None = None,
    wall: bool = False,
    gap: float | None = None,
    height: ArrayLike | None = None,
    flow: Flow | None = None,
    spheres: Spheres | None = None,
    thermal: Thermal | None = None,
    thickness: ArrayLike | None = None,
) -> tuple[System, Start]:
    """A straight swimmer in empty fluid, or several side by side. Works under `jit`, `vmap` and `grad`.

    Each lies along x, head towards −x, and beats in the x–z plane. They are centred in the box, or on the
    origin without one. Above a wall they beat parallel to it. A `Helix` starts in its shape, and flagella
    that have places of their own stand out from an upright head.

    Parameters
    ----------
    swimmer
        A `Swimmer`, or a list of them.
    height
        Above the wall, in radii. By default L/4 or more to clear a head, or else half the gap.
    mobility, box, forces, barrier, wall, gap, flow, spheres
        As in `System`.
    thermal
        As for `System`.
    thickness
        In place of the swimmers' own, as there are no passive filaments.

    Example
    -------
    >>> system, start = js.alone(js.Swimmer())
    >>> run = js.simulate(system, start, periods=1)
    """
    swimmers = as_swimmers(swimmer)
    if not swimmers:
        raise InputError("alone() needs a swimmer: for passive filaments, use from_positions([], ...)")
    if thickness is not None:
        swimmers = tuple(one.replace(thickness=thickness) for one in swimmers)
    system = System(
        swimmers,
        mobility=mobility,
        box=box,
        forces=forces,
        barrier=barrier,
        wall=wall,
        gap=gap,
        flow=flow,
        spheres=spheres,
        thermal=thermal,
    )
    if height is not None and not wall:
        raise InputError("height is above a wall: give wall=True too")
    head, frames = pose(swimmers, system.domain)
    if wall:
        girth, middle = _girth(_lying(swimmers, system.domain)), system.domain.centre[2]
        usual = middle or namespace(girth).maximum(swimmers[0].length / 4, girth + RADIUS)
        checks.POSITIVE.check("height", height := usual if height is None else height)
        head = head + np.array([0, 0, 1]) * (height - middle)
    return system, Start(head, frames)


class _Lying(NamedTuple):
    """A swimmer as it starts, about its middle."""

    head: Float[Array | np.ndarray, "3"]
    centres: Float[Array | np.ndarray, "F N 3"]
    frames: Float[Array | np.ndarray, "F N 4"]
    surface: Float[Array | np.ndarray, "n 3"]  # points that bound its head

    @classmethod
    def of(cls, swimmer: Swimmer) -> "_Lying":
        shapes, upright = (
            [gait._frames(swimmer.segments) for gait in swimmer.gaits],
            rotations.UPRIGHT[:, None],
        )
        shapes = [np.tile(upright, swimmer.segments) if shape is None else shape for shape in shapes]
        frames, head, surface = namespace(*shapes).stack(shapes, axis=-1), np.zeros(3), np.zeros((0, 3))
        first = np.array([[-(swimmer.segments - 1) * SPACING / 2], [0], [0]])
        if swimmer.has_head:
            (mounts, reach), shape = swimmer.mounts(), swimmer.head
            arms = (reach + RADIUS + GAP) * rotations.tangent(mounts)
            head = first[:, 0] - arms[:, 0]
            surface = shape.outline()[..., 0].T if shape.form.surface else _AXES * shape.axes[:, 0]
            if swimmer.flagella is not None:
                frames, first, head = rotations.multiply(mounts[:, None], frames), arms, 0 * head
        straight = np.outer([1, 0, 0], SPACING * np.arange(swimmer.segments))[..., None]
        is_plain = swimmer.flagella is None and swimmer.gaits[0]._frames(swimmer.segments) is None
        centres = (first[:, None] + (straight if is_plain else offsets(rotations.tangent(frames)))).T
        lying = cls(head, centres, frames.T, head + surface)
        if swimmer.flagella is None:
            return lying
        shift = sum(lying.ends) / 2 * np.array([1, 0, 0])
        return cls(head - shift, centres - shift, frames.T, lying.surface - shift)

    def on_its_side(self) -> "_Lying":
        head, centres, surface = (
            x[..., [0, 2, 1]] * np.array([1, -1, 1]) for x in (self.head, self.centres, self.surface)
        )
        return _Lying(head, centres, rotations.multiply(_ON_ITS_SIDE, self.frames.T).T, surface)  # pyright: ignore

    @property
    def ends(self) -> tuple[Any, Any]:
        """Along x, with half a gap beyond each."""
        points, clear = self._points()
        return (points[:, 0] - clear).min() - GAP / 2, (points[:, 0] + clear).max() + GAP / 2

    @property
    def girth(self) -> Any:
        """How far it reaches from its axis."""
        points, clear = self._points()
        return (abs(points[:, 1:]) + clear[:, None]).max()

    @property
    def thickness(self) -> Any:
        """Twice as far as it reaches along z."""
        points, clear = self._points()
        return 2 * (abs(points[:, 2]) + clear).max()

    def _points(self) -> tuple[Any, np.ndarray]:
        points = namespace(self.centres, self.surface).concatenate(
            [self.surface, self.centres.reshape(-1, 3)]
        )
        return points, RADIUS * (np.arange(len(points)) >= len(self.surface))


def _lying(swimmers: Sequence[Swimmer], domain: Domain) -> list[_Lying]:
    """Over a wall, they beat parallel to it."""
    return [one.on_its_side() if domain.wall else one for one in map(_Lying.of, swimmers)]


def pose(swimmers: Sequence[Swimmer], domain: Domain) -> tuple[Any, Any]:
    """The first centres and the frames of their flagella, for a `Start`."""
    if not swimmers:
        return middles([], domain), np.empty((0, 1, 4))
    lying, rows = _lying(swimmers, domain), np.arange(max(one.segments for one in swimmers))
    firsts = [middle + one.centres[:, 0] for middle, one in zip(middles(lying, domain), lying)]
    frames = [one.frames[:, np.minimum(rows, one.frames.shape[1] - 1)] for one in lying]
    return namespace(*firsts).concatenate(firsts), namespace(*frames).concatenate(frames)


def as_obstacles(system: System) -> Obstacles:
    """The spheres that seeding keeps other filaments clear of: the swimmers' segments, and all bodies."""
    bodies, lying = system.bodies, _lying(system.swimmers, system.domain)
    if checks.has_tracers(bodies.axes):
        raise InputError(
            "seeding can't make room for a traced radius: seed with the largest, and then set it with "
            "system.replace()"
        )
    places = middles(lying, system.domain)
    parts = [(middle + one.centres).reshape(-1, 3) for middle, one in zip(places, lying)]
    radii = [RADIUS] * sum(map(len, parts))
    frame = _ON_ITS_SIDE if system.wall else rotations.UPRIGHT
    poses = [(places[n] + lying[n].head, frame) for n in system.swimmer_heads]
    if (spheres := on_host(system.spheres)) is not None:
        poses += zip(spheres.position, spheres.frames.T)
    for (centre, frame), form, axes in zip(poses, bodies.forms, bodies.axes):
        along, sizes = _covered(Shape(form, axes[:, None]))
        parts.append(centre[None] if form.is_round else centre + rotations.rotate(frame[:, None], along).T)  # pyright: ignore[reportArgumentType]
        radii += sizes.tolist()
    centre = namespace(*parts).concatenate([np.empty((0, 3)), *parts]).T
    centre = jax.lax.stop_gradient(centre) if checks.has_tracers(centre) else centre
    return Obstacles(centre, radii)


def _covered(shape: Shape) -> tuple[Float[np.ndarray, "3 k"], Float[np.ndarray, " k"]]:
    """Spheres that hold a body between them, each around one slice across its longest axis."""
    if shape.form.is_round:
        return np.zeros((3, 1)), np.asarray(shape.radius)
    points = np.asarray(shape.outline())[..., 0]
    widths = np.ptp(points, axis=1)
    axis, count = widths.argmax(), 2 * round(widths.max() / np.median(widths)) - 1
    part = np.minimum((points[axis] - points[axis].min()) / widths.max() * count, count - 1).astype(int)
    centres = np.outer(np.eye(3)[axis], points[axis].min() + (np.arange(count) + 0.5) / count * widths.max())
    radii = np.zeros(count)
    np.maximum.at(radii, part, np.linalg.norm(points - centres[:, part], axis=0))
    return centres, 1.05 * radii  # as the surface bulges between its points


def _girth(lying: Sequence[_Lying]) -> Any:
    reaches = [one.girth for one in lying]
    return namespace(*reaches).asarray([RADIUS, *reaches]).max()


def unit_length(swimmers: Sequence[Swimmer], scales: Scales | None) -> float:
    """L, which also sets how long seeded filaments are."""
    return swimmers[0].length if swimmers else checks.number("Scales.length", (scales or Scales()).length)


def require_room(domain: Domain, count: int, length: float, name: str = "box", girth: float = RADIUS) -> None:
    """For so many swimmers side by side, the longest of this length."""
    if count:
        width = max(2 * REACH, 2 * girth + GAP)
        least = (max(length, 2 * REACH), width * count, 0 if domain.wall else width)
        domain.require(least, f"to hold the swimmer{'s' * (count > 1)}, lying along x", name)
    require_width(domain, name)


def middles(lying: Sequence[_Lying], domain: Domain) -> Float[Array | np.ndarray, "swimmer 3"]:
    """A row along y, half a length apart or enough for their heads, but closer if the box asks for it."""
    count, length = len(lying), max((SPACING * one.centres.shape[1] for one in lying), default=0)
    girth, extents = _girth(lying), [one.ends[1] - one.ends[0] for one in lying]
    if not checks.has_tracers((girth, extents)):
        require_room(domain, count, max(extents, default=0), girth=girth)
        if (thickest := max((one.thickness for one in lying), default=0) + GAP) > (domain.gap or math.inf):
            raise InputError(f"gap must be at least {thickest:.3g} to hold the swimmer, not {domain.gap:g}")
    xp, widest = namespace(girth), math.inf if domain.box is None else domain.box[1] / max(count, 1)
    apart = xp.minimum(xp.maximum(max(length / 2, 2 * REACH), 2 * (girth + RADIUS)), widest)
    return domain.centre + apart * np.outer(np.arange(count) - (count - 1) / 2, [0, 1, 0])
