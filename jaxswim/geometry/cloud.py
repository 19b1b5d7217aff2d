"""A grid that is laid over segments in open fluid, and grows with them. The host shares this code."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxswim.arrays import namespace


class Cloud(NamedTuple):
    cells: int  # along each side of a cube that holds them all
    finest: float  # the least spacing
    unit: float  # what a neighbour search takes a spacing to be

    def frame(
        self, position: Float[Array, "3 N M"], present: Bool[Array, "N M"]
    ) -> tuple[Float[Array, "3 1 1"], Float[Array, ""]]:
        """The grid's first corner, and its spacing."""
        xp = namespace(position, present)
        low, high = (
            extreme(position, axis=(1, 2), keepdims=True, where=present, initial=start)
            for extreme, start in ((xp.min, xp.inf), (xp.max, -xp.inf))
        )
        return low, xp.maximum((high - low).max() / self.cells, self.finest)

    def searched(self, position: Float[Array, "3 N M"], present: Bool[Array, "N M"]) -> Float[Array, "3 N M"]:
        """The positions, scaled so that a search's fixed radius is a fixed number of spacings."""
        corner, spacing = self.frame(position, present)
        return (position - corner) * (self.unit / spacing)
