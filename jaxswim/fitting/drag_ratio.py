"""The drag ratio with which classical resistive force theory moves tracked shapes as they really moved."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxswim import printing
from jaxswim.analysis.replay import carried
from jaxswim.checks import number, whole
from jaxswim.errors import InputError
from jaxswim.fitting.fit import MOST_ITERATIONS, fit
from jaxswim.formats.recordings import Recording
from jaxswim.recordings.classical import ClassicalRFT, dissipations, least_dissipating, middle
from jaxswim.recordings.motion import Motion, tracked_motions
from jaxswim.recordings.sizes import check_sizes
from jaxswim.simulation.compiler import jit
from jaxswim.system.trajectory import Track

_BOUNDS = (0.2, 200.0)
# In beats. A whole one leaves out the wiggle, which says more about the head and the noise than the ratio.
_WINDOW = 1
# Neighbouring windows overlap, so a block of them must be longer to be independent of the next.
_BLOCK = 1.5
_MOST_BLOCKS = 12
# The relative error that splines and quadrature may leave in the ratio, even without noise.
_NUMERICAL = 2e-3


@dataclass(frozen=True)
class FittedPath:
    """One recording's centreline as it was tracked, and as the fitted fluid moves it from the same start."""

    time: Float[np.ndarray, " step"]
    tracked: Float[np.ndarray, "step node 3"]
    fitted: Float[np.ndarray, "step node 3"]
    tracked_net_speed: float
    fitted_net_speed: float
    length: float
    frequency: float
    length_unit: str


@dataclass(frozen=True)
class RatioFit:
    """`ratio` is ζ⊥/ζ∥, and `ratio_interval` its 95% interval.

    `explained` is the share of the tracked translation and rotation, in squares, that `fluid` accounts for.
    """

    ratio: float
    ratio_interval: tuple[float, float]
    explained: float
    fluid: ClassicalRFT
    paths: tuple[FittedPath, ...]
    converged: bool

    def __repr__(self) -> str:
        return printing.as_text(self, brief={"paths": f"<{len(self.paths)} tracked and fitted>"})


class _Steps(NamedTuple):
    """A `Motion` as arrays, so that one compiled program serves all recordings of a length."""

    parts: Float[Array, "step 2 3 7 7"]  # the `dissipations` of the links, and of links twice as long
    nodes: Float[Array, "step node 3"]
    velocity: Float[Array, "step node 3"]
    interval: Float[Array, ""]
    lever: Float[Array, "step 3 3"]  # from a window's turn to how far that moves the points
    lag: Array  # the steps in a window
    block: Array  # of the window that starts at each step, or −1 if it is not whole


def fit_drag_ratio(
    recordings: Recording | Sequence[Recording],
    *,
    head_radius: float = 0,
    drag: float | None = None,
    wall_distance: float | None = None,
    gap: float | None = None,
    smoothing: float | None = None,
    frequency: float | None = None,
    iterations: int = 60,
) -> RatioFit:
    """Fit the ratio of `ClassicalRFT` to the tracked translation and rotation, with optax's L-BFGS.

    A recording that can't tell the ratio, such as a tethered body's, raises `InputError`.

    Parameters
    ----------
    recordings
        One or several, which then share one ratio. Each needs at least two beats.
    head_radius, drag, wall_distance, gap
        As in `ClassicalRFT`. They are held fixed.
    smoothing, frequency
        As in `replay_recording`.
    iterations
        The most to take.

    Example
    -------
    >>> found = js.fit_drag_ratio(js.read_recording("sperm.csv"))
    >>> low, high = found.ratio_interval
    >>> print(f"{found.ratio:.1f}")
    1.8
    """
    recordings = [recordings] if isinstance(recordings, Recording) else list(recordings)
    if not recordings or not all(isinstance(one, Recording) for one in recordings):
        raise InputError("give a Recording or a list of them, as read_recording returns")
    whole("iterations", iterations, 1, MOST_ITERATIONS)
    fluid = ClassicalRFT().replace(head_radius=number("head_radius", head_radius))
    fluid = fluid if drag is None else fluid.replace(drag=drag)
    fluid = fluid.replace(wall_distance=wall_distance, gap=gap)
    if (wall_distance is not None or gap is not None) and not head_radius:
        warnings.warn(
            "a wall changes only the head's drag, as the rest is in the ratio: give head_radius", stacklevel=2
        )
    motions, steps = [], []
    for index, recording in enumerate(recordings, 1):
        try:
            motions.append(tracked_motions(recording, smoothing, frequency))
            check_sizes(motions[-1].best.length, head_radius, wall_distance, gap)
            steps.append(_steps(motions[-1].best, fluid))
        except InputError as error:
            which = f"in number {index} of {len(recordings)}, " * (len(recordings) > 1)
            raise InputError(f"{which}{error}") from None
    loss = eqx.Partial(_loss, steps)
    found = fit(loss, 2.0, bounds=_BOUNDS, log=True, iterations=iterations, tolerance=1e-5, uncertainty=False)
    ratio = float(found.parameters)
    if not 1.01 * _BOUNDS[0] < ratio < _BOUNDS[1] / 1.01:
        raise InputError(
            f"the recording can't tell the drag ratio: none from {_BOUNDS[0]:g} to {_BOUNDS[1]:g} moves "
            "the body as it was tracked. A flow, a moving stage or too large a head would do that"
        )

    def shift(others: list[Motion]) -> float:
        return _shift(np.vstack([_block_sums(_steps(other, fluid), ratio) for other in others]))

    sums = [_block_sums(one, ratio) for one in steps]
    # Noise raises the ratio, and as much noise again raises it about as much again.
    unchanged = _shift(np.vstack(sums))
    bias = shift([other for one in motions for other in one.noisier]) - unchanged
    smoothed = shift([one.finer for one in motions]) - unchanged
    reach = math.hypot(_reach(np.vstack(sums)), bias, smoothed, _NUMERICAL)
    explained = 1 - np.vstack(sums)[:, 0].sum() / sum(map(_tracked_squares, steps))
    ratio *= math.exp(-bias)
    _warn_of_doubts(ratio, reach, explained, sums)
    return RatioFit(
        ratio=ratio,
        ratio_interval=(ratio * math.exp(-reach), ratio * math.exp(min(reach, 700))),
        explained=float(explained),
        fluid=fluid.replace(ratio=ratio),
        paths=tuple(_path(*each, ratio) for each in zip(recordings, (one.best for one in motions), steps)),
        converged=found.converged,
    )


