"""A recording as a smooth motion in the film's own frame, to which a drag ratio can be fitted."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxswim.errors import InputError
from jaxswim.formats.recordings import Recording
from jaxswim.recordings.beat import MOST_BEATS, bends, smooth, smoothing_in_beats
from jaxswim.recordings.shapes import Points, resample

LINKS = 48
FEWEST_BEATS = 1.9
_PIECES = 16
_STEPS_PER_BEAT = 32
# Of a beat. Across a longer gap, a spline's motion is not to be trusted.
_GAP = 0.2


@dataclass(frozen=True)
class Motion:
    """The line at even steps, in body lengths and beats. `length` and `frequency` give them units."""

    nodes: Float[np.ndarray, "step node 3"]
    velocity: Float[np.ndarray, "step node 3"]
    seen: Bool[np.ndarray, " step"]  # not within a gap
    interval: float
    start: float
    length: float
    frequency: float


class Motions(NamedTuple):
    """The motion, and others that show what smoothing and noise do to a result."""

    best: Motion
    finer: Motion  # smoothed less, along the body and in time
    noisier: tuple[Motion, Motion]  # with as much noise again, and with the opposite


def tracked_motions(recording: Recording, smoothing: float | None, frequency: float | None) -> Motions:
    if not recording.tracked:
        raise InputError(
            "the recording can't tell the drag ratio: it holds shapes alone, and not where the body went"
        )
    time, nodes, _ = resample(recording, LINKS, _PIECES)
    frequency = bends(time, nodes[:, ::3], frequency, roll_matters=False)[1]
    beats, cutoff = (time - time[0]) * frequency, smoothing_in_beats(smoothing, frequency)
    if not FEWEST_BEATS <= beats[-1] <= MOST_BEATS:
        raise InputError(f"the recording has {beats[-1]:.3g} beats, and a fit needs 2 to {MOST_BEATS}")
    spacing = float(np.median(np.diff(beats)))
    steps = round(beats[-1] / spacing) * math.ceil(_STEPS_PER_BEAT * spacing - 0.1)
    even = np.linspace(0, beats[-1], min(steps, math.ceil(4 * _STEPS_PER_BEAT * beats[-1])) + 1)
    gap = np.diff(beats)[np.searchsorted(beats, even, "right").clip(1, len(beats) - 1) - 1]
    seen = gap <= max(1.02 * _GAP, 1.5 * spacing)

    def motion(nodes: Points, terms: int, cutoff: float) -> Motion:
        line = _along_its_length(_series(nodes, terms), LINKS)
        length = float(np.median(np.linalg.norm(np.diff(line, axis=1), axis=-1).sum(axis=1)))
        series = smooth(beats, _series(line, terms + 4) / length, cutoff)
        curve = scipy.interpolate.make_interp_spline(beats, _values(series, LINKS), min(5, len(beats) - 1))
        return Motion(curve(even), curve(even, 1), seen, even[1], time[0], length, frequency)

    noise = _noise(beats, nodes)
    terms = _terms_above_noise(nodes, noise)
    best = motion(nodes, terms, cutoff)
    _check_that_it_travels(best, _size(noise) / best.length, spacing)
    # Random signs make the frames' noise independent again.
    noise *= np.random.default_rng(0).choice([-1, 1], (len(noise), 1, 1))
    noisier = motion(nodes + noise, terms, cutoff), motion(nodes - noise, terms, cutoff)
    return Motions(best, motion(nodes, terms + 2, 0.8 * cutoff), noisier)


def _series(nodes: Points, terms: int) -> Float[np.ndarray, "frame term 3"]:
    """Legendre's coefficients along the body."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, nodes.shape[1]), terms - 1)
    return np.linalg.pinv(basis) @ nodes


def _values(series: Float[np.ndarray, "frame term 3"], links: int) -> Points:
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, links + 1), series.shape[1] - 1) @ series


def _along_its_length(series: Float[np.ndarray, "frame term 3"], links: int) -> Points:
    """Evenly spaced nodes, as noise had stretched the spacing before it was smoothed away."""
    lines = []
    for some in np.split(series, range(200, len(series), 200)):
        # The frames are laid end to end, so that one interpolation serves them all.
        fine, start = _values(some, 8 * links), 2 * np.arange(len(some))[:, None]
        steps = np.diff(fine, axis=1, prepend=fine[:, :1])
        along = np.cumsum(np.sqrt(np.einsum("fni,fni->fn", steps, steps)), axis=1)
        known, wanted = (start + along / along[:, -1:]).ravel(), start + np.linspace(0, 1, links + 1)
        lines.append(np.stack([np.interp(wanted, known, axis) for axis in fine.reshape(-1, 3).T], axis=-1))
    return np.concatenate(lines)


def _noise(time: Float[np.ndarray, " frame"], nodes: Points) -> Points:
    """Something like each frame's noise: a divided difference in time, so high that no beat is left."""
    span = min(7, len(time))
    near = np.clip(np.arange(len(time)) - span // 2, 0, len(time) - span)[:, None] + np.arange(span)
    weight = 1 / np.prod(time[near][:, :, None] - time[near][:, None] + np.eye(span), axis=2)
    weight /= np.linalg.norm(weight, axis=1, keepdims=True)
    terms = [share[:, None, None] * nodes[frames] for share, frames in zip(weight.T, near.T)]
    return np.stack(terms).sum(axis=0)


def _size(values: Float[np.ndarray, "frame item 3"]) -> Float[np.ndarray, " item"]:
    return np.sqrt(np.mean(np.sum(values**2, axis=-1), axis=0))


def _terms_above_noise(nodes: Points, noise: Points) -> int:
    """Noise in a tangent's direction makes the drag look more even, so terms of mere noise are left out."""
    clear = _size(_series(nodes, _PIECES + 2)) > 1.3 * _size(_series(noise, _PIECES + 2))
    return max(5, int(np.flatnonzero(clear).max(initial=0)) + 1)


def _check_that_it_travels(motion: Motion, jitter: Float[np.ndarray, " node"], spacing: float) -> None:
    """A tethered body, or one whose motion was taken out, would pass for one with a ratio of 1."""
    beat = round(1 / motion.interval)
    line = scipy.ndimage.uniform_filter1d(motion.nodes, beat, axis=0)[beat // 2 : -(beat // 2)]
    lag = min(beat, len(line) - 1)
    moved = line[lag:] - line[:-lag]
    axis = line[:-lag, 0] + line[lag:, 0] - line[:-lag].mean(axis=1) - line[lag:].mean(axis=1)
    # A head that is stuck lets the body swing round it, but not advance.
    advance = np.vecdot(moved.mean(axis=1), axis) / np.linalg.norm(axis, axis=1)
    travel = np.sqrt(np.mean(np.sum(moved**2, axis=-1), axis=0))
    noise = 3 * math.sqrt(2 * spacing) * jitter
    if (travel < 5e-4 + noise).any() or np.sqrt(np.mean(advance**2)) < 5e-4 + np.median(noise) / 3:
        raise InputError(
            "the recording can't tell the drag ratio: the body gets nowhere from one beat to the next. It "
            "may be tethered, or the tracker may have removed its motion"
        )
