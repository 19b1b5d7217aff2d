"""The period of a beat that is not prescribed, from the later half of a run."""

import enum
import warnings
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxswim.arrays import namespace, on_host, real
from jaxswim.checks import has_tracers
from jaxswim.geometry import rotations
from jaxswim.system.trajectory import Trajectory

# A swing of less than this, in radians, may be rounding or the solver's tolerance.
_STILL = {"float64": 1e-5, "float32": 1e-4}
# A beat is dying away if each is so much of the one before, or a little less while it is also this small.
_DYING, _FADING, _SMALL = 0.7, 0.99, 0.02
# The least correlation of the shapes with those one period later.
_REGULAR = 0.6
# A whole beat between crossings of the mean, and so many beats in all that part of it is seen to come again.
_FEWEST_CROSSINGS, _FEWEST_BEATS = 3, 1.4


class Lack(enum.IntEnum):
    NONE = 0
    STILL = 1
    TOO_FEW = 2
    IRREGULAR = 3
    DYING = 4


_REASONS = {
    Lack.STILL: "it keeps its shape",
    Lack.TOO_FEW: "under a beat and a half fits in it. If it is slow, raise the number of periods",
    Lack.IRREGULAR: "its shapes don't repeat",
    Lack.DYING: "its swing is dying away",
}


class Found(NamedTuple):
    steps: Float[Array, ""]  # in a beat. It is finite, but means nothing, where there is a `lack`
    lack: Int[Array, ""]

    def warn(self, consequence: str) -> None:
        """From this one place, so that it is not repeated for each measure."""
        if not has_tracers(self.lack) and self.lack:
            reason = f"{_REASONS[Lack(int(self.lack))]}. {consequence}"
            warnings.warn(f"the swimmer has no beat in the later half of the run: {reason}", stacklevel=1)


def beat_period(run: Trajectory, swimmer: int = 0) -> Float[Array, ""]:
    """The period of a swimmer's beat, in T. With dynein or a controller, it is that of the run's later half.

    Where that shows no beat it is NaN, with a warning that says why.

    Parameters
    ----------
    run
        A `Trajectory`, of four beats or more if they are not prescribed.
    swimmer
        Which of several, from 0.

    Example
    -------
    >>> run = js.simulate(*js.alone(js.Swimmer()), periods=3)
    >>> print(js.beat_period(run))
    1.0
    """
    run.track(swimmer)
    first, own = on_host((run.system.swimmer, run.system.swimmers[swimmer]))
    if own.is_prescribed:
        return real(own.period / first.period)
    found = find_beat(run, swimmer)
    found.warn("Its period is NaN")
    return real(namespace(*found).where(found.lack == 0, found.steps / run.steps_per_period, np.nan))


def angles(quaternion: Float[Array, "step N 4"]) -> Float[Array, "step N 3"]:
    """The joints' twists and bends, summed from the base, less their mean along the flagellum."""
    frames, xp = quaternion.T, namespace(quaternion)
    part = rotations.relative(frames[:, :-1], frames[:, 1:]).T
    sine = xp.sqrt(xp.clip((part**2).sum(axis=-1, keepdims=True), 1e-12, 0.999))
    total = xp.pad(2 * xp.arcsin(sine) / sine * part, [(0, 0), (1, 0), (0, 0)]).cumsum(axis=1)
    return total - total.mean(axis=1, keepdims=True)


def find_beat(run: Trajectory, swimmer: int) -> Found:
    """That of its first flagellum whose gait is not prescribed, or else of its first."""
    own, quaternion = run.system.swimmers[swimmer], on_host(run.track(swimmer).quaternion)
    first = next((n for n, gait in enumerate(own.gaits) if not gait.is_prescribed), 0) * own.segments
    return beat_of(angles(quaternion[len(quaternion) // 2 :, first : first + own.segments]))


def beat_of(shapes: Float[Array, "step ..."]) -> Found:
    """From the times at which the angle that swings most crosses its mean."""
    xp, steps = namespace(shapes), len(shapes)
    if steps <= _FEWEST_CROSSINGS:
        return Found(xp.ones((), shapes.dtype), xp.asarray(int(Lack.TOO_FEW)))
    shapes = (shapes - shapes.mean(axis=0)).reshape(steps, -1)
    variance = (shapes**2).mean(axis=0)
    signal, swing = shapes[:, variance.argmax()], xp.sqrt(variance.max() + 1e-30)
    times, crosses = _crossings(signal, swing / 3)
    number, count = crosses.cumsum(), crosses.sum()
    beats = xp.maximum((count - 1) // 2, 1)
    first, last = (xp.where(crosses & (number == n), times, 0).sum() for n in (1, 1 + 2 * beats))
    period = xp.where(count >= _FEWEST_CROSSINGS, (last - first) / beats.astype(times.dtype), 1)

    later = xp.arange(steps) + xp.rint(period).astype(int)
    now, then = (xp.where((later < steps)[:, None], one, 0) for one in (shapes, shapes[later % steps]))
    before, after = (xp.sqrt((one**2).sum() + 1e-30) for one in (now, then))
    is_seen = (count >= _FEWEST_CROSSINGS) & (steps >= _FEWEST_BEATS * period)
    lacks = {
        Lack.STILL: swing < _STILL[shapes.dtype.name],
        Lack.TOO_FEW: ~is_seen,
        Lack.DYING: after < xp.where(swing < _SMALL, _FADING, _DYING) * before,
        Lack.IRREGULAR: ~((now * then).sum() >= _REGULAR * before * after),
    }
    return Found(period, xp.select(list(lacks.values()), list(map(int, lacks)), 0))


def _crossings(
    signal: Float[Array, " step"], margin: Float[Array, ""]
) -> tuple[Float[Array, " step"], Bool[Array, " step"]]:
    """The steps at which it gets past the margin on the other side, and when it had last crossed zero.

    Counting only those passes over the wiggles of noise and of harmonics.
    """
    xp, step = namespace(signal), np.arange(len(signal))

    def latest(marked: Bool[Array, " step"]) -> Int[Array, " step"]:
        places = xp.where(marked, step, 0)
        return np.maximum.accumulate(places) if xp is np else lax.cummax(places)  # pyright: ignore

    is_above = signal > 0
    side = is_above[latest(abs(signal) > margin)]
    crosses, changes = (xp.pad(one[1:] != one[:-1], (1, 0)) for one in (side, is_above))
    after = latest(changes)
    rise = xp.where(after > 0, signal[after] - signal[after - 1], 1)
    return after.astype(signal.dtype) - signal[after] / rise, crosses
