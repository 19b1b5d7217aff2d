"""The motors that make a flagellum beat as a recording does."""

import contextlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float

from jaxswim.analysis.period import angles, beat_of
from jaxswim.arrays import namespace, on_host, real
from jaxswim.checks import POSITIVE, Range
from jaxswim.dynamics.state import State
from jaxswim.errors import InputError, SimulationError
from jaxswim.fitting.fit import MOST_ITERATIONS
from jaxswim.formats.recordings import Recording
from jaxswim.mechanics.dynein import Dynein, Motors
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.mobility.base import Mobility
from jaxswim.module import range_of
from jaxswim.recordings.beat import MOST_SEGMENTS, bends
from jaxswim.recordings.roll import components
from jaxswim.recordings.shapes import resample
from jaxswim.seeding.anchors import clamp
from jaxswim.seeding.swimmers import alone
from jaxswim.simulation.compiler import jit
from jaxswim.simulation.simulate import simulate
from jaxswim.system.system import Start, System
from jaxswim.system.trajectory import Trajectory

NAMES = (*Motors._fields, "sperm_number")
# The motors' beat is the same on both sides, so it has odd harmonics alone.
_HARMONICS = np.array([1, 3])
# Cosines along the flagellum, samples of a simulated beat, and records in the motors' time.
_MODES, _SAMPLES, _RECORDS = 6, 64, 100
_FEWEST_SEGMENTS, _FEWEST_BEATS, _FEWEST_FRAMES = 12, 3, 8
# Of the beat: a change from one to the next that is negligible, one that is too large, and a poor misfit.
_SETTLED, _UNSETTLED, _POOR = 3e-3, 0.02, 0.2
# The most runs for a beat to settle in, and the fewest beats that a derivative goes through.
_ROUNDS, _DIFFERENTIATED = 4, 3
_ERROR, _KEPT = 1e-3, {"steps_per_period": _RECORDS, "frames_per_period": 1}
# In the parameters' logarithms.
_SHORTEST_STEP, _LONGEST_STEP = 3e-3, 0.3

Shape = Complex[np.ndarray | Array, "harmonic mode"]


@dataclass(frozen=True)
class MotorFit:
    """`swimmer` has the fitted `parameters`, and `intervals` has their 95% intervals.

    `frequency` is the film's, and `motor_time` is τ, both by the recording's clock. `misfit` is the
    root-mean-square difference between the two beats, over the film's own, at the start and after each
    iteration.
    """

    swimmer: Swimmer
    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    motor_time: float
    frequency: float
    misfit: Float[np.ndarray, " iteration"]
    converged: bool


