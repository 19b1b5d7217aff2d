"""Whether `geometry/fusion.py` pays: `python benchmarks/unfused.py [MODULE[,MODULE ...] ...]`.

Steps of the published suspension are compiled with each group of modules in turn left to XLA's own choices,
and then timed in turns. The figures are the least processor times, so pin it to a core with `taskset`.
"""

import sys
import time
from typing import Any
from unittest import mock

import equinox as eqx
import jax

import jaxswim as js
from jaxswim.dynamics.rollout import Schedule, roll
from jaxswim.geometry import fusion
from jaxswim.simulation import compiler
from jaxswim.simulation.setup import set_up, starting_state

GROUPS = (
    "neighbours",
    "near,split",
    "grid,spectral",
    "preconditioner,resistance,tridiagonal,elimination",
    "vectors,filament,links",
)
STEPS, ROUNDS = 6, 5


def compiled(arrays: Any, rest: Any, group: str) -> Any:
    """A few steps, in which `unfused` does nothing for the functions that these modules give it."""
    is_large = fusion.is_large

    def is_steered(tree: object) -> bool:
        call = sys._getframe(1)
        module = getattr(call.f_locals["function"], "__module__", None) or ""
        is_own = module.startswith("jaxswim") and module.split(".")[-1] not in ("rotations", "segments")
        user = module if is_own else call.f_back.f_globals["__name__"]
        return is_large(tree) and user.split(".")[-1] not in group.split(",")

    def steps(arrays: Any) -> Any:
        return roll(*eqx.combine(arrays, rest), Schedule(STEPS, 1, STEPS), STEPS)[0].end

    jax.clear_caches()
    with mock.patch.object(fusion, "is_large", is_steered):
        return jax.jit(steps).lower(arrays).compile(compiler.options())


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    system, start = js.suspension(js.Swimmer(), volume_fraction=0.0755, key=1)
    arrays, rest = eqx.partition(
        set_up(system, starting_state(system, start, 300), 300, None)[:3], eqx.is_array
    )
    programs = {group: compiled(arrays, rest, group) for group in ("", *(sys.argv[1:] or GROUPS))}
    for _ in range(2):  # past the start, which takes more products
        arrays = (arrays[0], eqx.filter(programs[""](arrays).state, eqx.is_array), arrays[2])
    times = {group: [] for group in programs}
    for _ in range(ROUNDS):
        for group, program in programs.items():
            began = time.process_time()
            assert program(arrays).status.ok
            times[group].append(time.process_time() - began)
    least = min(times.pop(""))
    print(f"JAX {jax.__version__}: {least / STEPS * 1e3:.1f} ms a step")
    for group, taken in times.items():
        print(f"  without it in {group}: {min(taken) / least:.2f} times as long")


if __name__ == "__main__":
    main()
