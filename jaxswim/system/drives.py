"""The terms for a system's dynein and its controllers, and their states at time zero."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxswim.arrays import namespace, on_host
from jaxswim.geometry import rotations
from jaxswim.mechanics.anchors import Anchors
from jaxswim.mechanics.controller import Feedback, state_at_start
from jaxswim.mechanics.driven import Driven
from jaxswim.mechanics.dynein import Axonemes, Dynein, Motors
from jaxswim.mechanics.gaits import Gait
from jaxswim.mechanics.joints import Mounts
from jaxswim.mechanics.substep import History
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.mechanics.term import Term
from jaxswim.mechanics.torque_speed import CurvedMounts, lengthened
from jaxswim.system.system import System

DYNEIN, CONTROLLER = "dynein", "controller {}"


class Flagellum(NamedTuple):
    swimmer: Swimmer
    number: int  # of that swimmer
    gait: Gait
    lane: int  # which is also its number as a filament
    top: int  # the row of its first segment
    mount: int  # its place among the joints with heads, if it has a head


def flagella(system: System) -> Iterator[Flagellum]:
    lane = mount = 0
    for number, swimmer in enumerate(system.swimmers):
        for place, gait in enumerate(swimmer.gaits):
            yield Flagellum(swimmer, number, gait, lane, int(swimmer.has_head and not place), mount)
            lane, mount = lane + 1, mount + swimmer.has_head


def with_dynein(system: System) -> list[Flagellum]:
    return [one for one in flagella(system) if isinstance(one.gait, Dynein)]


def driven(listed: list[Flagellum]) -> Driven:
    return Driven(*zip(*((one.lane, one.top, one.swimmer.segments) for one in listed)))


def histories(system: System, dtype: np.dtype) -> dict[str, History | None]:
    found = {
        CONTROLLER.format(number): state_at_start(swimmer.controller, len(swimmer.gaits), dtype)
        for number, swimmer in enumerate(system.swimmers)
        if swimmer.controller is not None
    }
    if listed := with_dynein(system):
        found[DYNEIN] = _motors(listed).at_start(driven(listed).present, dtype)
    return found


def terms(system: System, moduli: Float[Array, "3 R-1 W"], mounts: Mounts | None) -> dict[str, Term]:
    found: dict[str, Term] = {}
    if listed := with_dynein(system):
        scales = [on_host(one.swimmer).scales for one in listed]
        period, bending = (_stacked([getattr(one, name) for one in scales]) for name in ("period", "bending"))
        clamp, is_clamped = _clamps(system, np.array([one.lane for one in listed]), period.dtype)
        is_free = ~is_clamped & np.array([not one.swimmer.has_head for one in listed])
        found[DYNEIN] = Axonemes(_motors(listed), driven(listed), period, bending, clamp, is_clamped, is_free)
    for number, swimmer in enumerate(system.swimmers):
        if swimmer.controller is not None:
            own = [one for one in flagella(system) if one.number == number]
            joints = [moduli[:, one.top : one.top + swimmer.segments - 1, one.lane] for one in own]
            necks = mounts.some([one.mount for one in own]) if mounts and swimmer.has_head else None
            found[CONTROLLER.format(number)] = Feedback(
                swimmer.controller, driven(own), on_host(swimmer).scales, _stacked(joints), necks
            )
    return found


def with_curves(mounts: Mounts, system: System) -> Mounts:
    """With any of the motors' torque–speed curves. The system is on the host."""
    each = [
        (one.scales, motor and motor.curve) for one in system.swimmers if one.has_head for motor in one.motors
    ]
    if not (points := max(0 if curve is None else len(curve) for _, curve in each)):
        return mounts
    idle, curves = np.array([[0, 0], [1, 0]], mounts.torque.dtype), []
    for scales, curve in each:
        units = _stacked([2 * np.pi / scales.period, scales.torque])
        curves.append((lengthened(idle if curve is None else curve, points) * units).T)  # pyright: ignore
    return CurvedMounts(**vars(mounts), curve=_stacked(curves))


def _stacked(each: list[Array]) -> Float[Array, "... F"]:
    return namespace(*each).stack(each, axis=-1)


def _motors(listed: list[Flagellum]) -> Motors:
    return Motors(
        *(_stacked(on_host([getattr(one.gait, name) for one in listed])) for name in Motors._fields)
    )


def _clamps(
    system: System, filaments: np.ndarray, dtype: np.dtype
) -> tuple[Float[Array, "4 F"], Bool[Array, " F"]]:
    """The frame that each of these filaments is clamped to at its base, and whether it is."""
    frame, is_clamped = np.tile(rotations.UPRIGHT.astype(dtype), (len(filaments), 1)).T, filaments < 0
    for anchors in system.forces:
        if isinstance(anchors, Anchors) and anchors.clamped and anchors.side < 0 and len(anchors.filament):
            held, frames = on_host((anchors.filament, anchors.quaternion))
            xp, matches = namespace(held, frames, frame), held[:, None] == filaments
            frame = xp.where(matches.any(axis=0), xp.asarray(frames)[:, matches.argmax(axis=0)], frame)
            is_clamped = is_clamped | matches.any(axis=0)
    return frame, is_clamped  # pyright: ignore[reportReturnType]
