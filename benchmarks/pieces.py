"""Where a step's time goes, by XLA's profiler: `python benchmarks/speed.py pieces`."""

import collections
import re
import tempfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from speed import compiled

import jaxswim as js
from jaxswim.simulation.chunks import _chunk
from jaxswim.simulation.setup import set_up

SKIPPED, STEPS = 100, 30
# By the names of the scopes and functions that an operation is in. The first to match counts.
PIECES = {
    "search": "finding contacts and near pairs",
    "freeze": "the pairs' coefficients, and the windows",
    "factorise": "factorising the preconditioner",
    "pairs": "the sum over near pairs",
    "spread": "spreading",
    "solve": "the transforms and the Stokes solve",
    "interpolate": "interpolating",
    "precondition": "applying the preconditioner",
    "iterate": "loads, residuals and secants",
}
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%?([\w.-]+) = (.*)$", re.MULTILINE)


def pieces_of(program: str) -> dict[str, str]:
    """For each operation that does its own work, unlike a loop or a call."""
    found = {}
    for name, line in _INSTRUCTION.findall(program):
        if "small_call" in line or not re.search(r" (while|call|conditional)\(", line):
            scopes = re.findall(r"\w+", "".join(re.findall(r'op_name="([^"]*)"', line)))
            found[name] = next((piece for scope, piece in PIECES.items() if scope in scopes), "the rest")
    return found


def profile(fraction: float) -> tuple[float, dict[str, float]]:
    """The products in a step of a published stiff suspension, and each piece's share of its time."""
    jax.config.update("jax_enable_x64", True)
    system, start = js.suspension(js.Swimmer(), volume_fraction=fraction, key=1)
    state = js.simulate(system, start, periods=SKIPPED / 300).final
    model, state, stepper, _ = set_up(system, state, 300, None, spare=True)
    arrays, rest = eqx.partition((model, state, stepper, np.array(STEPS, np.int32)), eqx.is_array)
    steps: Any = compiled(lambda arrays: _chunk(*eqx.combine(arrays, rest)), arrays)
    piece, times = pieces_of(steps.as_text()), collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            _, (_, health) = jax.block_until_ready(steps(arrays))
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        for event in (event for plane in trace.planes for line in plane.lines for event in line.events):
            if event.name in piece:
                times[piece[event.name]] += event.duration_ns
    shares = {name: times[name] / times.total() for name in (*PIECES.values(), "the rest")}
    return float(health.products[1 : STEPS + 1].mean()), shares
