"""A recording's shapes, swimming freely."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxswim.analysis.measures import forward_mean
from jaxswim.analysis.replay import replay_track
from jaxswim.checks import has_tracers
from jaxswim.errors import InputError, SimulationError
from jaxswim.formats.recordings import Recording
from jaxswim.geometry import rotations
from jaxswim.mechanics import filament
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.fcm import FCM
from jaxswim.mobility.spheres import check_radii
from jaxswim.mobility.thin import thinned
from jaxswim.recordings.beat import smooth_beat
from jaxswim.recordings.classical import ClassicalRFT, classical_track
from jaxswim.recordings.setting import bending_axis, chamber_around, laid_flat, require_clearance, with_head
from jaxswim.recordings.sizes import Radius, check_sizes
from jaxswim.system.system import System
from jaxswim.system.trajectory import Track

STEPS_PER_BEAT = 128


@jax.jit
def bending_track(angles: Float[Array, "step joint 2"], rate: Float[Array, "step joint 2"]) -> Track:
    """A filament that bends by these angles at this rate, with its head held at the origin."""

    def pose(angles: Array) -> tuple[Array, Array]:
        def next_frame(frame: Array, turn: Array) -> tuple[Array, Array]:
            frame = rotations.multiply(frame, rotations.exp(turn))
            return frame, frame

        turns = jnp.pad(angles, [(0, 0), (1, 0), (1, 0)]).transpose(1, 2, 0)
        quaternion = lax.scan(next_frame, rotations.exp(turns[0]), turns)[1].swapaxes(0, 1)
        return filament.offsets(rotations.tangent(quaternion)), quaternion

    (position, quaternion), (velocity, turning) = jax.jvp(pose, (angles,), (rate,))
    spin = 2 * rotations.multiply(turning, rotations.conjugate(quaternion))[1:]
    return Track(position.T, quaternion.T, velocity.T, spin.T, jnp.zeros((len(angles), 3), angles.dtype))


@dataclass(frozen=True)
class Replay:
    """A recording's shapes swimming freely, in the recording's units.

    `speed` is ⟨V_swim⟩, positive when the head leads. `unsigned_speed` is ⟨|V_swim|⟩, in which reversals
    don't cancel. `net_speed` is the distance between the centre's first and last places over the time taken,
    and `recorded_net_speed` is the same for a tracked organism. `radius` is the body's true radius as it was
    taken, and `radius_from` says whence; `ClassicalRFT` has none. Under `grad`, `jit` or `vmap`, what depends
    on the fluid is a JAX array.
    """

    speed: float
    unsigned_speed: float
    net_speed: float
    recorded_net_speed: float | None
    length: float
    frequency: float
    frames: int
    time: Float[np.ndarray, " step"]
    position: Float[np.ndarray, "step segment 3"]
    radius: float | None = None
    radius_from: str | None = None


def replay_recording(
    recording: Recording,
    mobility: Mobility | ClassicalRFT | None = None,
    *,
    segments: int = 15,
    smoothing: float | None = None,
    frequency: float | None = None,
    head_radius: ArrayLike | None = None,
    wall_distance: ArrayLike | None = None,
    radius: ArrayLike | None = None,
    gap: float | None = None,
) -> Replay:
    """Swim a recording's shapes, free of force and torque, in open fluid, beside a wall or between two.

    The speeds and positions can be differentiated by the fluid's parameters, the body's and the head's radii,
    and the wall's distance.

    Parameters
    ----------
    recording
        A `Recording`. The result's `speed`, `length` and `frequency` are in its units.
    mobility
        A fluid model, or `ClassicalRFT`. By default `FCM()`, or `RPY()` beside a single wall.
    segments
        How many to cut the body into, up to 100. One too stout for so many gets as many as fit.
    smoothing
        Wiggles of this period are halved, and faster ones removed. An eighth of a beat by default.
    frequency
        The beat's, which is found unless given.
    head_radius
        Of a sphere fixed to the front, in the recording's unit of length.
    wall_distance
        From the body's centre to a no-slip wall, in that unit. At every step the wall is this far away, and
        parallel to the beating plane.
    radius
        The body's true radius, in that unit. By default the recording's own, or else a typical flagellum's,
        1/200 of the length.
    gap
        From that wall to a second one, as from the slide to the coverslip. The body is midway between them,
        unless `wall_distance` is given.

    Example
    -------
    >>> replay = js.replay_recording(js.read_recording("sperm.csv"))
    >>> print(f"{replay.length:.0f} µm at {replay.frequency:.0f} Hz")
    50 µm at 10 Hz
    """
    body = None if isinstance(mobility, ClassicalRFT) else Radius.of(recording, radius)
    if body is None and radius is not None:
        raise InputError("classical RFT takes no radius, as its ratio and drag say how thin the body is")
    beat = smooth_beat(recording, segments, smoothing, frequency, body)
    if beat.beats < 0.9:
        warnings.warn(f"the recording covers {beat.beats:.2f} of a beat, too little for a mean", stacklevel=2)
    per_beat = max(STEPS_PER_BEAT, math.ceil(len(beat.time) / beat.beats))
    beats = np.arange(math.floor(beat.beats * per_beat + 0.5) + 1) / per_beat
    scale, interval = beat.length / (beat.segments * filament.SPACING), jnp.asarray(1 / per_beat)
    if isinstance(mobility, ClassicalRFT):
        given = {"head_radius": head_radius, "wall_distance": wall_distance, "gap": gap}
        mobility = mobility.replace({name: value for name, value in given.items() if value is not None})
        head_radius, wall_distance, gap = mobility.head_radius, mobility.wall_distance, mobility.gap  # pyright: ignore
    check_sizes(beat.length, head_radius, wall_distance, gap)
    if gap is not None and wall_distance is None:
        wall_distance = gap / 2
    thickness = None if body is None else body.thickness(beat.length, beat.segments)
    held = bending_track(jnp.asarray(beat.angles(beats)), jnp.asarray(beat.angles(beats, 1)))
    if wall_distance is not None:
        held = laid_flat(held, bending_axis(beat.angles(beats)), wall_distance / scale)
    if isinstance(mobility, ClassicalRFT):
        track = classical_track(held, interval, mobility.in_units_of(scale))
    else:
        track = _in_fluid(held, interval, mobility, thickness, head_radius, (wall_distance, gap), scale)
    speed = forward_mean(track, track.velocity.mean(axis=1), min(per_beat, len(beats) - 1))
    if not has_tracers(speed) and not jnp.isfinite(speed).all():
        raise SimulationError("the replay's speed is not finite: check the mobility and the recorded shapes")
    time, position = beat.time[0] + beats / beat.frequency, scale * track.position
    return Replay(
        speed=_plain(speed.mean() * scale * beat.frequency),
        unsigned_speed=_plain(jnp.abs(speed).mean() * scale * beat.frequency),
        net_speed=_net_speed(time, position.mean(axis=1)),
        recorded_net_speed=_net_speed(beat.time, beat.centre) if recording.tracked else None,
        length=beat.length,
        frequency=beat.frequency,
        frames=len(beat.time),
        time=time,
        position=_plain(position),
        radius=None if thickness is None else _plain(thickness * scale),
        radius_from=None if body is None else body.source,
    )


def _in_fluid(
    held: Track,
    interval: Array,
    mobility: Mobility | None,
    thickness: ArrayLike | None,
    head_radius: ArrayLike | None,
    walls: tuple[ArrayLike | None, float | None],
    scale: float,
) -> Track:
    wall_distance, gap = walls
    if has_tracers(gap):
        raise InputError("the gap sets the fluid's grid, so it can't be traced, unless that is ClassicalRFT")
    gap = None if gap is None else float(gap) / scale
    box = None if gap is None else chamber_around(held, gap)
    # A system knows which fluids take a head and a wall.
    system = System(
        Swimmer(head_radius=head_radius), mobility=mobility, box=box, wall=wall_distance is not None
    )
    radius = None if system.swimmer.head_radius is None else system.swimmer.head_radius / scale
    held = held if radius is None else with_head(held, radius)
    if wall_distance is not None:
        require_clearance(held, radius, wall_distance / scale, scale, gap)
    if box is not None and isinstance(system.mobility, FCM):
        check_radii(radius, box, f"head_radius, over a segment's radius of {scale:.3g},", wall=True)
    fluid = thinned(system.mobility, thickness)
    return replay_track(held, interval, fluid, box, system.wall, head_radius=radius)


def _net_speed(time: np.ndarray, centre: Float[np.ndarray | Array, "step 3"]) -> Any:
    travel = centre[-1] - centre[0]
    return _plain((travel * travel).sum() ** 0.5 / (time[-1] - time[0]))


def _plain(value: Any) -> Any:
    """A Python number or a NumPy array, unless it is being traced."""
    return value if has_tracers(value) else np.asarray(value) if np.ndim(value) else float(value)
