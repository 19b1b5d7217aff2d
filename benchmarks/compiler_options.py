"""What each of jaxswim's options for XLA saves, in compiling and in a step.

    python benchmarks/compiler_options.py [CASE ...]

A case is traced once, and compiled with all the options and then without each. Its programs run in turns.
Times are the processor's.
"""

import statistics
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxswim as js
from jaxswim.simulation import compiler

TURNS = 5


def travel(steps: int, system: js.System, start: js.Start) -> Callable[[jax.Array], jax.Array]:
    def end(curvature: jax.Array) -> jax.Array:
        run = js.simulate(
            system.replace(curvature=curvature), start, periods=steps / 300, steps_per_period=300
        )
        return run.swimmer.position[-1, 0, 0]

    return end


def suspension(steps: int, **settings: object) -> Callable[[jax.Array], jax.Array]:
    return travel(steps, *js.suspension(js.Swimmer(), key=1, **settings))


def lone() -> Callable[[jax.Array], jax.Array]:
    return travel(300, *js.alone(js.Swimmer()))


# Each with whether it is small enough for the options that are kept for small systems.
CASES = {
    "lone": lambda: (lone(), True),
    "small": lambda: (suspension(20, volume_fraction=0.04, box=38.8), True),
    "batch": lambda: (lambda k: jax.vmap(lone())(k + np.linspace(0, 0.1, 32)).sum(), False),
    "pairs": lambda: (travel(4, *js.alone([js.Swimmer()] * 40, mobility=js.RPY())), False),
    "published": lambda: (suspension(6, volume_fraction=0.0755), False),
}


def timed(work: Callable[[], object]) -> tuple[object, float]:
    began = time.process_time()
    return jax.block_until_ready(work()), time.process_time() - began


def compare(case: str) -> None:
    (function, is_small), curvature = CASES[case](), np.array(8.25)
    lowered, ours = jax.jit(function).lower(curvature), compiler.options(is_small)
    choices = {"all": ours, "none": {}}
    choices |= {f"without {name}": {k: ours[k] for k in ours if k != name} for name in ours}
    programs = {
        name: timed(lambda chosen=chosen: lowered.compile(chosen)) for name, chosen in choices.items()
    }
    turns = [
        {name: timed(lambda p=p: p(curvature))[1] for name, (p, _) in programs.items()} for _ in range(TURNS)
    ]
    assert np.isfinite(programs["all"][0](curvature))
    print(f"{case}: compiles in {programs['all'][1]:.1f} s, and runs in {min(t['all'] for t in turns):.3f} s")
    for name in list(choices)[1:]:
        run = statistics.median(turn[name] / turn["all"] for turn in turns)
        print(
            f"  {name}: {programs[name][1] / programs['all'][1]:.2f} and {run:.2f} times as long", flush=True
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    for case in sys.argv[1:] or CASES:
        compare(case)
