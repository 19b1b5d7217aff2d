"""How segments lie in the solver's arrays: in W lanes of R rows, each lane with its filaments end to end.

Loops run across the lanes, which vectorises, and the solves along filaments run down the rows. Filaments of
one length have a lane each, so that the arrays are the `[component, segment, filament]` that users see.
"""

import heapq
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxswim.arrays import namespace
from jaxswim.geometry import platforms

# Lanes are shared where padding would take this many slots, and this share of them all.
_LEAST_WASTE, _LEAST_SHARE = 100, 0.2
# Filaments to a shared lane, on average. These are tried in turn.
_IN_A_LANE = (4, 2, 2.5, 3, 3.5, 4.5, 5, 6)
_MANY = 4000


class Lanes(eqx.Module):
    present: Bool[Array, "R W"]
    filament: Int[Array, "R W"]
    chain: Int[Array, "R W"] | None = None  # a number for each, if a lane may hold several

    @property
    def shared(self) -> bool:
        return self.chain is not None

    def cut_at(self, single: Bool[Array, "R W"]) -> "Lanes":
        """With each of these slots as a chain of its own."""
        apart = 2**30 + np.arange(len(single), dtype=np.int32)[:, None]
        return Lanes(
            self.present, self.filament, namespace(single, self.filament).where(single, apart, self.filament)
        )

    @classmethod
    def padded(cls, present: Bool[Array, "N M"]) -> "Lanes":
        """A lane for each filament."""
        return cls(present, np.broadcast_to(np.arange(present.shape[1], dtype=np.int32), present.shape))  # pyright: ignore

    @property
    def joined(self) -> Bool[Array, "R-1 W"]:
        """Whether there is a joint between each slot and the next."""
        return (
            self.present[1:] if self.chain is None else self.present[1:] & (self.chain[1:] == self.chain[:-1])
        )

    @property
    def is_head(self) -> Bool[Array, "R #W"]:
        if self.shared:
            return jnp.pad(~self.joined, [(1, 0), (0, 0)], constant_values=True)
        return jnp.arange(len(self.present))[:, None] == 0

    def accumulate(self, values: Float[Array, "k R W"]) -> Float[Array, "k R W"]:
        """Running sums that start again at every head."""
        if platforms.current() != "cpu":
            return self._sums(values, np.tri(len(self.present), dtype=bool)[..., None])

        def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            total = jnp.where(row[1], 0, total) + row[0]
            return total, total

        return lax.scan(add, values[:, 0], (values.swapaxes(0, 1), self.is_head))[1].swapaxes(0, 1)

    def totals(self, values: Float[Array, "k R W"]) -> Float[Array, "k #R W"]:
        """At each slot, the sum over its chain."""
        if not self.shared:
            return values.sum(axis=1, keepdims=True)
        if platforms.current() != "cpu":
            return self._sums(values, True)

        def spread(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            total = jnp.where(row[1], total, row[0])
            return total, total

        rows = (self.accumulate(values).swapaxes(0, 1), jnp.pad(self.joined, [(0, 1), (0, 0)]))
        return lax.scan(spread, values[:, 0], rows, reverse=True)[1].swapaxes(0, 1)

    def _sums(self, values: Float[Array, "k R W"], counted: Any) -> Float[Array, "k R W"]:
        """Over these pairs of rows of one chain. That is R times the work of a loop, but one kernel."""
        assert self.chain is not None
        name = jnp.where(self.present, self.chain, -1 - np.arange(len(self.present))[:, None])
        return jnp.where(counted & (name[:, None] == name), values[:, None], 0).sum(axis=2)


class Packing(eqx.Module):
    """Moves fields between lanes and M filaments padded to N. Indices are flat, or −1 for none."""

    source: Int[Array, "R W"]
    slot: Int[Array, "N M"]
    shared: bool = eqx.field(static=True)

    @property
    def lanes(self) -> Lanes:
        filament = self.source % self.slot.shape[1]
        return Lanes(self.source >= 0, filament, filament if self.shared else None)

    def pack(self, field: Any, fill: Any = 0) -> Any:
        return _gather(field, self.source, fill)

    def unpack(self, field: Any, fill: Any = 0) -> Any:
        return _gather(field, self.slot, fill)


def arrange(lengths: Int[np.ndarray, "*batch M"], longest: int, first: int, spare: bool) -> Packing | None:
    """Lanes for these filaments, unless a lane each will do. The `first` ones head the first lanes.

    With `spare`, empty lanes bring their number up to a round one, so that like systems share compiled code.
    """
    count, members = lengths.shape[-1], lengths.reshape(-1, lengths.shape[-1])
    segments = int(members.sum(axis=1).max())
    if count * longest - segments >= max(_LEAST_WASTE, _LEAST_SHARE * count * longest):
        mean = segments / np.count_nonzero(members, axis=1).max()
        # Some widths fill more evenly than others. A small system takes the first, as its like will too.
        choices = _IN_A_LANE if segments >= _MANY else _IN_A_LANE[:1]
        widths = {round_up(max(math.ceil(segments / max(lengths.max(), n * mean)), first)) for n in choices}
        deals = {width: np.stack([_deal(one, width, first) for one in members], axis=1) for width in widths}
        heights = {width: int((top + members).max()) for width, (_, top) in deals.items()}
        width = min(sorted(widths), key=lambda width: width * heights[width])
        (lane, top), rows = deals[width], heights[width] + heights[width] % 2 * (segments < _MANY)
        if rows * width < (1 - _LEAST_SHARE / 2) * count * longest:
            return _packing(lengths, lane, top, longest, (rows, width), shared=True)
    if spare and round_up(count) > count:
        lane = np.broadcast_to(np.arange(count), members.shape)
        return _packing(lengths, lane, 0 * lane, longest, (longest, round_up(count)), shared=False)
    return None


def round_up(count: int) -> int:
    """The next rung of a ladder, whose steps go from a quarter of small counts to a thirtieth of large."""
    octave = max(count, 1).bit_length() - 1
    step = 2 ** max(min(octave - 2, 4), octave - 5, 0)
    return -(-count // step) * step


def _deal(lengths: Int[np.ndarray, " M"], width: int, first: int) -> Int[np.ndarray, "2 M"]:
    """Each filament's lane and first row: the longest first, each into the emptiest lane."""
    places, filled = np.zeros((2, len(lengths)), int), [(0, lane) for lane in range(width)]
    for filament in (*range(first), *(first + np.argsort(-lengths[first:], kind="stable")).tolist()):
        top, lane = filled[0]
        places[:, filament] = lane, top
        heapq.heapreplace(filled, (top + int(lengths[filament]), lane))
    return places


def _packing(
    lengths: np.ndarray, lane: np.ndarray, top: np.ndarray, longest: int, shape: tuple[int, int], shared: bool
) -> Packing:
    batch, row = lengths.shape[:-1], np.arange(longest)[:, None]
    present = row < lengths.reshape(len(lane), 1, -1)
    slot = np.where(present, (top[:, None] + row) * shape[1] + lane[:, None], -1).astype(np.int32)
    source = np.full((len(lane), math.prod(shape)), -1, np.int32)
    member, place = np.nonzero(present.reshape(len(lane), -1))
    source[member, slot[present]] = place
    return Packing(source.reshape(*batch, *shape), slot.reshape(*batch, longest, -1), shared)  # pyright: ignore


def _gather(field: Any, index: Any, fill: Any) -> Any:
    xp = namespace(field, index, fill)
    flat = xp.asarray(field).reshape(*field.shape[:-2], field.shape[-2] * field.shape[-1])
    return xp.where(index >= 0, flat[..., xp.maximum(index, 0)], xp.asarray(fill, field.dtype))
