"""A trajectory for ParaView: a `.pvd` series of VTK XML polydata, with a line for each filament."""

import base64
import itertools
from pathlib import Path

import numpy as np

from jaxswim.dynamics.trajectory import Trajectory
from jaxswim.errors import InputError
from jaxswim.formats import disk
from jaxswim.geometry.box import Box

SERIES = "trajectory.pvd"

_HEADER = '<?xml version="1.0"?>\n<!-- jaxswim export, format 1 -->\n'

Arrays = dict[str, np.ndarray]


def export_vtk(run: Trajectory, out: str | Path) -> Path:
    """Write every frame into the folder `out`, and return the file to open.

    Exporting a run again adds its new frames. Files that hold anything else are never replaced.
    """
    out = Path(out)
    if run.time.ndim > 1:
        raise InputError("this is an ensemble: take one member, as jax.tree.map(lambda x: x[0], runs)")
    if not len(run.time):
        raise InputError("this run has no frames: load it without frames=False")
    if not np.isfinite(run.position).all():
        raise InputError(f"this run failed, so there is nothing to export. {run.status.message}")
    names = [f"frames/{frame:06d}.vtp" for frame in range(len(run.time))]
    entries = "".join(
        f'<DataSet timestep="{float(t)!r}" file="{name}"/>\n' for t, name in zip(run.time, names)
    )
    opening, closing = (
        _HEADER + '<VTKFile type="Collection" version="1.0"><Collection>\n',
        "</Collection></VTKFile>\n",
    )
    series = (opening + entries).encode()
    if (out / SERIES).exists() and not series.startswith(
        (out / SERIES).read_bytes().removesuffix(closing.encode())
    ):
        raise InputError(f"{out / SERIES} is not an export of this run: choose another --out")
    try:
        (out / "frames").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"can't write to the folder {out}: {error.strerror}") from None
    for frame, name in enumerate(names):
        _add(out / name, _frame(run, frame))
    if run.system.box is not None:
        _add(out / "box.vtp", _outline(run.system.box))
    disk.write_bytes(out / SERIES, series + closing.encode())
    return out / SERIES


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
    filament, heads, lengths = np.unique(
        np.asarray(run.filament)[present], return_index=True, return_counts=True
    )
    on_points = {"quaternion": quaternion}
    if np.isfinite(load).all():
        on_points |= {"force": load[:, :3], "torque": load[:, 3:]}
    if run.system.box is not None:
        centre, box = np.add.reduceat(position, heads) / lengths[:, None], np.array(run.system.box)
        on_points["into_box"] = np.repeat(-box * np.floor(centre / box), lengths, axis=0)
    # A line needs two points, so a filament of one segment lists its own twice.
    connectivity = np.repeat(np.arange(len(position)), np.repeat(1 + (lengths == 1), lengths))
    return _polydata(
        position,
        {"connectivity": connectivity, "offsets": np.cumsum(np.maximum(lengths, 2))},
        on_points,
        {"filament": filament, "swimmer": filament < len(run.system.swimmers)},
        {"TimeValue": np.array([run.time[frame]])},
    )


def _outline(box: Box) -> str:
    corners = np.array(list(itertools.product(*((0.0, side) for side in box))))
    edges = [(a, b) for a, b in itertools.combinations(range(8), 2) if (a ^ b).bit_count() == 1]
    return _polydata(corners, {"connectivity": np.ravel(edges), "offsets": np.arange(2, 25, 2)}, {}, {}, {})


def _polydata(points: np.ndarray, lines: Arrays, on_points: Arrays, on_lines: Arrays, fields: Arrays) -> str:
    return (
        f'{_HEADER}<VTKFile type="PolyData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f"<PolyData>\n{_group('FieldData', fields)}"
        f'<Piece NumberOfPoints="{len(points)}" NumberOfLines="{len(lines["offsets"])}">\n'
        f"{_group('PointData', on_points)}{_group('CellData', on_lines)}"
        f"{_group('Points', {'position': points})}{_group('Lines', lines)}"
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
