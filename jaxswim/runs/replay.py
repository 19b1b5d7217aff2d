"""The `replay` and `fit-gait` commands."""

import math
import os
from pathlib import Path
from typing import Any, Literal

from jaxswim.analysis.measures import swim_speed
from jaxswim.analysis.replay import speed_from_gait
from jaxswim.errors import InputError, SimulationError
from jaxswim.fitting import recorded_gait
from jaxswim.fitting.recorded_replay import replay_recording
from jaxswim.formats.recordings import read_recording
from jaxswim.formats.swimmer_file import save_swimmer
from jaxswim.mechanics.swimmer import PUBLISHED_SPERM_NUMBER
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.fcm import FCM
from jaxswim.mobility.local import RFT, Drag
from jaxswim.mobility.rpy import RPY
from jaxswim.runs.folder import load

Model = Literal["fcm", "rpy", "rft", "drag"]

_MODELS = {"fcm": FCM, "rpy": RPY, "rft": RFT, "drag": Drag}


def replay(
    source: Path,
    *,
    model: Model | None = None,
    segments: int | None = None,
    frame_rate: float | None = None,
    length: float | None = None,
    smoothing: float | None = None,
    frequency: float | None = None,
    degrees: bool = False,
    tail_first: bool = False,
) -> dict[str, Any]:
    """Swim a gait, free of force and torque, in empty fluid.

    Parameters
    ----------
    source
        A run's folder, or a recording: centrelines or joint angles, as CSV or .npy.
    model
        An unbounded fluid model. The default is a run's own fluid and box, and fcm for a recording.
    segments
        For a recording: how many to resample it to, 15 by default. The body is 1.1 diameters a segment.
    frame_rate
        In Hz, for a recording that counts frames.
    length
        The body's, for joint angles. Without it, speeds are in body lengths.
    smoothing
        Halve wiggles of this period, in the recording's time, and remove faster ones. An eighth of a beat
        by default.
    frequency
        The beat's, in the recording's time. By default, the highest peak of its spectrum.
    degrees
        The joint angles are in degrees.
    tail_first
        The recording lists the tail first.
    """
    reading = {"frame_rate": frame_rate, "length": length, "degrees": degrees, "tail_first": tail_first}
    shaping = {"segments": segments, "smoothing": smoothing, "frequency": frequency}
    if source.is_dir():
        for name, value in (reading | shaping).items():
            if value is not None and value is not False:
                raise InputError(f"--{name.replace('_', '-')} is for a recording, and {source} is a folder")
        run = load(source, frames=False)
        speed = float(speed_from_gait(run, _mobility(model)))
        if not math.isfinite(speed):
            raise SimulationError(f"the replay of {source} has no finite speed: did its run save velocities?")
        return {
            "periods_per_length": _inverse(speed),
            "speed_from_gait": speed,
            "swim_speed": float(swim_speed(run)),
        }
    recording = read_recording(source, **reading)
    given: dict[str, Any] = {name: value for name, value in shaping.items() if value is not None}
    result = replay_recording(recording, _mobility(model), **given)
    return {
        "speed": result.speed,
        "unsigned_speed": result.unsigned_speed,
        "net_speed": result.net_speed,
        "recorded_net_speed": result.recorded_net_speed,
        "periods_per_length": _inverse(result.speed / (result.length * result.frequency)),
        "length": result.length,
        "frequency": result.frequency,
        "frames": result.frames,
        "length_unit": recording.length_unit,
        "time_unit": recording.time_unit,
    }


def fit_gait(
    recording: Path,
    out: Path,
    *,
    model: Model = "fcm",
    segments: int = 15,
    sperm_number: float | None = None,
    frequency: float | None = None,
    harmonics: int = 2,
    iterations: int = 30,
    frame_rate: float | None = None,
    length: float | None = None,
    smoothing: float | None = None,
    degrees: bool = False,
    tail_first: bool = False,
) -> dict[str, Any]:
    """Fit an elastic swimmer's gait to a recording, for a scenario's swimmer.gait_file.

    Parameters
    ----------
    recording
        Centrelines or joint angles, as CSV or .npy. The options for reading it are those of replay.
    out
        A new JSON file for the swimmer.
    model
        The unbounded fluid model to fit in.
    segments
        The swimmer's number of segments.
    sperm_number
        The swimmer's, which sets how easily it is bent. The published 5.87 by default.
    harmonics
        Of the beat's frequency, in the gait.
    iterations
        The most that L-BFGS may take.
    """
    if out.exists():
        raise InputError(f"{out} exists: choose another --out, or remove it")
    folder = next(parent for parent in out.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"can't write to {folder}: choose another --out")
    read = read_recording(
        recording, frame_rate=frame_rate, length=length, degrees=degrees, tail_first=tail_first
    )
    fit = recorded_gait.fit_gait(
        read,
        _mobility(model),
        segments=segments,
        sperm_number=PUBLISHED_SPERM_NUMBER if sperm_number is None else sperm_number,
        harmonics=harmonics,
        iterations=iterations,
        smoothing=smoothing,
        frequency=frequency,
        progress=True,
    )
    save_swimmer(out, fit.swimmer)
    return {
        "misfit": float(fit.misfit.min()),
        "explained": fit.explained,
        "iterations": len(fit.misfit) - 1,
        "swim_speed": fit.swim_speed,
        "beat_speed": fit.beat_speed,
        "speed": fit.swim_speed * fit.length * fit.frequency,
        "length": fit.length,
        "frequency": fit.frequency,
        "length_unit": read.length_unit,
        "time_unit": read.time_unit,
    }


def _mobility(model: Model | None) -> Mobility | None:
    return None if model is None else _MODELS[model]()


def _inverse(speed: float) -> float | None:
    return 1 / speed if speed else None
