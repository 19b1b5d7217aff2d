"""Suspensions of unconnected filaments."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Integer

from jaxswim import checks
from jaxswim.arrays import key_words
from jaxswim.errors import SimulationError
from jaxswim.geometry.box import PUBLISHED_SIDE
from jaxswim.mechanics.barrier import Barrier
from jaxswim.mechanics.filament import SPACING
from jaxswim.mechanics.scales import Scales
from jaxswim.mechanics.spheres import Spheres
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.mechanics.thermal import Thermal
from jaxswim.mobility.ambient import Flow
from jaxswim.mobility.base import Mobility
from jaxswim.progress import activity
from jaxswim.seeding import inputs
from jaxswim.seeding.chains import Chains, Pose, joined
from jaxswim.seeding.contacts import Contacts, Obstacles
from jaxswim.seeding.packing import CLEAR, Medium, Seeding, checked, pack
from jaxswim.seeding.swimmers import as_obstacles, pose, unit_length
from jaxswim.system.system import Load, Start, System, as_swimmers, flagellum_lengths

DILUTE = 0.05
_MOST_DRAWS = 200

Rods = Float[np.ndarray, "rod 2 3"]  # the middle and the direction of each


@activity("Seeding")
def suspension(
    swimmer: Swimmer | Sequence[Swimmer],
    *,
    volume_fraction: float,
    stiffness: ArrayLike = 1.0,
    key: int | jax.Array,
    box: float | Sequence[float] = PUBLISHED_SIDE,
    gap: float | None = None,
    segments: int | None = None,
    seeding: Seeding = "rest",
    mobility: Mobility | None = None,
    forces: Sequence[Load] = (),
    barrier: Barrier | None = None,
    scales: Scales | None = None,
    spheres: Spheres | None = None,
    flow: Flow | None = None,
    thermal: Thermal | None = None,
    thickness: ArrayLike | None = 1.0,
) -> tuple[System, Start]:
    """A straight swimmer among randomly placed filaments, with no two unjoined segments closer than 2a.

    They keep clear of heads and spheres. By default they are straight and out of contact, unless they jam.

    Under `jit` and `vmap`, the key, the stiffness, the barrier and the swimmer's parameters may be traced.
    The host then seeds each member in turn. Filaments that can't be packed give a start of NaN there.

    Parameters
    ----------
    swimmer
        A `Swimmer`, a list of them, or `[]` for none.
    volume_fraction
        φ, up to 0.3, counting each passive segment as a sphere.
    stiffness
        K'_B, the filaments' moduli over the swimmer's K_B.
    key
        An integer or a JAX key, which fixes the draw.
    box
        One side or three, in radii. With a gap, one or two.
    gap
        Fill the space between no-slip walls at z = 0 and this height, with the swimmer midway.
    segments
        In each filament. By default as many as the swimmer has.
    seeding
        "rest", or "drag" to remove overlaps as FilSim does: the filaments move under drag only until none is
        left, and so start bent and in motion.
    mobility, forces, barrier, scales, spheres
        As in `System`.
    flow, thermal, thickness
        As for `System`.

    Example
    -------
    >>> system, start = js.suspension(js.Swimmer(), volume_fraction=0.0755, stiffness=1e-3, key=1)
    >>> len(system.lengths)  # the swimmer, and the published 800
    801
    """
    swimmers, sides, words = as_swimmers(swimmer), inputs.periodic(box, gap), key_words(key)
    segments = max(round(unit_length(swimmers, scales) / SPACING), 1) if segments is None else segments
    segments = int(checks.SEGMENTS.one("segments", segments))
    count = round(inputs.segments_to_fill(volume_fraction, sides) / segments)
    inputs.require_filaments(len(swimmers) + count)
    checks.NOT_NEGATIVE.check("stiffness", stiffness)
    system = System(
        swimmers,
        np.array(flagellum_lengths(swimmers) + [segments] * count, np.int32),
        stiffness=stiffness,
        thickness=thickness,
        mobility=mobility,
        box=sides,
        wall=gap is not None,
        forces=forces,
        barrier=barrier,
        scales=scales,
        spheres=spheres,
        flow=flow,
        thermal=thermal,
    )
    poses, medium = [pose(swimmers, system.domain)], Medium.of(system, checked(seeding))
    if count:
        given = (words, medium, as_obstacles(system), count, segments, bool(volume_fraction < DILUTE))
        poses.append((_arrange_later if checks.has_tracers(given) else _arrange)(*given))
    return system, joined(*poses)


def _arrange(
    words: Integer[np.ndarray, " n"],
    medium: Medium,
    obstacles: Obstacles,
    count: int,
    segments: int,
    dilute: bool,
) -> Pose:
    random, chains = np.random.default_rng(words.tolist()), Chains([segments] * count)
    rods = _by_rejection(random, count, segments, medium, obstacles) if dilute else np.empty((0, 2, 3))
    rods = np.concatenate([rods, _draw(random, count - len(rods), segments, medium)])
    return chains.pose(pack(medium, chains, chains.straight(rods[:, 0], rods[:, 1]), obstacles))


def _arrange_later(
    words: ArrayLike, medium: Medium, obstacles: Obstacles, count: int, segments: int, dilute: bool
) -> Pose:
    """On the host, once the traced values are known."""
    dtype, shapes = np.dtype(jax.dtypes.canonicalize_dtype(float)), ((count, 3), (count, segments, 4))

    def arrange(words: Array, modulus: Array, barrier: Array, centre: Array) -> list[np.ndarray]:
        known = medium._replace(modulus=float(modulus), barrier=float(barrier))
        fixed = Obstacles(np.asarray(centre), obstacles.radius)
        try:
            pose = _arrange(np.asarray(words), known, fixed, count, segments, dilute)
        except SimulationError:
            pose = [np.full(shape, np.nan) for shape in shapes]
        # As bytes, since this thread may not share the caller's `jax.enable_x64`.
        return [np.ascontiguousarray(part, dtype).view(np.uint8) for part in pose]

    like = [np.empty(shape, dtype).view(np.uint8) for shape in shapes]
    traced = (words, medium.modulus, medium.barrier, obstacles.centre)
    heads, frames = jax.pure_callback(arrange, like, *traced, vmap_method="sequential")
    return heads.view(dtype), frames.view(dtype)


def _draw(random: np.random.Generator, count: int, segments: int, medium: Medium) -> Rods:
    direction, share = random.normal(size=(count, 3)), random.random((count, 3))
    middle, direction = (
        share * np.array(medium.box),
        direction / np.linalg.norm(direction, axis=1, keepdims=True),
    )
    if medium.wall:
        # Evenly among the rods that fit, so a slope is as likely as the heights that it leaves open.
        room, span = medium.box[2] - CLEAR, (segments - 1) * SPACING
        steepest = min(1, room / max(span, 1e-9))
        below = abs(direction[:, 2]) * steepest * (room - span * steepest / 2)
        rise = 2 * below / (room + np.sqrt(np.maximum(room**2 - 2 * span * below, 0)))
        direction[:, :2] *= (np.sqrt(1 - rise**2) / np.hypot(*direction.T[:2]))[:, None]
        direction[:, 2], middle[:, 2] = (
            np.copysign(rise, direction[:, 2]),
            medium.box[2] / 2 + (share[:, 2] - 0.5) * (room - span * rise),
        )
    return np.stack([middle, direction], axis=1)


def _by_rejection(
    random: np.random.Generator, count: int, segments: int, medium: Medium, obstacles: Obstacles
) -> Rods:
    """Up to `count` rods that touch nothing. Long ones may run out of room."""
    kept = np.empty((0, 2, 3))
    for _ in range(_MOST_DRAWS):
        rods = np.concatenate([kept, _draw(random, max(count // 2, 16), segments, medium)])
        chains = Chains([segments] * len(rods))
        contacts = Contacts(chains, obstacles, medium.box, CLEAR, skin=0, wall=medium.wall)
        centre = chains.centres(chains.straight(rods[:, 0], rods[:, 1]))
        near = contacts.near(contacts.listed(centre), centre)
        # Each touching pair by its rods, the earlier first. An obstacle counts as a rod that was kept.
        pairs = near.pairs[:, near.gap < CLEAR]
        earlier, later = np.sort(np.where(pairs < contacts.slots, pairs % len(rods), -1), axis=0)
        good = np.ones(len(rods), bool)
        good[later[earlier < len(kept)]] = False
        good[later[good[earlier]]] = False
        kept = np.concatenate([kept, rods[len(kept) :][good[len(kept) :]]])[:count]
        if len(kept) == count:
            break
    return kept
