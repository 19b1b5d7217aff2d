"""What derivatives cost, as multiples of the value."""

import time
from typing import Any

from cases import seeded_case, start_of
from sides import TREE, Bench, library, measure


def value_and_derivatives(path: str, steps: str) -> dict[str, list[float]]:
    """Seconds and results: of the travel, its gradient for all the swimmer's parameters, and one slope."""
    import jax

    js, (system, start) = library(), seeded_case(path)

    def travel(swimmer: Any) -> Any:
        run = js.simulate(
            system.replace(swimmers=swimmer),
            start,
            periods=int(steps) / 300,
            steps_per_period=300,
            headroom=1.05,
        )
        return run.swimmer.position[-1, :, 0].mean()

    def slope(swimmer: Any) -> Any:
        return jax.jvp(lambda k: travel(swimmer.replace(curvature=k)), (swimmer.gait.curvature,), (1.0,))[1]

    functions = {"value": travel, "reverse": lambda s: jax.grad(travel)(s).gait.curvature, "forward": slope}
    programs = {name: js.jit(function) for name, function in functions.items()}
    for program in programs.values():
        float(program(system.swimmer))  # which compiles it
    found = {}
    # The value at both ends, so that a drift in the machine's speed affects them alike.
    for name, program in (programs | {"value again": programs["value"]}).items():
        began = time.perf_counter()
        result = float(program(system.swimmer))
        found[name] = [time.perf_counter() - began, result]
    return found


def derivatives(bench: Bench) -> None:
    steps = bench.options.steps // 2
    found = measure(TREE, bench.scratch, value_and_derivatives, start_of(bench, "suspension", 1), steps)
    value = (found["value"][0] + found["value again"][0]) / 2
    print(f"The suspension, {steps} steps: the value takes {value:.1f} s")
    for name in ("reverse", "forward"):
        print(f"  in {name} mode: {found[name][0] / value:.2f} times as long; slope {found[name][1]:.6g}")
