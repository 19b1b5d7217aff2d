"""What a run returns. Time is in periods, lengths are in segment radii, and components come last."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxswim import printing
from jaxswim.arrays import namespace, on_host
from jaxswim.checks import Range
from jaxswim.dynamics.state import State
from jaxswim.dynamics.step import Health
from jaxswim.errors import InputError
from jaxswim.geometry.domain import Domain
from jaxswim.mechanics.springs import REST_LENGTH
from jaxswim.module import Module
from jaxswim.status import Status
from jaxswim.system.system import System

KINEMATICS = ("position", "quaternion", "velocity", "spin")


class Body(Module):
    """A swimmer's head at every step, in the units of its `Track`."""

    position: Float[Array, "step 3"]
    quaternion: Float[Array, "step 4"]
    velocity: Float[Array, "step 3"]
    spin: Float[Array, "step 3"]


class Track(Module):
    """One swimmer at every step, flagellum by flagellum. Velocities and forces are zero at time zero."""

    position: Float[Array, "step N 3"]
    quaternion: Float[Array, "step N 4"]
    velocity: Float[Array, "step N 3"]  # radii per period
    spin: Float[Array, "step N 3"]  # radians per period
    barrier_force: Float[Array, "step 3"]  # the total, in K_B/L², with that on any head
    body: Body | None = None

    def joined(self) -> "Track":
        """With any head as one more segment, the first."""
        if self.body is None:
            return self
        pairs = ((getattr(self.body, name)[..., None, :], getattr(self, name)) for name in KINEMATICS)
        return Track(*(namespace(*pair).concatenate(pair, axis=-2) for pair in pairs), self.barrier_force)  # pyright: ignore

    def first(self, segments: int) -> "Track":
        """With only its first flagellum, of so many segments."""
        fields = (getattr(self, name)[..., :segments, :] for name in KINEMATICS)
        return Track(*fields, self.barrier_force, self.body)  # pyright: ignore

    def split(self) -> "Track":
        """The inverse of `joined`."""
        fields = [getattr(self, name) for name in KINEMATICS]
        body = Body(*(field[..., 0, :] for field in fields))
        return Track(*(field[..., 1:, :] for field in fields), self.barrier_force, body)  # pyright: ignore


class Stress(Module):
    """The filaments' part of the stress in a sheared box, at every step, in K_B/L⁴. Tension is positive."""

    elastic: Float[Array, "step 3 3"]  # borne by the filaments' joints
    contact: Float[Array, "step 3 3"]
    spring: Float[Array, "step 3 3"]

    @property
    def total(self) -> Float[Array, "step 3 3"]:
        return self.elastic + self.contact + self.spring


class Choice(Module):
    """What step control made of an `error`."""

    steps_per_period: Int[Array, ""]  # that were taken, on average
    tolerance: Float[Array, ""]  # the largest residual accepted
    largest_turn: Float[Array, ""]
    error: Float[Array, ""]  # the mean of the local errors, as estimated


