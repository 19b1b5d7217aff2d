"""A run's folder: what it must match, and how it is read back."""

import contextlib
import json
import warnings
from pathlib import Path

from jaxswim.errors import InputError
from jaxswim.formats import disk, zarr_store
from jaxswim.formats.zarr_store import Store
from jaxswim.scenarios import bodies, build, layouts
from jaxswim.scenarios.scenario import FILES, parse, validated
from jaxswim.scenarios.schema import Scenario, Settings
from jaxswim.simulation.budget import USUAL_ERROR
from jaxswim.status import Status
from jaxswim.system.system import System
from jaxswim.system.trajectory import Trajectory

SCENARIO = "scenario.toml"
TRAJECTORY = "trajectory.zarr"
SUMMARY = "summary.json"
CHECKPOINTS = "checkpoints"
SWEEP = "sweep.json"

_STEPPING = ("time.error", "time.steps_per_period", "time.tolerance", "time.largest_turn", "fluid.accuracy")
_HEADER = "# Written by jaxswim: every setting, with the defaults filled in.\n"


def load(folder: str | Path, *, frames: bool = True) -> Trajectory:
    """The `Trajectory` in a run's folder, as far as it has got. It may still be running.

    Parameters
    ----------
    folder
        The `--out` of `jaxswim run`.
    frames
        If false, only the swimmers are read, which is all that their speed and shape need.

    Example
    -------
    >>> run = js.load("first")  # after: jaxswim run small --out first
    >>> run.position.shape
    (31, 570, 3)
    """
    store = open_store(Path(folder))
    status = Status(*store.attributes.get("status", ()))
    steps_per_period = stored_scenario(store).time.steps_per_period
    return zarr_store.trajectory(store.read(frames), stored_system(store), steps_per_period, status)


def open_store(folder: Path) -> Store:
    if (folder / SWEEP).exists():
        raise InputError(f"{folder} holds a sweep: give one of the run folders in {folder / 'runs'}")
    if folder.suffix == ".zarr" and not (folder / TRAJECTORY).exists():
        return Store(folder)
    if not (folder / TRAJECTORY).exists():
        raise InputError(f"{folder} is not a run's folder: it has no {TRAJECTORY}")
    return Store(folder / TRAJECTORY)


def stored_scenario(store: Store) -> Scenario:
    """The settings that made a trajectory. The store has its own copy, as users edit scenario.toml."""
    settings = parse(store.attributes["scenario"], store.path)
    if "steps_taken" not in store:  # any error was then met by fixed steps, which are among the settings
        settings.pop("time.error", None)
    return _as_stored(store, validated(settings))


def _as_stored(store: Store, scenario: Scenario) -> Scenario:
    """A run that was begun before there were shells keeps its single spheres."""
    return bodies.single(scenario) if "body_radius" in store and "blob_force" not in store else scenario


def stored_system(store: Store) -> System:
    first = {name: store.rows(name, 1)[0] for name in ("position", "quaternion")}
    layout = layouts.from_frame(store["filament"], store["springs"], **first)
    return build.system(stored_scenario(store), layout)


def in_stored_format(folder: Path, settings: Settings) -> Settings:
    """Settings that name no format take that of the run or sweep that they resume, to keep its meaning."""
    # If there is none, or it is damaged, that is for the run or the sweep to say.
    with contextlib.suppress(InputError, OSError, ValueError, KeyError, TypeError):
        if (folder / SWEEP).exists():
            text = json.loads((folder / SWEEP).read_bytes())["scenario"]
        else:
            text = Store(folder / TRAJECTORY).attributes["scenario"]
        stored = parse(text, folder)
        if "laboratory.radius" in stored:
            return {"format": stored["format"]} | settings
    return settings


def as_begun(folder: Path, scenario: Scenario) -> Scenario:
    """A run that was begun before there was step control, or shells, goes on with what it had."""
    if not (folder / TRAJECTORY).exists():
        return scenario
    scenario = _as_stored(store := Store(folder / TRAJECTORY), scenario)
    asked = parse(store.attributes["scenario"], store.path).get("time.error", USUAL_ERROR)
    if "steps_taken" in store or scenario.time.error != asked:
        return scenario
    stored = stored_scenario(store).flat()
    return scenario.replace({key: stored[key] for key in _STEPPING})


def check_continues(folder: Path, scenario: Scenario) -> None:
    """Refuse a scenario that is not the folder's own run, or a longer one."""
    if not (folder / TRAJECTORY).exists():
        for name in (SWEEP, SUMMARY, CHECKPOINTS):
            if (folder / name).exists():
                raise InputError(f"{folder} has a {name} but no run to go on with: choose another --out")
        return
    store = Store(folder / TRAJECTORY)
    if "step_time" not in store:
        raise InputError(f"{folder} holds converted frames, which a run would replace: choose another --out")
    old, new = stored_scenario(store).flat(), as_begun(folder, scenario).flat()
    for key in FILES:
        if old[key] and new[key] and old[key].is_file() and old[key].read_bytes() == new[key].read_bytes():
            old[key] = new[key]
    old["time.periods"] = max(old["time.periods"], new["time.periods"])
    if differing := [f"  {key}: {old[key]} there, {new[key]} now" for key in new if old[key] != new[key]]:
        advice = "Only time.periods may change, and only upwards. Choose another --out for a new run."
        raise InputError("\n".join([f"{folder} holds a run with other settings:", *differing, advice]))


def write_scenario(folder: Path, scenario: Scenario, before: str | None = None) -> str:
    """Write scenario.toml, with copies of the files that it names, and return its text.

    Only the text that was written `before` is replaced. Anything else is the user's, and is kept.
    """
    settings, copies = scenario.flat(), {}
    for key in (key for key in FILES if settings[key]):
        copies[key] = Path("inputs", key + ".csv")
        (folder / "inputs").mkdir(exist_ok=True)
        _replace(folder / copies[key], settings[key].read_bytes())
    path, text = folder / SCENARIO, _HEADER + scenario.replace(copies).to_toml()
    if not _says(path, text):
        _replace(path, text.encode(), None if before is None else before.encode())
    return text


def _says(path: Path, text: str) -> bool:
    """Whether a file has these settings already, whatever its comments and layout."""
    try:
        return parse(path.read_bytes().decode(), path) == parse(text, path)
    except (FileNotFoundError, UnicodeError, InputError):
        return False


def _replace(path: Path, content: bytes, before: bytes | None = None) -> None:
    if path.exists() and path.read_bytes() not in (content, before):
        warnings.warn(f"the {path} that was there is kept as {disk.set_aside(path).name}", stacklevel=3)
    disk.write_bytes(path, content)
