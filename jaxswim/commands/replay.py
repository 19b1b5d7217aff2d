"""`jaxswim replay`."""

import math
from collections.abc import Mapping
from pathlib import Path

from jaxswim.analysis.measures import swim_speed
from jaxswim.analysis.replay import speed_from_gait
from jaxswim.commands.reading import AS_FOUND, ReadingOptions, refuse
from jaxswim.errors import SimulationError
from jaxswim.mobility.models import MODELS, Model
from jaxswim.recordings.classical import ClassicalRFT
from jaxswim.recordings.replay import replay_recording
from jaxswim.runs.folder import load


def replay(
    source: Path,
    *,
    model: Model | None = None,
    radius: float | None = None,
    ratio: float | None = None,
    head_radius: float | None = None,
    drag: float | None = None,
    wall_distance: float | None = None,
    gap: float | None = None,
    segments: int | None = None,
    smoothing: float | None = None,
    frequency: float | None = None,
    reading: ReadingOptions = AS_FOUND,
) -> Mapping[str, object]:
    """Swim a gait, free of force and torque, in empty fluid.

    Parameters
    ----------
    source
        A run's folder, or a recording: a tracker's file of centrelines, angles or curvatures.
    model
        An unbounded fluid model. The default is a run's own fluid and box, and fcm for a recording.
    radius
        For a recording: the body's true radius, in its unit of length. By default it is from the recording's
        widths, or else a typical flagellum's, 1/200 of the length.
    ratio
        For a recording: use classical resistive force theory, with this drag ratio, in place of a model.
    head_radius
        For a recording: of a spherical head, in its unit of length.
    drag
        With --ratio and a head: the flagellum's drag along itself, for each length, over the viscosity. 1.31
        by default.
    wall_distance
        For a recording: from the body to a wall that is parallel to its beat. The model is then rpy,
        unless there is a gap.
    gap
        For a recording: from that wall to a second one. Without --wall-distance, the body is midway.
    segments
        For a recording: how many to resample it to, 15 by default and 100 at most. A body too stout for so
        many gets as many as fit.
    smoothing
        Halve wiggles of this period, in the recording's time, and remove faster ones. An eighth of a beat
        by default.
    frequency
        The beat's, in the recording's time. By default it is found from the shapes.
    """
    shaping = {"segments": segments, "smoothing": smoothing, "frequency": frequency}
    shaping |= {"radius": radius, "head_radius": head_radius, "wall_distance": wall_distance, "gap": gap}
    classical = {"ratio": ratio, "drag": drag}
    mobility = None if model is None else MODELS[model]()
    if source.is_dir():
        refuse(vars(reading) | shaping | classical, f"for a recording, and {source} is a folder")
        run = load(source, frames=False)
        speed = float(speed_from_gait(run, mobility))
        if not math.isfinite(speed):
            raise SimulationError(f"the replay of {source} has no finite speed: did its run save velocities?")
        return {
            "periods_per_length": _inverse(speed),
            "speed_from_gait": speed,
            "swim_speed": float(swim_speed(run)),
        }
    if ratio is None:
        refuse(classical, "for classical resistive force theory: give --ratio too")
    else:
        refuse({"model": model}, "another fluid than that of --ratio: give one of the two")
        mobility = ClassicalRFT().replace(
            {name: value for name, value in classical.items() if value is not None}
        )
    recording = reading.read(source)
    given = {name: value for name, value in shaping.items() if value is not None}
    result = replay_recording(recording, mobility, **given)
    return {
        "speed": result.speed,
        "unsigned_speed": result.unsigned_speed,
        "net_speed": result.net_speed,
        "recorded_net_speed": result.recorded_net_speed,
        "periods_per_length": _inverse(result.speed / (result.length * result.frequency)),
        "length": result.length,
        "frequency": result.frequency,
        "radius": result.radius,
        "radius_from": result.radius_from,
        "segments": result.position.shape[1],
        "frames": result.frames,
        "length_unit": recording.length_unit,
        "time_unit": recording.time_unit,
        "read_as": recording.read_as,
    }


def _inverse(speed: float) -> float | None:
    return 1 / speed if speed else None