def fit_motors(
    recording: Recording,
    swimmer: Swimmer,
    mobility: Mobility | None = None,
    *,
    fitted: Sequence[str] = ("activity", "resistance"),
    motor_time: float | None = None,
    clamped: bool = False,
    periods: int = 20,
    iterations: int = 20,
    frequency: float | None = None,
) -> MotorFit:
    """Fit a `Dynein` gait to a film of a planar beat, by Gauss–Newton steps through the simulation.

    The result has the `swimmer`, its `parameters` and their 95% `intervals`. Those allow for the differences
    between the film's beats, for the misfit that is left, and for the finite number of segments.

    Parameters
    ----------
    recording
        A `Recording` of three steady beats or more, traced from the flagellum's base to its tip.
    swimmer
        The first guess, with a `Dynein` gait and 12 to 100 segments. What is not fitted is kept.
    mobility
        The fluid, by default `FCM()`.
    fitted
        Any of the gait's parameters, and "sperm_number".
    motor_time
        τ, in the recording's unit of time. Without it only the shapes are fitted, and τ follows from them.
    clamped
        Whether the base was held still. By default the swimmer is free.
    periods
        The τ that a simulation runs for at a time, until its beat has settled. They must hold three beats.
    iterations
        The most steps to take.
    frequency
        The film's, roughly, if it is not found by itself.

    Example
    -------
    >>> cilium = js.Swimmer(sperm_number=4, gait=js.Dynein())
    >>> run = js.simulate(*js.alone(cilium, mobility=js.RFT()), periods=40)
    >>> centres = run.swimmer.position[6000::30]
    >>> tangent = np.gradient(centres, axis=1, edge_order=2)
    >>> ends = np.concatenate([centres - tangent / 2, (centres + tangent / 2)[:, -1:]], axis=1)
    >>> film = js.Recording(run.step_time[6000::30], ends)
    >>> guess = cilium.replace(activity=1200)
    >>> found = js.fit_motors(film, guess, js.RFT(), fitted=["activity"], motor_time=1)
    >>> print(f"{found.parameters['activity'] / 1570:.1f}")
    1.0
    """
    names = _checked(swimmer, fitted)
    periods = Range(1, 10_000, whole=True).one("periods", periods)
    iterations = Range(1, MOST_ITERATIONS, whole=True).one("iterations", iterations)
    motor_time = None if motor_time is None else POSITIVE.one("motor_time", motor_time)
    shapes, beats = _filmed(recording, swimmer.segments, frequency)
    # With no τ, the period is left out of the misfit by a weight of zero.
    target = shapes.mean(axis=0), np.array([beats.mean() / (motor_time or 1), motor_time is not None])
    problem = _Problem(*_held(swimmer, mobility, clamped), names, target, periods)
    at = problem.first(np.log([_value(swimmer, name) for name in names]))
    # A round number of τ, as each compiles anew.
    span = 2 ** max(int(np.ceil(np.log2(_DIFFERENTIATED * max(at.period, target[1].prod()) / 5))), 0) * 5
    misfit, converged, slope = [at.misfit], False, problem.slope(at, span)
    while len(misfit) <= iterations and not converged:
        better = problem.improved(at, slope)
        if not (converged := better is None):
            at, slope = better, problem.slope(better, span)
            misfit.append(at.misfit)
    _warn(converged, at.misfit, at.drift)
    values = np.exp(at.x)
    swimmer = swimmer.replace(dict(zip(names, values)))
    coarse, shrinking = _coarser(swimmer, problem.system.mobility)
    rough = _Problem(*_held(coarse, mobility, clamped), names, target, periods).settled(at.x)
    errors = [
        _from_beats(slope, shapes, beats, target),
        _from_misfit(slope, at.left),
        # Richardson's estimate of the error with a margin, and twice the step that is left to take.
        1.25 * np.nan_to_num(abs(np.linalg.pinv(slope) @ (rough.left - at.left)) * shrinking, nan=np.inf),
        2 * np.linalg.pinv(slope) @ at.left,
    ]
    factors = np.exp(np.minimum(np.linalg.norm(errors, axis=0), 700))
    return MotorFit(
        swimmer=swimmer,
        parameters=dict(zip(names, values.tolist())),
        intervals=dict(zip(names, zip((values / factors).tolist(), (values * factors).tolist()))),
        motor_time=motor_time or float(beats.mean() / at.period),
        frequency=float(1 / beats.mean()),
        misfit=np.array(misfit),
        converged=converged,
    )


def _checked(swimmer: Swimmer, fitted: Sequence[str]) -> tuple[str, ...]:
    if not isinstance(swimmer, Swimmer) or not isinstance(swimmer.gait, Dynein) or len(swimmer.gaits) > 1:
        raise InputError("swimmer must be the first guess, with one flagellum: js.Swimmer(gait=js.Dynein())")
    if swimmer.has_head and swimmer.head_radius is None:
        raise InputError("the swimmer's head must be a sphere, or left out")
    Range(_FEWEST_SEGMENTS, MOST_SEGMENTS, whole=True).one("the swimmer's segments", swimmer.segments)
    names = tuple(dict.fromkeys([fitted] if isinstance(fitted, str) else fitted))
    if not names or not set(names) <= set(NAMES):
        raise InputError(f"fitted must be some of {', '.join(NAMES)}, not {fitted!r}")
    for name in names:
        POSITIVE.one(f"the first guess of {name}", _value(swimmer, name))
    return names


