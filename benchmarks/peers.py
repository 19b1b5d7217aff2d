"""jaxswim beside its closest peers, on work that they can do, at equal accuracy.

    uv run --with pystokes --with pygrpy --with softmobility python benchmarks/peers.py [--all]

Times are the processor's, on one core. A peer that is not installed is skipped. `--all` adds SoftMobility's
implicit scheme and its gradient, which takes over ten minutes to compile.
"""

import functools
import importlib.util
import os
import statistics
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxswim as js

# SoftMobility's program grows steeply with the beads: at 15 it is 30 MB of text, and slow to compile.
BEADS, BENDING, WEIGHT, DURATION, ERROR = 5, 50.0, 2.5, 5.0, 1e-3


def warm_seconds(function: Callable[..., object], *arguments: object, repeats: int = 11) -> float:
    times = []
    for _ in range(repeats + 1):
        began = time.process_time()
        jax.block_until_ready(function(*arguments))
        times.append(time.process_time() - began)
    return statistics.median(times[1:])


def compare(name: str, theirs: float, ours: float, note: str) -> None:
    print(
        f"{name}: {theirs * 1e3:.2f} ms against {ours * 1e3:.2f} ms, a ratio of {theirs / ours:.2f} ({note})",
        flush=True,
    )


def products() -> None:
    """The Rotne–Prager–Yamakawa mobility of 1,200 spheres in unbounded fluid, with forces and torques."""
    system, start = js.suspension(js.Swimmer(), volume_fraction=0.0755, key=1, box=40.4)
    position = start.position.T
    load = jnp.asarray(np.random.default_rng(0).normal(size=(6, *position.shape[1:])))
    product = js.jit(lambda x, load: js.RPY()(js.Segments(x, start.quaternion.T, system.present(15)), load))
    ours, exact = warm_seconds(product, position, load), np.asarray(product(position, load)).reshape(6, -1)
    points, loads = np.array(position).reshape(3, -1), np.array(load).reshape(6, -1)

    def difference(found: np.ndarray) -> str:
        error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
        return f"{points.shape[1]} spheres; results differ by {error:.0e}"

    if importlib.util.find_spec("pystokes"):
        import pystokes

        solver = pystokes.unbounded.Rbm(radius=1, particles=points.shape[1], viscosity=1.0)
        r, force, torque = points.ravel(), loads[:3].ravel(), loads[3:].ravel()

        def by_pystokes() -> np.ndarray:
            velocity, spin = np.zeros_like(r), np.zeros_like(r)
            solver.mobilityTT(velocity, r, force)
            solver.mobilityTR(velocity, r, torque)
            solver.mobilityRT(spin, r, force)
            solver.mobilityRR(spin, r, torque)
            return np.concatenate([velocity, spin]).reshape(6, -1)

        compare("PyStokes, one product", warm_seconds(by_pystokes), ours, difference(by_pystokes()))
    if importlib.util.find_spec("pygrpy"):
        from pygrpy import jax_grpy_tensors

        @jax.jit
        def by_pygrpy(points: jax.Array, loads: jax.Array) -> jax.Array:
            flat = loads.reshape(2, 3, -1).swapaxes(1, 2).ravel()
            motion = jax_grpy_tensors.mu(points.T, jnp.ones(points.shape[1])) @ flat
            return motion.reshape(2, -1, 3).swapaxes(1, 2).reshape(6, -1)

        theirs = warm_seconds(by_pygrpy, points, loads)
        compare("PyGRPY, one product", theirs, ours, difference(np.asarray(by_pygrpy(points, loads))))


def our_sag(bending: jax.Array, steps: int) -> jax.Array:
    """How far the middle of a settling filament lies below its head."""
    length = 2.2 * BEADS
    one_period = length * (8 * np.pi**2 / (bending * DURATION)) ** 0.25
    rod = js.Swimmer(segments=BEADS, curvature=0, bending=bending, sperm_number=one_period)
    system, start = js.alone(rod, mobility=js.RPY(), forces=[js.Gravity(weight=[0, 0, -WEIGHT])])
    end = js.simulate(system, start, periods=1, steps_per_period=steps, tolerance=1e-7).position[-1]
    return end[0, 2] - end[BEADS // 2, 2]


def their_sag(rollout, scheme: str, bending: jax.Array, steps: int) -> jax.Array:
    import softmobility as sm

    fibre = rollout.soft_body
    design = jnp.asarray(fibre.design_defaults).at[fibre.design_variables.index("B")].set(bending)
    _, turn, shape = rollout.rollout(DURATION / steps, steps, design=design, scheme=scheme)
    middle = fibre.spheres[BEADS // 2].position(shape[-1], design, jnp.array([DURATION]))
    return -(sm.rotation_matrix(turn[-1]) @ middle)[2]


class Timed(NamedTuple):
    seconds: float
    steps: int
    sag: float
    function: Callable[[jax.Array], jax.Array]

    def with_gradient(self) -> float:
        return warm_seconds(js.jit(jax.value_and_grad(self.function)), jnp.asarray(BENDING), repeats=21)


def timed_at_accuracy(sag: Callable[..., jax.Array]) -> Timed:
    """With the fewest steps, among the powers of two, that bring a method within ERROR of its own limit."""
    bending, steps = jnp.asarray(BENDING), 2
    compiled = functools.cache(lambda steps: js.jit(functools.partial(sag, steps=steps)))
    # Every method is of second order, so the error is 4/3 of the change when the steps are doubled.
    while not 4 / 3 * abs(compiled(steps)(bending) / compiled(2 * steps)(bending) - 1) <= ERROR:
        steps *= 2
    value = compiled(steps)
    return Timed(warm_seconds(value, bending, repeats=21), steps, float(value(bending)), value)


def filament(everything: bool) -> None:
    """Beads settle and bend. Theirs touch and ours are 2.2 apart, so the sags differ a little."""
    if importlib.util.find_spec("softmobility"):
        import softmobility as sm

        # Its planar form is no match: in version 1.2.0 the beads spin against their tangents.
        fibre = sm.FlexibleFiber(BEADS, bending_rigidity=BENDING)
        rollout = sm.FlowBodyRollout(fibre, sm.no_flow(), {"gravity": sm.gravity_field(WEIGHT)})
        ours, schemes = timed_at_accuracy(our_sag), {}
        for scheme in ["rk2"] + ["implicit_midpoint"] * everything:
            theirs = schemes[scheme] = timed_at_accuracy(functools.partial(their_sag, rollout, scheme))
            note = f"{theirs.steps} steps against {ours.steps}; sag {theirs.sag:.4f} against {ours.sag:.4f}"
            compare(f"SoftMobility, {scheme}, a settling filament", theirs.seconds, ours.seconds, note)
        if not everything:
            return
        best = min(schemes, key=lambda scheme: schemes[scheme].seconds)
        times = schemes[best].with_gradient(), ours.with_gradient()
        compare(f"SoftMobility, {best}, with its gradient", *times, "for the modulus")


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)
    products()
    filament("--all" in sys.argv)