class Trajectory(eqx.Module):
    """What `simulate` and `load` return: frames of all the filaments, and the swimmers at every step.

    Segments are listed filament by filament, head to tail. From inside `jit`, `vmap` or `grad` the list
    includes padding, marked by `filament == -1`, and a run that failed is all NaN beside its `status`.

    Parameters
    ----------
    system
        What was run.
    time, step_time
        Of the frames, and of the steps, in periods.
    position, quaternion
        `[frame, segment, 3 or 4]`. Positions are in radii, and not wrapped into the box.
    load
        The force and torque on the fluid, `[frame, segment, 6]` with a = η = 1.
    filament
        The one that each segment is part of. The swimmers come first.
    swimmers
        A track for each, with `position`, `quaternion`, `velocity`, `spin`, `barrier_force` and any head as
        `body`, at every step. `swimmer` is the first.
    power
        Dissipated in all the fluid at each step, in K_B/L per period. It is NaN with thermal motion.
    health, status
        The solver's work in each step, with the `steps_taken` and their `step_length`, and how the run ended.
    final
        The state to go on from. It is None in a run read from a file.
    steps_per_period, chosen
        The steps that are recorded in a period, and what step control made of the `error`.
    body_position, body_quaternion, body_load
        Frames of the swimmers' heads, and then of the passive bodies. None without any.
    blob_position, blob_load
        Likewise of the spheres that make any shells, whose bodies and radii `system.bodies.shelled()` gives.
    shear_strain, stress
        At every step in a sheared box: γ, and the filaments' stress in K_B/L⁴, as its `elastic`, `contact`
        and `spring` parts and their `total`, each `[step, 3, 3]`.
    drift
        In a flow of your own: the velocity and spin at which it carries each swimmer, `[step, swimmer, 6]`.
    bound_motors
        Dynein's n₊ and n₋, `[step, segment, 2]`, for the segments of the flagella that have it.
    controller_state
        `[step, n]`: the states of all the controllers, flagellum after flagellum.
    bound_share, rest_length
        Of links that come and go: the share that is bound at each step, and each one's rest length in each
        frame, `[frame, spring]` in radii. That is 0 for a link that has let go, and has no derivative.

    Example
    -------
    >>> run = js.simulate(*js.alone(js.Swimmer()), periods=1, steps_per_period=100)
    >>> run.position.shape, run.swimmer.position.shape
    ((11, 15, 3), (101, 15, 3))
    """

    system: System
    time: Float[Array, " frame"]
    position: Float[Array, "frame segment 3"]
    quaternion: Float[Array, "frame segment 4"]
    load: Float[Array, "frame segment 6"]  # force and torque on the fluid, with a = η = 1
    filament: Int[Array, " segment"]
    step_time: Float[Array, " step"]
    swimmers: tuple[Track, ...]
    power: Float[Array, " step"]  # dissipated in all the fluid, in K_B/L per period
    health: Health
    status: Status
    final: State | None  # to continue from; None in a trajectory read from a file
    steps_per_period: int = eqx.field(static=True)
    body_position: Float[Array, "frame body 3"] | None = None
    body_quaternion: Float[Array, "frame body 4"] | None = None
    body_load: Float[Array, "frame body 6"] | None = None
    chosen: Choice | None = None
    shear_strain: Float[Array, " step"] | None = None
    stress: Stress | None = None
    drift: Float[Array, "step swimmer 6"] | None = None
    bound_motors: Float[Array, "step motor_segment 2"] | None = None
    controller_state: Float[Array, "step n"] | None = None
    bound_share: Float[Array, " step"] | None = None
    rest_length: Float[Array, "frame spring"] | None = None
    blob_position: Float[Array, "frame blob 3"] | None = None
    blob_load: Float[Array, "frame blob 6"] | None = None

    def __repr__(self) -> str:
        return printing.as_table(self) or super().__repr__()

    def _repr_html_(self) -> str | None:
        return printing.as_html(self)

    @property
    def swimmer(self) -> Track:
        return self.track(0)

    def domain(self, frame: Any) -> Domain:
        """The system's, with the slide that a sheared box has in this frame."""
        if self.shear_strain is None:
            return self.system.domain
        time, step_time, strain = on_host((self.time, self.step_time, self.shear_strain))
        return self.system.domain.sheared(namespace(time, strain).interp(time[frame], step_time, strain))

    def flagellum(self, swimmer: int) -> Track:
        """A swimmer's track with only its first flagellum, which measures of the beat's shape go by."""
        track, described = self.track(swimmer), self.system.swimmers[swimmer]
        return track if described.flagella is None else track.first(described.segments)

    def track(self, swimmer: int) -> Track:
        count = len(self.swimmers)
        if not count:
            raise InputError("this run has no swimmer")
        return self.swimmers[Range(-count, count - 1, whole=True).one("swimmer", swimmer)]


def spring_segments(run: Trajectory) -> Int[np.ndarray, "spring 2"]:
    """The two that each spring joins, in the list of segments without its padding."""
    lengths, springs = np.asarray(run.system.lengths), run.system.springs
    ends = np.empty((0, 4), int) if springs is None else np.asarray(springs.ends)
    ends = ends[ends[:, 0] >= 0]
    return (np.cumsum(lengths) - lengths)[ends[:, ::2]] + ends[:, 1::2]


def rest_lengths(run: Trajectory, frames: int | slice = slice(None)) -> Float[np.ndarray, "*frame spring"]:
    """Of those same springs, with 0 for one that has let go."""
    if run.rest_length is None or run.system.springs is None:
        return np.broadcast_to(REST_LENGTH, (len(run.time), len(spring_segments(run))))[frames]
    return np.asarray(run.rest_length)[frames][..., np.asarray(run.system.springs.ends)[:, 0] >= 0]
