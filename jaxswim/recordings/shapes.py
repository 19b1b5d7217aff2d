"""From noisy centrelines to the joint angles of an inextensible filament, frame by frame."""

import warnings

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxswim.errors import InputError
from jaxswim.formats.recordings import Recording
from jaxswim.recordings.hops import strays

FEWEST_FRAMES = 5
# A trace this much longer or shorter than the median has lost the organism.
STRAY = 0.25
# Of the length: the longest hole to bridge, and the most that missing ends may take.
_HOLE, _LOST_END = 0.21, 0.02

Points = Float[np.ndarray, "frame node 3"]


def resample(
    recording: Recording, segments: int, pieces: int | None = None
) -> tuple[Float[np.ndarray, " frame"], Points, float]:
    """The times of the usable frames, the ends of their equal segments, and the body's median length.

    Each frame's spline has at most `pieces`, which is one a segment by default.
    """
    time = np.asarray(recording.time, float)
    if time.shape != (len(recording.centrelines),) or not (np.diff(time) > 0).all() or np.isinf(time).any():
        raise InputError("a recording needs one time for each centreline, in increasing order")
    lines = [np.asarray(line, float) for line in recording.centrelines]
    traces = [_trace(line, segments, pieces or segments) for line in lines]
    lengths = np.array([length for _, length in traces])
    kept = np.isfinite(lengths)
    found = [np.asarray(np.isfinite(line).all(axis=1)) for line in lines]
    open_ended = kept & [not (len(known) and known[0] and known[-1]) for known in found]
    # Where most frames lack an end, the NaN only fill an array up.
    if 0 < open_ended.sum() < kept.sum() / 2:
        kept &= ~open_ended | (lengths > (1 - _LOST_END) * np.median(lengths[kept & ~open_ended]))
    holed = kept & [(np.diff(np.flatnonzero(known)) > 1).any() for known in found]
    _name(time[holed], "lack points between their ends, which were bridged")
    _name(time[~kept], "have missing points, and were left out")
    if kept.any():
        stray = np.abs(lengths / np.median(lengths[kept]) - 1) > STRAY
        _name(time[stray], f"are over {STRAY:.0%} off the median length, and were left out")
        kept &= ~stray
    nodes = np.array([nodes for nodes, _ in traces])
    if recording.tracked and kept.sum() >= FEWEST_FRAMES:
        other = np.flatnonzero(kept)[strays(time[kept], nodes[kept].mean(axis=1) / np.median(lengths[kept]))]
        _name(time[other], "jump to another place or organism, and were left out")
        kept[other] = False
    if kept.sum() < FEWEST_FRAMES:
        raise InputError(f"the recording has {kept.sum()} usable frames, and needs at least {FEWEST_FRAMES}")
    nodes = nodes[kept]
    if recording.tracked:
        _undo_swaps(time[kept], nodes)
    return time[kept], nodes, float(np.median(lengths[kept]))


def _name(times: np.ndarray, what: str) -> None:
    if len(times):
        first = ", ".join(f"{time:g}" for time in times[:5]) + ", …" * (len(times) > 5)
        warnings.warn(f"{len(times)} of the frames {what} (at time {first})", stacklevel=3)


def _arclength(points: np.ndarray) -> np.ndarray:
    steps = points[1:] - points[:-1]
    return np.concatenate([[0], np.sqrt(np.einsum("ni,ni->n", steps, steps)).cumsum()])


def _trace(points: np.ndarray, segments: int, pieces: int) -> tuple[np.ndarray, float]:
    """Evenly spaced nodes on a least-squares spline, and its length."""
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"a centreline must have the shape (points, 2 or 3), not {points.shape}")
    lost = np.full((segments + 1, 3), np.nan), np.nan
    number = np.flatnonzero(np.isfinite(points).all(axis=1))
    if len(number) < 3:
        return lost
    points = points[number]
    guide = _guide(number, points, pieces)
    along = _arclength(guide)
    if (np.diff(along)[np.diff(number) > 1] > _HOLE * along[-1]).any():
        return lost
    along, distinct = np.unique(along, return_index=True)
    if len(along) < 3:
        return lost
    points = points[distinct] @ np.eye(points.shape[1], 3)
    steps = np.diff(guide[distinct], axis=0)
    if np.mean(np.sum(steps[1:] * steps[:-1], axis=1) < 0) > 1 / 3 and len(points) > 7:
        raise InputError("a centreline doubles back at every few points: number its points from head to tail")
    degree = min(3, len(points) - 1)
    inner = np.linspace(1, len(points) - 2, min(pieces - 1, len(points) - degree - 1) + 2)[1:-1]
    ends = np.ones(degree + 1)
    knots = np.concatenate([0 * ends, np.interp(inner, np.arange(len(along)), along), along[-1] * ends])
    curve = scipy.interpolate.make_lsq_spline(along, points, knots, degree)
    fine = np.linspace(0, along[-1], 16 * segments + 1)
    length = _arclength(curve(fine))
    return curve(np.interp(np.linspace(0, length[-1], segments + 1), length, fine)), length[-1]


