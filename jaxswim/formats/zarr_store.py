"""A trajectory as named arrays: in memory for xarray, and on disk as `trajectory.zarr`.

Readers go by the consolidated metadata, one file that is replaced after the chunks are written. So they see
arrays of matching lengths while a run is writing, and after it was killed.
"""

import asyncio
import itertools
import math
import shutil
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike

from jaxswim.errors import InputError
from jaxswim.formats import disk
from jaxswim.status import Status
from jaxswim.system.system import System
from jaxswim.system.trajectory import KINEMATICS, Body, Health, Stress, Track, Trajectory, rest_lengths

if TYPE_CHECKING:
    import xarray

# A run is stamped 2 only if it has step control or shells, which an earlier release would go on without.
FORMAT = 2

Arrays = dict[str, np.ndarray]

# Each array's dimensions and units. Those that start with `time` or `step_time` grow during a run.
LAYOUT: dict[str, tuple[tuple[str, ...], str]] = {
    "time": (("time",), "periods"),
    "position": (("time", "segment", "xyz"), "a"),
    "quaternion": (("time", "segment", "wxyz"), "1"),
    "force": (("time", "segment", "xyz"), "as Swimmer.bending, with a = 1"),
    "torque": (("time", "segment", "xyz"), "as Swimmer.bending, with a = 1"),
    "filament": (("segment",), "1"),
    "springs": (("spring", "spring_end"), "1"),
    "body_position": (("time", "body", "xyz"), "a"),
    "body_quaternion": (("time", "body", "wxyz"), "1"),
    "body_force": (("time", "body", "xyz"), "as Swimmer.bending, with a = 1"),
    "body_torque": (("time", "body", "xyz"), "as Swimmer.bending, with a = 1"),
    "body_radius": (("body",), "a"),
    "body_filament": (("body",), "1"),
    "blob_position": (("time", "blob", "xyz"), "a"),
    "blob_force": (("time", "blob", "xyz"), "as Swimmer.bending, with a = 1"),
    "blob_torque": (("time", "blob", "xyz"), "as Swimmer.bending, with a = 1"),
    "blob_radius": (("blob",), "a"),
    "blob_body": (("blob",), "1"),
    "step_time": (("step_time",), "periods"),
    "swimmer_position": (("step_time", "swimmer_segment", "xyz"), "a"),
    "swimmer_quaternion": (("step_time", "swimmer_segment", "wxyz"), "1"),
    "swimmer_velocity": (("step_time", "swimmer_segment", "xyz"), "a/T"),
    "swimmer_spin": (("step_time", "swimmer_segment", "xyz"), "rad/T"),
    "head_position": (("step_time", "head", "xyz"), "a"),
    "head_quaternion": (("step_time", "head", "wxyz"), "1"),
    "head_velocity": (("step_time", "head", "xyz"), "a/T"),
    "head_spin": (("step_time", "head", "xyz"), "rad/T"),
    "barrier_force": (("step_time", "swimmer", "xyz"), "K_B/L^2"),
    "power": (("step_time",), "K_B/(L T)"),
    "shear_strain": (("step_time",), "1"),
    "elastic_stress": (("step_time", "xyz", "xyz_face"), "K_B/L^4"),
    "contact_stress": (("step_time", "xyz", "xyz_face"), "K_B/L^4"),
    "spring_stress": (("step_time", "xyz", "xyz_face"), "K_B/L^4"),
    "bound_motors": (("step_time", "motor_segment", "side"), "1"),
    "controller_state": (("step_time", "state"), "the controllers' own"),
    "bound_share": (("step_time",), "1"),
    "rest_length": (("time", "spring"), "a"),
    "products": (("step_time",), "1"),
    "residual": (("step_time",), "1"),
    "renewals": (("step_time",), "1"),
    "subdivisions": (("step_time",), "1"),
    "steps_taken": (("step_time",), "1"),
    "step_length": (("step_time",), "periods"),
    "local_error": (("step_time",), "1"),
}
_STRESSES = ("elastic", "contact", "spring")
_INTERNAL = ("bound_motors", "controller_state", "bound_share", "rest_length")
_GROWING = ("time", "step_time")
_CHUNK_BYTES = 1 << 18


def to_xarray(run: Trajectory) -> "xarray.Dataset":
    """A trajectory as a dataset, with the variables of a run's `trajectory.zarr`.

    Parameters
    ----------
    run
        One `Trajectory`. Each variable's attribute "units" has its units.

    Example
    -------
    >>> run = js.load("first")  # after: jaxswim run small --out first
    >>> js.to_xarray(run).position.dims
    ('time', 'segment', 'xyz')
    """
    import xarray

    if run.time.ndim > 1:
        raise InputError("this is an ensemble: take one member, as jax.tree.map(lambda x: x[0], runs)")
    named = {
        name: (LAYOUT[name][0], array, {"units": LAYOUT[name][1]}) for name, array in arrays(run).items()
    }
    return xarray.Dataset(named, attrs={"steps_per_period": run.steps_per_period})


