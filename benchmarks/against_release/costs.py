"""What derivatives and noise cost, as multiples of a plain run."""

import statistics
import time
from collections.abc import Callable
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


def in_turns(runs: list[Callable[[], object]], turns: int) -> list[float]:
    """The median CPU seconds of the first, and each other's median ratio to it. A first turn compiles."""

    def timed(run: Callable[[], object]) -> float:
        began = time.process_time()
        run()
        return time.process_time() - began

    first, *others = zip(*[list(map(timed, runs)) for _ in range(turns + 1)][1:])
    ratios = ([a / b for a, b in zip(other, first)] for other in others)
    return list(map(statistics.median, (first, *ratios)))


def lone_value_and_gradient() -> list[float]:
    import jax

    js = library()

    def travel(swimmer: Any) -> Any:
        return (
            js.simulate(*js.alone(swimmer), periods=1, steps_per_period=300).swimmer.position[-1, :, 0].mean()
        )

    programs, swimmer = map(js.jit, (travel, jax.value_and_grad(travel))), js.Swimmer()
    return in_turns([lambda p=program: jax.block_until_ready(p(swimmer)) for program in programs], 21)


def still_and_warm(path: str) -> list[float]:
    """Steps 21 to 40 of each."""
    js, (still, start) = library(), seeded_case(path)
    stepping = {"periods": 20 / 300, "steps_per_period": 300, "frames_per_period": 1}
    systems = still, still.replace(thermal=js.Thermal(0.1))
    members = [(system, js.simulate(system, start, **stepping).final) for system in systems]
    return in_turns([lambda member=member: js.simulate(*member, **stepping) for member in members], 3)


def heat(bench: Bench) -> None:
    still, ratio = measure(TREE, bench.scratch, still_and_warm, start_of(bench, "suspension", 1))
    print(f"At a temperature of 0.1: {ratio:.2f} times a still step's {still / 20:.3f} CPU seconds")


def derivatives(bench: Bench) -> None:
    value, ratio = measure(TREE, bench.scratch, lone_value_and_gradient)
    print(f"A lone swimmer's value with its gradient: {ratio:.2f} times the value's {value:.3f} CPU seconds")
    steps = bench.options.steps // 2
    found = measure(TREE, bench.scratch, value_and_derivatives, start_of(bench, "suspension", 1), steps)
    value = (found["value"][0] + found["value again"][0]) / 2
    print(f"The suspension, {steps} steps: the value takes {value:.1f} s")
    for name in ("reverse", "forward"):
        print(f"  in {name} mode: {found[name][0] / value:.2f} times as long; slope {found[name][1]:.6g}")
