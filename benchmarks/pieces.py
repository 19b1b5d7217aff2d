"""Where a step's time goes: `python benchmarks/pieces.py`.

Each piece is timed alone, on the state of a run. XLA's profiler would add a microsecond to each of the many
thousands of operations that spread the loads, and so make that piece look far dearer than it is.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from speed import apart, seconds, unit, warm_seconds

import jaxswim as js
from jaxswim.dynamics import broyden
from jaxswim.dynamics.equations import Equations
from jaxswim.dynamics.preconditioner import Preconditioner
from jaxswim.dynamics.solve import find_neighbours
from jaxswim.geometry import neighbours
from jaxswim.mobility import split
from jaxswim.mobility.resistance import Resistance
from jaxswim.simulation.setup import set_up

REPEATS = 30
simulate = functools.partial(js.simulate, steps_per_period=300)


def each_call(function: Callable[..., Any], first: Any, *rest: Any) -> float:
    """Seconds, in a compiled loop as in a run. Each call depends on the last, so that none is hoisted."""

    def loop(zero: jax.Array, first: Any, *rest: Any) -> Any:
        def call(_: Any, last: Any) -> Any:
            nudge = zero * sum(leaf.ravel()[0] for leaf in jax.tree.leaves(last))
            floats, others = eqx.partition(first, eqx.is_inexact_array)
            floats = jax.tree.map(lambda leaf: leaf + nudge.astype(leaf.dtype), floats)
            return function(eqx.combine(floats, others), *rest)

        blank = jax.tree.map(jnp.zeros_like, eqx.filter_eval_shape(function, first, *rest))
        return lax.fori_loop(0, REPEATS, call, blank)

    return warm_seconds(js.jit(loop), jnp.zeros(()), first, *rest) / REPEATS


def share_that_search(system: js.System, state: Any, steps: int = 30) -> float:
    """Of the next steps, those that make the list of near pairs anew."""
    count = 0
    for _ in range(steps):
        before, state = state.listed_at, simulate(system, state, periods=1 / 300).final
        count += bool((state.listed_at != before).any())
    return count / steps


def profile() -> tuple[float, float, list[tuple[str, float, float]]]:
    """A step's seconds and products, and for each piece its calls in a step and the seconds of one."""
    jax.config.update("jax_enable_x64", True)
    system, start = js.suspension(js.Swimmer(), volume_fraction=0.0755, key=1)
    state, runs = simulate(system, start, periods=1).final, []
    whole = seconds(lambda: runs.append(simulate(system, state, periods=1 / 3, frames_per_period=1)), 3)
    products = float(runs[0].health.products.sum()) / 100
    searches = share_that_search(system, state)

    model, state, stepper, _ = jax.tree.map(
        lambda a: jnp.asarray(a) if eqx.is_array(a) else a, set_up(system, state, 300, None, spare=True)
    )
    x = state.differences[0]

    @js.jit
    def prepared(state: Any) -> Any:
        equations = Equations.opened(model, state.motion, state.clock, 300, None)
        segments, resistance = equations.step.before, Resistance(model.fluid)
        lists, _ = find_neighbours(stepper, segments, equations)
        equations, (frozen, (rough, _)) = equations.prepared(lists[0]), model.fluid.held(segments, lists[1])
        balance = equations.balance(x)
        return equations, resistance, frozen, rough, balance, frozen.sources(balance.load)

    equations, resistance, frozen, rough, balance, sources = prepared(state)
    segments = balance.trial.segments

    def on_the_grid(load: Any, frozen: Any) -> Any:
        return split.interpolate(frozen.fields(load), frozen.first, frozen.weights)

    def contacts(segments: Any, pairs: Any) -> Any:
        return neighbours.among(pairs, segments, stepper.searches[0], model.lanes)

    def residual(x: Any, equations: Equations) -> Any:
        balance = equations.balance(x)
        return balance.residual(balance.load)

    def secants(x: Any) -> Any:
        one = broyden.begin(x)
        return broyden.iterate(
            lambda y, _: (y * x - x, None), jnp.negative, one, lambda at: at.evaluations < 5
        ).x

    once = {
        "finding contacts": (contacts, segments, frozen.near.pairs),
        "the pairs' coefficients, and the windows": (model.fluid.held, segments, frozen.near.pairs),
        "the whole product's grid": (on_the_grid, sources, frozen),
        "its sum over near pairs": (lambda load, frozen: frozen.near(load), sources, frozen),
        "factorising the preconditioner": (Preconditioner, balance, resistance),
    }
    repeated = {
        "loads and residuals": (residual, x, equations),
        "applying the preconditioner": (
            *(lambda r, inverse: inverse(r), x, js.jit(Preconditioner)(balance, resistance)),
        ),
    }
    rows = [(name, 1.0, each_call(*call)) for name, call in once.items()]
    rows.append(("finding near pairs", searches, each_call(neighbours.find, segments, stepper.searches[1])))
    rows.append(("the rough grid", products - 1, each_call(on_the_grid, sources, rough)))
    rows.append(
        ("the rough sum", products - 1, each_call(lambda load, held: held.near(load), sources, rough))
    )
    rows += [(name, products, each_call(*call)) for name, call in repeated.items()]
    return whole / 100, products, [*rows, ("the secants", products, each_call(secants, x) / 5)]


if __name__ == "__main__":
    one, (whole, products, rows) = apart(unit), apart(profile)
    print(f"7.55% suspension, steps 301 to 400: {whole * 1e3:.1f} ms a step, {products:.1f} products a step")
    rows.append(("the rest", 1, whole - sum(calls * each for _, calls, each in rows)))
    for name, calls, each in rows:
        share = f"{calls * each / one:.4f} units, {calls * each / whole:.0%} of a step"
        print(f"  {name}: {calls:.1f} x {each * 1e3:.2f} ms, {share}")
