"""Feedback that users write: a controller senses its flagellum, and bends it or drives its motor."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxswim.errors import InputError
from jaxswim.geometry import elimination, rotations
from jaxswim.geometry.segments import flatten
from jaxswim.geometry.vectors import skew
from jaxswim.mechanics import filament
from jaxswim.mechanics.driven import Driven
from jaxswim.mechanics.filament import SPACING, against_turning
from jaxswim.mechanics.joints import Mounts
from jaxswim.mechanics.scales import Scales
from jaxswim.mechanics.substep import History, Substep, Trial
from jaxswim.mechanics.term import Effect, Failures, Stiffness, Term
from jaxswim.module import Module
from jaxswim.status import Cause

# Newton's iterations for the state. If the last still changes it by this share, the substep is halved.
_ITERATIONS, _UNSETTLED = 4, 1e-3


class Senses(eqx.Module):
    """What a `Controller` knows of its flagellum, at the end of a step. Components come first.

    L, K_B and T are the swimmer's own. Vectors are in the laboratory's frame.

    Parameters
    ----------
    time
        In periods.
    s, curvature
        At each joint: the arclength in L, `[J]`, and the twist and two curvatures in 1/L, `[3, J]`.
    position, quaternion
        Of the segments, `[3, N]` in radii and `[4, N]`. `tangent` points from head to tail.
    velocity, spin
        `[3, N]`, in radii and in radians per period.
    load
        The force of the surroundings on each segment, `[3, N]` in K_B/L²: drag, contacts and all others.
    motor_speed
        In turns per period, or 0 with no motor.
    flagellum
        Which of the swimmer's this is, from 0.

    Example
    -------
    >>> def heading(senses: js.Senses):
    ...     return -senses.tangent.mean(axis=1)
    """

    time: Float[Array, ""]
    s: Float[Array, " J"]
    curvature: Float[Array, "3 J"]
    position: Float[Array, "3 N"]
    quaternion: Float[Array, "4 N"]
    velocity: Float[Array, "3 N"]
    spin: Float[Array, "3 N"]
    load: Float[Array, "3 N"]
    motor_speed: Float[Array, ""]
    flagellum: Int[Array, ""]

    @property
    def tangent(self) -> Float[Array, "3 N"]:
        return rotations.tangent(self.quaternion)


class Controller(Module):
    """Subclass this for a `Swimmer`'s feedback. Its array fields are differentiable.

    Write any of four methods. `initial()` is the state at time zero, and `derivative` its rate of change in a
    period. `bend` adds to the gait's preferred curvature, and `drive` to the motor's torque. The state is
    solved implicitly with each step, and each flagellum has its own.

    Parameters
    ----------
    state
        Of a call: a vector like that of `initial()`, which is empty by default.
    senses
        Of a call: the flagellum's `Senses`.

    Example
    -------
    >>> class Tiring(js.Controller):
    ...     stamina: jax.Array
    ...
    ...     def initial(self):
    ...         return jnp.ones(1)
    ...
    ...     def derivative(self, state, senses):
    ...         return -state * jnp.mean(senses.load**2) / self.stamina
    ...
    ...     def bend(self, state, senses):
    ...         return 8 * state[0] * jnp.sin(2 * jnp.pi * (senses.s - senses.time))
    >>> swimmer = js.Swimmer(curvature=0, controller=Tiring(jnp.array(50.0)))
    """

    def initial(self) -> Float[ArrayLike, " n"]:
        return np.zeros(0)

    def derivative(self, state: Float[Array, " n"], senses: Senses) -> Float[ArrayLike, " n"]:
        return jnp.zeros_like(state)

    def bend(self, state: Float[Array, " n"], senses: Senses) -> Float[ArrayLike, "*#rows J"] | None:
        """In 1/L: about body axis 1 for one number or one for each joint, or else a gait's three rows."""
        return None

    def drive(self, state: Float[Array, " n"], senses: Senses) -> Float[ArrayLike, ""] | None:
        """In K_B/L. The motor must be one with a torque, or with a curve."""
        return None


def state_at_start(controller: Controller, flagella: int, dtype: np.dtype) -> History | None:
    """`[F, n]`, unless it has none."""
    state = jnp.atleast_1d(jnp.asarray(controller.initial(), dtype))
    if state.ndim != 1:
        raise InputError(
            f"{type(controller).__name__}.initial must return a vector, not the shape {state.shape}"
        )
    state = jnp.broadcast_to(state, (flagella, len(state)))
    return History(state, jnp.zeros_like(state)) if state.size else None


