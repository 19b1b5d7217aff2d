"""A trajectory for ParaView: a `.pvd` series of VTK XML polydata, with a line for each filament."""

import base64
import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxswim.errors import InputError
from jaxswim.formats import disk
from jaxswim.geometry.box import Box
from jaxswim.system import materials
from jaxswim.system.trajectory import Trajectory, rest_lengths, spring_segments

SERIES = "trajectory.pvd"

_HEADER = '<?xml version="1.0"?>\n<!-- jaxswim export, format 1 -->\n'

Arrays = dict[str, np.ndarray]


def export_vtk(run: Trajectory, out: str | Path) -> Path:
    """Write every frame for ParaView, and return the file to open. Bodies and springs get their own series.

    Parameters
    ----------
    run
        A `Trajectory`.
    out
        A folder. Exporting a run again adds its new frames. Files that hold anything else are never replaced.

    Example
    -------
    >>> run = js.load("first")  # after: jaxswim run small --out first
    >>> js.export_vtk(run, "paraview").name
    'trajectory.pvd'
    """
    out = Path(out)
    if run.time.ndim > 1:
        raise InputError("this is an ensemble: take one member, as jax.tree.map(lambda x: x[0], runs)")
    if not len(run.time):
        raise InputError("this run has no frames: load it without frames=False")
    if not np.isfinite(np.asarray(run.position)).all():
        raise InputError(f"this run failed, so there is nothing to export. {run.status.message}")
    series = {SERIES: ("frames", _frame)}
    if run.body_position is not None:
        series["bodies.pvd"] = ("bodies", _bodies)
    if run.blob_position is not None:
        series["blobs.pvd"] = ("blobs", _blobs)
    if len(spring_segments(run)):
        series["springs.pvd"] = ("springs", _springs)
    for name, (folder, content) in series.items():
        _write_series(run, out / name, folder, content)
    if run.system.box is not None:
        _add(out / "box.vtp", _outline(tuple(np.nan_to_num(run.system.box, posinf=0))))
    if run.system.wall:
        _add(out / "wall.vtp", _wall(run))
    return out / SERIES


def _write_series(
    run: Trajectory, path: Path, folder: str, content: Callable[[Trajectory, int], str]
) -> None:
    names = [f"{folder}/{frame:06d}.vtp" for frame in range(len(run.time))]
    entries = "".join(
        f'<DataSet timestep="{float(t)!r}" file="{name}"/>\n' for t, name in zip(run.time, names)
    )
    series = (_HEADER + '<VTKFile type="Collection" version="1.0"><Collection>\n' + entries).encode()
    closing = b"</Collection></VTKFile>\n"
    if path.exists() and not series.startswith(path.read_bytes().removesuffix(closing)):
        raise InputError(f"{path} is not an export of this run: choose another --out")
    try:
        (path.parent / folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"can't write to the folder {path.parent}: {error.strerror}") from None
    for frame, name in enumerate(names):
        _add(path.parent / name, content(run, frame))
    disk.write_bytes(path, series + closing)


def _add(path: Path, text: str) -> None:
    if not path.exists():
        disk.write_text(path, text)
    elif path.read_bytes() != text.encode():
        raise InputError(f"{path} is not an export of this run: choose another --out")


def _frame(run: Trajectory, frame: int) -> str:
    present = np.asarray(run.filament) >= 0
    position, quaternion, load = (
        np.asarray(a[frame])[present] for a in (run.position, run.quaternion, run.load)
    )
    filament, lengths = np.unique(np.asarray(run.filament)[present], return_counts=True)
    on_points = {"quaternion": quaternion}
    if np.isfinite(load).all():
        on_points |= {"force": load[:, :3], "torque": load[:, 3:]}
    if run.system.box is not None:
        on_points["into_box"] = _shifts(run, frame)
    if materials.is_thin(run.system):
        on_points["radius"] = np.repeat(np.asarray(materials.thickness(run.system), float)[filament], lengths)
    # A line needs two points, so a filament of one segment lists its own twice.
    connectivity = np.repeat(np.arange(len(position)), np.repeat(1 + (lengths == 1), lengths))
    whole = {"TimeValue": np.array([run.time[frame]])}
    if (slide := run.domain(frame).slide) is not None:
        whole["slide"] = np.array([slide])
    return _polydata(
        position,
        {"connectivity": connectivity, "offsets": np.cumsum(np.maximum(lengths, 2))},
        on_points,
        {"filament": filament, "swimmer": filament < len(run.system.swimmer_of)},
        whole,
    )


def _shifts(run: Trajectory, frame: int) -> np.ndarray:
    """For each segment, what brings its filament's centre into the box. A cell's flagella go together."""
    present = np.asarray(run.filament) >= 0
    _, heads, lengths = np.unique(np.asarray(run.filament)[present], return_index=True, return_counts=True)
    centre = np.add.reduceat(np.asarray(run.position[frame])[present], heads) / lengths[:, None]
    owners = run.system.swimmer_of
    centre[: len(owners)] = centre[np.searchsorted(owners, owners)]
    return np.repeat(_into_box(centre, run, frame), lengths, axis=0)


def _into_box(points: np.ndarray, run: Trajectory, frame: int) -> np.ndarray:
    return -run.domain(frame).corner(points.T).T


