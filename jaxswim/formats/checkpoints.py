"""Checkpoints: all that the solver carries, as named arrays. What can't be read is never deleted."""

import hashlib
import math
import os
import shutil
import warnings
from pathlib import Path

import numpy as np

from jaxswim.dynamics.state import State
from jaxswim.errors import InputError, SimulationError
from jaxswim.formats import disk, orbax, state_schema
from jaxswim.system.system import System

FORMAT = 1
KEPT = 2


def save(folder: Path, state: State, done: int, seconds: float) -> None:
    """Save the state, the steps that are recorded, and the wall time that they took."""
    named = state_schema.stored(state) | {"seconds": np.asarray(seconds)}
    if state.past is not None:  # which may be ahead of them
        named["recorded"] = np.asarray(done)
    save_arrays(folder, done, named)


def restore(folder: Path, system: System, up_to: int) -> tuple[State, int, float] | None:
    if (named := latest_arrays(folder, up_to)) is None:
        return None
    state = state_schema.restored(named, system)
    return state, int(named.get("recorded", state.step)), float(named["seconds"])


def save_arrays(folder: Path, step: int, named: dict[str, np.ndarray]) -> None:
    """Add a checkpoint, and drop all but the latest."""
    named = {name: np.asarray(array) for name, array in named.items()} | {"format": np.asarray(FORMAT)}
    named["digest"] = _digest(named)
    path, draft = folder / str(step), disk.draft_of(folder / "next")
    folder.mkdir(parents=True, exist_ok=True)
    for stray in folder.glob(".*"):
        shutil.rmtree(stray, ignore_errors=True)
    orbax.write(draft, named)
    # Any past this step were passed over on resuming, unread.
    for later in (n for n in steps(folder) if n > step):
        disk.set_aside(folder / str(later))
    if path.exists():
        shutil.rmtree(path)
    disk.publish(draft, path)
    for old in steps(folder)[KEPT:]:
        shutil.rmtree(folder / str(old))


def steps(folder: Path) -> list[int]:
    """The steps that have a checkpoint, the latest first."""
    try:
        names = os.listdir(folder)  # a glob would take a folder that can't be read for an empty one
    except FileNotFoundError:
        return []
    return sorted((int(name) for name in names if name.isdecimal()), reverse=True)


def latest_arrays(folder: Path, up_to: float = math.inf) -> dict[str, np.ndarray] | None:
    """The latest sound checkpoint that is not past a step. Damaged ones are set aside, so hold the lock."""
    for path in (folder / str(step) for step in steps(folder) if step <= up_to):
        named = _read(path)
        if named is not None:
            return named
        kept = disk.set_aside(path)
        warnings.warn(f"the checkpoint {path} is damaged, and was set aside as {kept.name}", stacklevel=2)
    return None


def _read(path: Path) -> dict[str, np.ndarray] | None:
    try:
        named = orbax.read(path)
    except OSError as error:
        raise SimulationError(
            f"can't read the checkpoint {path}: {error}. Nothing was changed: put that right, and give "
            "the same command to go on."
        ) from error
    if named is None or not np.array_equal(named.pop("digest", []), _digest(named)):
        return None
    if named.pop("format") > FORMAT:
        raise InputError(f"{path} was written by a newer jaxswim: upgrade to go on with this run")
    return named


def _digest(named: dict[str, np.ndarray]) -> np.ndarray:
    """Orbax does not notice every changed byte."""
    digest = hashlib.sha256()
    for name, array in sorted(named.items()):
        digest.update(name.encode() + array.tobytes())
    return np.frombuffer(digest.digest(), np.uint8)