class Feedback(Term[History | None]):
    """One swimmer's controller as a term."""

    controller: Controller
    flagella: Driven
    scales: Scales
    moduli: Float[Array, "3 J F"]
    mounts: Mounts | None  # of these flagella alone
    couples: ClassVar = "base"
    # Once a state has settled, its changes are those that the iteration leaves in what it senses.
    leeway: ClassVar[float] = 0.01

    def evaluate(self, step: Substep, work: History | None, trial: Trial) -> Effect:
        senses = self._senses(step, trial)
        state, history, _ = self._advanced(step, work, senses)
        moment, torque = self._moments(trial, state, senses), jax.vmap(self._drive)(state, senses)
        return Effect(
            load=None if torque is None or self.mounts is None else self.mounts.driven(trial, torque),
            moment=None if moment is None else self.flagella.on_joints(moment, step.lanes)[:, :-1],
            history=history,
        )

    def stiffness(self, step: Substep, work: History | None, trial: Trial) -> Stiffness:
        """That of a preferred curvature. The feedback itself is left to the iteration's secants."""
        senses = self._senses(step, trial)
        if (moment := self._moments(trial, self._expected(step, work), senses)) is None:
            return Stiffness()
        return Stiffness(next=against_turning(self.flagella.on_joints(skew(moment) / 2, step.lanes)))

    def check(self, step: Substep, work: History | None, trial: Trial) -> Failures:
        if work is None:
            return {}
        state, _, settled = self._advanced(step, work, self._senses(step, trial))
        faults = {Cause.NOT_FINITE: ~jnp.isfinite(state).all(axis=1), Cause.NOT_CONVERGED: ~settled}
        each = jnp.ones(self.flagella.present.shape, state.dtype)
        return {
            cause: flatten(self.flagella.on_slots(each * fault, step.lanes) > 0)
            for cause, fault in faults.items()
        }

    def _senses(self, step: Substep, trial: Trial) -> Senses:
        """With the flagella along a first axis."""
        flagella, scales, (segments, count) = self.flagella, self.scales, self.flagella.present.shape
        quaternion, dtype = flagella.of(trial.segments.quaternion), trial.increment.dtype
        motion = flagella.of(step.velocity(trial.increment)) * scales.period
        # A segment has no inertia, so its joints' forces balance all the rest. A free end has no joint.
        joints = flagella.of(trial.unknowns[:3]).at[:, 0].multiply(self.mounts is not None)
        load = -jnp.diff(joints, axis=1, append=jnp.zeros_like(joints[:, :1])) / scales.force
        turning = jnp.zeros(count, dtype) if self.mounts is None else self.mounts.turning(step, trial)
        fields = (
            filament.strain(quaternion) * scales.length,
            flagella.of(trial.segments.position),
            quaternion,
            motion[:3],
            motion[3:],
            load,
        )
        return Senses(
            jnp.full(count, step.time * (step.period / scales.period), dtype),
            jnp.tile(jnp.arange(1, segments, dtype=dtype) / segments, (count, 1)),
            *(jnp.moveaxis(field, -1, 0) for field in fields),
            motor_speed=turning * scales.period / (2 * np.pi),
            flagellum=jnp.arange(count),
        )

    def _expected(self, step: Substep, history: History | None) -> Float[Array, "F n"]:
        if history is None or history.value is None:
            return jnp.zeros((len(self.flagella.lane), 0), step.h.dtype)
        return history.value + step.ratio * history.change

    def _advanced(
        self, step: Substep, history: History | None, senses: Senses
    ) -> tuple[Float[Array, "F n"], History | None, Bool[Array, " F"]]:
        """The state at the substep's end, by BDF2, and whether Newton's method has settled on it."""
        if history is None or history.value is None:
            return (state := self._expected(step, None)), None, jnp.ones(len(state), bool)

        def solve(value: Array, last: Array, senses: Senses) -> tuple[Array, Array]:
            def defect(change: Array) -> tuple[Array, Array]:
                rate = self._derivative(value + change, senses) / self.scales.period
                return (left := change - step.memory * last - step.h * rate), left

            def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                slope, left = jax.jacfwd(defect, has_aux=True)(carry[0])
                # Near the root the slope's own derivative is multiplied by next to nothing.
                correction = elimination.solve(lax.stop_gradient(slope), left)
                return carry[0] - correction, correction

            change, correction = lax.fori_loop(0, _ITERATIONS, improve, (step.ratio * last, 0 * last))
            rounding = 100 * jnp.finfo(value.dtype).eps * (1 + abs(value).max())
            return change, abs(correction).max() <= _UNSETTLED * abs(change).max() + rounding

        change, settled = jax.vmap(solve)(history.value, history.change, senses)
        return (state := history.value + change), History(state, change), settled

    def _moments(
        self, trial: Trial, state: Float[Array, "F n"], senses: Senses
    ) -> Float[Array, "3 J F"] | None:
        if (bend := jax.vmap(self._bend, out_axes=-1)(state, senses)) is None:
            return None
        frames = filament.joint_frames(self.flagella.of(trial.segments.quaternion))
        return rotations.rotate(frames, -self.moduli * bend / (SPACING * self.flagella.segments[0]))

    def _derivative(self, state: Float[Array, " n"], senses: Senses) -> Float[Array, " n"]:
        rate = jnp.atleast_1d(jnp.asarray(self.controller.derivative(state, senses), state.dtype))
        self._require("derivative", rate, [state.shape], "a rate for each number of the state")
        return rate

    def _bend(self, state: Float[Array, " n"], senses: Senses) -> Float[Array, "3 J"] | None:
        if (bend := self.controller.bend(state, senses)) is None:
            return None
        bend, shape = jnp.asarray(bend, state.dtype), senses.curvature.shape
        allowed = [(), (1,), shape[1:], shape, (3, 1)]
        self._require("bend", bend, allowed, "one curvature, one for each s, or three rows of those")
        return (
            jnp.broadcast_to(bend, shape) if bend.ndim == 2 else jnp.zeros(shape, bend.dtype).at[1].set(bend)
        )

    def _drive(self, state: Float[Array, " n"], senses: Senses) -> Float[Array, ""] | None:
        if (torque := self.controller.drive(state, senses)) is None:
            return None
        if self.mounts is None or any(self.mounts.rigid) or any(self.mounts.paced):
            raise InputError(
                f"{type(self.controller).__name__}.drive adds to a motor's torque: give the swimmer a head "
                "and motor=js.Motor(torque=0)"
            )
        self._require("drive", torque := jnp.asarray(torque, state.dtype), [(), (1,)], "one torque")
        return torque.reshape(()) * self.scales.torque

    def _require(self, method: str, value: Array, shapes: list[tuple[int, ...]], wanted: str) -> None:
        if value.shape not in shapes:
            raise InputError(
                f"{type(self.controller).__name__}.{method} must return {wanted}: the shape "
                f"{' or '.join(map(str, shapes))}, not {value.shape}"
            )
