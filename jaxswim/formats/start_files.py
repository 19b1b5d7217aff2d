"""The tables that a run can start from: segments' positions, and the springs between them."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jaxswim.errors import InputError
from jaxswim.formats.table import Table, read_table
from jaxswim.geometry.box import Box
from jaxswim.mechanics.filament import SPACING
from jaxswim.mechanics.springs import check_ends

_POSITION = ("x", "y", "z")
_QUATERNION = ("qw", "qx", "qy", "qz")
_SPRING = ("filament_a", "segment_a", "filament_b", "segment_b")
_KNOWN = ("filament", "segment", *_POSITION, *_QUATERNION)

_RADII = ("", "a", "radii", "radius")
_MICRONS = {"um": 1.0, "micron": 1.0, "microns": 1.0, "nm": 1e-3, "mm": 1e3, "m": 1e6}
_WITH_UNIT = re.compile(r"([xyz])[_ ](?:in[_ ])?(\w+)")


class StartFile:
    """A table of segments, put in order: filament by filament, from head to tail."""

    def __init__(self, path: Path):
        self.path, self._table = path, _with_units_apart(read_table(path, _KNOWN))
        table, filament = self._table, _columns(self._table, ("filament",))[:, 0]
        numbers, self.lengths = np.unique(filament, return_counts=True)
        first = int(numbers[0] == 1)
        if not np.array_equal(numbers, first + np.arange(len(numbers))):
            raise InputError(
                f"{path}: filaments must be numbered 0, 1, 2, ... or 1, 2, 3, ... with no gap, swimmers first"
            )
        numbered = "segment" in table.names
        segment = _columns(table, ("segment",))[:, 0] if numbered else first + np.arange(len(filament))
        self._order = np.lexsort((segment, filament))
        self.filament = filament[self._order].astype(int) - first
        self._joined = np.diff(self.filament) == 0
        for row in self._order[1:][self._joined & (np.diff(segment[self._order]) == 0)][:1]:
            raise InputError(
                f"{path}, line {table.rows[row][0]}: filament {filament[row]:g} has segment {segment[row]:g} "
                "twice. A start has one row for each segment, and only one frame"
            )
        self._first = first, int(segment.min() == 1)
        self.has_frames = bool(set(_QUATERNION) & set(table.names))
        self.is_flat = "z" not in table.names and not self.has_frames

    def centres(
        self, unit: str | None = None, radius: float | None = None, box: Box | None = None, height: float = 0
    ) -> Float[np.ndarray, "segment 3"]:
        """In radii, and with each filament whole, wherever it crosses a face of the box.

        `unit` overrides the header's. `radius` is a segment's, in µm. A flat file is put at z = `height`.
        """
        table, axes = self._table, _POSITION[: 2 if self.is_flat else 3]
        centre = _columns(table, axes)[self._order]
        if self.is_flat and (others := [name or "one unnamed" for name in table.names if name not in _KNOWN]):
            warnings.warn(
                f"{self.path} has no column z, so it is read as flat, without {', '.join(others[:5])}",
                stacklevel=2,
            )
        units = [_plain(unit or table.units[table.names.index(axis)]) for axis in axes]
        if len(named := set(units) - {""}) == 1:  # perhaps on the first column alone
            units = [*named] * len(axes)
        if radius is not None and all(one in _MICRONS for one in units):
            centre = centre * [_MICRONS[one] / radius for one in units]
        elif foreign := [one for one in units if one not in _RADII]:
            self._require_radii(centre, foreign[0], radius)
        elif (
            radius
            and not named
            and self._spacing_is(centre, SPACING * radius) > self._spacing_is(centre, SPACING)
        ):
            raise InputError(
                f'{self.path} seems to be in µm: set start.unit = "um", or head a column "x (um)"'
            )
        if self.is_flat:
            centre = np.c_[centre, np.full(len(centre), height)]
        if box is not None:
            # In the narrowest box a segment's length is half a side, which must not count as a jump.
            jumps = np.round(np.diff(centre, axis=0) / box * (1 - 1e-6)) * self._joined[:, None]
            laps = np.pad(jumps, [(1, 0), (0, 0)]).cumsum(axis=0)
            centre = centre - np.nan_to_num(box, posinf=0) * (
                laps - laps[self.lengths.cumsum() - self.lengths][self.filament]
            )
        return centre

    def frames(self) -> Float[np.ndarray, "segment 4"] | None:
        if not self.has_frames:
            return None
        quaternion = _columns(self._table, _QUATERNION)[self._order]
        if np.abs(np.linalg.norm(quaternion, axis=1) - 1).max() > 1e-3:
            raise InputError(f"{self.path} has a quaternion (qw, qx, qy, qz) that is not of unit length")
        return quaternion

    def springs(self, path: Path) -> Int[np.ndarray, "spring 4"]:
        """From a table that is numbered as this one is, and returned counted from 0."""
        table, (filament, segment) = read_table(path, _SPRING), self._first
        ends = _columns(replace(table, names=[name.replace(" ", "_") for name in table.names]), _SPRING)
        if not filament:
            if segment and ends[:, 1::2].min() > 0:
                warnings.warn(
                    f"the segments in {path} are counted from 0, as the filaments are, although those in "
                    f"{self.path} start at 1. To count from 1, number the filaments from 1 too",
                    stacklevel=2,
                )
            return checked_springs(ends, self.lengths, path)
        try:
            return checked_springs(ends - np.tile(self._first, 2), self.lengths, path)
        except InputError:
            raise InputError(
                f"{path} has a spring that does not join two existing segments. As in {self.path}, its "
                f"filaments must be counted from 1, and its segments from {segment}"
            ) from None

    def _spacing_is(self, centre: np.ndarray, spacing: float) -> bool:
        apart = np.linalg.norm(np.diff(centre, axis=0)[self._joined], axis=1)
        return bool(len(apart) and abs(np.median(apart) / spacing - 1) < 0.03)

    def _require_radii(self, centre: np.ndarray, unit: str, radius: float | None) -> None:
        """Numbers in a unit that can't be converted will do if a radius is evidently one of it."""
        if unit not in _MICRONS:
            advice = 'convert it to µm or to radii, or say which it is with start.unit = "um" or "radii"'
        elif radius is None:
            advice = "give laboratory.length and laboratory.frequency, which set a segment's radius in µm"
        else:
            advice = "give x, y and z all in radii, or none"
        if not self._spacing_is(centre, SPACING):
            raise InputError(f"{self.path} is in {unit[:20]}: {advice}")
        warnings.warn(f"{self.path} is in {unit[:20]}, which is taken to be a segment's radius", stacklevel=3)


