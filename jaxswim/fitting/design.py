"""The fastest or most efficient gait, alone or on average over several environments."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxswim.analysis import measures
from jaxswim.checks import FINITE, number
from jaxswim.errors import InputError
from jaxswim.fitting.fit import Fit, fit
from jaxswim.fitting.objective import Simulate
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.simulation.limits import stepping_of_a_fit
from jaxswim.simulation.stacking import Member, as_members, stack
from jaxswim.simulation.stepping import Stepping

_GOALS = {"speed": measures.swim_speed, "efficiency": measures.efficiency}


def design_gait(
    members: Member | Sequence[Member],
    bounds: Mapping[str, tuple[ArrayLike, ArrayLike]],
    *,
    goal: Literal["speed", "efficiency"] = "speed",
    periods: float = 3,
    steps_per_period: int | None = None,
    solver_tolerance: float | None = None,
    error: float | None = None,
    **options: Any,
) -> Fit:
    """Find the gait that swims best. The result is a `Fit`, whose parameters are a `Swimmer`.

    Its loss is minus the goal, and its `uncertainty` is how far each parameter can move for a loss of 1%.

    Parameters
    ----------
    members
        A (system, start), or a list of them, which run as a batch and are averaged.
    bounds
        What may change, with its (lower, upper): any float arrays of the first swimmer's gait, and
        "sperm_number".
    goal
        "speed", as `swim_speed` gives it, or "efficiency".
    periods, steps_per_period, solver_tolerance, error
        Of each run, as for `simulate`, where `solver_tolerance` is called `tolerance`.
    **options
        Those of `fit`, such as `iterations`, `checkpoint` and `progress`.

    Example
    -------
    >>> best = js.design_gait(js.alone(js.Swimmer()), {"curvature": (2, 14), "waves": (0.3, 2)})
    >>> print(f"{best.parameters.gait.waves:.1f} waves give {best.measures['speed']:.3f} L/T")
    0.7 waves give 0.083 L/T
    """
    if goal not in _GOALS:
        raise InputError(f'goal must be "speed" or "efficiency", not {goal!r}')
    number("periods", periods, measures.SETTLED)
    given = as_members(members)
    member = given[0] if len(given) == 1 else stack(given)
    swimmer = given[0][0].swimmer
    if not all(eqx.tree_equal(system.swimmer, swimmer) for system, _ in given):
        raise InputError("a gait is designed for one swimmer: seed every member with the same")
    start = _designed(swimmer, bounds)
    lower, upper = ({name: np.asarray(bounds[name][side]) for name in start} for side in (0, 1))
    stepping = stepping_of_a_fit(periods, steps_per_period, solver_tolerance, error)
    loss = eqx.Partial(_shortfall, member, np.asarray(goal == "speed"), stepping)
    result = fit(loss, start, bounds=(lower, upper), **options)
    # The fit's own uncertainty would cost the whole goal, and the cost goes as the square of a change.
    uncertainty = jax.tree.map(lambda change: change / 10, result.uncertainty)
    return dataclasses.replace(result, parameters=_with(swimmer, result.parameters), uncertainty=uncertainty)


def _designed(swimmer: Swimmer, bounds: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> dict[str, Array]:
    if isinstance(swimmer.gait, tuple):
        raise InputError(
            "design_gait changes one gait, and this swimmer's flagella each have their own: use js.fit"
        )
    known = eqx.filter(vars(swimmer.gait), eqx.is_inexact_array) | {"sperm_number": swimmer.sperm_number}
    known = {name: value for name, value in known.items() if eqx.is_array(value)}
    if not isinstance(bounds, Mapping) or not bounds or not known.keys() >= bounds.keys():
        raise InputError(f"bounds must map some of {', '.join(known)} to (lower, upper), not {bounds!r}")
    for name, pair in bounds.items():
        try:
            lower, upper = (np.broadcast_to(np.asarray(end, float), known[name].shape) for end in pair)
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"the bounds of {name} must be (lower, upper), each a number or an array of shape "
                f"{known[name].shape}, not {pair!r}"
            ) from None
        if not np.isfinite(upper - lower).all() or (name == "sperm_number" and lower <= 0):
            raise InputError(
                f"the bounds of {name} must be finite, and a sperm number's above 0, not {pair!r}"
            )
        FINITE.check(f"the bounds of {name}", [lower, upper])
    return {name: known[name] for name in bounds}


def _with(swimmer: Swimmer, design: dict[str, Array]) -> Swimmer:
    """The swimmer, or a stack of them, with these values."""

    def leaves(swimmer: Swimmer) -> list[Array]:
        return [getattr(swimmer if name == "sperm_number" else swimmer.gait, name) for name in design]

    values = [jnp.broadcast_to(new, old.shape) for new, old in zip(design.values(), leaves(swimmer))]
    return eqx.tree_at(leaves, swimmer, values)


def _shortfall(
    member: Member, for_speed: Array, stepping: Stepping, design: dict[str, Array], simulate: Simulate
) -> tuple[Array, dict[str, Array]]:
    """Both goals share one compiled program."""
    system, start = member
    system = eqx.tree_at(lambda system: system.swimmers[0], system, _with(system.swimmer, design))
    run = simulate(system, start, **stepping)
    batched = system.lengths.ndim > 1
    means = {name: jnp.mean((jax.vmap(goal) if batched else goal)(run)) for name, goal in _GOALS.items()}
    return -jnp.where(for_speed, means["speed"], means["efficiency"]), means
