"""Neighbour search on a grid of cells, at a cost linear in the number of points.

Every point tests the slots of the cells around it and keeps the answers as bits. The list is then read off
the bits by rank, which needs no scatter or sort over the candidates.
"""

import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt32
from scipy.spatial import KDTree

from jaxswim.geometry.box import Box

# Up to this many points, listing every pair is cheaper than a search.
_FEW = 40


class Search(NamedTuple):
    """The static shape of a search: pairs within `radius`, in rows of `width`, and the room kept for them."""

    radius: float
    width: int
    once: bool  # list each pair under its lower index only
    per_cell: int = 0
    rows: int = 0

    def holds(self, demand: Int[Array, "2"]) -> Bool[Array, ""]:
        return (demand[0] <= self.per_cell) & (demand[1] <= self.rows)

    def with_room(self, per_cell: float, rows: float) -> "Search":
        """Room for at least so much, in round sizes so that similar systems share compiled code."""
        step = 2 ** max(math.floor(math.log2(max(rows, 1))) - 3, 6)
        word = 8 if per_cell <= 32 else 32
        return self._replace(
            per_cell=max(self.per_cell, math.ceil(per_cell / word) * word),
            rows=max(self.rows, math.ceil(rows / step) * step),
        )


class Neighbours(eqx.Module):
    """Row r holds neighbours of the point `owner[r]`. A point has as many rows as it needs."""

    owner: Int[Array, " R"]
    other: Int[Array, "R W"]
    listed: Bool[Array, "R W"]
    demand: Int[Array, "2"]  # the fullest cell, and the rows needed


