"""What may be drawn."""

import jax
import numpy as np

from jaxswim.analysis.correlations import Runs
from jaxswim.errors import InputError
from jaxswim.mechanics.filament import SPACING
from jaxswim.system.trajectory import Trajectory


def single(run: Trajectory) -> Trajectory:
    """Refuse a batch, and a failed run, whose NaNs would give an empty picture."""
    if not isinstance(run, Trajectory):
        raise InputError(f"give a run, from js.simulate or js.load, not a {type(run).__name__}")
    if run.time.ndim > 1:
        raise InputError("this is an ensemble: take one member, as jax.tree.map(lambda x: x[0], runs)")
    if not np.isfinite(np.asarray(run.position)).all():
        raise InputError(f"this run failed, so there is nothing to draw. {run.status.message}")
    return run


def members(runs: Runs) -> list[Trajectory]:
    """Each run of one, of a list, or of a batch."""
    if isinstance(runs, Trajectory) and runs.time.ndim > 1:
        batch = jax.device_get(runs)
        runs = [jax.tree.map(lambda leaf, n=n: leaf[n], batch) for n in range(len(runs.time))]
    listed = list(runs) if isinstance(runs, list | tuple) else [runs]
    if not listed:
        raise InputError("there are no runs to draw")
    return [single(run) for run in listed]  # pyright: ignore[reportArgumentType]


def focus_length(run: Trajectory) -> float:
    """What a close view has to hold: the swimmer, or else the longer of L and the first filament."""
    if run.system.swimmers:
        swimmer = run.system.swimmer
        return swimmer.length + (0 if swimmer.head_radius is None else 2 * float(swimmer.head_radius))
    return max(float(run.system.units.length), SPACING * int(run.system.lengths[0]))


def check_steps(run: Trajectory) -> None:
    if len(run.step_time) < 2:
        raise InputError("this figure needs time steps, and this run has only frames")