def _plain(unit: str) -> str:
    return unit.casefold().replace("μ", "u")  # which folds the micro sign and both cases of mu


def _with_units_apart(table: Table) -> Table:
    """A column "x_um" is x, in µm."""
    names, units = list(table.names), list(table.units)
    for column, name in enumerate(table.names):
        if (match := _WITH_UNIT.fullmatch(_plain(name))) and match[2] in _MICRONS and match[1] not in names:
            names[column], units[column] = match[1], match[2]
    return replace(table, names=names, units=units)


def checked_springs(ends: np.ndarray, lengths: np.ndarray, path: Path) -> np.ndarray:
    """Rows of (filament, segment, filament, segment), each of which must join two segments that exist."""
    check_ends(ends.reshape(-1, 4), lengths, f"{path}: the spring")
    return ends.reshape(-1, 4).astype(int)


def write_positions(path: Path, filament: np.ndarray, position: np.ndarray, quaternion: np.ndarray) -> None:
    segment = np.arange(len(filament)) - np.searchsorted(filament, filament)
    _write(
        path,
        ("filament", "segment", *_POSITION, *_QUATERNION),
        np.c_[filament, segment, position, quaternion],
    )


def write_springs(path: Path, ends: np.ndarray) -> None:
    _write(path, _SPRING, ends)


def _write(path: Path, names: tuple[str, ...], rows: np.ndarray) -> None:
    np.savetxt(path, rows, fmt="%.17g", delimiter=",", header=",".join(names), comments="")


def _columns(table: Table, names: tuple[str, ...]) -> np.ndarray:
    values = np.stack([table[name] for name in names], axis=1)
    for row, column in np.argwhere(np.isnan(values))[:1]:
        raise InputError(f"{table.path}, line {table.rows[row][0]}: {names[column]} is missing")
    return values
