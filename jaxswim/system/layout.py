"""Where a system's filaments and bodies lie in the solver's lanes."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Shaped

from jaxswim.arrays import namespace, on_host
from jaxswim.geometry.lanes import Lanes, Packing
from jaxswim.mechanics.joints import Places
from jaxswim.system.poses import Mounting
from jaxswim.system.system import System


class Layout:
    """The system is on the host. Each flagellum is at the top of its own lane, below any head."""

    def __init__(self, system: System, longest: int, packing: Packing | None):
        self.system, self.places, self.longest, self.packing = system, system.places, longest, packing
        (present, radius), places = system.slots(longest), system.places
        self.lanes = Lanes.padded(present) if packing is None else packing.lanes
        self.rows, self.radius = len(self.lanes.present), None if radius is None else self.packed(radius, 1)
        self.large = self.flat(*places.slots(len(system.lengths), len(present)))
        self.bodies, self.blobs = self.large[: places.total], self.large[places.total :]
        self.mounting = Mounting.of(system)
        head, lane = np.array(places.heads, np.int32)[self.mounting.body], self.mounting.filament
        self.mounts: tuple[Places, Places] = tuple(  # pyright: ignore[reportAttributeAccessIssue]
            np.array(side, np.int32) for side in ([0 * head, head], [head == lane, lane])
        )
        if places.heads or places.blobs:
            single = places.merge(self._blank(bool), np.ones(places.total + places.blobs, bool))
            self.lanes = self.lanes.cut_at(self.packed(single))

    @property
    def outline(self) -> Float[Array, "R W"]:
        """The radius that contacts go by, of each slot that is round. It is zero for all others."""
        return self.packed(self.system.outline(self.longest))

    @property
    def tied(self) -> tuple[Places, Places]:
        """Each slot that a joint holds on a body, after that body."""
        if not self.places.blobs:
            return self.mounts
        shells = map(self.rows_and_lanes, (self.bodies[self.system.bodies.owner], self.blobs))
        first, second = (namespace(more).hstack([side, more]) for side, more in zip(self.mounts, shells))
        return first, second

    def packed(self, field: Shaped[Array, "*k rows columns"], fill: int = 0) -> Shaped[Array, "*k R W"]:
        return field if self.packing is None else self.packing.pack(field, fill)

    def on_joints(self, field: Float[Array, "3 N-1 M"]) -> Float[Array, "3 R-1 W"]:
        return self.packed(self.places.merge(namespace(field).pad(field, [(0, 0), (0, 1), (0, 0)])))[:, :-1]

    def on_bodies(self, values: Shaped[Array | np.ndarray, "*k B"]) -> Shaped[Array, "*k R W"]:
        return self.packed(self.places.merge(self._blank(values.dtype, values.shape[:-1]), values))

    def flat(self, row: Int[ArrayLike, "..."], column: Int[ArrayLike, "..."]) -> Int[Array, "..."]:
        """The solver's slots for these of a `State`, as `flatten` lists them."""
        xp, (rows, width) = (
            namespace(row, column, self.packing and self.packing.slot),
            self.lanes.present.shape,
        )
        row, lane = xp.asarray(row), xp.asarray(column)
        if self.packing is not None:
            row, lane = xp.divmod(xp.maximum(xp.asarray(self.packing.slot)[row, lane], 0), width)
        return xp.asarray(lane * rows + row, np.int32)

    def slots(self, filament: Int[ArrayLike, "..."], segment: Int[ArrayLike, "..."]) -> Int[Array, "..."]:
        filament, segment = on_host((filament, segment))
        xp = namespace(filament, segment)
        return self.flat(
            xp.asarray(segment) + xp.isin(xp.asarray(filament), np.array(self.places.heads, int)), filament
        )

    def rows_and_lanes(self, slots: Int[Array, "*shape"]) -> Int[Array, "2 *shape"]:
        return namespace(slots).stack([slots % self.rows, slots // self.rows])

    def _blank(self, dtype: np.typing.DTypeLike, each: tuple[int, ...] = ()) -> np.ndarray:
        return np.zeros((*each, self.longest, len(self.system.lengths)), dtype)
