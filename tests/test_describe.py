import equinox as eqx
import jax
from scenes import among, batch

import jaxswim as js


def test_a_run_prints_its_sizes_and_not_its_arrays():
    run = among([10, 20], box=(40, 50, 10))
    # 30 spheres of volume 4π/3 in 20,000.
    for text in (repr(run), run._repr_html_()):
        for part in ("2, of 30 segments", "0.006283", "40 × 50 × 10", "5 frames, 40 steps", "converged"):
            assert part in text
    assert "TravellingWave(curvature=8.25, waves=0.75" in repr(run.system)


def test_a_batch_prints_ranges():
    text = repr(batch(among([10, 20], seed=1), among([10, 20]), among([15, 15])))
    assert "batch              3" in text and "0 failed" in text
    systems = batch(*(js.System(js.Swimmer(curvature=value)) for value in (4.0, 6.0)))
    assert "curvature=4 to 6" in repr(systems)


def test_tracers_gradients_and_axes_print_too():
    run, seen = among([10, 20]), []
    jax.eval_shape(lambda run: seen.append(repr(run)), run)
    jax.eval_shape(jax.vmap(lambda run: seen.append(run._repr_html_())), batch(run, run))
    assert all("(traced)" in text and "5 frames" in text for text in seen)
    gradient = eqx.filter_grad(lambda system: 3 * system.stiffness)(run.system)
    for tree in (gradient, jax.tree.map(lambda leaf: 0, run.system), jax.eval_shape(lambda: run.system)):
        assert repr(tree).startswith("System(") and tree._repr_html_() is None