def _value(swimmer: Swimmer, name: str) -> Float[Array, ""]:
    return getattr(swimmer if name == "sperm_number" else swimmer.gait, name)


def _held(swimmer: Swimmer, mobility: Mobility | None, clamped: bool) -> tuple[System, Start]:
    system, start = alone(swimmer, mobility=mobility)
    return clamp(system, start) if clamped else system, start


def _modes(angle: Float[np.ndarray | Array, "time N"]) -> Float[np.ndarray | Array, "time mode"]:
    """Of the tangent angle along the flagellum. They mean the same for any number of segments."""
    s = (np.arange(angle.shape[1]) + 0.5) / angle.shape[1]
    return (angle[..., None] * np.cos(np.pi * np.outer(s, np.arange(1, _MODES + 1)))).mean(axis=1)


def _in_phase(shape: Shape, reference: Shape) -> tuple[Shape, Float[np.ndarray | Array, ""]]:
    """Shifted in time to match, and the phase by which it was ahead."""
    xp = namespace(shape, reference)
    phase = xp.angle((shape[0] * reference[0].conj()).sum())
    return shape * xp.exp(-1j * _HARMONICS[:, None] * phase), phase


def _filmed(
    recording: Recording, segments: int, frequency: float | None
) -> tuple[Complex[np.ndarray, "beat harmonic mode"], Float[np.ndarray, " beat"]]:
    """Each whole beat's shape, all in one phase, and its period."""
    time, nodes, _ = resample(recording, segments)
    bend, frequency = bends(time, nodes, frequency)
    swing = components(bend - bend.mean(axis=0)).cumsum(axis=1)
    _, sizes, planes = np.linalg.svd(swing.reshape(-1, 2), full_matrices=False)
    if sizes[1] > 0.3 * sizes[0]:
        warnings.warn("the beat is not planar, and only its main plane is fitted", stacklevel=3)
    modes, shapes, phases, middles = _modes(np.pad(swing @ planes[0], [(0, 0), (1, 0)])), [], [], []
    for _ in range(3):  # the drift of the beats' phases corrects the frequency
        cycles, shapes, phases, middles = (time - time[0]) * frequency, [], [], []
        for beat in range(int(cycles[-1] + 0.1)):
            within = (beat <= cycles) & (cycles < beat + 1)
            if (
                within.sum() >= _FEWEST_FRAMES
                and np.diff(cycles[within], append=cycles[within][0] + 1).max() < 0.2
            ):
                waves = np.exp(2j * np.pi * np.outer(cycles[within], np.arange(-3, 4)))
                shape = np.linalg.lstsq(waves, modes[within])[0][3 + _HARMONICS]
                shape, phase = _in_phase(shape, shapes[0] if shapes else shape)
                shapes, phases, middles = [*shapes, shape], [*phases, phase], [*middles, beat + 0.5]
        if len(shapes) < _FEWEST_BEATS:
            raise InputError(
                f"the recording has {len(shapes)} whole beats of {_FEWEST_FRAMES} frames or more, and a fit "
                f"of motors needs {_FEWEST_BEATS}"
            )
        gains = np.gradient(np.unwrap(phases), middles) / (2 * np.pi)
        periods = 1 / (frequency * (1 + gains))
        frequency = 1 / periods.mean()
    return np.array(shapes), periods  # pyright: ignore[reportPossiblyUnboundVariable]


_Target = tuple[Shape, Float[np.ndarray | Array, "2"]]  # the film's shape, and its period in τ with a weight


