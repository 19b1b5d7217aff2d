"""Appendix B of the paper: tune resistive force theory until a lone swimmer moves as in a fuller model."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswim.analysis import measures
from jaxswim.checks import number
from jaxswim.errors import InputError
from jaxswim.fitting.fit import Fit, check_options, fit
from jaxswim.fitting.objective import Simulate
from jaxswim.formats.recordings import Recording
from jaxswim.geometry.segments import Segments
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.local import RFT
from jaxswim.seeding.swimmers import alone
from jaxswim.simulation.compiler import jit
from jaxswim.simulation.limits import stepping_of_a_fit
from jaxswim.simulation.simulate import simulate
from jaxswim.simulation.stepping import Stepping
from jaxswim.system.states import initial_state
from jaxswim.system.system import Start, System
from jaxswim.system.trajectory import Trajectory

Match = Literal["excursion", "waveform"]

# In L. A smaller beat is lost in the solver's tolerance.
_LEAST_EXCURSION = 1e-4
# Two coefficients should match two numbers more closely than this.
_MATCHED = 1e-3
# The relative miss that sets the uncertainty, where the match is closer.
_MATTERS = 0.01
_START = (1e-6, 1000)


class _Beat(NamedTuple):
    speed: Float[Array, ""]
    excursion: Float[Array, ""]
    waveform: Float[Array, "step N 3"]


def fit_rft(
    swimmer: Swimmer | None = None,
    mobility: Mobility | None = None,
    *,
    box: float | Sequence[float] | None = None,
    wall: bool = False,
    gap: float | None = None,
    height: float | None = None,
    start: tuple[float, float] | None = None,
    match: Match = "excursion",
    periods: float = 4,
    steps_per_period: int | None = None,
    solver_tolerance: float | None = None,
    error: float | None = None,
    **options: Any,
) -> Fit:
    """Tune `RFT` so that a swimmer has the speed and the beat that it has in another fluid. Returns a `Fit`.

    Its `uncertainty` is the change of each coefficient that adds a miss of 1%, or doubles a larger loss.

    Parameters
    ----------
    swimmer
        By default the published one.
    mobility, box, wall, gap, height
        The fluid to match and the swimmer's place in it, as for `alone`. By default unbounded `FCM()`.
    start
        The first (α∥, α⊥), in 1/(aη). By default those of the straight swimmer. A thin swimmer's
        `thickness` adds to both, as it does to every fluid.
    match
        Beside the speed: the largest sideways "excursion", or the whole "waveform" of the last beat.
    periods, steps_per_period, solver_tolerance, error
        Of each run, as for `simulate`, where `solver_tolerance` is called `tolerance`.
    **options
        Those of `fit`, such as `iterations`, `checkpoint` and `progress`.

    Example
    -------
    >>> tuned = js.fit_rft(js.Swimmer(), js.FCM()).parameters
    >>> print(f"{tuned.parallel:.3f}, {tuned.perpendicular:.3f}")
    0.112, 0.078
    """
    if isinstance(swimmer, Recording | list | tuple):
        raise InputError("fit_rft tunes RFT to a simulated swimmer: for recordings, use fit_drag_ratio")
    if match not in ("excursion", "waveform"):
        raise InputError(f'match must be "excursion" or "waveform", not {match!r}')
    number("periods", periods, measures.SETTLED)
    if start is not None and (np.shape(start) != (2,) or not all(number("start", x, *_START) for x in start)):
        raise InputError(f"start must be two numbers, parallel and perpendicular, not {start!r}")
    check_options(**options)  # before the target is simulated
    swimmer = swimmer or Swimmer()
    placed = functools.partial(alone, mobility=mobility, box=box, wall=wall, gap=gap, height=height)
    member = placed(swimmer)
    stepping = stepping_of_a_fit(periods, steps_per_period, solver_tolerance, error)
    target = _beat(simulate(*member, **stepping))
    if not target.excursion > _LEAST_EXCURSION:
        raise InputError("this swimmer hardly beats, so any coefficients would match it: raise its curvature")
    straight = straight_coefficients(*placed(Swimmer(segments=swimmer.segments)))
    guess = dict(zip(("parallel", "perpendicular"), map(float, straight if start is None else start)))
    loss = eqx.Partial(_misfit, swimmer, target, np.asarray(match == "waveform"), stepping)
    options.setdefault("resolution", _MATTERS**2)
    result = fit(loss, guess, log=True, **options)
    if result.converged and match == "excursion" and result.loss > _MATCHED**2:
        warnings.warn(
            f"the best coefficients found miss the speed and the excursion by {result.loss**0.5:.1%}: "
            "RFT may be unable to match this swimmer, or may need another start",
            stacklevel=2,
        )
    reference = {
        "target_swim_speed": float(target.speed),
        "target_largest_excursion": float(target.excursion),
        "straight_parallel": float(straight[0]),
        "straight_perpendicular": float(straight[1]),
    }
    return dataclasses.replace(
        result, parameters=RFT(**result.parameters), measures=result.measures | reference
    )


@jit
def straight_coefficients(system: System, start: Start) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The mean velocity of a filament along x with a unit force on each segment: end-on, and broadside."""
    motion = initial_state(system, start).motion
    present, across = system.present(motion.load.shape[1]), 1 if system.wall else 2  # the way that it beats
    segments = Segments(motion.position, motion.quaternion, present, system.box, system.wall)
    # By symmetry, neither force adds to the velocity along the other.
    velocity = system.mobility(segments, motion.load.at[0].set(1).at[across].set(1))
    return velocity[0].mean(), velocity[across].mean()


@jit
def _beat(run: Trajectory) -> _Beat:
    return _Beat(measures.swim_speed(run), measures.largest_excursion(run), measures.beat_offsets(run)[-1])


def _misfit(
    swimmer: Swimmer,
    target: _Beat,
    whole_waveform: Array,
    stepping: Stepping,
    coefficients: dict[str, Array],
    simulate: Simulate,
) -> tuple[Array, dict[str, Array]]:
    """The sum of two squared relative errors. Both losses share one compiled program."""
    beat = _beat(simulate(*alone(swimmer, mobility=RFT(**coefficients)), **stepping))
    # A swimmer that goes nowhere has no speed to scale by, but speeds go as the excursion squared.
    speed = ((beat.speed - target.speed) / jnp.maximum(abs(target.speed), target.excursion**2)) ** 2
    excursion = (beat.excursion / target.excursion - 1) ** 2
    swing = target.waveform - target.waveform.mean(axis=0)
    waveform = jnp.sum((beat.waveform - target.waveform) ** 2) / jnp.sum(swing**2)
    recorded = {
        "swim_speed": beat.speed,
        "largest_excursion": beat.excursion,
        "waveform_error": waveform**0.5,
    }
    return speed + jnp.where(whole_waveform, waveform, excursion), recorded