def _steps(motion: Motion, fluid: ClassicalRFT) -> _Steps:
    lag, count = round(_WINDOW / motion.interval), len(motion.seen)
    unseen = np.r_[0, np.cumsum(~motion.seen)]
    starts = np.flatnonzero(unseen[lag + 1 :] == unseen[: -lag - 1])
    beats = len(starts) * motion.interval
    if beats < 0.8:
        raise InputError(
            "the recording has too many gaps: a fit needs two beats' worth of frames between them"
        )
    block = np.full(count, -1)
    block[starts] = np.arange(len(starts)) * np.clip(round(beats / _BLOCK), 3, _MOST_BLOCKS) // len(starts)
    nodes = motion.nodes - motion.nodes.mean(axis=(0, 1))
    arrays = (nodes, motion.velocity, motion.interval, _levers(motion.nodes, lag), lag, block)
    return _Steps(_parts(fluid.in_units_of(motion.length), nodes, motion.velocity), *map(jnp.asarray, arrays))


@jit
def _parts(fluid: ClassicalRFT, nodes: np.ndarray, velocity: np.ndarray) -> Float[Array, "step 2 3 7 7"]:
    def at_a_step(line: tuple[np.ndarray, np.ndarray]) -> Array:
        return jnp.stack([dissipations(fluid, *(jnp.asarray(part[::n]) for part in line)) for n in (1, 2)])

    return jax.lax.map(at_a_step, (nodes, velocity))


