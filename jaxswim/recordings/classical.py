"""Classical resistive force theory, which needs a centreline and nothing else."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxswim import edits
from jaxswim.analysis.replay import carried
from jaxswim.arrays import on_host
from jaxswim.checks import NOT_NEGATIVE, POSITIVE, Range, has_tracers
from jaxswim.errors import InputError
from jaxswim.geometry import elimination, rotations
from jaxswim.mechanics.filament import SPACING
from jaxswim.mobility.slit import later_reflections
from jaxswim.module import Module, Numbers
from jaxswim.system.trajectory import Track

Nodes = Float[Array, "node 3"]

# Gauss's two points, which integrate the drag on a straight link exactly.
_GAUSS = (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3))
# The solve is nearly singular, so a device may not round its products.
_einsum = functools.partial(jnp.einsum, precision="highest")


class ClassicalRFT(Module):
    """A thin line with the drag f = −[ζ∥ t t + ζ⊥ (I − t t)] v on each length, for `replay_recording`.

    Unlike `RFT`'s segments it has no rotational drag of its own, so without a head only the ratio matters.

    Parameters
    ----------
    ratio
        ζ⊥/ζ∥, from 0.001 to 1,000.
    head_radius
        Of a sphere that sits on the first point and turns with it, in the recording's unit of length.
    drag
        ζ∥ over the viscosity, which weighs the line against the head. The default is slender-body theory's
        2π/(ln(L/a) − ½) for a length of 200 radii. It may be from 0.001 to 10,000.
    wall_distance
        From the head's centre to a wall, which adds to the head's drag. What a wall does to the line is
        part of `ratio` and `drag`. It is parallel to the beating plane in a replay, and to x–y in a fit.
    gap
        From that wall to a second one. The head is midway between them, unless `wall_distance` is given.

    Example
    -------
    >>> replay = js.replay_recording(js.read_recording("sperm.csv"), js.ClassicalRFT(1.8, head_radius=2.5))
    """

    ratio: Float[Array, ""] = eqx.field(converter=Numbers(Range(1e-3, 1e3)), default=2.0)
    head_radius: Float[Array, ""] = eqx.field(converter=Numbers(NOT_NEGATIVE), default=0.0)
    drag: Float[Array, ""] = eqx.field(converter=Numbers(Range(1e-3, 1e4)), default=1.31)
    wall_distance: Float[Array, ""] | None = eqx.field(converter=Numbers(POSITIVE), default=None)
    gap: Float[Array, ""] | None = eqx.field(converter=Numbers(POSITIVE), default=None, kw_only=True)

    def _check(self) -> None:
        sizes: Any = (self.wall_distance, self.head_radius)
        if self.wall_distance is not None and not has_tracers(sizes) and np.any(np.less(*sizes)):
            raise InputError("wall_distance is from the head's centre, so it must be at least head_radius")
        if self.gap is not None and not has_tracers((self.gap, sizes)):
            gap, height, radius = on_host((self.gap, *sizes))
            if np.any(gap - (gap / 2 if height is None else height) < radius):
                raise InputError("gap must leave room for the head: at least wall_distance plus head_radius")

    def in_units_of(self, length: float) -> "ClassicalRFT":
        sizes = {name: getattr(self, name) for name in ("head_radius", "wall_distance", "gap")}
        return self.replace({name: size / length for name, size in sizes.items() if size is not None})

    def head_drag(self) -> tuple[Float[Array, " 3"], Float[Array, " 3"]]:
        """Against moving and turning, for each axis. The walls' factors are those of `RPY`."""
        radius, height, gap, ease = self.head_radius, self.wall_distance, self.gap, jnp.ones(4)
        if gap is not None:
            height = gap / 2 if height is None else height
            ease += _by_a_wall(radius / (gap - height)) + _by_both(radius / gap, height / gap)
        if height is not None:
            ease += _by_a_wall(radius / height)
        return 6 * math.pi * radius / ease[np.array([0, 0, 1])], 8 * math.pi * radius**3 / ease[
            np.array([2, 2, 3])
        ]


def _by_a_wall(x: Float[Array, ""]) -> Float[Array, " 4"]:
    """The change in a sphere's mobility along it and across, and about those, from radius over height."""
    along, normal = -9 / 16 * x + x**3 / 8 - x**5 / 16, -9 / 8 * x + x**3 / 2 - x**5 / 8
    return jnp.stack([along, normal, -5 / 16 * x**3, -(x**3) / 8])