def _difference(shape: Shape, period: Float[np.ndarray | Array, ""], target: _Target) -> Float[Array, " n"]:
    xp, (wanted, (filmed, weight)) = namespace(shape, period, *target), target
    miss = (_in_phase(shape, wanted)[0] - wanted).ravel() / xp.linalg.norm(wanted)
    return xp.concatenate([miss.real, miss.imag, weight * xp.log(period / filmed)[None]])


def _measured(
    run: Trajectory, target: _Target
) -> tuple[Float[Array, " n"], Float[Array, ""], Float[Array, ""]]:
    """The misfit, which is NaN with no beat, the period in τ, and how the last two beats differ."""
    later = angles(on_host(run.swimmer.quaternion)[len(run.step_time) // 3 :])
    (steps, lack), modes, xp = beat_of(later), _modes(later[..., 1]), namespace(later)
    phase = np.arange(_SAMPLES) / _SAMPLES

    def shape(end: Float[Array, ""] | int) -> Shape:
        samples = [xp.interp(end - steps * (1 - phase), np.arange(len(modes)), mode) for mode in modes.T]
        waves = np.exp(-2j * np.pi * np.outer(_HARMONICS, phase))
        return (waves[:, None] * xp.stack(samples)).mean(axis=2)

    last, period = shape(len(modes) - 1), steps / _RECORDS
    earlier = _in_phase(shape(xp.maximum(len(modes) - 1 - steps, steps)), last)[0]
    left = xp.where(lack == 0, _difference(last, period, target), np.nan)
    return left, period, xp.linalg.norm(earlier - last) / (xp.linalg.norm(last) + 1e-30)


class _Point(NamedTuple):
    x: Float[np.ndarray, " p"]  # the parameters' logarithms
    left: Float[np.ndarray, " n"]
    period: float
    drift: float
    state: Start | State

    @property
    def misfit(self) -> float:
        return float(np.nan_to_num(np.linalg.norm(self.left), nan=np.inf))


class _Problem(NamedTuple):
    """A beat's first swings are wild, and would swamp a derivative. So that starts from a settled beat."""

    system: System
    start: Start
    names: tuple[str, ...]
    target: _Target
    periods: int

    def settled(self, x: Float[np.ndarray, " p"], state: Start | State | None = None) -> _Point:
        system = self.system.replace(dict(zip(self.names, np.minimum(np.exp(x), self._most))))
        at = _Point(x, _difference(self.target[0], np.nan, self.target), np.nan, np.inf, state or self.start)  # pyright: ignore[reportArgumentType]
        with contextlib.suppress(SimulationError):  # a guess whose run fails has no beat either
            for _ in range(_ROUNDS):
                run = simulate(system, at.state, periods=self.periods, error=_ERROR, **_KEPT)  # pyright: ignore[reportArgumentType]
                left, period, drift = map(np.asarray, _measured(run, self.target))
                at = _Point(x, left, float(period), float(drift), run.final or self.start)
                if drift < _SETTLED and np.isfinite(at.misfit):
                    break
        return at

    def first(self, x: Float[np.ndarray, " p"]) -> _Point:
        """The guess or, if its beat is not steady, the first of its neighbours whose beat is."""
        for step in _LONGEST_STEP * np.vstack([0 * x, np.eye(len(x)), -np.eye(len(x))]):
            at = self.settled(np.minimum(x + step, np.log(self._most)))
            if np.isfinite(at.misfit) and at.drift < _UNSETTLED:
                return at
        raise InputError(
            "neither the first guess nor its neighbours have a steady beat: raise its activity or `periods`, "
            "and see js.beat_period"
        )

    def slope(self, at: _Point, span: int) -> Float[np.ndarray, "n p"]:
        slope = np.asarray(_slope(self.system, at.state, self.names, real(at.x), self.target, span), float)  # pyright: ignore[reportArgumentType]
        if not (np.isfinite(slope).all() and slope.any()):
            values = ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.names, np.exp(at.x)))
            raise SimulationError(f"The beat has no derivative at {values}: try another first guess.")
        return slope

    def improved(self, at: _Point, slope: Float[np.ndarray, "n p"]) -> _Point | None:
        """After a Gauss–Newton step, halved until it helps. Each run goes on from the last beat."""
        step = -np.linalg.lstsq(slope, at.left, rcond=1e-3)[0]
        step = np.minimum(step * min(_LONGEST_STEP / abs(step).max(), 1), np.log(self._most) - at.x)
        while abs(step).max() > _SHORTEST_STEP:
            new = self.settled(at.x + step, at.state)
            if new.misfit < at.misfit and new.drift < _UNSETTLED:
                return new
            step = step / 2
        return None

    @property
    def _most(self) -> Float[np.ndarray, " p"]:
        return np.array(
            [range_of(Dynein if name in Motors._fields else Swimmer, name).most for name in self.names]
        )


