"""The slots around each body, as a list of tiles. The host shares this code, to count the room that it needs.

A body reaches further than a segment, so a list of its own leaves the segments' search as it is.
"""

import math
from types import ModuleType
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxswim.arrays import namespace, on_host
from jaxswim.checks import has_tracers
from jaxswim.geometry import tiles
from jaxswim.geometry.segments import Segments, flatten
from jaxswim.geometry.vectors import Real

# Slots in a tile, and tiles in a group. A body is tested against every group, and the close ones' tiles.
TILE, _GROUP = 8, 16
# With fewer bodies or slots than this, summing every pair takes little longer, and compiles sooner.
FEW_BODIES, _FEW_SLOTS = 4, 500


class Around(NamedTuple):
    """A search to a distance of gap + √(base + growth (R² + r²)), for a body and a slot of those radii."""

    gap: float
    base: float
    growth: float
    share: float = 0.0  # its room, over that of the search that it goes with
    largest: float = 0.0  # no radius is larger

    def reach(self, squares: Real) -> Real:
        return self.gap + (self.base + self.growth * squares) ** 0.5

    def room(self, rows: int) -> int:
        return round(self.share * rows)

    def sized(self, segments: Segments, rows: int, headroom: float) -> "Around | None":
        """With room for these bodies, or `None` if they are best summed against every slot."""
        count, domain = segments.present.size, segments.domain
        if segments.bodies is None or has_tracers(segments.radius) or has_tracers(segments.bodies):
            return None
        if len(segments.bodies) < FEW_BODIES or count < _FEW_SLOTS:
            return None
        segments = on_host(segments)
        radius = np.maximum(flatten(np.asarray(segments.radius))[segments.bodies], 1)  # pyright: ignore
        largest = 2 ** (math.ceil(4 * math.log2(radius.max())) / 4)
        # Only the nearest image is listed.
        if self.reach(2 * largest**2) > min([side / 2 for side in domain.periods] + [domain.gap or math.inf]):
            return None
        density = count / domain.volume or 0.02
        reach = self.reach(radius**2 + largest**2) + 0.6 * (TILE / density) ** (1 / 3)
        # The guess is the same for every seed, so that they share compiled code.
        needed = np.minimum(4 / 3 * np.pi * reach**3 * density, count).sum() / TILE
        if needed > len(radius) * count / TILE / 2:
            return None
        needed = 2 * needed if has_tracers(segments) else max(needed, 1.3 * _search(segments, self, None)[-1])
        return self._replace(
            share=2 ** (math.ceil(4 * math.log2(needed * headroom)) / 4) / rows, largest=largest
        )


class BodyPairs(eqx.Module):
    """Each row pairs a body with the slots of one tile."""

    owner: Int[Array, " R"]  # by its place among the bodies
    tile: Int[Array, " R"]
    listed: Bool[Array, "R TILE"]
    slots: Int[Array, "T TILE"]
    place: Int[Array, " S"]  # of each slot among those
    largest: float = eqx.field(static=True)

    @classmethod
    def unmade(cls, around: Around, rows: int, count: int) -> "BodyPairs":
        none, slots = (
            jnp.zeros(around.room(rows), jnp.int32),
            jnp.zeros(count + -count % (TILE * _GROUP), jnp.int32),
        )
        return cls(
            none,
            none,
            jnp.zeros((len(none), TILE), bool),
            slots.reshape(-1, TILE),
            slots[:count],
            around.largest,
        )

    def of_slots(self, values: Shaped[Array, "k S"]) -> list[Shaped[Array, "R TILE"]]:
        return [part[self.slots][self.tile] for part in values]

    def of_bodies(self, values: Shaped[Array, "k B"]) -> list[Shaped[Array, "R 1"]]:
        return [part[self.owner, None] for part in values]

    def on_slots(self, terms: tuple[Float[Array, "R TILE"], ...]) -> Float[Array, "k S"]:
        tiled = jnp.zeros((len(self.slots), len(terms) * TILE), terms[0].dtype)
        tiled = tiled.at[self.tile].add(jnp.concatenate(terms, axis=1))
        return tiled.reshape(-1, len(terms), TILE).swapaxes(0, 1).reshape(len(terms), -1)[:, self.place]

    def on_bodies(self, terms: tuple[Float[Array, "R TILE"], ...], count: int) -> Float[Array, "B k"]:
        rows = jnp.concatenate(terms, axis=1)
        return (
            jnp.zeros((count, rows.shape[1]), rows.dtype)
            .at[self.owner]
            .add(rows)
            .reshape(count, -1, TILE)
            .sum(axis=2)
        )


def around_bodies(segments: Segments, around: Around, rows: int) -> tuple[BodyPairs, Int[Array, ""]]:
    """For a search with room for `rows`, and as many as it would need if this list has overflowed."""
    count, room = segments.present.size, around.room(rows)
    segments = eqx.tree_at(
        lambda s: (s.position, s.radius), segments, replace_fn=lambda x: lax.stop_gradient(jnp.asarray(x))
    )
    owner, tile, is_row, slots, needed = _search(segments, around, room)
    index = jnp.arange(slots.size, dtype=jnp.int32)
    present = jnp.asarray(flatten(segments.present))[slots] & (index < count).reshape(slots.shape)
    place = index[:count].at[slots.ravel()[:count]].set(index[:count])
    pairs = BodyPairs(owner, tile, is_row[:, None] & present[tile], slots, place, around.largest)
    return pairs, jnp.where(needed > room, jnp.maximum(needed / around.share, rows) + 1, 0).astype(jnp.int32)


def _search(segments: Segments, around: Around, room: int | None) -> tuple[Array, Array, Array, Array, Array]:
    """On the host, with no `room`, the rows are just as many as are needed."""
    xp = cast(ModuleType, np if room is None else jnp)
    domain = segments.domain
    position, radius = (flatten(xp.asarray(field)) for field in (segments.position, segments.radius))
    order = tiles.in_order(position, domain).astype(np.int32)
    slots = xp.pad(order, (0, -len(order) % (TILE * _GROUP)), "edge").reshape(-1, _GROUP, TILE)
    centre, own = position[:, segments.bodies, None], radius[segments.bodies, None] ** 2

    def within(slots: Array, body: Array | slice, among: Array | None) -> Array:
        middle, half = (part[:, among] for part in tiles.bounds(position[:, slots], domain))
        reach = around.reach(own[body] + radius[slots].max(axis=-1)[among] ** 2)
        return tiles.within(middle - centre[:, body], half, domain, reach)

    body, group, is_close, groups = _chosen(
        within(slots.reshape(len(slots), -1), slice(None), None), room and room // 2
    )
    row, tile, is_row, rows = _chosen(within(slots, body, group) & is_close[:, None], room)
    # Where the groups overflowed, the rows are too few.
    return (
        body[row],
        group[row] * _GROUP + tile,
        is_row,
        slots.reshape(-1, TILE),
        xp.maximum(rows, 2 * groups + 1),
    )


def _chosen(close: Bool[Array, "m n"], room: int | None) -> tuple[Array, Array, Array, Array]:
    """The indices where it is true, which of those are real, and how many it has."""
    found = np.nonzero(close) if room is None else jnp.nonzero(close, size=room)
    row, column = (cast(Array, index).astype(np.int32) for index in found)
    return row, column, namespace(row).arange(len(row)) < close.sum(), close.sum()
