"""One substep: open, predict and solve, and then accept it or try a shorter one."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswim import edits
from jaxswim.arrays import namespace
from jaxswim.dynamics import predictor
from jaxswim.dynamics.equations import Equations
from jaxswim.dynamics.knots import Knots
from jaxswim.dynamics.model import Model, Record
from jaxswim.dynamics.solve import Solution, Underway, select, solve
from jaxswim.dynamics.state import DIFFERENCES, State
from jaxswim.dynamics.stepper import Stepper
from jaxswim.geometry.verlet import VerletList
from jaxswim.mechanics.substep import TICKS, Field
from jaxswim.mobility.resistance import Resistance
from jaxswim.module import Module
from jaxswim.status import Cause, Status

# A stiff filament's first moments may need the finest substeps. No other trouble is worth shorter ones
# than this, nor may a step go on in shorter ones once it has taken so many products.
_SHORTEST, _MOST_PRODUCTS = TICKS // 1024, 20_000


class Health(Module):
    """The solver's work on the substeps that began in each step."""

    products: Int[Array, " step"]  # of the mobility with a load
    residual: Float[Array, " step"]  # the largest accepted
    renewals: Int[Array, " step"]  # of the preconditioner, after a stall
    subdivisions: Int[Array, " step"]  # halvings, after the solver failed
    steps_taken: Int[Array, " step"]  # substeps accepted
    # These are of the substep that reached the step's end. The error is estimated under step control alone.
    step_length: Float[Array, " step"]  # in periods
    local_error: Float[Array, " step"] | None = None  # over the usual increment


class Progress(NamedTuple):
    state: State
    record: Record  # of the last substep
    health: Health  # of the step so far
    status: Status
    demand: Int[Array, "search 2"]  # on the neighbour lists, for the host to grow them by
    verlet: VerletList | None
    underway: Underway | None

    @property
    def knots(self) -> Knots:
        if self.state.past is None:
            return Knots(self.record[None], self.state.motion.frame[None])
        return self.state.past.knots


def begin(model: Model, state: State, stepper: Stepper) -> Progress:
    xp = namespace(state.motion.load)
    zero, demand = xp.zeros((), np.int32), xp.zeros((len(stepper.searches), 2), np.int32)
    nil = xp.zeros((), state.motion.load.dtype)
    health = Health(zero, nil, zero, zero, zero, *_last_substep(state, stepper))
    progress = Progress(state, model.recorder(state.motion, None), health, Status(), demand, None, None)
    if xp is np:  # on the host, where it is only looked at
        return progress
    verlet = None if state.listed_at is None else VerletList.unmade(state.listed_at, stepper.searches[-1])
    return progress._replace(verlet=verlet, underway=Underway.blank(state.motion.load))


def substep(
    model: Model, progress: Progress, resistance: Resistance, stepper: Stepper, urgency: Float[Array, ""]
) -> tuple[Progress, Float[Array, ""], Bool[Array, ""]]:
    """Try a substep, and shorten the next try if it fails. Also returns its tolerance, and whether it held.

    In a batch the try may be left unfinished, for the next call to go on with.
    """
    state, health, control = progress.state, progress.health, stepper.control
    tolerance = control.tolerance(state, stepper.tolerance)
    solution, after = attempt(model, progress, resistance, stepper._replace(tolerance=tolerance), urgency)
    at, record = solution.underway.at, solution.outcome[1]
    after, retry = control.judged(state, after, record, at, stepper.steps_per_period)

    is_solved = solution.is_over & (solution.cause == 0)
    held = is_solved & (retry == 0)
    shortest = jnp.where(solution.cause == int(Cause.TOO_FAST), 1, _SHORTEST)
    halve = (solution.cause != 0) & (solution.cause != int(Cause.LIST_FULL)) & (state.span > shortest)
    too_costly = held & (after.step == state.step) & (state.span < _SHORTEST)
    too_costly &= health.products > _MOST_PRODUCTS
    cause = jnp.where(too_costly, int(Cause.TOO_FAST), jnp.where(halve, 0, solution.cause))
    shorter = control.shortened(state, jnp.where(halve, state.span // 2, retry))
    status = Status(cause, state.step + 1, solution.filament)
    state = select(halve | (is_solved & ~held), shorter, state)
    state, record = select(held, (after, record), (state, progress.record))
    state = replace(state, listed_at=after.listed_at)
    health = Health(
        health.products + solution.is_over * at.evaluations,
        jnp.maximum(health.residual, jnp.where(held, at.error, 0)),
        health.renewals + solution.renewals,
        health.subdivisions + halve,
        health.steps_taken + held,
        *_last_substep(state, stepper),
    )
    progress = Progress(state, record, health, status, solution.demand, solution.verlet, solution.underway)
    return progress, tolerance, held


@edits.filter_jit  # so that a run, its replay and its tangent trace it once between them
def attempt(
    model: Model, progress: Progress, resistance: Resistance, stepper: Stepper, urgency: Float[Array, ""]
) -> tuple[Solution, State]:
    """Solve the state's next substep. Also returns the state after it, should that be accepted."""
    assert progress.underway is not None
    state, last = progress.state, (progress.state.motion, progress.record)
    equations = Equations.opened(model, state.motion, state.clock, stepper.steps_per_period, stepper.near)
    differences = predictor.rescaled(state, model)
    guess = _swept(predictor.predict(differences, state.streak, model), equations)
    solution = solve(equations, guess, progress.underway, resistance, stepper, progress.verlet, urgency, last)
    return solution, replace(
        ticked(state),
        motion=solution.outcome[0],
        streak=jnp.minimum(state.streak + 1, DIFFERENCES),
        differences=predictor.differences_after(differences, solution.underway.at.x),
        listed_at=solution.verlet and solution.verlet.position,
    )


def ticked(state: State) -> State:
    """With its clock at the end of its next substep."""
    tick, spans = state.tick + state.span, jnp.concatenate([state.span[None], state.spans[:-1]])
    return replace(state, step=state.step + tick // TICKS, tick=tick % TICKS, spans=spans)


def _last_substep(state: State, stepper: Stepper) -> tuple[Float[Array, ""], Float[Array, ""] | None]:
    ticks, per_period = (
        n.astype(state.motion.load.dtype) for n in (state.spans[0], stepper.steps_per_period)
    )
    return ticks / TICKS / per_period, state.past and state.past.error


def _swept(guess: Field, equations: Equations) -> Field:
    """With no past to go by, the roots are taken to move with the fluid."""
    step = equations.step
    starting = (step.clock.last_span == 0) & equations.model.is_root & step.lanes.present
    return jnp.concatenate([guess[:3] + jnp.where(starting, step.swept, 0), guess[3:]])
