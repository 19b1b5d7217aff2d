"""Work against precision: what step control and fixed steps cost, and how far each is from a converged run.

    python benchmarks/precision.py [--figure FILE] [--keep FOLDER] [CASE ...]

Each run is of two periods. Crowds are in a box of 38.8 radii. The converged run has a tenth of the least
error that is asked for, and half of that run's accuracy.
"""

import argparse
import json
from pathlib import Path

import jax
import numpy as np

import jaxswim as js

jax.config.update("jax_enable_x64", True)
BOX = {"box": 38.8, "key": 1}
BACTERIUM = {"segments": 24, "sperm_number": 3, "head_radius": 7, "gait": js.Helix()}
CASES = {
    "lone": lambda: js.alone(js.Swimmer()),
    "stiff swimmer": lambda: js.alone(js.Swimmer(sperm_number=1)),
    "torque": lambda: js.alone(js.Swimmer(**BACTERIUM, motor=js.Motor(torque=1))),
    "soft": lambda: js.suspension(js.Swimmer(), volume_fraction=0.0755, stiffness=1e-3, **BOX),
    "stiff": lambda: js.suspension(js.Swimmer(), volume_fraction=0.0755, **BOX),
    "rft": lambda: js.suspension(js.Swimmer(), volume_fraction=0.0755, mobility=js.RFT(), **BOX),
    "network": lambda: js.network(js.Swimmer(), volume_fraction=0.05, **BOX),
    "dense": lambda: js.suspension(js.Swimmer(), volume_fraction=0.189, **BOX),
}
WAYS = {"1e-2": {"error": 1e-2}, "1e-3": {"error": 1e-3}, "300 steps": {"steps_per_period": 300}}

Found = dict[str, dict[str, float]]


def travel(run: js.Trajectory) -> np.ndarray:
    return np.asarray(run.swimmer.position[-1] - run.swimmer.position[0]).mean(axis=0)


def measured(name: str) -> Found:
    system, start = CASES[name]()
    finer = system.replace(accuracy=5e-4) if isinstance(system.mobility, js.FCM) else system
    exact, found = js.simulate(finer, start, periods=2, error=1e-4), {}
    for way, stepping in WAYS.items():
        run = js.simulate(system, start, periods=2, **stepping)
        found[way] = {
            "steps": int(run.health.steps_taken.sum()) / 2,
            "products": int(run.health.products.sum()) / 2,
            "speed": abs(float(js.swim_speed(run) / js.swim_speed(exact)) - 1),
            "travel": float(np.linalg.norm(travel(run) - travel(exact)) / np.linalg.norm(travel(exact))),
        }
    return found


def draw(cases: dict[str, Found], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
    for name, found in cases.items():
        *controlled, fixed = [(one["products"], one["travel"]) for one in found.values()]
        (line,) = axes.loglog(*zip(*controlled), "o-", label=name)
        axes.plot(*fixed, "x", color=line.get_color())
    axes.plot([], [], "x", color="0.3", label="300 fixed steps")
    for error in (1e-2, 1e-3):
        axes.axhline(error, color="0.6", linestyle=":")
    axes.set(xlabel="Mobility products a period", ylabel="Error in the travel over two periods")
    axes.set_xticks([200, 500, 1000, 2000, 4000], ["200", "500", "1,000", "2,000", "4,000"])
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--figure", help="a file to draw them in")
    parser.add_argument("--keep", type=Path, help="a folder for each case's results, to go on from")
    options, cases = parser.parse_args(), {}
    for name in options.cases or CASES:
        path = options.keep and options.keep / f"{name}.json"
        cases[name] = json.loads(path.read_text()) if path and path.exists() else measured(name)
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(cases[name]))
        row = "{steps:,.0f} | {products:,.0f} | {speed:.2%} | {travel:.2%}"
        print("|", " | ".join([name, *(row.format(**one) for one in cases[name].values())]), "|", flush=True)
    if options.figure:
        draw(cases, options.figure)


if __name__ == "__main__":
    main()
