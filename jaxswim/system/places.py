"""Where the bodies lie among the filaments, in the arrays of a `State`.

A head is the slot before its first flagellum's first segment. Each passive body is a column of one slot after
all the filaments, and any blobs fill more columns after those. So to the lanes and the fluid, a body or a
blob is a segment with another radius.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Int, Shaped

from jaxswim.arrays import namespace
from jaxswim.geometry.segments import flatten


class Places(NamedTuple):
    """Moves fields between N × M padded segments and the slots that hold B bodies and T blobs too.

    Without bodies the two are the same.
    """

    heads: tuple[int, ...]  # the filaments that have one
    spheres: int
    blobs: int = 0

    @property
    def total(self) -> int:
        return len(self.heads) + self.spheres

    @property
    def extra_rows(self) -> int:
        return int(bool(self.heads))

    def extra_columns(self, rows: int) -> int:
        return self.spheres - (-self.blobs // rows)

    def is_headed(self, filaments: int) -> np.ndarray:
        return np.isin(np.arange(filaments), self.heads)

    def columns(self, filaments: int) -> np.ndarray:
        """Each body's. All are in the first row."""
        return np.array([*self.heads, *range(filaments, filaments + self.spheres)], int)

    def slots(self, filaments: int, rows: int) -> Int[np.ndarray, "2 B+T"]:
        """The row and the column of each body, and then of each blob."""
        column, row = np.divmod(np.arange(self.blobs), rows)
        bodies = self.columns(filaments)
        return np.hstack([[0 * bodies, bodies], [row, filaments + self.spheres + column]])

    def lengths(self, segments: Int[np.ndarray, "*batch M"], rows: int) -> Int[np.ndarray, "*batch columns"]:
        """The slots in use in each column."""
        count = segments.shape[-1]
        beyond = [(0, 0)] * (segments.ndim - 1) + [(0, self.extra_columns(rows))]
        others = np.bincount(self.slots(count, rows)[1], minlength=count + self.extra_columns(rows))
        return np.pad(segments, beyond) + others.astype(segments.dtype)

    def merge(self, segments: Any, bodies: Any = None, blobs: Any = None, fill: Any = 0) -> Any:
        """One field over the slots."""
        if not self.total:
            return segments
        xp, (longest, filaments) = namespace(segments, bodies, blobs), segments.shape[-2:]
        keep, more = [(0, 0)] * (segments.ndim - 2), self.extra_columns(longest + self.extra_rows)

        def padded(rows: tuple[int, int]) -> Any:
            return xp.pad(segments, [*keep, rows, (0, more)], constant_values=fill)

        field = xp.where(
            self.is_headed(filaments + more), padded((self.extra_rows, 0)), padded((0, self.extra_rows))
        )
        if bodies is None:
            return field
        given = xp.asarray(bodies if blobs is None else xp.concatenate([bodies, blobs], axis=-1), field.dtype)
        number, count = np.full(field.shape[-2:], -1), given.shape[-1]
        number[*self.slots(filaments, len(number))[:, :count]] = np.arange(count)
        return xp.where(number >= 0, given[..., number], field)

    def segments(self, field: Shaped[Array, "*k rows columns"]) -> Shaped[Array, "*k N M"]:
        filaments = self._filaments(field)
        field = field[..., :filaments] if filaments < field.shape[-1] else field
        if not self.heads:
            return field
        return namespace(field).where(self.is_headed(filaments), field[..., 1:, :], field[..., :-1, :])

    def bodies(self, field: Shaped[Array, "*k rows columns"]) -> Shaped[Array, "*k B"]:
        return field[..., 0, :][..., self.columns(self._filaments(field))]

    def on_blobs(self, field: Shaped[Array, "*k rows columns"]) -> Shaped[Array, "*k T"]:
        return flatten(field[..., self._filaments(field) + self.spheres :])[..., : self.blobs]

    def _filaments(self, field: Shaped[Array, "*k rows columns"]) -> int:
        return field.shape[-1] - self.extra_columns(field.shape[-2])
