"""jaxswim beside its closest peers, on work that they can do, at equal accuracy.

    uv run --with pystokes --with pygrpy --with softmobility python benchmarks/peers.py

A peer that is not installed is skipped.
"""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from speed import seconds, warm_seconds

import jaxswim as js

BEADS, BENDING, DURATION, ERROR = 15, 1000.0, 20.0, 1e-3


def compare(name: str, theirs: float, ours: float, note: str) -> None:
    print(
        f"{name}: {theirs * 1e3:.1f} ms against {ours * 1e3:.1f} ms, a ratio of {theirs / ours:.2f} ({note})",
        flush=True,
    )


def products() -> None:
    """The Rotne–Prager–Yamakawa mobility of 1,200 spheres in unbounded fluid, with forces and torques."""
    system, start = js.suspension(js.Swimmer(), volume_fraction=0.0755, key=1, box=40.4)
    position = start.position.T
    load = jnp.asarray(np.random.default_rng(0).normal(size=(6, *position.shape[1:])))
    product = jax.jit(
        lambda x, load: js.RPY()(js.Segments(x, start.quaternion.T, system.present(BEADS)), load)
    )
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

        compare("PyStokes, one product", seconds(by_pystokes), ours, difference(by_pystokes()))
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
    system, start = js.alone(rod, mobility=js.RPY(), forces=[js.Gravity(weight=[0, 0, -5.0])])
    end = js.simulate(system, start, periods=1, steps_per_period=steps, tolerance=1e-7).position[-1]
    return end[0, 2] - end[BEADS // 2, 2]


def their_sag(rollout, bending: jax.Array, steps: int) -> jax.Array:
    import softmobility as sm

    fibre = rollout.soft_body
    design = jnp.asarray(fibre.design_defaults).at[fibre.design_variables.index("B")].set(bending)
    _, turn, shape = rollout.rollout(DURATION / steps, steps, design=design, scheme="implicit_midpoint")
    middle = fibre.spheres[BEADS // 2].position(shape[-1], design, jnp.array([DURATION]))
    return -(sm.rotation_matrix(turn[-1]) @ middle)[2]


def timed_at_accuracy(sag, compile_with) -> tuple[int, float, float, float]:
    """The steps that a method needs to come within ERROR of its own limit; the sag; and both times."""
    bending, steps = jnp.asarray(BENDING), 8
    compiled = functools.cache(lambda steps: compile_with(functools.partial(sag, steps=steps)))
    # Both methods are of second order, so the error is 4/3 of the change when the steps are doubled.
    while not 4 / 3 * abs(compiled(steps)(bending) / compiled(2 * steps)(bending) - 1) <= ERROR:
        steps *= 2
    both = compile_with(jax.value_and_grad(functools.partial(sag, steps=steps)))
    return (
        steps,
        float(compiled(steps)(bending)),
        warm_seconds(compiled(steps), bending),
        warm_seconds(both, bending),
    )


def filament() -> None:
    """Fifteen beads settle and bend in 3D. Theirs touch and ours are 2.2 apart, so the sags differ."""
    if importlib.util.find_spec("softmobility"):
        import softmobility as sm

        fibre = sm.FlexibleFiber(BEADS, bending_rigidity=BENDING)
        rollout = sm.FlowBodyRollout(fibre, sm.no_flow(), {"gravity": sm.gravity_field(5.0)})
        theirs = timed_at_accuracy(functools.partial(their_sag, rollout), js.jit)
        ours = timed_at_accuracy(our_sag, js.jit)
        note = f"{theirs[0]} steps against {ours[0]}; sag {theirs[1]:.3f} against {ours[1]:.3f}"
        compare("SoftMobility, a settling filament", theirs[2], ours[2], note)
        compare("SoftMobility, with its gradient", theirs[3], ours[3], "for the bending modulus")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    products()
    filament()
