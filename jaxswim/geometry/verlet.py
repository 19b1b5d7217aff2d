"""A Verlet list: neighbours within a skin beyond the cut-off, kept until the segments have used it up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxswim.geometry import neighbours
from jaxswim.geometry.around import BodyPairs
from jaxswim.geometry.lanes import Lanes
from jaxswim.geometry.neighbours import Neighbours
from jaxswim.geometry.segments import Segments
from jaxswim.geometry.sizing import Search
from jaxswim.geometry.vectors import dot


class VerletList(NamedTuple):
    """The Verlet list follows from `position` alone, so a run that stores only that is resumed exactly."""

    position: Float[Array, "3 N M"]
    pairs: Neighbours
    is_made: Bool[Array, ""]

    @classmethod
    def unmade(cls, position: Float[Array, "3 N M"], search: Search) -> "VerletList":
        other = jnp.zeros((search.width, search.rows), jnp.int32)
        around = search.around and BodyPairs.unmade(search.around, search.rows, position[0].size)
        order = jnp.zeros(position[0].size, jnp.int32) if search.is_ordered(position[0].size) else None
        return cls(
            position, Neighbours(other[0], other, other > 0, other[0, :2], around, order), jnp.bool(False)
        )

    def suiting(self, segments: Segments, search: Search, lanes: Lanes) -> "VerletList":
        """Itself, or a new one if the segments have moved too far."""
        moved = jnp.where(segments.present, segments.position - self.position, 0)
        square = dot(moved, moved)
        stale = ~(jnp.maximum(square.max(), 4 * square.sum() / segments.present.sum()) <= search.lasts**2)
        position = jnp.where(stale, segments.position, self.position)

        def search_anew() -> Neighbours:
            found = neighbours.find(segments.moved(position, segments.quaternion), search, lanes)
            return jax.tree.map(lambda new, old: new.astype(old.dtype), found, self.pairs)

        return VerletList(
            position, lax.cond(stale | ~self.is_made, search_anew, lambda: self.pairs), jnp.bool(True)
        )