def arrays(run: Trajectory) -> Arrays:
    """A trajectory's arrays without their padding, in double precision."""
    present = np.asarray(run.filament) >= 0
    load = np.asarray(run.load)[:, present]
    ends = np.empty((0, 4), int) if run.system.springs is None else np.asarray(run.system.springs.ends)
    named = {
        "time": run.time,
        "position": np.asarray(run.position)[:, present],
        "quaternion": np.asarray(run.quaternion)[:, present],
        "force": load[..., :3],
        "torque": load[..., 3:],
        "filament": np.asarray(run.filament)[present],
        "springs": ends[ends[:, 0] >= 0],
        **_bodies(run),
        "step_time": run.step_time,
        **_tracks(run.swimmers),
        "power": run.power,
        **{name: column for name, column in vars(run.health).items() if column is not None},
    }
    named |= {name: getattr(run, name) for name in _INTERNAL if getattr(run, name) is not None}
    if run.rest_length is not None:
        named["rest_length"] = rest_lengths(run)
    if run.stress is not None:
        named["shear_strain"] = run.shear_strain
        named |= {f"{part}_stress": getattr(run.stress, part) for part in _STRESSES}
    return {name: np.asarray(a, np.float64 if a.dtype.kind == "f" else np.int32) for name, a in named.items()}


def _bodies(run: Trajectory) -> dict[str, ArrayLike | None]:
    if run.body_load is None:
        return {}
    places, blobs = run.system.places, {}
    if run.blob_load is not None:
        load, (body, radius) = np.asarray(run.blob_load), run.system.bodies.shelled()
        blobs = {
            "position": run.blob_position,
            "force": load[..., :3],
            "torque": load[..., 3:],
            "radius": radius,
            "body": body,
        }
    return {f"blob_{name}": array for name, array in blobs.items()} | {
        "body_position": run.body_position,
        "body_quaternion": run.body_quaternion,
        "body_force": np.asarray(run.body_load)[..., :3],
        "body_torque": np.asarray(run.body_load)[..., 3:],
        "body_radius": run.system.body_radius,
        "body_filament": np.array([*places.heads, *[-1] * places.spheres]),
    }


def _tracks(swimmers: tuple[Track, ...]) -> Arrays:
    if not swimmers:
        return {}  # Zarr can't chunk an array whose rows are empty
    named = {f"swimmer_{name}": np.hstack([getattr(t, name) for t in swimmers]) for name in KINEMATICS}
    if heads := [track.body for track in swimmers if track.body is not None]:
        named |= {f"head_{name}": np.stack([getattr(h, name) for h in heads], axis=1) for name in KINEMATICS}
    return named | {"barrier_force": np.stack([track.barrier_force for track in swimmers], axis=1)}


def trajectory(named: Arrays, system: System, steps_per_period: int, status: Status) -> Trajectory:
    """The inverse of `arrays`. Frames from another program come without steps, and with NaN for loads."""
    edges = np.cumsum([0, *(one.segments * one.flagellum_count for one in system.swimmers)])
    sizes = {"xyz": 3, "wxyz": 4, "step_time": 0, "swimmer": len(edges) - 1, "swimmer_segment": edges[-1]}
    sizes |= {"time": len(named["time"]), "segment": len(named["filament"])}

    def get(name: str) -> Any:
        return named[name] if name in named else np.full([sizes[axis] for axis in LAYOUT[name][0]], np.nan)

    tracked, barrier_force = {name: get(f"swimmer_{name}") for name in KINEMATICS}, get("barrier_force")
    heads = {
        swimmer: Body(*(get(f"head_{name}")[:, n] for name in KINEMATICS))
        for n, swimmer in enumerate(system.swimmer_heads)
    }
    bodies = {}
    if system.places.total:
        bodies = {name: get(name) for name in ("body_position", "body_quaternion")}
        bodies["body_load"] = np.concatenate([get("body_force"), get("body_torque")], axis=-1)
    if system.places.blobs:
        bodies["blob_position"] = get("blob_position")
        bodies["blob_load"] = np.concatenate([get("blob_force"), get("blob_torque")], axis=-1)
    health = {name: get(name) for name in ("products", "residual", "renewals", "subdivisions")}
    # A store that didn't count its substeps had fixed steps, which were whole up to the first halving.
    whole = np.where(health["subdivisions"].cumsum() > 0, np.nan, get("step_time") > 0)
    health["steps_taken"] = named.get("steps_taken", whole)
    health["step_length"] = named.get("step_length", whole / steps_per_period)
    health["local_error"] = named.get("local_error")
    return Trajectory(
        system=system,
        time=get("time"),
        position=get("position"),
        quaternion=get("quaternion"),
        load=np.concatenate([get("force"), get("torque")], axis=-1),  # pyright: ignore
        filament=get("filament"),
        step_time=get("step_time"),
        swimmers=tuple(
            Track(
                **{name: a[:, head:tail] for name, a in tracked.items()},
                barrier_force=barrier_force[:, n],
                body=heads.get(n),
            )
            for n, (head, tail) in enumerate(itertools.pairwise(edges))
        ),
        power=get("power"),
        health=Health(**health),
        status=status,
        final=None,
        steps_per_period=steps_per_period,
        **bodies,
        **{name: get(name) for name in _INTERNAL if name in named},
        shear_strain=named.get("shear_strain"),  # pyright: ignore[reportArgumentType]
        stress=Stress(*(get(f"{part}_stress") for part in _STRESSES)) if "shear_strain" in named else None,
    )


