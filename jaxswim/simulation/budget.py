"""The error that a run is allowed, and the settings that follow from it where they are not given."""

import jax
import numpy as np

from jaxswim.arrays import real
from jaxswim.checks import Range
from jaxswim.dynamics.control import ErrorControl
from jaxswim.dynamics.model import Model
from jaxswim.dynamics.rollout import Schedule
from jaxswim.dynamics.stepper import LEAST_TOLERANCE, TOLERANCE
from jaxswim.dynamics.tape import Room
from jaxswim.errors import InputError
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.fcm import FCM
from jaxswim.system.system import System, flagellum_lengths

ERROR, USUAL_ERROR, LEAST_IN_SINGLE = Range(1e-6, 0.1), 1e-3, 1e-3
RANDOM = "with a temperature the travel is random, so an error can't be asked for: choose the steps a period"
SUDDEN = "links that come and go jerk at random, so an error can't be asked for: choose the steps a period"
# In radii. A looser iteration would blur the barrier, which rises over 0.2.
_LOOSEST_TOLERANCE = 3e-3


def error_for(system: System, steps_per_period: int | None, error: float | None) -> float | None:
    """The error that the steps are controlled to, or None for fixed ones."""
    is_warm = isinstance(system, System) and system.is_warm
    has_events = isinstance(system, System) and system.binding is not None
    if error is None:
        return USUAL_ERROR if steps_per_period is None and not (is_warm or has_events) else None
    if is_warm or has_events:
        raise InputError(RANDOM if is_warm else SUDDEN)
    error = float(ERROR.one("error", error))
    if error < LEAST_IN_SINGLE and _precision() == "float32":
        raise InputError(f"error must be at least {LEAST_IN_SINGLE:g} in float32, not {error:g}")
    return error


def with_accuracy(mobility: Mobility, error: float | None) -> Mobility:
    """The accuracy bounds the error for random loads. That in a swimmer's speed is a small part of it."""
    is_open = isinstance(mobility, FCM) and mobility.accuracy is None and error is not None
    return mobility.replace(accuracy=error) if is_open else mobility


def tolerance_for(error: float) -> float:
    """For the first substep, which is short, and for the linear solves of a derivative."""
    return max(error / 100, TOLERANCE["float32"]) if _precision() == "float32" else error / 100


def control_for(system: System, model: Model, error: float, tolerance: float | None) -> ErrorControl:
    """A tolerance that is given holds for every substep."""
    rows = np.array(flagellum_lengths(system.swimmers), int) + system.places.is_headed(len(system.swimmer_of))
    least = max(LEAST_TOLERANCE[_precision()], error * 1e-7)
    tolerances = (least, _LOOSEST_TOLERANCE) if tolerance is None else (tolerance, tolerance)
    # The estimate has the leading order alone. This leaves room for the next, which goes as a step's phase.
    error /= 1 + 4 * (3 * error) ** 0.5
    return ErrorControl(
        *(np.array(value, _precision()) for value in (error, tolerances)),  # pyright: ignore[reportArgumentType]
        swimmers=np.arange(len(model.lanes.present))[:, None] < rows,  # pyright: ignore[reportArgumentType]
        present=model.lanes.present,
        leeways={name: real(term.leeway) for name, term in model.named if term.leeway},
    )


def room_for(system: System, error: float | None, schedule: Schedule, headroom: float) -> Room:
    """For a derivative's tape. A beat takes about 8/√error substeps, but a motor may turn at any speed."""
    if error is None:
        return Room(headroom, is_foreseen=True)
    usual = max(8 / error**0.5 / schedule.steps_per_period, 1)
    is_foreseen = all(one.is_prescribed and not any(one.motors) for one in system.swimmers)
    return Room(headroom * usual, is_foreseen)


def _precision() -> str:
    return jax.dtypes.canonicalize_dtype(float).name
