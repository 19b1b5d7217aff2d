"""Waiting for the compiler, in CPU time."""

import statistics
import time
from typing import Any

from sides import TREE, Bench, library, measure, together

# The README's suspension, for a short run, and the changes that a user might try next.
CELL = {"key": 1, "volume_fraction": 0.04, "stiffness": 0.01, "periods": 0.2, "steps_per_period": 100}
CHANGES = (
    {},
    {"key": 2},
    {"volume_fraction": 0.041},
    {"stiffness": 0.1},
    {"tolerance": 1e-5},
    {"periods": 0.25},
    {"steps_per_period": 120},
)


def cells(count: str) -> list[float]:
    """CPU seconds of the first cell, with its imports, and then of each change to it."""
    times, began = [], 0.0
    for change in [{}, *CHANGES][: int(count)]:
        js, settings = library(), CELL | change
        seeding = {name: settings.pop(name) for name in ("key", "volume_fraction", "stiffness")}
        js.simulate(*js.suspension(js.Swimmer(), box=38.8, **seeding), **settings)
        times.append(time.process_time() - began)
        began = time.process_time()
    return times


def compiling(gradient: str) -> float:
    """CPU seconds of a gradient's first call, less those of its second."""
    import equinox as eqx
    import numpy as np

    js = library()

    def speed(swimmer: Any) -> Any:
        return js.swim_speed(js.simulate(*js.alone(swimmer), periods=3, steps_per_period=100))

    def travel(swimmer: Any) -> Any:
        spheres = js.Spheres([[-60, 0, 12], [0, 25, 12]], radius=[8, 3], fixed=[True, False])
        pair = js.alone(swimmer, wall=True, flow=js.Shear(0.5), spheres=spheres, thermal=js.Thermal(0.001))
        return js.simulate(*pair, periods=0.1, steps_per_period=100).swimmer.position[-1, :, 0].mean()

    bacterium = js.Swimmer(segments=20, sperm_number=3, head_radius=4, gait=js.Helix(), motor=js.Motor())
    function, swimmer = {"lone": (speed, js.Swimmer()), "everything": (travel, bacterium)}[gradient]
    slope, marks = js.jit(eqx.filter_grad(function)), [time.process_time()]
    for _ in range(2):
        assert np.isfinite(slope(swimmer).sperm_number)
        marks.append(time.process_time())
    return 2 * marks[1] - marks[0] - marks[2]


def notebook(bench: Bench) -> None:
    """First cells one at a time, each with an empty cache, in the order release, tree, tree, release."""
    trees, firsts = {"release": bench.release, "tree": TREE}, {"release": [], "tree": []}
    for turn in range(bench.options.rounds):
        for name in list(trees)[:: (-1) ** turn]:
            began = time.perf_counter()
            (taken,) = measure(trees[name], bench.scratch / f"{name}{turn}", cells, 1)
            firsts[name].append(taken)
            print(f"The {name}'s first cell: {taken:.1f} CPU seconds, in {time.perf_counter() - began:.1f} s")
    before, first = map(statistics.mean, firsts.values())
    later = measure(TREE, bench.scratch / "tree0", cells, 1 + len(CHANGES))
    print("The tree's CPU times, as shares of the release's first cell:")
    names = [", ".join(f"{name}={value}" for name, value in change.items()) or "again" for change in CHANGES]
    for name, taken in zip(["the first cell", "in a new process", *names], [first, *later]):
        print(f"  {name:<24} {taken / before:.3f} ({taken:.2f} s)")


def gradient(bench: Bench) -> None:
    """For all the parameters of a lone swimmer, and of one with a motor, a wall, shear, spheres and noise."""
    for name in ("lone", "everything"):
        before, now = together(
            *((side, bench.scratch / side.name, compiling, name) for side in (bench.release, TREE))
        )
        print(
            f"Compiling the gradient, {name}: {now:.1f} CPU seconds for {before:.1f}, or {now / before:.2f}"
        )