class Store:
    """A `trajectory.zarr`, as it was last published."""

    def __init__(self, path: Path, writable: bool = False):
        import zarr

        self.path = path
        try:
            group = zarr.open_consolidated(path, mode="r+" if writable else "r", zarr_format=2)
            self._arrays = dict(group.arrays())
        except (OSError, ValueError, KeyError) as error:
            raise InputError(f"{path} is not a trajectory that can be read: {error}") from None
        self.attributes: dict[str, Any] = dict(group.attrs)
        if "jaxswim_format" not in self.attributes:
            raise InputError(f"{path} was not written by jaxswim")
        if self.attributes["jaxswim_format"] > FORMAT:
            raise InputError(f"{path} was written by a newer jaxswim: upgrade to read it")

    @classmethod
    def create(cls, path: Path, named: Arrays, attributes: Mapping[str, object]) -> "Store":
        import zarr

        from jaxswim.formats.zarr_files import Files

        draft = disk.draft_of(path)
        shutil.rmtree(draft, ignore_errors=True)
        version = FORMAT if named.keys() & {"local_error", "blob_force"} else 1
        group = zarr.create_group(
            Files(draft), zarr_format=2, attributes={"jaxswim_format": version, **attributes}
        )
        for name, array in named.items():
            dimensions, units = LAYOUT[name]
            row = array.itemsize * math.prod(array.shape[1:])
            rows = min(_CHUNK_BYTES // row, 1024) if dimensions[0] in _GROWING else len(array)
            group.create_array(
                name,
                data=array,
                chunks=(max(rows, 1), *array.shape[1:]),
                fill_value=None,  # or xarray would take zeros for missing values
                attributes={"_ARRAY_DIMENSIONS": dimensions, "units": units},
                config={"write_empty_chunks": True},
            )
        zarr.consolidate_metadata(draft, zarr_format=2)
        disk.publish(draft, path)
        return cls(path, writable=True)

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def __getitem__(self, name: str) -> np.ndarray:
        return self.rows(name)

    def read(self, frames: bool = True) -> Arrays:
        return {
            name: self.rows(name, None if frames or LAYOUT[name][0][0] != "time" else 0)
            for name in LAYOUT
            if name in self
        }

    def append(self, pieces: list[Arrays], **attributes: object) -> None:
        began = time.time()
        for name, array in self._arrays.items():
            if LAYOUT[name][0][0] in _GROWING and any(len(piece[name]) for piece in pieces):
                array = self._arrays[name] = array.with_config({"write_empty_chunks": True})
                array.append(np.concatenate([piece[name] for piece in pieces]))
        # File systems stamp times coarsely.
        disk.sync(self.path, since=began - 5)
        self._publish(attributes)

    def truncate(self, frames: int, steps: int, **attributes: object) -> None:
        """Keep the first rows. Chunks past them stay until they are written again, for readers' sake."""
        for stray in self.path.rglob("*.partial"):
            stray.unlink()
        for name, array in self._arrays.items():
            rows = {"time": frames, "step_time": steps}.get(LAYOUT[name][0][0])
            if rows is not None:
                asyncio.run(array.async_array.resize((rows, *array.shape[1:]), delete_outside_chunks=False))
        self._publish(attributes)

    def _publish(self, attributes: Mapping[str, object]) -> None:
        import zarr

        self.attributes |= attributes
        zarr.open_group(self.path, zarr_format=2, use_consolidated=False).attrs.put(self.attributes)
        zarr.consolidate_metadata(self.path, zarr_format=2)
        disk.sync(self.path / ".zmetadata")

    def rows(self, name: str, rows: int | None = None) -> np.ndarray:
        """An array's first rows, or all of them."""
        array = self._arrays[name]
        # Zarr would fill a missing chunk with zeros.
        count = math.ceil(len(range(array.shape[0])[:rows]) / array.chunks[0])
        chunks = [self.path / name / (str(n) + ".0" * (array.ndim - 1)) for n in range(count)]
        if missing := [chunk for chunk in chunks if not chunk.is_file()]:
            raise InputError(f"{self.path} is damaged: {missing[0]} is missing")
        try:
            return np.asarray(array[:rows])
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(f"{self.path} is damaged: can't read {name} ({error})") from None