def take(table: Shaped[Array, "n ..."], index: Int[Array, "..."]) -> Shaped[Array, "..."]:
    """`table[index]` for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def find(
    position: Float[Array, "3 S"], present: Bool[Array, " S"], box: Box | None, search: Search
) -> Neighbours:
    """All pairs of distinct points within the radius, and perhaps others. Check `search.holds(demand)`."""
    count = len(present)
    if count <= _FEW:
        return _every_pair(present, search)
    sides, shape = _cells(count, box, search.radius)
    wrapped = (lax.stop_gradient(position) % np.array(sides, position.dtype)[:, None]).astype(jnp.float32)
    place = [
        jnp.clip((x * (n / side)).astype(jnp.int32), 0, n - 1) for x, n, side in zip(wrapped, shape, sides)
    ]
    cell = (place[0] * shape[1] + place[1]) * shape[2] + place[2]
    table, fullest = _fill_cells(cell, present, math.prod(shape), search.per_cell)

    # A word is up to 32 slots of one cell.
    words = -(-search.per_cell // 32)
    table = table.reshape(math.prod(shape) * words, -1)
    shifts = itertools.product(*[range(-1, 2) if n > 2 else range(n) for n in shape], range(words))
    *shift, word = np.array(list(shifts), np.int32).T
    x, y, z = [_wrap(at[:, None] + by, n) for at, by, n in zip(place, shift, shape)]
    around = ((x * shape[1] + y) * shape[2] + z) * words + word

    # Empty slots hold NaN, which is within no radius. Single precision is made up for by a margin.
    tabled = jnp.pad(wrapped, ((0, 0), (0, 1)), constant_values=jnp.nan)[:, table]
    gaps = [x[:, None, None] - take(others, around) for x, others in zip(wrapped, tabled)]
    square = sum(jnp.minimum(abs(gap), side - abs(gap)) ** 2 for gap, side in zip(gaps, sides))
    own = jnp.arange(count, dtype=jnp.int32)[:, None, None]
    distinct = take(table, around) > own if search.once else take(table, around) != own
    close = (square < (search.radius + 1e-6 * max(sides)) ** 2) & distinct & present[:, None, None]
    weights = jnp.uint32(1) << jnp.arange(table.shape[1], dtype=jnp.uint32)
    bits = lax.reduce(jnp.where(close, weights, 0), np.uint32(0), lax.bitwise_or, (2,))
    return _read_bits(bits, around, table, fullest, search)


def sized(
    search: Search,
    position: Float[Array, "3 N M"],
    present: Bool[Array, "N M"],
    box: Box | None,
    headroom: float = 1,
) -> Search:
    """The search with room for these segments: counted if their positions are known, or else guessed."""
    count, radius = present.size, search.radius
    if count <= _FEW:
        return search
    sides, shape = _cells(count, box, radius)
    if any(isinstance(array, jax.core.Tracer) for array in (position, present)):  # pyright: ignore
        in_cell = count / math.prod(shape)
        along_filament = max(side / n for side, n in zip(sides, shape))
        fullest = min(in_cell + 5 * math.sqrt(in_cell) + along_filament, count)
        near = min(count / math.prod(sides) * 4 / 3 * math.pi * radius**3 + radius, count)
        rows = count * (near + search.width / 2) / search.width
    else:
        points = np.nan_to_num(np.asarray(position, float)[:, np.asarray(present)].T) % sides % sides
        cell = np.ravel_multi_index((points / sides * shape).astype(int).T, shape, mode="clip")
        fullest = 1.1 * np.bincount(cell).max() + 2
        near = KDTree(points, boxsize=sides).query_ball_point(points, radius, return_length=True) - 1
        rows = np.sum(-(-near // search.width))
    # Contacts come and go, whereas the number of more distant neighbours barely changes.
    rows *= 0.75 if search.once else 1.04
    return search.with_room(fullest * headroom, (rows + 32) * headroom)


def _cells(count: int, box: Box | None, radius: float) -> tuple[Box, tuple[int, ...]]:
    # Unbounded space is wrapped onto a torus, which can only add false neighbours.
    x, y, z = box or [max(6 * count ** (1 / 3), 3 * radius)] * 3
    # Wider cells than the radius keep a nearly empty box from having many more cells than points.
    width = max(radius * 1.001, (x * y * z / (4 * count)) ** (1 / 3))
    return (x, y, z), tuple(max(int(side / width), 1) for side in (x, y, z))


def _wrap(index: Int[Array, "..."], size: int) -> Int[Array, "..."]:
    return jnp.where(index < 0, index + size, jnp.where(index >= size, index - size, index))


def _every_pair(present: Bool[Array, " S"], search: Search) -> Neighbours:
    index = np.arange(len(present), dtype=np.int32)
    if search.once:
        owner, other = (side.astype(np.int32) for side in np.triu_indices(len(index), 1))
        other = other[:, None]
    else:
        owner, other = index, np.tile(index, (len(index), 1))
    listed = present[owner, None] & present[other] & (owner[:, None] != other)
    return Neighbours(jnp.asarray(owner), jnp.asarray(other), listed, jnp.zeros(2, jnp.int32))


def _fill_cells(
    cell: Int[Array, " S"], present: Bool[Array, " S"], cells: int, per_cell: int
) -> tuple[Int[Array, "cells per_cell"], Int[Array, ""]]:
    """The points of each cell, padded with S, and the count of the fullest."""
    index = jnp.arange(len(cell), dtype=jnp.int32)
    cell, point = lax.sort((jnp.where(present, cell, cells), index), num_keys=1)
    slot = index - jnp.full(cells + 1, len(cell), jnp.int32).at[cell].min(index)[cell]
    table = jnp.full((cells, per_cell), len(cell), jnp.int32).at[cell, slot].set(point, mode="drop")
    return table, jnp.max(jnp.where(cell < cells, slot + 1, 0))


def _read_bits(
    bits: UInt32[Array, "S C"],
    around: Int[Array, "S C"],
    table: Int[Array, "words slots"],
    fullest: Int[Array, ""],
    search: Search,
) -> Neighbours:
    words = bits.shape[1]
    in_word = lax.population_count(bits).astype(jnp.int32)
    through = jnp.cumsum(in_word, axis=1)
    found = through[:, -1]
    rows = (found + search.width - 1) // search.width
    row_end = jnp.cumsum(rows)
    owner = jnp.cumsum(jnp.zeros(search.rows, jnp.int32).at[row_end[:-1]].add(1, mode="drop"))
    row = jnp.arange(search.rows, dtype=jnp.int32) - take(row_end - rows, owner)
    rank = row[:, None] * search.width + jnp.arange(search.width, dtype=jnp.int32)
    listed = rank < take(found, owner)[:, None]

    # Bisect for the word that holds the neighbour of this rank, then for its bit.
    before = (through - in_word).ravel()
    word = jnp.broadcast_to(owner[:, None] * words, rank.shape)
    last = word + words - 1
    for level in reversed(range((words - 1).bit_length())):
        probe = jnp.minimum(word + 2**level, last)
        word = jnp.where(take(before, probe) <= rank, probe, word)
    mask, rank = take(bits.ravel(), word), (rank - take(before, word)).astype(jnp.uint32)
    bit = jnp.zeros_like(mask)
    for level in reversed(range((table.shape[1] - 1).bit_length())):
        probe = bit + 2**level
        bit = jnp.where(lax.population_count(mask & ((jnp.uint32(1) << probe) - 1)) <= rank, probe, bit)
    slot = take(around.ravel(), word) * table.shape[1] + bit.astype(jnp.int32)
    other = jnp.where(listed, take(table.ravel(), jnp.where(listed, slot, 0)), 0)
    return Neighbours(owner, other, listed, jnp.stack([fullest, row_end[-1]]))
