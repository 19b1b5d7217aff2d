"""A mobility product in a chamber, beside the triply periodic one of the same volume.

uv run python benchmarks/chamber.py [SEGMENTS ...]
"""

import math
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxswim as js
from jaxswim.geometry import neighbours, sizing
from jaxswim.geometry.lanes import Lanes

# Of the published suspension, in segments for each a³.
DENSITY = 12_000 / 87.309**3


def programs(count: int, box: tuple[float, float, float], height: float, wall: bool) -> list:
    """A product as a step takes it, and one with its search and its setting up."""
    random = np.random.default_rng(0)
    position = random.uniform([0, 0, wall], [*box[:2], height - wall], (15, count // 15, 3))
    present = jnp.ones(position.shape[:2], bool)
    upright = jnp.zeros((4, *present.shape)).at[0].set(1)
    segments = js.Segments(jnp.asarray(np.moveaxis(position, 2, 0)), upright, present, box, wall)
    load = jnp.asarray(random.normal(size=(6, *present.shape)))
    fluid = js.FCM(ceiling=height).suited(segments.domain, count, 1e-6)
    search = sizing.suited(fluid.search, segments, Lanes.padded(present))
    freeze = js.jit(lambda segments: fluid.freeze(segments, neighbours.find(segments, search)))
    frozen, apply = freeze(segments), js.jit(lambda frozen, load: frozen(load))
    return [lambda: apply(frozen, load), lambda: apply(freeze(segments), load)]


def seconds(call) -> float:
    """Of CPU time, which other work on the machine changes least."""
    began = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - began


def main(counts: list[int]) -> None:
    jax.config.update("jax_enable_x64", True)
    print("| Segments | Fluid | Product, ms | Ratio | With setting up, ms | Ratio | µs a segment |")
    for count in counts:
        side = (count / DENSITY) ** (1 / 3)
        wide = math.sqrt(count / DENSITY / 19.2)
        cases = {
            "Periodic cube": programs(count, (side,) * 3, side, False),
            "Cube between walls": programs(count, (side,) * 3, side, True),
            "Cube on one wall": programs(count, (side, side, math.inf), side, True),
            "Gap of 19.2": programs(count, (wide, wide, 19.2), 19.2, True),
        }
        turns = [
            [[seconds(call) for call in calls] for calls in cases.values()]
            for _ in range(8 if count < 50_000 else 4)
        ]
        times = np.median(turns[1:], axis=0)
        for name, (product, whole), ratio in zip(cases, 1e3 * times, times / times[0]):
            print(
                f"| {count:,} | {name} | {product:.0f} | {ratio[0]:.2f} | {whole:.0f} | {ratio[1]:.2f} | "
                f"{1e3 * product / count:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]] or [12_000, 120_000])