def _guide(number: np.ndarray, points: np.ndarray, pieces: int) -> np.ndarray:
    """The points to measure distances between. Those that lie closer than their noise are smoothed first."""
    pieces = min(pieces, len(points) // 3) - 1
    if len(points) < 30:
        return points
    knots = np.interp(np.arange(-3, pieces + 4) * (len(number) - 1) / pieces, np.arange(len(number)), number)
    curve = scipy.interpolate.make_lsq_spline(number, points, knots)(number)
    length = _arclength(curve)[-1]
    # Points in no order scatter widely about any curve.
    close = np.sqrt(np.mean((curve - points) ** 2)) < 0.05 * np.ptp(points, axis=0).max()
    return curve if close and _arclength(points)[-1] > 1.02 * length else points


def _undo_swaps(time: np.ndarray, nodes: Points) -> None:
    """Trackers sometimes take the tail for the head. Most frames are trusted to have it right."""
    centred = nodes - nodes.mean(axis=1, keepdims=True)
    same, opposite = (np.sum((centred[1:, ::way] - centred[:-1]) ** 2, axis=(1, 2)) for way in (1, -1))
    jumps, gaps = 4 * opposite < same, np.diff(time)
    adjacent = gaps < 3.5 * np.median(gaps)
    # Over a gap the organism may really have turned round, unless it never turns far in such a time.
    axis = (nodes[:, -1] - nodes[:, 0]) * (-1) ** np.cumsum(np.r_[False, adjacent & jumps])[:, None]
    stretch = np.cumsum(np.r_[False, ~adjacent])
    for gap in np.flatnonzero(jumps & ~adjacent):
        later = np.minimum(np.searchsorted(time, time + gaps[gap]), len(time) - 1)
        seen = (stretch[later] == stretch) & (time + gaps[gap] <= time[-1])
        jumps[gap] = seen.any() and (np.vecdot(axis, axis[later])[seen] > 0).all()
        if not jumps[gap]:
            _name(
                time[gap + 1 : gap + 2], "face the other way after a gap, and may have head and tail swapped"
            )
    swapped = np.cumsum(np.r_[False, jumps]) % 2 == 1
    swapped ^= swapped.mean() > 0.5
    _name(time[swapped], "run from the other end, and were turned round")
    nodes[swapped] = nodes[swapped, ::-1]


def _carry(normal: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """A normal to one tangent, after the least rotation that takes it to another."""
    share = np.vecdot(normal, after) / (1 + np.vecdot(before, after))
    return normal - share[..., None] * (before + after)


def joint_angles(nodes: Points) -> Complex[np.ndarray, "frame joint"]:
    """The turn at each joint about body axis 1, plus i times that about axis 2.

    The frames neither twist along the body nor, at the head, roll in time.
    """
    tangent = np.diff(nodes, axis=1)
    tangent /= np.linalg.norm(tangent, axis=-1, keepdims=True)
    if (np.vecdot(tangent[:, 1:], tangent[:, :-1]) < -0.5).any():
        raise InputError(
            "a centreline folds back within a segment: look for stray points, points out of order or a "
            "second body, or use more segments"
        )
    head = tangent[:, 0]
    normal = np.empty_like(tangent)
    normal[0, 0] = _any_normal(head[0])
    for frame in range(1, len(head)):
        turned_round = head[frame - 1] @ head[frame] < -0.999
        carried = _carry(normal[frame - 1, 0], head[frame - 1], (-1 if turned_round else 1) * head[frame])
        carried -= (carried @ head[frame]) * head[frame]
        normal[frame, 0] = carried / np.linalg.norm(carried)
    for segment in range(1, tangent.shape[1]):
        normal[:, segment] = _carry(normal[:, segment - 1], tangent[:, segment - 1], tangent[:, segment])

    before, after, normal = tangent[:, :-1], tangent[:, 1:], normal[:, :-1]
    turn = np.cross(before, after)
    turn /= np.sinc(np.arctan2(np.linalg.norm(turn, axis=-1), np.vecdot(before, after)) / np.pi)[..., None]
    return np.vecdot(turn, normal) + 1j * np.vecdot(turn, np.cross(before, normal))


def _any_normal(tangent: np.ndarray) -> np.ndarray:
    normal = np.cross(tangent, np.eye(3)[np.abs(tangent).argmin()])
    return normal / np.linalg.norm(normal)
