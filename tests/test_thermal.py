"""Thermal motion: its statistics are its specification. Each is met with its whole 95% interval."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import warm
from running import arguments, tiny

import jaxswim as js
from jaxswim.cli import main
from jaxswim.geometry import rotations
from jaxswim.mobility.thermal import bath

pytestmark = pytest.mark.slow


def assert_within(each, expected, share):
    mean, half = warm.interval(each / expected)
    assert np.all(abs(mean - 1) + half < share), (mean, half)


@pytest.mark.parametrize(
    "fluid",
    [
        {"mobility": js.Drag()},
        {"mobility": js.RFT()},
        {"mobility": js.RPY()},
        {"box": 16, "mobility": js.FCM(1e-2)},
    ],
    ids=["drag", "rft", "rpy", "fcm"],
)
def test_a_filament_has_one_equilibrium_in_every_fluid(fluid):
    # The fastest joints relax within a twentieth of a step.
    system = warm.heated([6], 0.1, 0.3, twist_stiffness=0.7, barrier=js.Barrier(0), **fluid)
    runs = warm.runs(system, warm.straight(system), 32, 3)
    assert_within(warm.equipartition(runs, 10), 1, 0.05)
    assert_within(warm.tangent_decay(runs, 10, 3), 1, 0.08)
    assert len(np.unique(runs.position[:, -1, 0, 0])) == 32


def test_a_rod_diffuses_and_turns_as_einstein_says():
    system = warm.heated(
        [6], 0.1, 0.3, twist_stiffness=0.7, stiffness=20, barrier=js.Barrier(0), mobility=js.RPY()
    )
    assert_within(
        warm.diffusion(warm.runs(system, warm.straight(system), 256, 4)), warm.rigid_mobilities(system), 0.03
    )


def test_spheres_diffuse_and_turn_as_einstein_says():
    count, radius = 100, np.repeat([1.5, 3], 50)
    spheres = js.Spheres(40.0 * np.arange(1, count + 1)[:, None] * [0, 1, 0], radius)
    system = warm.heated([1], 0.1, 0.3, spheres=spheres, barrier=js.Barrier(0), mobility=js.Drag())
    run = js.simulate(system, warm.straight(system), periods=10, steps_per_period=100, frames_per_period=25)
    scale = 2 * 0.1 * system.units.torque * system.units.period / 25
    assert_within(
        np.mean(np.diff(run.body_position, axis=0) ** 2, axis=(0, 2)) * 6 * np.pi * radius, scale, 0.03
    )
    turn = rotations.relative(run.body_quaternion[:-1].T, run.body_quaternion[1:].T)
    kept = 1 - 4 / 3 * np.sum(turn**2, axis=0).mean(axis=1)  # of any axis, on average
    assert_within(-np.log(kept) * 8 * np.pi * radius**3, scale, 0.03)


def test_freely_jointed_segments_point_anywhere_and_bear_no_mean_stress():
    count, side = 512, 400.0
    system = warm.heated(
        [2] * count,
        0.1,
        0.2,
        stiffness=0,
        mobility=js.Drag(),
        barrier=js.Barrier(0),
        box=side,
        flow=js.Shear(0),
    )
    frames = np.random.default_rng(0).normal(size=(count, 2, 4))
    run = js.simulate(
        system, js.Start(50.0 * np.array(list(np.ndindex(8, 8, 8))), frames), periods=20, steps_per_period=100
    )
    first, second = warm.tangents(run)[20:].reshape(-1, count, 2, 3).transpose(2, 0, 1, 3)
    cosine = np.sum(first * second, axis=-1)
    mean, half = warm.interval(np.stack([cosine.mean(axis=0), (1.5 * cosine**2 - 0.5).mean(axis=0)], axis=1))
    assert np.all(abs(mean) + half < 0.02)
    each = np.trace(run.stress.total[201:], axis1=1, axis2=2) / 3 * (side / warm.LENGTH) ** 3 / (0.1 * count)
    mean, half = warm.interval(each.reshape(18, -1).mean(axis=1))
    assert abs(mean) + half < 0.1  # in k_BT for each joint


def test_a_hook_and_a_spring_that_relax_within_a_step_keep_their_variance_in_single_precision():
    with jax.enable_x64(False):
        swimmer = js.Swimmer(segments=3, sperm_number=1.5, curvature=0, head_radius=2, motor=js.Motor(hook=2))
        system, start = js.from_positions(
            swimmer,
            [np.outer([0, 2.2, 4.4], [1, 0, 0]), [[0, 50, 0]], [[0, 52.2, 0]]],
            springs=js.Springs([1, 0, 2, 0], 500.0),
            mobility=js.Drag(),
            barrier=js.Barrier(0),
            thermal=js.Thermal(0.01),
        )
        run = jax.device_get(
            js.jit(js.simulate)(system, start, periods=250, steps_per_period=60, frames_per_period=60)
        )
    energy, units = 0.01 * float(system.units.torque), jax.device_get(system.units)
    stretch = np.linalg.norm(np.diff(run.position[1:, run.filament > 0], axis=1), axis=-1) - 2.2
    assert_within(np.mean(stretch.reshape(20, -1) ** 2, axis=1), energy / (500 * float(units.spring)), 0.05)
    head, first = (rotations.tangent(part.T) for part in (run.body_quaternion[1:, 0], run.quaternion[1:, 0]))
    bend = np.sum((head - first) ** 2, axis=0)
    assert_within(bend.reshape(20, -1).mean(axis=1), 2 * energy * 2.2 / (2 * 1000), 0.05)


def test_a_heavy_sphere_above_a_wall_has_boltzmanns_density_only_with_the_drift(monkeypatch):
    assert_within(warm.above_a_wall(1, 64), 1, np.array([0.05, 0.2, 0.1, 0.05]))

    class Another(js.RPY):  # so that the step is traced again
        pass

    monkeypatch.setattr(bath, "divergence", lambda mobility, segments, probe, near: 0 * probe)
    mean, half = warm.interval(warm.above_a_wall(1, 16, mobility=Another()))
    assert mean[0] + half[0] < 0.95 and mean[1] - half[1] > 1.2


def test_a_key_fixes_the_noise_and_zero_temperature_changes_nothing():
    def run(thermal, **stepping):
        system, start = js.alone(js.Swimmer(), mobility=js.RFT(), thermal=thermal)
        return js.simulate(system, start, periods=1, **{"steps_per_period": 100} | stepping)

    first, again, other = (run(js.Thermal(0.01, key)) for key in (5, jax.random.key(5), 6))
    np.testing.assert_array_equal(first.position, again.position)
    scatter = abs(first.position - other.position).max()
    assert scatter > 0.3
    np.testing.assert_array_equal(run(js.Thermal(0)).position, (cold := run(None)).position)
    # Nor is the step's order lost as the temperature goes to zero.
    np.testing.assert_allclose(run(js.Thermal(1e-12)).position, cold.position, atol=0.1)
    errors = [
        abs(run(js.Thermal(1e-20), steps_per_period=n).position - run(None, steps_per_period=n).position)[
            -1
        ].max()
        for n in (200, 400)
    ]
    assert errors[1] < errors[0] / 3

    divided = run(js.Thermal(0.01, 5), largest_turn=0.07)
    assert divided.health.products.sum() > 1.3 * first.health.products.sum()
    assert abs(divided.position.mean(axis=1) - first.position.mean(axis=1)).max() < 0.1 * scatter
    cooled = js.simulate(cold.system, first.final, periods=1, steps_per_period=100)
    assert abs(cooled.swimmer.velocity[-1]).max() == pytest.approx(
        abs(cold.swimmer.velocity[-1]).max(), rel=0.1
    )
    with pytest.raises(js.InputError, match="travel is random"):
        run(js.Thermal(0.01), error=0.01)
    with pytest.raises(js.InputError, match="no finite value"):
        js.dissipated_power(first)
    with pytest.warns(UserWarning, match="would diffuse by 0.71 radii"):
        run(js.Thermal(0.2))


@pytest.mark.brief
@pytest.mark.parametrize(
    "fluid", [{"wall": True}, {"box": 16, "mobility": js.FCM(1e-5)}], ids=["wall", "box"]
)
def test_gradients_at_fixed_noise_match_differences(fluid):
    system = warm.heated([4], 0.1, 0.2, **fluid)
    straight = warm.straight(system)

    def ends(values):
        changed = system.replace(stiffness=values[0], temperature=values[1])
        start = straight.replace(head=jnp.array([[0, 0, 1.0]]) * values[2])
        run = js.simulate(changed, start, periods=0.05, steps_per_period=100, tolerance=1e-11)
        return jnp.sum(run.position[-1] * np.arange(12).reshape(4, 3) ** 2) / 100

    at, both = np.array([1.0, 0.1, 2.0]), js.jit(jax.value_and_grad(ends))
    differences = [(both(at + step)[0] - both(at - step)[0]) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(both(at)[1], differences, rtol=1e-3, equal_nan=False)


def test_a_scenario_resumes_exactly_with_its_seeds_noise(tmp_path):
    def run(name, **changes):
        assert (
            main(
                arguments("run", tiny(tmp_path), "--out", tmp_path / name, fluid__temperature=0.01, **changes)
            )
            == 0
        )
        return js.to_xarray(js.load(tmp_path / name))

    run("cut", time__periods=0.7)
    assert run("cut").identical(run("whole"))
    summary = json.loads((tmp_path / "cut" / "summary.json").read_text())
    assert summary["dissipated_power"] is None and np.isfinite(summary["relative_speed"])
    assert main(arguments("report", tmp_path / "cut")) == 0
    assert main(arguments("export", tmp_path / "cut", "--format", "vtk", "--out", tmp_path / "vtk")) == 0
    lone = {"environment__kind": "empty", "time__periods": 0.1}
    assert abs(run("one", seed=1, **lone).position - run("two", seed=2, **lone).position).max() > 0.01
