"""The published runs on both sides, in turns, so that a drift in the machine's speed affects them alike."""

import json
import math
import sys
import time
from typing import Any

from cases import seeded_case, start_of
from sides import TREE, Bench, Side, launch, library, peak

STEPS = 300
PUBLISHED = {"steps_per_period": STEPS}


def run_in_turns(path: str, settings: str) -> dict[str, Any]:
    """Whenever asked, go on with one run for so many periods. A turn that had to compile is taken again."""
    import jax

    (system, start), compiled, turns = seeded_case(path), [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, taken, **_: compiled.append(taken) if event.startswith("/jax/core/compile/") else None
    )

    def simulate(periods: float) -> tuple[Any, float]:
        began, compiled[:] = time.perf_counter(), []
        return library().simulate(
            system, start, periods=periods, **json.loads(settings)
        ), time.perf_counter() - began

    for line in sys.stdin:
        if not turns:
            simulate(1 / STEPS)
        run, seconds = simulate(float(line))
        if sum(compiled) > 0.02 * seconds:
            run, seconds = simulate(float(line))
        centre, start = run.swimmer.position.mean(axis=1), run.final
        turns.append((seconds, int(run.health.products.sum()), (centre[-1] - centre[0]).tolist()))
        print(flush=True)
    seconds, products, travels = zip(*turns)
    return {"seconds": sum(seconds), "products": sum(products), "peak": peak(), "travels": travels}


def in_turns(
    bench: Bench, path: object, turns: list[float], *runs: tuple[Side, dict]
) -> list[dict[str, Any]]:
    workers = [
        launch(side, bench.kept / f"cache-{side.name}", run_in_turns, path, json.dumps(settings))
        for side, settings in runs
    ]
    for number, periods in enumerate(turns):
        for worker in workers[:: (-1) ** number]:
            print(periods, file=worker.stdin, flush=True)
            worker.stdout.readline()
    return [json.loads(worker.communicate()[0]) for worker in workers]


def difference(run: dict[str, Any], reference: dict[str, Any], turns: int | None = None) -> float:
    """Relative, in the swimmer's travel over the first so many turns."""
    one, other = ([sum(along) for along in zip(*each["travels"][:turns])] for each in (run, reference))
    return math.dist(one, other) / math.hypot(*other)


def same_steps(bench: Bench, case: str) -> None:
    """Both sides at the published step, and the default tolerance and accuracy that go with it."""
    steps = bench.options.steps if case == "suspension" else bench.options.stiff_steps
    turn = min(150, math.ceil(steps / 2))
    turns = [min(turn, steps - done) / STEPS for done in range(0, steps, turn)]
    for key in bench.options.seeds if case == "suspension" else bench.options.stiff_seeds:
        before, now = in_turns(
            bench, start_of(bench, case, key), turns, (bench.release, PUBLISHED), (TREE, PUBLISHED)
        )
        print(
            f"The {case}, seed {key}, {steps} steps: {before['seconds'] / now['seconds']:.2f} times as fast"
        )
        for name, run in (("release", before), ("tree", now)):
            each = f"{run['seconds'] / steps:.4f} s and {run['products'] / steps:.1f} products a step"
            print(f"  {name}: {each}, {run['peak']:.2f} GB")
        print(f"  their travels differ by {difference(now, before):.1e}")


def whole(bench: Bench) -> None:
    """The release at the published step, and the tree with steps of its own choosing."""
    periods, error, key = bench.options.periods, bench.options.error, bench.options.seeds[0]
    path = start_of(bench, "suspension", key)
    before, now = in_turns(bench, path, [1] * periods, (bench.release, PUBLISHED), (TREE, {"error": error}))
    gain = before["seconds"] / now["seconds"]
    print(f"The suspension, seed {key}, {periods} periods with error={error:g}: {gain:.2f} times as fast")
    for name, run in (("release", before), ("tree", now)):
        each = f"{run['products'] / periods:.0f} products a period"
        print(f"  {name}: {run['seconds']:.1f} s, {each}, {run['peak']:.2f} GB")
    print(f"  their travels over {min(periods, 2)} periods differ by {difference(now, before, 2):.1e}")
