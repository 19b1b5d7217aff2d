"""The sweeps behind each table of runs."""

from typing import Any, NamedTuple

import numpy as np

import jaxswim as js
from experiments.sizes import SOFT, STIFF, STIFFNESSES, Resolution, Size

# The second curvature over the first.
HELICES = {"flat_helix": 0.25, "round_helix": 1.0}


class Sweep(NamedTuple):
    settings: dict[str, Any]
    vary: dict[str, tuple[float, ...]]  # keys of the environment
    runs: int


def sweeps(size: Size) -> dict[str, list[Sweep]]:
    """By the name of their table."""

    def common(resolution: Resolution) -> dict[str, Any]:
        return {
            "fluid.box": resolution.box,
            "time.periods": resolution.periods,
            "time.steps_per_period": resolution.steps_per_period,
            "swimmer.segments": size.segments,
            "output.frames_per_period": 1,
        }

    def suspensions(
        fractions: tuple[float, ...],
        runs: int,
        settings: dict[str, Any] | None = None,
        resolution: Resolution = size.resolution,
        stiffnesses: tuple[float, ...] = STIFFNESSES,
    ) -> list[Sweep]:
        settings = common(resolution) | {"environment.kind": "suspension"} | (settings or {})
        return [Sweep(settings, {"volume_fraction": fractions, "stiffness": stiffnesses}, runs)]

    def network(settings: dict[str, float]) -> Sweep:
        vary = {key: (value,) for key, value in settings.items()}
        vary |= {"spring_stiffness": size.spring_stiffnesses, "stiffness": STIFFNESSES}
        return Sweep(common(size.resolution) | {"environment.kind": "network"}, vary, size.few_runs)

    def helix(name: str, runs: int) -> list[Sweep]:
        coefficients = helical_coefficients(size.segments, HELICES[name]).round(10).tolist()
        settings = {"swimmer.gait": "fourier", "swimmer.coefficients": coefficients}
        return suspensions(size.helical_fractions, runs, settings)

    checks = {}
    if (full := size.stands_for) is not None:
        fraction = (size.checked_fraction,)
        finer = size.resolution._replace(steps_per_period=full.steps_per_period)
        wider = size.resolution._replace(box=full.box)
        checks = {
            "full_size": suspensions(fraction, 1, resolution=full),
            "shorter_step": suspensions(fraction, size.few_runs, resolution=finer, stiffnesses=(SOFT,)),
            "wider_box": suspensions(fraction, size.few_runs, resolution=wider, stiffnesses=(SOFT,)),
            # The case whose fluctuations fall short of the paper's. Its runs are the dearest of all.
            "wider_dense": suspensions(size.fractions[-1:], 3, None, wider, (STIFF,)),
        }
    return checks | {
        "suspensions": suspensions(size.fractions, size.runs),
        "rft": suspensions(size.fractions, size.runs, {"fluid.model": "rft"}),
        "networks": [network(settings) for settings in size.networks],
        "flat_helix": helix("flat_helix", size.runs),
        "round_helix": helix("round_helix", size.few_runs),
    }


def helical_coefficients(segments: int, chirality: float) -> np.ndarray:
    """The published wave, taper and all, with a copy across it that is a quarter of a period out of step."""
    wave, joints = js.TravellingWave(), np.arange(1, segments) / segments
    cosine, sine = (np.pad(wave(joints, time)[1], 1) for time in (0, 0.25))  # pyright: ignore
    zero = np.zeros_like(sine)
    return np.array([[zero] * 3, [zero, cosine, sine], [zero, chirality * sine, -chirality * cosine]])