@jit
def _slope(
    system: System, state: State, names: tuple[str, ...], x: Float[Array, " p"], target: _Target, span: int
) -> Float[Array, "n p"]:
    """With even steps. Controlled ones are placed to suit this beat, which a change of period slides past."""

    def misfit(x: Float[Array, " p"]) -> Float[Array, " n"]:
        changed = system.replace(dict(zip(names, jnp.exp(x))))
        return _measured(simulate(changed, state, periods=span, **_KEPT), target)[0]  # pyright: ignore[reportArgumentType]

    return jax.jacfwd(misfit)(x)


def _warn(converged: bool, misfit: float, drift: float) -> None:
    if not converged:
        warnings.warn("the fit had not converged: raise `iterations`", stacklevel=3)
    if drift > 3 * _SETTLED:
        warnings.warn(f"the simulated beat still changes by {drift:.0%}: raise `periods`", stacklevel=3)
    if misfit > _POOR:
        warnings.warn(
            f"the motors miss the recorded beat by {misfit:.0%}, so the intervals mean little: check "
            "`clamped`, `motor_time` and what is not fitted",
            stacklevel=3,
        )


def _from_beats(slope: np.ndarray, shapes: np.ndarray, periods: np.ndarray, target: _Target) -> np.ndarray:
    """Half of the 95% interval of each parameter's logarithm, from the scatter of the film's beats."""
    scaled = periods / periods.mean() * target[1][0]
    each = np.array([_difference(*beat, target) for beat in zip(shapes, scaled)]) @ np.linalg.pinv(slope).T
    return scipy.special.stdtrit(len(each) - 1, 0.975) * each.std(axis=0, ddof=1) / len(each) ** 0.5


def _from_misfit(slope: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Likewise, if what the model can't explain were as large along the parameters as across them."""
    _, sizes, ways = np.linalg.svd(slope, full_matrices=False)
    reach = np.linalg.norm(ways.T / np.maximum(sizes, 1e-12), axis=1)
    return 2 * reach * np.linalg.norm(left) / (len(left) - len(sizes)) ** 0.5


def _coarser(swimmer: Swimmer, mobility: Mobility) -> tuple[Swimmer, float]:
    """With two thirds of the segments, and the finer one's error as a share of their difference."""
    fine, swimmer = swimmer.segments, on_host(swimmer)
    ratio = (coarse := 2 * fine // 3) / fine
    changes: dict[str, object] = {"segments": coarse}
    for name in ("bending", "twisting"):
        if np.size(values := getattr(swimmer, name)) > 1:
            changes[name] = np.interp(np.arange(1, coarse) / coarse, np.arange(1, fine) / fine, values)
    if swimmer.head_radius is not None:
        changes["head_radius"] = ratio * swimmer.head_radius
    if not mobility.is_local:  # where the drag on a length doesn't depend on the segments
        changes["thickness"] = max(ratio * (1 if swimmer.thickness is None else swimmer.thickness), 1e-4)
    # The front at which the motors reverse is a shock, which leaves an error of first order.
    return swimmer.replace(changes), ratio / (1 - ratio)
