"""Frames in which a tracker has left its organism for another."""

import numpy as np
from jaxtyping import Bool, Float

from jaxswim.errors import InputError

# In body lengths: the least jump, and how far a body may get unseen in each lost frame.
_JUMP, _UNSEEN = 0.2, 0.05
# The share of the frames that the main organism needs, if the tracker comes back to it, and if it doesn't.
_MOST, _NEARLY_ALL = 0.6, 0.95
_REMEMBERED = 20  # organisms


def strays(
    time: Float[np.ndarray, " frame"], centre: Float[np.ndarray, "frame 3"]
) -> Bool[np.ndarray, " frame"]:
    """The frames that show another organism for a while. `centre` is in body lengths.

    A recording that goes on with another organism is refused, as either could be the one that is meant.
    """
    interval = np.median(np.diff(time))
    frames = np.diff(time) / interval
    step = np.diff(centre, axis=0)
    # The steps on either side show how fast the body goes, in a dart or in a flow.
    near = np.lib.stride_tricks.sliding_window_view(
        np.pad(step / frames[:, None], [(2, 2), (0, 0)], "reflect"), 5, 0
    )
    expected = np.median(near[..., [0, 1, 3, 4]], axis=-1)
    speed, miss = np.linalg.norm(expected, axis=1), np.linalg.norm(step - expected * frames[:, None], axis=1)
    # Rows may alternate between two organisms, and then only every second frame shows the noise.
    noise = min(np.quantile(miss, 0.25), np.quantile(np.linalg.norm(centre[2:] - centre[:-2], axis=1), 0.25))

    def reach(lost: np.ndarray, speed: np.ndarray | float) -> np.ndarray:
        return _JUMP + 8 * noise + np.maximum(lost, 0) * np.maximum(_UNSEEN, 2 * speed)

    jumps = np.flatnonzero(np.minimum(miss, np.linalg.norm(step, axis=1)) > reach(frames - 1, speed)) + 1
    if not len(jumps):
        return np.zeros(len(time), bool)
    starts, ends = np.r_[0, jumps], np.r_[jumps, len(time)]
    usual = np.median(speed)
    organism, last = np.zeros(len(time), int), {0: jumps[0] - 1}
    for start, end in zip(starts[1:], ends[1:]):
        # The track is back with an organism if it is within reach of where it left that one.
        apart = {n: np.linalg.norm(centre[start] - centre[frame]) for n, frame in last.items()}
        nearest = min(apart, key=lambda n: apart[n])
        lost = (time[start] - time[last[nearest]]) / interval - 1
        is_back = apart[nearest] < min(reach(lost, usual), 0.7 * apart[int(organism[start - 1])])
        organism[start:end] = number = nearest if is_back else int(start)
        last.pop(number, None)
        last = dict([*last.items(), (number, end - 1)][-_REMEMBERED:])
    main = organism == np.bincount(organism).argmax()
    if main.mean() >= (_MOST if main[0] and main[-1] else _NEARLY_ALL):
        return ~main
    longest = (ends - starts).argmax()
    raise InputError(
        f"the track jumps by {np.linalg.norm(step[jumps[0] - 1]):.2g} body lengths at time {time[jumps[0]]:g}"
        + f", and {len(jumps) - 1} more times" * (len(jumps) > 1)
        + ", as if to another organism. Keep a stretch without a jump with `during`, such as the longest: "
        f"--during {time[starts[longest]]:.10g} {time[ends[longest] - 1]:.10g}"
    )
