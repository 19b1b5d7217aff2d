"""Solving one substep: prepare the mobility and the contacts near the solution, precondition, iterate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxswim.dynamics import broyden
from jaxswim.dynamics.broyden import Iterate
from jaxswim.dynamics.equations import Equations, Field, Trial
from jaxswim.dynamics.preconditioner import Preconditioner, Resistance
from jaxswim.dynamics.status import Cause
from jaxswim.dynamics.stepper import SKIN, Stepper
from jaxswim.geometry import neighbours
from jaxswim.geometry.neighbours import Neighbours
from jaxswim.geometry.segments import Segments
from jaxswim.geometry.vectors import dot
from jaxswim.mechanics.filament import SPACING
from jaxswim.mechanics.links import touching
from jaxswim.mobility.base import Freezable

# Iterations before the preconditioner is renewed, and before the substep is given up.
PATIENCE, MOST = 20, 96
# The relative change in the mobility for each radius that segments drift.
_SENSITIVITY = 0.25
# Two chains of spheres can't cross without a pair of centres coming this close.
_CROSSING = SPACING / 2**0.5
# Nor can a pair get past one another unseen, if no segment moves further than this in a substep.
_LEAP = 2.0


class Solution(NamedTuple):
    at: Iterate
    trial: Trial
    settled: Bool[Array, ""]  # near enough to where the mobility and the contacts were prepared
    renewals: Int[Array, ""]
    demand: Int[Array, "search 2"]
    cause: Int[Array, ""]
    filament: Int[Array, ""]  # the one to blame for a failure


def find_neighbours(stepper: Stepper, segments: Segments) -> tuple[list[Neighbours], Bool[Array, ""]]:
    """The contacts and the mobility's neighbours, and whether they all fit."""
    lists = [neighbours.find(segments, search) for search in stepper.searches]
    return lists, jnp.stack([s.holds(found.demand) for s, found in zip(stepper.searches, lists)]).all()


def solve(equations: Equations, guess: Field, resistance: Resistance, stepper: Stepper) -> Solution:
    mobility = stepper.mobility(equations.system, guess[0].size)
    frozen_accuracy = mobility.accuracy if isinstance(mobility, Freezable) else jnp.inf

    def attempt(solution: Solution) -> Solution:
        prepared_at, _ = equations.move(solution.at.x)
        lists, fits = find_neighbours(stepper, prepared_at)
        linked = equations.linked(touching(lists[0]))
        frozen = mobility.freeze(prepared_at, lists[-1]) if isinstance(mobility, Freezable) else None

        def function(x: Field, last: Any) -> tuple[Field, Any]:
            trial = linked.trial(x)
            if frozen is None:
                velocity = mobility(trial.segments, trial.load)
            else:
                # Applied to the change in load, single precision rounds the change and not the whole.
                velocity = last[1] + frozen(trial.load - last[0])
            drift = _drift(trial, prepared_at, frozen_accuracy)
            return linked.residual(trial.increment, velocity), (trial.load, velocity, drift)

        def unfinished(at: Iterate) -> Bool[Array, ""]:
            # Once the solution is known to lie elsewhere, there is no point in refining it here.
            elsewhere = (at.extra[2] > 1) & (at.error < min(2 * frozen_accuracy, SKIN / 20))
            hopeless = (at.evaluations >= MOST) | (jnp.isinf(at.norm) & (at.refusals > 0))
            return fits & (at.error > stepper.tolerance) & ~elsewhere & ~hopeless

        def round_of_iterations(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
            start, rounds = carry
            precondition = Preconditioner(linked, linked.trial(start.x), resistance)

            def go_on(at: Iterate) -> Bool[Array, ""]:
                stalled = (at.evaluations >= start.evaluations + PATIENCE) | (
                    at.refusals >= start.refusals + 3
                )
                return unfinished(at) & ~stalled

            return broyden.iterate(function, precondition, start, go_on), rounds + 1

        first = (broyden.reopen(solution.at), jnp.int32(-1))
        at, renewals = lax.while_loop(lambda carry: unfinished(carry[0]), round_of_iterations, first)
        trial = linked.trial(at.x)
        settled, converged = at.extra[2] <= 1, at.error <= stepper.tolerance
        crossing, culprit = _crossing(linked, trial)
        failures = {
            Cause.LIST_FULL: ~fits,
            Cause.NOT_FINITE: jnp.isinf(at.norm),
            Cause.NOT_CONVERGED: (at.evaluations >= MOST) & ~(settled & converged),
            Cause.CROSSING: settled & crossing,
        }
        cause = jnp.select(list(failures.values()), [jnp.int32(cause) for cause in failures], jnp.int32(0))
        worst = jnp.where(jnp.isfinite(trial.load), abs(at.residual), jnp.inf).max(axis=(0, 1)).argmax()
        filament = jnp.where(cause == int(Cause.CROSSING), culprit, worst).astype(jnp.int32)
        demand = jnp.stack([found.demand for found in lists]).astype(jnp.int32)
        return Solution(
            at, trial, settled, solution.renewals + jnp.maximum(renewals, 0), demand, cause, filament
        )

    zero, at = jnp.int32(0), broyden.begin(guess, (guess, guess, jnp.zeros((), guess.dtype)))
    joints, demand = equations.moduli, jnp.zeros((len(stepper.searches), 2), jnp.int32)
    blank = jax.tree.map(jnp.zeros_like, Trial(equations.before, guess, joints, joints, guess[:3], guess))
    first = Solution(at, blank, jnp.bool(False), zero, demand, zero, zero)
    return lax.while_loop(lambda solution: ~solution.settled & (solution.cause == 0), attempt, first)


def _drift(trial: Trial, prepared_at: Segments, accuracy: float) -> Float[Array, ""]:
    """How far the segments are from where things were prepared, as a share of what is allowed."""
    moved = trial.segments.position - prepared_at.position
    square = dot(moved, moved)
    # The error in the velocities comes mostly from the segments that carry the loads.
    weight = dot(trial.load, trial.load)
    typical = jnp.maximum(square.mean(), jnp.sum(weight * square) / jnp.maximum(weight.sum(), 1e-30))
    return jnp.maximum(jnp.sqrt(square.max()) / (SKIN / 2), _SENSITIVITY * jnp.sqrt(typical) / (accuracy / 2))


def _crossing(equations: Equations, trial: Trial) -> tuple[Bool[Array, ""], Int[Array, ""]]:
    """Whether a filament may have passed through another on its way, and which."""
    contacts, present = equations.links[0], trial.segments.present
    displacement = trial.increment[:3]
    start = contacts.initial
    travel = contacts.separation(displacement) - start
    fraction = jnp.clip(-dot(start, travel) / jnp.maximum(dot(travel, travel), 1e-30), 0, 1)
    closest = dot(start + fraction * travel, start + fraction * travel)
    # Pairs that start too close are let be for as long as they move apart.
    pierced = contacts.pairs.listed & (closest < _CROSSING**2) & (closest < 0.999 * dot(start, start))
    relative = displacement - displacement.sum(axis=(1, 2), keepdims=True) / present.sum()
    leapt = (present & (dot(relative, relative) > _LEAP**2)).any(axis=0) & (present[0].sum() > 1)
    filaments = leapt.at[contacts.pairs.first // len(present)].max(pierced)
    return filaments.any() & (contacts.law.strength > 0), filaments.argmax()  # pyright: ignore
