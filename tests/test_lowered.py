"""What a device's compiler is given. Nothing is run, so no device is needed."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswim as js
from jaxswim.geometry import platforms
from jaxswim.recordings import classical
from jaxswim.scenarios import profiles
from jaxswim.simulation import compiler

BRIEFLY = {"periods": 3, "steps_per_period": 100, "frames_per_period": 1}


def lowered(platform, function, *arguments):
    with platforms.assume("gpu" if platform == "cuda" else platform):
        return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def rounded_products(text):
    """Those that a device may do in TF32 or bfloat16."""
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products
    return [line for line in products if "f32" in line and "HIGHEST, HIGHEST" not in line]


def in_a_sheared_box(curvature):
    swimmer = js.Swimmer(segments=8, curvature=curvature, head_radius=2)
    start = js.Start(np.zeros((8, 3)) + 4.0 * np.arange(8)[:, None], np.tile([1.0, 0, 0, 0], (8, 8, 1)))
    system = js.System(swimmer, [8] * 8, box=36, flow=js.Shear(0.1), thermal=js.Thermal(1e-3), thickness=0.5)
    return js.swim_speed(js.simulate(system, start, **BRIEFLY))


def measured(curvature):
    run = js.simulate(*js.alone(js.Swimmer(curvature=curvature)), **BRIEFLY)
    measures = (js.swim_speed, js.amplitude, js.efficiency, js.speed_from_gait)
    flows = (kind(run, np.ones((2, 3))) for kind in (js.flow, js.mean_flow))
    replayed = classical.classical_track(run.swimmer, 0.01, js.ClassicalRFT(head_radius=2)).position
    tapered = profiles.at_joints(curvature * jnp.ones(3), np.array([5]), 5)
    return [measure(run) for measure in measures], *flows, replayed, tapered


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("function", [jax.grad(in_a_sheared_box), measured], ids=["gradient", "measures"])
def test_no_product_in_single_precision_may_be_rounded_further(platform, function):
    with jax.enable_x64(False):
        assert rounded_products(lowered(platform, function, np.float32(8))) == []


def test_a_product_that_may_be_rounded_is_found():
    assert rounded_products(lowered("cuda", lambda x: x @ x, np.eye(3, dtype=np.float32)))


def test_a_tpu_is_asked_for_no_factorisation_in_double_precision():
    def step(curvature):
        member = js.alone(js.Swimmer(curvature=curvature, head_radius=3))
        return js.simulate(*member, periods=0.01).position

    def factorisations(function, argument):
        return re.findall(r"custom_call @LuDecomposition.*f64", lowered("tpu", function, argument))

    assert factorisations(jax.numpy.linalg.inv, np.eye(3))
    assert not factorisations(step, 8.0)


@pytest.mark.slow
def test_a_scatter_add_is_one_atomic_instruction_on_a_gpu(tmp_path, monkeypatch):
    """Spreading is such a scatter, and a loop of compare-and-swap is hundreds of times slower."""
    pytest.importorskip("jax_cuda12_plugin", reason="`.ci/long cuda` installs it")
    from jax.experimental import topologies

    monkeypatch.syspath_prepend("benchmarks")
    from accelerators import H100

    device = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices[0]
    sharding = jax.sharding.make_single_device_sharding(device)
    shapes = (jax.ShapeDtypeStruct([99], t, sharding=sharding) for t in "fif")
    program = jax.jit(lambda table, index, values: table.at[index].add(values)).lower(*shapes)
    dump = {"xla_dump_to": str(tmp_path), "xla_dump_emitter_re": "ptx"}
    program.compile(compiler.options(platform="gpu") | dump)
    (code,) = (path.read_text() for path in tmp_path.glob("*.ptx"))
    assert "add.f32" in code and ".cas." not in code
