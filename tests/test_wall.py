"""A no-slip wall: its mobility, its flow and its barrier."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxswim as js
from jaxswim.mobility.sums import over_all
from jaxswim.mobility.wall import reflection
from jaxswim.scenarios import build
from jaxswim.scenarios.scenario import checked

LONE = 1 / (6 * np.pi)


def spheres(position):
    count = len(position)
    upright = jnp.zeros((4, count, 1)).at[0].set(1)
    return js.Segments(
        jnp.asarray(position, float).T[..., None], upright, jnp.ones((count, 1), bool), wall=True
    )


@jax.jit
def matrix(position):
    count = len(position)
    loads = jnp.eye(6 * count).reshape(-1, count, 6).swapaxes(1, 2)[..., None]
    return (
        jax.vmap(lambda load: js.RPY()(spheres(position), load))(loads).swapaxes(1, 2).reshape(6 * count, -1)
    )


@pytest.mark.parametrize("h", [1.0, 2.0, 4.0, 16.0])
def test_a_sphere_moves_as_swan_and_brady_found(h):
    own = matrix(np.array([[3, -2, h]]))
    along = 1 - 9 / 16 / h + 1 / 8 / h**3 - 1 / 16 / h**5
    normal = 1 - 9 / 8 / h + 1 / 2 / h**3 - 1 / 8 / h**5
    np.testing.assert_allclose(np.diag(own)[:3] / LONE, [along, along, normal], rtol=1e-12)
    np.testing.assert_allclose(np.diag(own)[3:] * 8 * np.pi, 1 - np.array([5, 5, 2]) / 16 / h**3, rtol=1e-12)
    # Pulled along the wall, it rolls forwards.
    assert own[0, 4] / LONE == pytest.approx(3 / 32 / h**4)


@pytest.mark.parametrize(
    ("height", "speeds"),
    [(16, [3.36720, 2.16230, 1.78304]), (4, [2.51029, 1.48595, 0.90990]), (2, [1.81901, 1.08283, 0.50161])],
)
def test_a_stiff_chain_sinks_at_the_known_speeds(height, speeds):
    line = np.outer(2.2 * np.arange(15), [1, 0, 0]) + np.array([0, 0, height])
    for axis, speed in enumerate(speeds):
        pull = js.Gravity(np.eye(3)[axis] * 1e-4)
        system, start = js.from_positions([], [line], stiffness=1e4, forces=[pull], wall=True)
        run = js.simulate(
            system, start, periods=0.05, steps_per_period=100, tolerance=1e-11, frames_per_period=100
        )
        travel = np.diff(run.position[-2:, :, axis].mean(axis=1))[0]
        assert travel * 100 / system.units.period / (1e-4 * LONE) == pytest.approx(speed, rel=1e-3)


@given(st.integers(0, 2**31), st.sampled_from([0.05, 0.5, 3.0]))
def test_the_mobility_is_symmetric_and_positive_however_close_spheres_come(seed, spread):
    position = abs(np.random.default_rng(seed).normal(size=(6, 3))) * spread + [0, 0, 0.7 * (seed % 2)]
    mobility = np.asarray(matrix(position))
    np.testing.assert_allclose(mobility, mobility.T, atol=1e-15)
    # Scaled, so that the spheres that the wall all but stops count too.
    scale = np.diag(mobility) ** -0.5
    assert np.linalg.eigvalsh(mobility * scale * scale[:, None]).min() > 0


def test_the_reflection_is_reciprocal_for_unequal_spheres():
    random = np.random.default_rng(0)
    position, radius = jnp.asarray(random.uniform(4, 12, (3, 5))), jnp.asarray(random.uniform(1, 4, 5))
    one, other = (jnp.asarray(load) for load in random.normal(size=(2, 6, 5)))
    both = jnp.vstack([position, radius])
    work = [jnp.sum(a * over_all(reflection, both, both, b)) for a, b in [(one, other), (other, one)]]
    assert abs(work[0] / work[1] - 1) < 1e-12


@pytest.mark.slow
@pytest.mark.brief
def test_the_flow_vanishes_on_the_wall_and_solves_the_stokes_equations():
    random = np.random.default_rng(1)
    segments, load = spheres(random.uniform(0.5, 4, (6, 3))), jnp.asarray(random.normal(size=(6, 6, 1)))
    flow = jax.jit(lambda points: js.RPY().flow(segments, load, points))
    points = jnp.asarray(random.uniform(-3, 7, (3, 50)))
    assert abs(flow(points.at[2].set(0))).max() < 1e-14 < 1e-2 < abs(flow(abs(points))).max()

    def velocity(point):
        return flow(point[:, None])[:, 0]

    point = jnp.array([-3.0, 1, 2])
    assert abs(jnp.trace(jax.jacfwd(velocity)(point))) < 1e-14
    # The Laplacian is a pressure's gradient.
    slope = jax.jit(jax.jacfwd(lambda p: jnp.trace(jax.jacfwd(jax.jacfwd(velocity))(p), 0, 1, 2)))(point)
    assert abs(slope - slope.T).max() < 1e-10 * abs(slope).max()


def settled(weight, **more):
    line = np.outer(2.2 * np.arange(15), [1, 0, 0]) + np.array([0, 0, 1.5])
    pull = js.Gravity([0, 0, -weight * js.Scales().force])
    return js.simulate(
        *js.from_positions([], [line], forces=[pull], wall=True, **more), periods=4, steps_per_period=100
    )


def test_a_heavy_rod_comes_to_rest_where_the_barrier_bears_its_weight():
    height = np.asarray(settled(20.0).position[-1, :, 2])
    strength = float(js.System(js.Swimmer()).barrier.strength)
    np.testing.assert_allclose(strength * ((2.2**2 - 4 * height**2) / 0.84) ** 4 * height, 20, rtol=1e-3)


def test_a_rod_that_the_barrier_cannot_bear_stays_out_of_the_wall():
    assert 0 < settled(200.0, barrier=js.Barrier(1.0)).position[..., 2].min() < 0.5


@pytest.mark.slow
def test_a_swimmer_beats_parallel_to_the_wall_and_is_as_in_open_fluid_far_from_it():
    def swum(**wall):
        return js.simulate(
            *js.alone(js.Swimmer(), mobility=js.RPY(), **wall), periods=2, steps_per_period=100
        )

    near, far, free = swum(wall=True, height=2), swum(wall=True, height=3000), swum()
    assert abs(js.swim_speed(far) / js.swim_speed(free) - 1) < 1e-5
    assert np.ptp(near.position[..., 2]) < 0.2 * np.ptp(near.position[..., 1])
    assert abs(js.swim_speed(near) / js.swim_speed(free) - 1) > 0.02
    assert abs(js.speed_from_gait(near) / js.swim_speed(near) - 1) < 2e-3
    assert abs(js.flow(near, js.plane([0, 0, 0], 40, "z", 5))).max() < 1e-10


@pytest.mark.slow
@pytest.mark.brief
def test_derivatives_for_the_height_and_the_shear_match_differences():
    def drift(settings):
        case = js.alone(js.Swimmer(), wall=True, height=settings[0], flow=js.Shear(settings[1]))
        return js.simulate(*case, periods=0.5, steps_per_period=60, tolerance=1e-10).position[-1].sum()

    at, nudge = jnp.array([1.15, 0.7]), 1e-5 * jnp.eye(2)
    values = js.jit(jax.vmap(drift))(jnp.concatenate([at + nudge, at - nudge]))
    np.testing.assert_allclose(
        js.jit(eqx.filter_grad(drift))(at), (values[:2] - values[2:]) / 2e-5, rtol=1e-5, equal_nan=False
    )


def test_a_scenario_with_a_wall_is_the_same_as_in_python():
    system, start = build.seed(checked({"fluid.wall": True, "start.height": 3, "fluid.shear_rate": 0.5}))
    expected = js.alone(js.Swimmer(), wall=True, height=3, flow=js.Shear(0.5))
    assert eqx.tree_equal((system, start), expected)


@pytest.mark.parametrize(
    ("attempt", "reason"),
    [
        (lambda: js.alone(js.Swimmer(), wall=True, box=50), "the two sides along x and y"),
        (lambda: js.alone(js.Swimmer(), wall=True, mobility=js.FCM()), "FCM doesn't feel a wall"),
        (lambda: js.alone(js.Swimmer(), height=3), "wall=True"),
        (
            lambda: js.simulate(js.System(js.Swimmer(), wall=True), js.alone(js.Swimmer())[1], periods=1),
            "z = 0",
        ),
        (lambda: checked({"fluid.wall": True, "fluid.model": "rft"}), 'use "rpy"'),
        (
            lambda: checked({"fluid.wall": True, "environment.kind": "suspension"}),
            "give fluid.gap",
        ),
    ],
)
def test_what_cannot_work_with_a_wall_is_refused(attempt, reason):
    with pytest.raises(js.InputError, match=reason):
        attempt()
