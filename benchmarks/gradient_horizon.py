"""Over how many periods does a gradient in a crowded suspension say what a change of gait will do?

Prints d(speed)/d ln(curvature) for runs of each length, by forward-mode differentiation and by central
differences over wider and wider changes. One run gives every length. Speeds are over the lone swimmer's.
"""

import argparse
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxswim as js

HEADROOM = 1.5


def speeds(change, system, start, periods, steps):
    """`swim_speed` of the runs of 2, 3, ... periods, after the speed over the first period alone."""
    system = eqx.tree_at(
        lambda s: s.swimmers[0].gait.curvature, system, replace_fn=lambda k: k * (1 + change)
    )
    run = js.simulate(system, start, periods=periods, steps_per_period=steps, headroom=HEADROOM)
    series = js.speed_series(run)
    means = [series[steps : steps * later + 1].mean() for later in range(1, periods)]
    return jnp.stack([series[0], *means]), run.status


@js.jit
def with_slopes(change, *run):
    return jax.jvp(lambda change: speeds(change, *run), (change,), (jnp.ones(()),), has_aux=True)


values = js.jit(speeds)


def measure(options, seed):
    system, start = js.suspension(
        js.Swimmer(),
        volume_fraction=options.volume_fraction,
        stiffness=options.stiffness,
        box=options.box,
        key=seed,
    )
    run = (system, start, options.periods, options.steps_per_period)

    def finished(*results):
        if not results[-1].ok:
            raise SystemExit(f"Seed {seed}: {results[-1].message}")
        return [np.asarray(result) / options.lone_speed for result in results[:-1]]

    print(f"\nSeed {seed}, {int(system.lengths.sum()):,} segments")
    show("periods", range(1, options.periods + 1))
    for name, row in zip(["speed", "gradient"], finished(*with_slopes(jnp.asarray(0.0), *run))):
        show(name, row)
    for change in options.changes:
        up, down = (finished(*values(jnp.asarray(x), *run))[0] for x in (change, -change))
        show(f"±{100 * change:g}%", (up - down) / (2 * change))


def show(name, row):
    numbers = "".join(f"{value:10.3g}" for value in row)
    print(f"{name:8}{numbers}    after {time.process_time():.0f} s of CPU", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--volume-fraction", type=float, default=0.0755)
    parser.add_argument("--stiffness", type=float, default=1.0)
    parser.add_argument("--box", type=float, default=38.8)
    parser.add_argument("--periods", type=int, default=6)
    parser.add_argument("--steps-per-period", type=int, default=100)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--changes", type=float, nargs="*", default=[0.03, 0.0001])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    lone = js.simulate(*js.alone(js.Swimmer()), periods=4, steps_per_period=100)
    options.lone_speed = float(js.swim_speed(lone))
    for seed in options.seeds:
        measure(options, seed)


if __name__ == "__main__":
    main()