def _by_both(radius: Float[Array, ""], height: Float[Array, ""]) -> Float[Array, " 4"]:
    """What two walls add to the sum of those changes, in units of the gap."""
    series = later_reflections()
    terms = jnp.cos(np.arange(len(series)) * jnp.arccos(2 * height - 1))
    drags = math.pi * jnp.stack([6 * radius, 6 * radius, 8 * radius**3, 8 * radius**3])
    return drags * _einsum("n,nij,j->i", terms, series, jnp.stack([1 + 0 * radius, radius**2, radius**4]))


def middle(nodes: Float[Array, "*step node 3"]) -> Float[Array, "*step 3"]:
    return (nodes[..., 1:, :] + nodes[..., :-1, :]).mean(axis=-2) / 2


def rigid_motion(fluid: ClassicalRFT, nodes: Nodes, velocity: Nodes) -> Float[Array, " 6"]:
    """The velocity of the middle, and the spin, that leave a line with this motion free of force and torque.

    It is the rigid motion whose addition makes the dissipation least.
    """
    return least_dissipating(dissipations(fluid, nodes, velocity), fluid.ratio)


def least_dissipating(parts: Float[Array, "3 7 7"], ratio: Float[Array, ""]) -> Float[Array, " 6"]:
    """`rigid_motion`, from `dissipations`."""
    power = ratio * parts[0] + (1 - ratio) * parts[1] + parts[2]
    # Nothing resists a straight line's spin about itself.
    floor = 100 * jnp.finfo(power.dtype).eps * jnp.trace(power[3:6, 3:6]) * jnp.diag(jnp.arange(6) >= 3)
    return -elimination.solve(power[:6, :6] + floor, power[:6, 6])


def dissipations(fluid: ClassicalRFT, nodes: Nodes, velocity: Nodes) -> Float[Array, "3 7 7"]:
    """Between six rigid motions and the given one: for an even drag, its part along the line, and the head.

    They give the resistance and the load for any ratio.
    """

    def rigid(arm: Float[Array, "point 3"]) -> Float[Array, "point 6 3"]:
        turning = jnp.cross(jnp.eye(3), arm[:, None])
        return jnp.concatenate([jnp.broadcast_to(jnp.eye(3), turning.shape), turning], axis=1)

    def on_links(values: Nodes) -> Float[Array, "point 3"]:
        return jnp.concatenate([(1 - share) * values[:-1] + share * values[1:] for share in _GAUSS])

    def head(nodes: Nodes) -> tuple[Array, Array]:
        tangent = 4 * nodes[1] - 3 * nodes[0] - nodes[2]  # at the end itself, to second order
        tangent /= jnp.linalg.norm(tangent)
        return nodes[0] - fluid.head_radius * tangent, tangent

    nodes = nodes - middle(nodes)
    link = jnp.tile(jnp.diff(nodes, axis=0), (2, 1))
    length = jnp.linalg.norm(link, axis=1)
    tangent, weight = link / length[:, None], fluid.drag * length / 2
    motions = jnp.concatenate([rigid(on_links(nodes)), on_links(velocity)[:, None]], axis=1)
    along = _einsum("pmi,pi->pm", motions, tangent)
    line = [_einsum("p,pmi,pni->mn", weight, motions, motions), _einsum("p,pm,pn->mn", weight, along, along)]

    (centre, axis), (moving, turning) = jax.jvp(head, (nodes,), (velocity,))
    motions = jnp.concatenate([rigid(centre[None])[0], moving[None]])
    # A centreline doesn't show the head's roll, so only the turning of its axis counts.
    turns = jnp.concatenate([jnp.zeros((3, 3)), jnp.cross(jnp.eye(3), axis), turning[None]])
    on_head = (
        _einsum("mi,ni->mn", rates * drag, rates) for rates, drag in zip((motions, turns), fluid.head_drag())
    )
    return jnp.stack([*line, sum(on_head)])


@edits.filter_jit
def classical_track(track: Track, interval: ArrayLike, fluid: ClassicalRFT) -> Track:
    """As `replay_track`, with each segment a straight link."""
    half = SPACING / 2 * rotations.tangent(track.quaternion.T).T

    def ends(centre: Array, half: Array) -> Array:
        return jnp.concatenate([(centre - half)[:, :1], centre + half], axis=1)

    nodes, velocity = ends(track.position, half), ends(track.velocity, jnp.cross(track.spin, half))
    added = jax.vmap(rigid_motion, (None, 0, 0))(fluid, nodes, velocity)[:, None]
    arm = track.position - middle(nodes)[:, None]
    free = [track.velocity + added[..., :3] + jnp.cross(added[..., 3:], arm), track.spin + added[..., 3:]]
    return carried(track, jnp.concatenate(free, axis=-1), interval)