def _bodies(run: Trajectory, frame: int) -> str:
    position, quaternion, load = (
        np.asarray(field)[frame] for field in (run.body_position, run.body_quaternion, run.body_load)
    )
    places = run.system.places
    on_points = {"radius": np.asarray(run.system.body_radius), "quaternion": quaternion}
    on_points |= {"force": load[:, :3], "torque": load[:, 3:]}
    on_points["filament"] = np.array([*places.heads, *[-1] * places.spheres])
    if not run.system.bodies.is_round.all():
        on_points["axes"] = np.asarray(run.system.bodies.axes)
    return _vertices(run, frame, position, on_points, np.arange(len(position)))


def _blobs(run: Trajectory, frame: int) -> str:
    (body, radius), load = run.system.bodies.shelled(), np.asarray(run.blob_load)[frame]
    on_points = {"radius": np.asarray(radius), "force": load[:, :3], "torque": load[:, 3:], "body": body}
    return _vertices(run, frame, np.asarray(run.blob_position)[frame], on_points, body)


def _vertices(run: Trajectory, frame: int, position: np.ndarray, on_points: Arrays, body: np.ndarray) -> str:
    if run.system.box is not None:
        # A head goes with its flagellum.
        lengths, centres = np.asarray(run.system.lengths), np.asarray(run.body_position)[frame]
        heads = _shifts(run, frame)[(np.cumsum(lengths) - lengths)[list(run.system.places.heads)]]
        on_points["into_box"] = np.concatenate([heads, _into_box(centres[len(heads) :], run, frame)])[body]
    cells = {"connectivity": np.arange(len(body)), "offsets": np.arange(len(body)) + 1}
    return _polydata(position, cells, on_points, {}, {"TimeValue": np.array([run.time[frame]])}, "Verts")


def _springs(run: Trajectory, frame: int) -> str:
    """Each that is bound, from its first segment to the nearest image of its second."""
    assert run.system.springs is not None
    position, rest = np.asarray(run.position[frame])[np.asarray(run.filament) >= 0], rest_lengths(run, frame)
    first, second = spring_segments(run)[rest > 0].T
    span = run.domain(frame).nearest((position[second] - position[first]).T).T
    stretch = np.linalg.norm(span, axis=1) - rest[rest > 0]
    tension = float(run.system.springs.stiffness) * stretch / float(run.system.units.length)
    return _polydata(
        np.stack([position[first], position[first] + span], axis=1).reshape(-1, 3),
        {"connectivity": np.arange(2 * len(span)), "offsets": 2 * np.arange(len(span)) + 2},
        {} if run.system.box is None else {"into_box": np.repeat(_shifts(run, frame)[first], 2, axis=0)},
        {"tension": tension},
        {"TimeValue": np.array([run.time[frame]])},
    )


def _wall(run: Trajectory) -> str:
    """As much as lies within 2L of the start, so that it stays the same as the run goes on."""
    start, margin = (
        np.asarray(run.position[0])[np.asarray(run.filament) >= 0],
        2 * float(run.system.units.length),
    )
    (left, front, _), (right, back, _) = start.min(axis=0) - margin, start.max(axis=0) + margin
    if run.system.box is not None:
        (left, front), (right, back) = (0, 0), run.system.domain.periods
    outline = [(left, front), (right, front), (right, back), (left, back)]
    corners = np.array([[*corner, height] for height in run.system.domain.walls for corner in outline], float)
    cells = {"connectivity": np.arange(len(corners)), "offsets": np.arange(4, len(corners) + 1, 4)}
    return _polydata(corners, cells, {}, {}, {}, "Polys")


def _outline(box: Box) -> str:
    corners = np.array(list(itertools.product(*((0.0, side) for side in box))))
    edges = [(a, b) for a, b in itertools.combinations(range(8), 2) if (a ^ b).bit_count() == 1]
    return _polydata(corners, {"connectivity": np.ravel(edges), "offsets": np.arange(2, 25, 2)}, {}, {}, {})


def _polydata(
    points: np.ndarray,
    cells: Arrays,
    on_points: Arrays,
    on_cells: Arrays,
    fields: Arrays,
    kind: str = "Lines",
) -> str:
    return (
        f'{_HEADER}<VTKFile type="PolyData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f"<PolyData>\n{_group('FieldData', fields)}"
        f'<Piece NumberOfPoints="{len(points)}" NumberOf{kind}="{len(cells["offsets"])}">\n'
        f"{_group('PointData', on_points)}{_group('CellData', on_cells)}"
        f"{_group('Points', {'position': points})}{_group(kind, cells)}"
        "</Piece></PolyData></VTKFile>\n"
    )


def _group(tag: str, arrays: Arrays) -> str:
    text = f"<{tag}>\n"
    for name, array in arrays.items():
        kind, layout = ("Float64", "<f8") if array.dtype.kind == "f" else ("Int32", "<i4")
        content = array.astype(layout).tobytes()
        encoded = base64.b64encode(len(content).to_bytes(8, "little") + content).decode()
        shape = f'NumberOfTuples="{len(array)}" NumberOfComponents="{array[0].size}"'
        text += f'<DataArray Name="{name}" type="{kind}" {shape} format="binary">{encoded}</DataArray>\n'
    return f"{text}</{tag}>\n"
