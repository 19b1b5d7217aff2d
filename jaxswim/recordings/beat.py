"""A recording as a smooth beat in the body's own frame."""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Float

from jaxswim.checks import POSITIVE, Range, has_tracers, whole
from jaxswim.errors import InputError
from jaxswim.formats.recordings import Recording
from jaxswim.mechanics.laboratory import segments_within
from jaxswim.recordings.frequency import beat_frequency
from jaxswim.recordings.roll import Bends, Times, components, without_roll
from jaxswim.recordings.shapes import FEWEST_FRAMES, Points, joint_angles, resample
from jaxswim.recordings.sizes import Radius

MOST_BEATS = 1000
MOST_FRAMES = 200_000
MOST_SEGMENTS = 100
# Fewer can't follow a wave, so a stout body is not cut into fewer unless they are asked for.
_FEWEST_SEGMENTS = 6
# In beats: the shortest recording, and the longest smoothing.
_LEAST_BEATS, _MOST_SMOOTHING = 0.05, 10
# Of a beat: 0.35, with room for an error in the frequency.
_BRIDGED = 0.355


@dataclass(frozen=True)
class Beat:
    """The usable part of a recording, in its own units."""

    time: Float[np.ndarray, " frame"]
    centre: Float[np.ndarray, "frame 3"]
    length: float
    frequency: float
    angles: "scipy.interpolate.BSpline"  # [joint, 2], against the beats since the first frame
    beats: float  # how far the angles go
    segments: int


def smooth_beat(
    recording: Recording,
    segments: int,
    smoothing: float | None = None,
    frequency: float | None = None,
    radius: Radius | None = None,
) -> Beat:
    """`smoothing` and `frequency` are as in `replay_recording`. A large `radius` lowers the `segments`."""
    time, nodes, length = _resampled(recording, whole("segments", segments, 3, MOST_SEGMENTS), radius)
    bend, frequency = bends(time, nodes, frequency)
    interval = float(np.median(np.diff(time)))
    used = _longest_stretch(time, max(1.5 * interval, _BRIDGED / frequency))
    time, nodes, bend = time[used], nodes[used], bend[used]
    beats = (time - time[0]) * frequency
    if beats[-1] > MOST_BEATS:
        raise InputError(f"the recording has {beats[-1]:.0f} beats: cut it to at most {MOST_BEATS}")
    cutoff = smoothing_in_beats(smoothing, frequency)
    angles, end = components(bend), float(beats[-1])
    if 0.25 < (1 - end) / (interval * frequency) < 1.75:
        # Exactly one cycle, which goes on with its own first frame.
        beats, angles, end = np.r_[beats - 1, beats, beats + 1], np.tile(angles, (3, 1, 1)), 1.0
    spline = scipy.interpolate.make_interp_spline(beats, smooth(beats, angles, cutoff))
    centre = (nodes[:, 1:] + nodes[:, :-1]).mean(axis=1) / 2
    return Beat(time, centre, length, frequency, spline, end, nodes.shape[1] - 1)


def _resampled(recording: Recording, segments: int, radius: Radius | None) -> tuple[Times, Points, float]:
    if radius is None or radius.value is None or has_tracers(radius.value):
        return resample(recording, segments)
    size = POSITIVE.one(radius.name, radius.value)
    time, nodes, length = resample(recording, segments)
    # The length changes a little with the number of segments, and with it the room for them.
    while (room := segments_within(length, size, segments, _FEWEST_SEGMENTS, radius.name)) < segments:
        with warnings.catch_warnings(action="ignore"):  # the recording's flaws have been told
            segments, (time, nodes, length) = room, resample(recording, room)
    return time, nodes, length


def bends(
    time: Times, nodes: Points, frequency: float | None, roll_matters: bool = True
) -> tuple[Bends, float]:
    """The joints' angles in a frame that rolls with the beat, and its frequency unless that is given."""
    interval = float(np.median(np.diff(time)))
    if frequency is not None:
        hint = f" (from {_LEAST_BEATS:g} beats in the whole recording to one in each frame)"
        frequency = Range(_LEAST_BEATS / (time[-1] - time[0]), 1 / interval, hint=hint).one(
            "frequency", frequency
        )
    if time[-1] - time[0] > MOST_FRAMES * interval:
        raise InputError(f"the recording spans over {MOST_FRAMES:,} frames, gaps included: cut it")
    bend = joint_angles(nodes)
    if np.ptp(np.abs(bend), axis=0).max() < 1e-6:
        raise InputError(
            "the recording keeps one shape, as a helix that only turns does, so it shows no gait"
        )
    bend = without_roll(time, nodes, bend, frequency, roll_matters)
    frequency = frequency or beat_frequency(time, components(bend))
    if frequency * interval > 1 / 5:
        warnings.warn(f"{1 / (frequency * interval):.1f} frames a beat are too few to trust", stacklevel=3)
    return bend, frequency


def smoothing_in_beats(smoothing: float | None, frequency: float) -> float:
    allowed = Range(
        0, _MOST_SMOOTHING / frequency, hint=f" (in the recording's time: {_MOST_SMOOTHING} beats)"
    )
    cutoff = 1 / 8 if smoothing is None else allowed.one("smoothing", smoothing) * frequency
    if cutoff > 1 / 2:
        warnings.warn(f"smoothing of {cutoff:.2g} beats flattens the beat itself", stacklevel=3)
    return cutoff


def smooth(time: Times, values: Float[np.ndarray, "frame ..."], cutoff: float) -> np.ndarray:
    """A smoothing spline, which scales a wiggle of period p by 1/(1 + (cutoff/p)⁴)."""
    # By Reinsch's equations for its second derivatives, so that one factorisation serves every column.
    gap, columns = np.diff(time), values.reshape(len(time), -1)
    slopes = scipy.sparse.diags_array(
        [-1 / gap, 1 / gap], offsets=(0, 1), shape=(len(gap), len(time))
    ).tocsr()
    bends = slopes[1:] - slopes[:-1]
    yielding = scipy.sparse.diags_array((cutoff / (2 * np.pi)) ** 4 / np.gradient(time)) @ bends.T
    spline = (
        scipy.sparse.diags_array([gap[1:-1], 2 * (gap[1:] + gap[:-1]), gap[1:-1]], offsets=(-1, 0, 1)) / 6
    )
    second = scipy.sparse.linalg.splu((spline + bends @ yielding).tocsc(), "NATURAL").solve(bends @ columns)
    return (columns - yielding @ second).reshape(values.shape)


def _longest_stretch(time: Times, gap: float) -> slice:
    edges = np.r_[0, np.flatnonzero(np.diff(time) > gap) + 1, len(time)]
    longest = np.diff(edges).argmax()
    first, end = edges[longest : longest + 2]
    if end - first < FEWEST_FRAMES:
        raise InputError(f"the recording has no {FEWEST_FRAMES} frames in a row without a gap of {gap:.3g}")
    if len(edges) > 2:
        warnings.warn(
            f"gaps of over {gap:.3g} in time are too long to bridge, so only the longest stretch was used: "
            f"time {time[first]:g} to {time[end - 1]:g}",
            stacklevel=3,
        )
    return slice(first, end)
