"""The rotary motor and the hook between a swimmer's head and its flagellum."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxswim.checks import POSITIVE, has_tracers
from jaxswim.errors import InputError
from jaxswim.module import Module, Numbers, given

HOOK = 0.2


class Motor(Module):
    """Turns a flagellum against its head, at a given speed, with a given torque, or along a curve of the two.

    A positive drive turns the flagellum counter-clockwise as seen from behind, so that a left-handed helix
    pushes the head forwards.

    Parameters
    ----------
    speed
        Turns of the flagellum relative to the head, in each of the swimmer's periods. By default 1.
    torque
        In place of a speed, in the swimmer's K_B/L.
    curve
        In place of either, rows of (speed, torque) in those units, by rising speed. The torque is linear
        between them and beyond the ends, so a motor that is turned past its top speed brakes.
    hook
        The bending stiffness of the joint at the motor, over that of the flagellum's first joint.

    Example
    -------
    >>> bacterium = js.Swimmer(segments=24, sperm_number=3, head_radius=7, gait=js.Helix(), motor=js.Motor())
    >>> weaker = bacterium.replace(motor=js.Motor(torque=0.05))
    >>> with_a_knee = bacterium.replace(motor=js.Motor(curve=[[0, 0.5], [1.7, 0.45], [3, 0]]))
    """

    speed: Float[Array, ""] | None = eqx.field(converter=Numbers(), default=None)
    torque: Float[Array, ""] | None = eqx.field(converter=Numbers(), default=None)
    hook: Float[Array, ""] = eqx.field(converter=Numbers(POSITIVE), default=HOOK)
    curve: Float[Array, "P 2"] | None = eqx.field(converter=Numbers(), default=None)

    def __init__(
        self,
        *,
        speed: ArrayLike | None = None,
        torque: ArrayLike | None = None,
        curve: ArrayLike | Sequence[Sequence[float]] | None = None,
        hook: ArrayLike = HOOK,
    ):
        self.speed = given(1.0 if speed is None and torque is None and curve is None else speed)
        self.torque, self.curve, self.hook = given(torque), given(curve), given(hook)

    def _check(self) -> None:
        if sum(drive is not None for drive in (self.speed, self.torque, self.curve)) != 1:
            raise InputError(
                "a motor has either a speed or a torque, as the other follows from the load, or else a "
                "curve. To change from one to another, replace the whole motor"
            )
        if self.curve is not None:
            check_curve(self.curve, "Motor.curve")


def check_curve(curve: ArrayLike, name: str) -> None:
    shape = np.shape(curve)
    if len(shape) < 2 or shape[-1] != 2 or shape[-2] < 2:
        raise InputError(f"{name} must have two or more rows of (speed, torque), not the shape {shape}")
    if not has_tracers(curve) and (np.diff(np.asarray(curve)[..., 0]) <= 0).any():
        raise InputError(f"{name} must have rows of (speed, torque) whose speeds rise")
