"""Tracked centrelines and joint-angle kymograms, as a centreline for each frame."""

import math
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxswim.errors import InputError
from jaxswim.formats.table import LARGEST, Table, read_table

TIME = ("time", "t", "times", "timestamp", "time_s", "t_s", "seconds")
FRAME = ("frame", "frames", "frame_number")
POINT = ("point", "points", "point_id", "node", "segment", "s", "arclength", "index", "id")
MOST_JOINTS = 500


@dataclass(frozen=True)
class Recording:
    """A centreline, head first and in 2D or 3D, at each of some increasing times, in any units.

    Frames may differ in their number of points. One that holds NaN is lost. `tracked` says that the
    centrelines are where the organism was, rather than shapes alone.
    """

    time: Float[np.ndarray, " frame"]
    centrelines: list[Float[np.ndarray, "point axis"]] | Float[np.ndarray, "frame point axis"]
    tracked: bool = True
    time_unit: str = "time unit"
    length_unit: str = "length unit"


def read_recording(
    path: str | Path,
    *,
    frame_rate: float | None = None,
    length: float | None = None,
    degrees: bool = False,
    tail_first: bool = False,
) -> Recording:
    """Read a CSV or .npy file, laid out as in docs/gaits.md.

    `frame_rate`, in Hz, is for a file that counts frames. A kymogram needs the body's `length` for speeds in
    anything but body lengths, and `degrees` unless it is in radians.
    """
    path = Path(path)
    for name, value in (("frame rate", frame_rate), ("length", length)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"the {name} must be positive, not {value}")
    if path.suffix.lower() == ".npy":
        recording = _from_array(path, _load_array(path), length, degrees)
    else:
        recording = _from_table(read_table(path, {*TIME, *FRAME, *POINT, *"xyz"}), length, degrees)
    if recording.tracked and (length is not None or degrees):
        raise InputError(f"{path} holds centrelines, and `length` and `degrees` are only for joint angles")
    if frame_rate is not None:
        if recording.time_unit != "frame":
            raise InputError(f"{path} has its own times, so it takes no frame rate")
        recording = replace(recording, time=recording.time / frame_rate, time_unit="s")
    if tail_first:
        recording = replace(recording, centrelines=[line[::-1] for line in recording.centrelines])
    return recording


def _load_array(path: Path) -> np.ndarray:
    try:
        # Mapped, so that the size is known before anything is allocated.
        array = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"can't read {path}: {error.strerror}") from None
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a whole .npy file of plain numbers: {error}") from None
    if array.nbytes > LARGEST:
        raise InputError(f"{path} has {array.nbytes:,} bytes, more than the {LARGEST:,} allowed")
    if array.dtype.kind not in "fiu":
        raise InputError(f"{path} holds {array.dtype}, not real numbers")
    return np.array(array, float)


def _from_array(path: Path, array: np.ndarray, length: float | None, degrees: bool) -> Recording:
    if array.ndim == 3 and array.shape[2] in (2, 3):
        return Recording(np.arange(len(array), dtype=float), array, time_unit="frame")
    if array.ndim != 2:
        raise InputError(
            f"{path} has the shape {array.shape}: it must be (frames, joints), or (frames, points, 2 or 3)"
        )
    return _from_angles(path, np.arange(len(array), dtype=float), "frame", array, length, degrees)


def _from_table(table: Table, length: float | None, degrees: bool) -> Recording:
    time, time_unit = _times(table)
    if {"x", "y"} & {*table.names}:
        return _from_points(table, time, time_unit)
    numbered = _numbered_columns(table)
    if {"x", "y"} <= numbered.keys():
        axes = [numbered[axis] for axis in "xyz" if axis in numbered]
        if len({len(columns) for columns in axes}) > 1:
            raise InputError(f"{table.path} needs as many columns of each coordinate")
        points = np.array([[table[column] for column in columns] for columns in axes]).T
        time, points = _in_order(table.path, time, points)
        return Recording(time, points, True, time_unit, _length_unit(table, [axis[0] for axis in axes]))
    if len(numbered) == 1:
        (columns,) = numbered.values()
    elif not any(table.names):
        columns = list(range(len(table.names)))
    else:
        raise InputError(
            f"{table.path} needs the columns time, point, x, y and maybe z, or numbered joint angles such as "
            f"angle1, angle2. It has {', '.join(table.names[:12])}"
        )
    angles = np.array([table[column] for column in columns]).T
    if (
        not any(table.names)
        and len(angles) > 1
        and (np.diff(angles[:, 0]) >= 0).all()
        and np.ptp(angles[:, 0])
    ):
        raise InputError(
            f"{table.path} has no header, and its first column looks like time: name the columns"
        )
    degrees = degrees or table.units[columns[0]].lower() in ("deg", "degree", "degrees", "°")
    time, angles = _in_order(table.path, time, angles)
    return _from_angles(table.path, time, time_unit, angles, length, degrees)


