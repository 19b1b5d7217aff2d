"""What a rollout keeps for its derivatives: every accepted substep's length, and a state now and then."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxswim.dynamics.solve import Tree
from jaxswim.dynamics.state import State
from jaxswim.geometry import platforms
from jaxswim.mechanics.substep import Field, History

# There is room for so many substeps in each step on average, and for these more at a sudden start.
_SUBSTEPS, _SPARE = 16, 1024
# Slots that the run leaves free, for the reverse sweep to divide a long block with.
_RESERVED = 4
# Bytes: for all the solutions of a system that is little but its swimmers, and for some of a large one.
_FOR_SMALL, _FOR_LARGE = 1e8, 1e9

# All that a substep's motion can't be worked out from without solving: its unknowns and its terms' states.
Solved = tuple[Field, dict[str, History]]


class Room(NamedTuple):
    """How many substeps a run may take."""

    scale: float  # of the usual room
    is_foreseen: bool  # whether that will do, or the run's own speed may call for many more


class Tape(NamedTuple):
    """The number of substeps is not known beforehand. So once every slot has a state, the stride between
    states doubles, and those that fall between make way.
    """

    substeps: Int[Array, ""]  # so far
    spans: Int[Array, " substep"]
    tolerances: Float[Array, " substep"]
    solutions: Solved | None  # of as many of the first substeps as it pays to keep
    states: State
    counts: Int[Array, " slot"]  # the substeps before each state, or −1
    stride: Int[Array, ""]

    @classmethod
    def blank(cls, state: State, record: Array, steps: int, given: Room) -> "Tape":
        """Each table has a last row to spare, for what is not to be kept."""
        room, solved = math.ceil(given.scale * (_SUBSTEPS * steps + _SPARE)), _solved(state)
        each, x = sum(leaf.nbytes for leaf in jax.tree.leaves(solved)), solved[0]
        is_small = x.size <= 2 * record.size and room * each <= _FOR_SMALL * given.scale
        for_large = min(steps + 64, int(_FOR_LARGE // each)) * platforms.is_bound_by_work(x[0].size)
        kept = room if is_small else for_large
        if not (is_small and given.is_foreseen):
            room *= _SUBSTEPS  # a replay can solve the rest, and a length costs next to nothing
        slots, stride = math.isqrt(steps) + 2 + _RESERVED, jnp.int32(math.isqrt(steps) // 4 + 1)
        lengths = rows(room + 1, (state.span, jnp.ones((), x.dtype)))
        counts = jnp.full(slots, -1, jnp.int32).at[0].set(0)
        solutions = rows(kept + 1, solved) if kept else None
        return cls(jnp.int32(0), *lengths, solutions, rows(slots + 1, state), counts, stride)

    @property
    def room(self) -> int:
        return len(self.spans) - 1

    @property
    def kept(self) -> int:
        return 0 if self.solutions is None else len(self.solutions[0]) - 1

    def after(self, state: State, tolerance: Float[Array, ""], held: Bool[Array, ""]) -> "Tape":
        """With the substep that led to this state, if that `held`."""
        row, count = jnp.where(held, self.substeps, self.room), self.substeps + held
        lengths = set_row((self.spans, self.tolerances), row, (state.spans[0], tolerance))
        solutions = self.solutions and set_row(self.solutions, row, _solved(state))
        is_full = (self._is_free(self.stride).sum() <= _RESERVED) & held & (count % self.stride == 0)
        stride = jnp.where(is_full, 2 * self.stride, self.stride)
        tape = Tape(count, *lengths, solutions, self.states, self.counts, stride)
        return tape.with_state(state, count, held & (count % stride == 0), self._is_free(stride))

    def with_state(
        self, state: State, count: Int[Array, ""], is_due: Bool[Array, ""], is_free: Bool[Array, " slot"]
    ) -> "Tape":
        slot = jnp.where(is_due, is_free.argmax(), len(self.counts))
        counts = jnp.where(jnp.arange(len(self.counts)) == slot, count, self.counts)
        return self._replace(states=set_row(self.states, slot, state), counts=counts)

    def latest(self, count: Int[Array, ""]) -> tuple[Int[Array, ""], State]:
        """The last state that is kept from no more than so many substeps, and its own number of them."""
        slot = jnp.where(self.counts <= count, self.counts, -1).argmax()
        return get_row((self.counts, self.states), slot)

    def is_spent(self, count: Int[Array, ""]) -> Bool[Array, " slot"]:
        """The slots that a reverse sweep has no more use for, once it is back at so many substeps."""
        return (self.counts < 0) | (self.counts >= count)

    def _is_free(self, stride: Int[Array, ""]) -> Bool[Array, " slot"]:
        return (self.counts < 0) | (self.counts % stride != 0)


def _solved(state: State) -> Solved:
    return state.differences[0], state.motion.internal


def rows(count: int, first: Tree) -> Tree:
    """A table with this in every row."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), first)


def get_row(table: Tree, index: Int[Array, ""]) -> Tree:
    return jax.tree.map(lambda leaf: platforms.pick(leaf, index), table)


def set_row(table: Tree, index: Int[Array, ""] | int, row: Tree) -> Tree:
    """An index past the end stands for the last row."""
    return jax.tree.map(lambda leaf, new: lax.dynamic_update_index_in_dim(leaf, new, index, 0), table, row)
