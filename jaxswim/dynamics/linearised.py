"""The derivative of one substep, by linear solves at its solution rather than through its iteration.

The unknowns are perturbed by P z, with P the preconditioner. That preconditions the tangent system on the
right, and its transpose, the adjoint system, on the left.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxswim.dynamics import broyden
from jaxswim.dynamics.equations import Clock, Equations, Field
from jaxswim.dynamics.preconditioner import Preconditioner, Resistance
from jaxswim.dynamics.solve import find_neighbours
from jaxswim.dynamics.state import Motion
from jaxswim.dynamics.step import Record, outcome
from jaxswim.dynamics.stepper import Stepper
from jaxswim.dynamics.system import System
from jaxswim.mechanics.links import touching
from jaxswim.mobility.base import Freezable

_MOST_ITERATIONS, _MOST_PASSES = 200, 12


class Substep(NamedTuple):
    """A solved substep."""

    before: Motion
    clock: Clock
    x: Field


class Linearised:
    """`inputs` are the motion before the substep and the system's float leaves."""

    def __init__(self, system: System, substep: Substep, resistance: Resistance, stepper: Stepper):
        parameters, self.fixed = eqx.partition(system, eqx.is_inexact_array)
        self.inputs, self.substep, self.stepper = (substep.before, parameters), substep, stepper
        equations = Equations(system, substep.before, substep.clock, stepper.steps_per_period)
        segments, _ = equations.move(substep.x)
        self.lists, self.fits = find_neighbours(stepper, segments)
        self.contacts = touching(self.lists[0])
        self.equations = equations.linked(self.contacts)
        self.precondition = Preconditioner(self.equations, self.equations.trial(substep.x), resistance)
        self.mobility = mobility = stepper.mobility(system, segments.present.size)
        self.frozen = mobility.freeze(segments, self.lists[-1]) if isinstance(mobility, Freezable) else None
        # Errors in these solves act through terms of order Δt, so they don't add up over the steps.
        accuracy = mobility.accuracy if isinstance(mobility, Freezable) else 0
        self.tolerance = max(stepper.tolerance, accuracy / 10)

    def push(self, tangents: Any, guess: Field, needed: Array) -> tuple[Field, tuple[Motion, Record], Array]:
        """Tangents of the outcome from those of the inputs. Also the z solved for, and whether it converged."""
        _, whole = jax.linearize(self._whole, self.substep.x, self.inputs)
        _, held = jax.linearize(lambda x: self._held(x, self.frozen), self.substep.x)
        return self._solve(
            lambda z: whole(self.precondition(z), tangents),
            lambda z: held(self.precondition(z)),
            guess,
            needed,
        )

    def pull(
        self, cotangents: tuple[Motion, Record], guess: Field, needed: Array
    ) -> tuple[Field, Any, Array]:
        """Cotangents of the inputs from those of the outcome, likewise."""
        frozen = None if self.frozen is None else _symmetric(self.frozen)
        _, whole = jax.vjp(self._whole, self.substep.x, self.inputs)
        _, held = jax.vjp(lambda x: self._held(x, frozen), self.substep.x)

        def defect(z: Field) -> tuple[Field, Any]:
            by_unknowns, by_inputs = whole((z, cotangents))
            return self.precondition.transposed(by_unknowns), by_inputs

        return self._solve(defect, lambda z: self.precondition.transposed(*held(z)), guess, needed)

    def _whole(self, x: Field, inputs: Any) -> tuple[Field, tuple[Motion, Record]]:
        """The residual and the outcome, with the mobility following the positions."""
        system = eqx.combine(inputs[1], self.fixed)
        equations = Equations(system, inputs[0], self.substep.clock, self.stepper.steps_per_period)
        equations = equations.linked(self.contacts)
        trial, mobility = equations.trial(x), self.stepper.mobility(system, x[0].size)
        if isinstance(mobility, Freezable):
            velocity = mobility.freeze(trial.segments, self.lists[-1])(trial.load)
        else:
            velocity = mobility(trial.segments, trial.load)
        return equations.residual(trial.increment, velocity), outcome(equations, trial)

    def _held(self, x: Field, frozen: Callable[[Field], Field] | None) -> Field:
        """The residual with a costly mobility held where it is, whose Jacobian is cheap to apply."""
        trial = self.equations.trial(x)
        velocity = self.mobility(trial.segments, trial.load) if frozen is None else frozen(trial.load)
        return self.equations.residual(trial.increment, velocity)

    def _solve(
        self,
        defect: Callable[[Field], tuple[Field, Any]],
        nearly: Callable[[Field], Field],
        guess: Field,
        needed: Bool[Array, ""],
    ) -> tuple[Field, Any, Bool[Array, ""]]:
        """Zero an affine `defect`, by corrections from a linear map that is `nearly` its slope."""

        def correct(carry: Any) -> Any:
            z, _, _, passes = carry
            left, result = defect(z)
            size = jnp.linalg.norm(left.ravel())
            scale = jnp.maximum(jnp.linalg.norm(z.ravel()), size)
            done = size <= self.tolerance * scale
            unit = jnp.where(scale > 0, scale, 1)

            def go_on(at: broyden.Iterate) -> Bool[Array, ""]:
                return (
                    ~done
                    & jnp.isfinite(size)
                    & (at.norm > self.tolerance / 2)
                    & (at.evaluations < _MOST_ITERATIONS)
                )

            start = broyden.begin(jnp.zeros_like(z))._replace(residual=left / unit, norm=size / unit)
            at = broyden.iterate(lambda dz, _: (left / unit + nearly(dz), None), lambda r: r, start, go_on)
            return z + unit * at.x, result, done, passes + 1

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(defect, guess)[1])
        start = (guess, blank, ~needed, jnp.int32(0))
        z, result, done, _ = lax.while_loop(lambda c: ~c[2] & (c[3] < _MOST_PASSES), correct, start)
        return z, result, done & (self.fits | ~needed)


def _symmetric(operator: Callable[[Field], Field]) -> Callable[[Field], Field]:
    """Tell JAX that a linear map is its own transpose, so that it reuses the fast forward code."""
    return lambda load: lax.custom_linear_solve(lambda x: x, load, lambda _, b: operator(b), symmetric=True)
