"""A start from the user's own centrelines."""

import warnings
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxswim.checks import FINITE
from jaxswim.errors import InputError
from jaxswim.geometry import rotations
from jaxswim.mechanics import filament
from jaxswim.mechanics.barrier import CONTACT, Barrier
from jaxswim.mechanics.filament import SPACING
from jaxswim.mechanics.scales import Scales
from jaxswim.mechanics.spheres import Spheres
from jaxswim.mechanics.springs import Springs
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.mechanics.thermal import Thermal
from jaxswim.mobility.ambient import Flow
from jaxswim.mobility.base import Mobility
from jaxswim.progress import activity
from jaxswim.seeding import inputs
from jaxswim.seeding.chains import Chains, Vertices, dots, joined, padded
from jaxswim.seeding.contacts import searched, separations, tree
from jaxswim.seeding.energy import bending
from jaxswim.seeding.minimise import Minimiser, Point
from jaxswim.system import materials
from jaxswim.system.system import Load, Start, System, as_swimmers

# How far a centre may be moved to make its filament inextensible, in radii.
LARGEST_MISFIT = 0.25
# Segments this close have all but passed through each other.
CLOSEST = 1.0
# Centres barely fix a zigzag of the tangents about their true course. This much bending picks the smoothest.
_SMOOTHING = 1e-4


@activity("Seeding")
def from_positions(
    swimmer: Swimmer | Sequence[Swimmer],
    centrelines: Sequence[ArrayLike],
    *,
    stiffness: ArrayLike = 1.0,
    springs: Springs | None = None,
    mobility: Mobility | None = None,
    box: float | Sequence[float] | None = None,
    forces: Sequence[Load] = (),
    barrier: Barrier | None = None,
    scales: Scales | None = None,
    wall: bool = False,
    gap: float | None = None,
    flow: Flow | None = None,
    spheres: Spheres | None = None,
    thermal: Thermal | None = None,
    thickness: ArrayLike | None = 1.0,
) -> tuple[System, Start]:
    """The inextensible, twist-free filaments nearest to the given ones, as a (system, start).

    A bent swimmer is rolled so that its gait's first shape lies the way it is bent.

    Parameters
    ----------
    swimmer
        A `Swimmer`, a list of them, or `[]` if all the filaments are passive.
    centrelines
        For each filament, swimmers first, an `[n, 3]` array of segment centres from head to tail. They are in
        radii, 2.2 apart, and not wrapped into the box.
    stiffness, springs, mobility, box, forces, barrier, scales, wall, gap, flow, spheres
        As in `System`.
    thermal, thickness
        As for `System`.

    Example
    -------
    >>> along = 2.2 * np.arange(15)[:, None]
    >>> body, obstacle = along * [1, 0, 0], [-5, -10, 0] + along[:10] * [0, 1, 0]
    >>> system, start = js.from_positions(js.Swimmer(), [body, obstacle], stiffness=0.1)
    >>> print(system.lengths)
    [15 10]
    """
    swimmers, lines = as_swimmers(swimmer), _centrelines(centrelines)
    lengths = np.array(_lengths(swimmers, lines), np.int32)
    system = System(
        swimmers,
        lengths,
        stiffness=stiffness,
        thickness=thickness,
        springs=springs,
        mobility=mobility,
        box=box,
        forces=forces,
        barrier=barrier,
        scales=scales,
        spheres=spheres,
        thermal=thermal,
        wall=wall,
        gap=gap,
        flow=flow,
    )
    materials.passive(system, "stiffness", int(lengths.max()) - 1)
    # Filaments are fitted padded to one length, so any that are far longer than the rest go apart.
    long = lengths > 3 * lengths.mean()
    groups = [group for group in (np.flatnonzero(long), np.flatnonzero(~long)) if len(group)]
    start, order = joined(*(_fit(lines, group) for group in groups)), np.argsort(np.concatenate(groups))
    start = Start(np.asarray(start.head)[order], np.asarray(start.quaternion)[order])
    present = np.arange(lengths.max()) < lengths[:, None]
    check_overlaps(system, np.asarray(start.position, float)[present].T)
    quaternion = start.quaternion
    for number, one in enumerate(swimmers):
        quaternion = quaternion.at[number].set(_rolled(one, quaternion[number].T).T)
    return system, Start(start.head, quaternion)


def _centrelines(centrelines: Sequence[ArrayLike]) -> list[Float[np.ndarray, "n 3"]]:
    lines = []
    for number, given in enumerate(centrelines):
        try:
            line = np.asarray(given, float)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"centreline {number} must be an [n, 3] array of plain numbers") from error
        if line.ndim != 2 or line.shape[1] != 3 or not len(line):
            raise InputError(
                f"centreline {number} has shape {line.shape}: give a list of [n, 3] arrays, one per filament"
            )
        if not np.isfinite(line).all():
            raise InputError(
                f"centreline {number} is not finite at point {np.argwhere(~np.isfinite(line))[0, 0]}"
            )
        FINITE.check(f"centreline {number}", line)
        apart = np.linalg.norm(np.diff(line, axis=0), axis=1)
        # A right angle at a joint brings its two centres to 0.71 of the spacing.
        for point in np.flatnonzero((apart < 0.7 * SPACING) | (apart > SPACING + 2 * LARGEST_MISFIT))[:1]:
            raise InputError(
                f"points {point} and {point + 1} of centreline {number} are {apart[point]:.3g} apart: give "
                f"segment centres in radii, {SPACING} apart, in order and not wrapped into the box"
            )
        lines.append(line)
    inputs.affordable(sum(map(len, lines)))
    return lines