def _levers(nodes: Float[np.ndarray, "step node 3"], lag: int) -> Float[np.ndarray, "step 3 3"]:
    """The root of each window's mean inertia. A roll hardly moves the points, so it counts for little."""
    arm = nodes - nodes.mean(axis=1, keepdims=True)
    spread = scipy.ndimage.uniform_filter1d(arm.mT @ arm / arm.shape[1], lag, axis=0, origin=-(lag // 2))
    sizes, axes = np.linalg.eigh(spread)
    return np.sqrt((sizes.sum(axis=1, keepdims=True) - sizes).clip(0))[..., None] * axes.mT


def _missing(steps: _Steps, ratio: Array) -> Float[Array, "step 6"]:
    """The rigid motion that the fluid would add to the tracked one. It is zero where they agree."""
    each = jax.vmap(jax.vmap(least_dissipating, (0, None)), (1, None))
    fine, coarse = each(steps.parts, ratio)
    return (4 * fine - coarse) / 3  # Richardson's step from straight links to the curve


def _over_windows(steps: _Steps, rate: Float[Array, "step 6"]) -> Float[Array, "step 6"]:
    """The travel and the turn in the window that starts at each step."""
    total = (jnp.cumsum(rate, axis=0) - rate / 2) * steps.interval
    change = jnp.where(steps.block[:, None] >= 0, jnp.roll(total, -steps.lag, axis=0) - total, 0)
    return change.at[:, 3:].set(jnp.einsum("sij,sj->si", steps.lever, change[:, 3:], precision="highest"))


def _misses(steps: _Steps, ratio: Array) -> Float[Array, "step 6"]:
    # Each beat counts the same, whatever the frame rate.
    return _over_windows(steps, _missing(steps, ratio)) * jnp.sqrt(steps.interval)


def _loss(recordings: list[_Steps], ratio: Array, _: object) -> Array:
    return jnp.sum(jnp.array([jnp.sum(_misses(steps, ratio) ** 2) for steps in recordings]))


@jit
def _linearised(steps: _Steps, ratio: Array) -> tuple[Array, Array, Array]:
    """The misses, their derivative by the ratio's logarithm, and the tracked motion in the same measure."""
    misses, slope = jax.jvp(lambda ratio: _misses(steps, ratio), (ratio,), (ratio,))
    # With even drag and no head, what the fluid adds is minus the best rigid fit to the motion.
    even = steps._replace(parts=steps.parts.at[:, :, 2].set(0))
    return misses, slope, _misses(even, ratio / ratio)


def _tracked_squares(steps: _Steps) -> float:
    return float(np.sum(np.square(_linearised(steps, jnp.asarray(1.0))[2])))


def _block_sums(steps: _Steps, ratio: float) -> Float[np.ndarray, "block 3"]:
    """Each block's loss, and half of its first and second derivatives."""
    misses, slope, _ = jax.device_get(_linearised(steps, jnp.asarray(ratio)))
    block = np.asarray(steps.block) + 1
    products = (misses * misses, misses * slope, slope * slope)
    return np.column_stack([np.bincount(block, product.sum(axis=1))[1:] for product in products])


def _shift(sums: Float[np.ndarray, "block 3"]) -> float:
    """How far these blocks alone would move the ratio's logarithm."""
    return float(-sums[:, 1].sum() / sums[:, 2].sum())


def _reach(sums: Float[np.ndarray, "block 3"]) -> float:
    """Half of the 95% interval in the logarithm, by leaving out one block of beats at a time."""
    count = len(sums)
    shifts = [_shift(np.delete(sums, block, axis=0)) for block in range(count)]
    return float(scipy.special.stdtrit(count - 1, 0.975) * np.sqrt((count - 1) * np.var(shifts)))


def _warn_of_doubts(ratio: float, reach: float, explained: float, sums: list[np.ndarray]) -> None:
    if reach > np.log(1.5):
        warnings.warn("the recording can hardly tell the drag ratio: see its interval", stacklevel=3)
    if explained < 0.8:
        warnings.warn(
            f"the fitted ratio explains only {max(explained, 0):.0%} of the tracked motion. A head, "
            "a wall, a flow or noise may move the body, and the interval allows only for the noise",
            stacklevel=3,
        )
    own, reaches = np.array([[_shift(one), _reach(one)] for one in sums]).T
    if (own - np.maximum(reaches, 0.01)).max() > (own + np.maximum(reaches, 0.01)).min():
        each = ", ".join(f"{ratio * np.exp(shift):.3g}" for shift in own)
        warnings.warn(f"the recordings disagree: alone, they would give about {each}", stacklevel=3)


@jit
def _swum(steps: _Steps, ratio: Array) -> Float[Array, "step node 3"]:
    """The tracked shapes, moved by the fluid alone."""
    added = _missing(steps, ratio)
    position = jnp.concatenate([middle(steps.nodes)[:, None], steps.nodes], axis=1)
    upright = jnp.zeros((*position.shape[:2], 4)).at[..., 0].set(1)
    free = jnp.broadcast_to(added.at[:, :3].add(middle(steps.velocity))[:, None], (*position.shape[:2], 6))
    track = Track(position, upright, free[..., :3], free[..., 3:], added[:, :3])
    return carried(track, free, steps.interval).position[:, 1:]


def _path(recording: Recording, motion: Motion, steps: _Steps, ratio: float) -> FittedPath:
    """Of the longest stretch without a gap."""
    edges = np.flatnonzero(np.diff(np.r_[False, motion.seen, False])).reshape(-1, 2)
    part = slice(*edges[np.diff(edges).argmax()])
    stretch = steps._replace(parts=steps.parts[part], nodes=steps.nodes[part], velocity=steps.velocity[part])
    tracked, fitted = motion.nodes[part] * motion.length, np.asarray(_swum(stretch, jnp.asarray(ratio)))
    fitted = (fitted - fitted[0, 0]) * motion.length + tracked[0, 0]
    time = motion.start + np.arange(len(motion.seen))[part] * motion.interval / motion.frequency
    speeds = [
        float(np.linalg.norm((line[-1] - line[0]).mean(axis=0)) / np.ptp(time)) for line in (tracked, fitted)
    ]
    return FittedPath(
        time, tracked, fitted, speeds[0], speeds[1], motion.length, motion.frequency, recording.length_unit
    )