def _times(table: Table) -> tuple[np.ndarray, str]:
    """Each row's time and its unit. Without a column for it, rows are frames."""
    name = next((name for name in TIME + FRAME if name in table.names), None)
    if name is None:
        if "x" in table.names or any("time" in name for name in table.names):
            raise InputError(
                f"{table.path} needs a column time or frame. It has {', '.join(table.names[:12])}"
            )
        return np.arange(len(table.rows), dtype=float), "frame"
    unit = "frame" if name in FRAME else table.units[table.names.index(name)] or Recording.time_unit
    return _without_blanks(table, name), unit


def _without_blanks(table: Table, name: str) -> np.ndarray:
    values = table[name]
    if np.isnan(values).any():
        raise InputError(f"{table.path}, line {table.rows[np.isnan(values).argmax()][0]}: {name} is blank")
    return values


def _numbered_columns(table: Table) -> dict[str, list[int]]:
    """Columns such as angle1 and angle2, by their stem and in order of their number."""
    found: dict[str, dict[int, int]] = {}
    for column, name in enumerate(table.names):
        if match := re.fullmatch(r"(\D*?)[ _.]?(\d+)", name):
            if int(match[2]) in found.setdefault(match[1], {}):
                raise InputError(f"{table.path} has two columns named {name}")
            found[match[1]][int(match[2])] = column
    return {stem: [columns[number] for number in sorted(columns)] for stem, columns in found.items()}


def _length_unit(table: Table, columns: list[int]) -> str:
    units = {table.units[column] for column in columns} - {""}
    if len(units) > 1:
        raise InputError(f"{table.path} has coordinates in {' and '.join(sorted(units))}: use one unit")
    return units.pop() if units else Recording.length_unit


def _in_order(path: Path, key: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows sorted by their time, or their time and point. A row may repeat, but not disagree."""
    unique, first, group = np.unique(key, axis=0, return_index=True, return_inverse=True)
    same = np.isclose(values, values[first[group.ravel()]], rtol=0, atol=0, equal_nan=True)
    if not same.all():
        row = same.reshape(len(key), -1).all(axis=1).argmin()
        where = " and point ".join(f"{number:g}" for number in np.atleast_1d(key[row]))
        raise InputError(
            f"{path} has different rows for time {where}. Keep one organism to a file, "
            "with enough digits in its times"
        )
    return unique, values[first]


def _from_points(table: Table, time: np.ndarray, time_unit: str) -> Recording:
    axes = "xyz" if "z" in table.names and not np.isnan(table["z"]).all() else "xy"
    points = np.array([table[axis] for axis in axes]).T
    name = next((name for name in POINT if name in table.names), None)
    number = np.arange(len(time)) if name is None else _without_blanks(table, name)
    key, points = _in_order(table.path, np.column_stack([time, number]), points)
    times, first, counts = np.unique(key[:, 0], return_index=True, return_counts=True)
    centrelines = np.split(points, first[1:])
    if np.median(counts) < 3:
        raise InputError(
            f"{table.path} has under three points to a frame: a frame's rows must share one time"
        )
    # Where the tracker gives a fixed number of points, a frame with fewer is cut short, so it is lost.
    if (counts == counts.max()).mean() > 0.9:
        centrelines = [line if len(line) == counts.max() else line * np.nan for line in centrelines]
    unit = _length_unit(table, [table.names.index(axis) for axis in axes])
    return Recording(times, centrelines, True, time_unit, unit)


def _from_angles(
    path: Path, time: np.ndarray, time_unit: str, angles: np.ndarray, length: float | None, degrees: bool
) -> Recording:
    """A chain of equal links that turns by these angles."""
    frames, joints = angles.shape
    if joints > frames:
        warnings.warn(f"{path} has {frames} rows of {joints} joints: is it transposed?", stacklevel=2)
    if not 1 <= joints <= MOST_JOINTS:
        raise InputError(f"{path} has {joints} joints to a row, and 1 to {MOST_JOINTS} are allowed")
    angles = np.radians(angles) if degrees else angles
    if (np.abs(angles) > np.pi).any():
        raise InputError(
            f"{path} was read as joint angles, but some are over half a turn. Pass `degrees` (--degrees) if "
            "they are in degrees; centrelines need a header such as time,point,x,y"
        )
    heading = np.cumsum(np.pad(angles, [(0, 0), (1, 0)]), axis=1)
    heading -= heading.mean(axis=1, keepdims=True)
    links = np.stack([np.cos(heading), np.sin(heading)], axis=-1) * (length or 1) / (joints + 1)
    points = np.cumsum(np.pad(links, [(0, 0), (1, 0), (0, 0)]), axis=1)
    return Recording(time, points, False, time_unit, Recording.length_unit if length else "body length")