def _lengths(swimmers: Sequence[Swimmer], lines: Sequence[np.ndarray]) -> list[int]:
    if any(one.flagellum_count > 1 for one in swimmers):
        raise InputError(
            "centrelines don't say how a head with several flagella is turned: seed it with alone(), "
            "suspension() or network(), or give a Start with its frames"
        )
    if len(lines) < len(swimmers):
        raise InputError(f"every swimmer needs a centreline: there are {len(lines)} for {len(swimmers)}")
    if not lines:
        raise InputError("centrelines is empty: give a list of [n, 3] arrays, one per filament")
    for number, (one, line) in enumerate(zip(swimmers, lines)):
        if len(line) != one.segments:
            raise InputError(
                f"centreline {number} has {len(line)} points, but its swimmer has {one.segments} segments: "
                "the swimmers' centrelines come first"
            )
    return [len(line) for line in lines]


def _fit(lines: Sequence[np.ndarray], numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pose of these centrelines, by least squares on the centres."""
    chains = Chains([len(lines[number]) for number in numbers])
    target = np.zeros((3, *chains.present.shape))
    target.T[chains.present.T] = np.concatenate([lines[number] for number in numbers])
    chord = chains.masked(np.diff(target, axis=1))
    tangent = padded(chord, 0, 1) + padded(chord, 1, 0)
    tangent[0, dots(tangent, tangent) == 0] = 1
    vertices = chains.vertices(target, tangent / np.sqrt(dots(tangent, tangent)))

    def misfit(vertices: Vertices, _: None = None) -> Point:
        centre, tangent, size = chains.shape(vertices)
        roughness, by_tangent = bending(chains, tangent, _SMOOTHING)
        off = chains.masked(centre - target)
        return Point(
            vertices, np.sum(off**2) / 2 + roughness, chains.pull_back(off, by_tangent, tangent, size)
        )

    minimiser = Minimiser(misfit, lambda gradient: gradient)
    vertices = minimiser.advance(minimiser.start(misfit(vertices)), 299).point.vertices
    moved = chains.masked(np.linalg.norm(chains.centres(vertices) - target, axis=0))
    if moved.max() > LARGEST_MISFIT:
        point, column = np.unravel_index(moved.argmax(), moved.shape)
        apart = np.linalg.norm(np.diff(lines[int(numbers[column])], axis=0), axis=1).mean()
        raise InputError(
            f"centreline {numbers[column]} can't be followed to {LARGEST_MISFIT}a by an inextensible "
            f"filament: point {point} would move {moved.max():.2g}a. Its points are {apart:.3g} apart "
            f"on average; smooth it, and resample it every {SPACING} radii along its length"
        )
    return chains.pose(vertices)


def check_overlaps(system: System, centre: Float[np.ndarray, "3 segment"]) -> None:
    """Refuse segments that have all but passed through each other, and warn of others that overlap."""
    lengths = np.asarray(system.lengths)
    owner, index = np.nonzero(np.arange(lengths.max()) < lengths[:, None])
    box = system.box and searched(system.box, system.wall, abs(centre[2]).max())
    pairs = tree(centre.T, box).query_pairs(CONTACT - 1e-3, output_type="ndarray").T
    pairs = pairs[:, (pairs[1] - pairs[0] > 1) | (index[pairs[1]] == 0)]
    if not pairs.size:
        return
    distance = np.linalg.norm(separations(centre, pairs, box), axis=0)
    a, b = (f"point {index[n]} of centreline {owner[n]}" for n in pairs[:, distance.argmin()])
    found = f"{a} and {b} are {distance.min():.2f}a apart, and segments touch at {CONTACT:g}a"
    if distance.min() < CLOSEST:
        raise InputError(f"{found}: move them apart" + ", or use a larger box" * (system.box is not None))
    warnings.warn(f"{found}: the barrier will push them apart abruptly", stacklevel=4)


def _rolled(swimmer: Swimmer, quaternion: Float[jnp.ndarray, "4 N"]) -> Float[jnp.ndarray, "4 N"]:
    _, first, second = filament.strain(quaternion[:, : swimmer.segments, None])[..., 0]
    _, wanted_first, wanted_second = swimmer.preferred_strain(jnp.zeros(()))
    match = jnp.vdot(wanted_first + 1j * wanted_second, first + 1j * second)
    angle = jnp.where(jnp.abs(match) > 1e-7, jnp.angle(match), 0)
    return rotations.multiply(quaternion, rotations.exp(angle * jnp.array([1.0, 0, 0])))
