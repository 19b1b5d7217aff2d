"""Bodies that are shells of blobs, and the loads that any body takes."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from test_shapes import BRICK, drags

import jaxswim as js
from jaxswim.dynamics.equations import Equations
from jaxswim.dynamics.preconditioner import Preconditioner
from jaxswim.geometry.covering import spiral
from jaxswim.mobility.resistance import Resistance
from jaxswim.simulation.setup import set_up, starting_state

PERIOD = 1e4
TILTED = Rotation.from_rotvec([0.3, 0.9, -0.5])


def apart(spheres, far=(1e7, 0, 10), **surroundings):
    """With the one segment that a system needs, far away."""
    surroundings = {"mobility": js.RPY(), "scales": js.Scales(period=PERIOD)} | surroundings
    return js.System([], [1], spheres=spheres, **surroundings), js.Start([far], [[[1.0, 0, 0, 0]]])


def frame(run, body=0):
    return Rotation.from_quat(np.asarray(run.body_quaternion)[:, body], scalar_first=True)


@pytest.mark.brief
def test_the_preconditioner_inverts_lone_shells_and_has_its_transpose():
    places, turned = 1e9 * np.eye(3), TILTED.as_quat(scalar_first=True)
    spheres = js.Spheres(
        places,
        axes=[[6, 4, 3], [12, 8, 6], [6, 4, 3]],
        quaternion=turned,
        fixed=[False, False, True],
        blobs=24,
    )
    system, start = apart(spheres, far=(0, 0, 0))
    model, state, *_ = set_up(system, starting_state(system, start, 100), 100, 1e-8)
    z, y = jnp.asarray(
        np.random.default_rng(0).normal(size=(2, *state.motion.load.shape)) * model.lanes.present
    )

    @eqx.filter_jit
    def both(model, state):
        model = dataclasses.replace(model, terms=model.terms[:1], names=model.names[:1])
        equations = Equations.opened(model, state.motion, state.clock, 100, None).prepared(True)

        def residual(x):
            balance = equations.balance(x)
            return balance.residual(model.fluid.mobility(balance.placed, balance.load))

        precondition = Preconditioner(equations.balance(jnp.zeros_like(z)), Resistance(model.fluid))
        back = eqx.filter_jvp(residual, (jnp.zeros_like(z),), (precondition(z),))[1]
        return back, jnp.sum(y * precondition(z)), jnp.sum(z * precondition.transposed(y))

    back, forwards, backwards = both(model, state)
    np.testing.assert_allclose(back, z, rtol=0, atol=1e-3)
    assert float(forwards) == pytest.approx(float(backwards), rel=1e-8)


@pytest.mark.slow
def test_a_spheroid_sinks_and_tumbles_as_the_closed_forms_say():
    axes, force = np.array([24, 8, 8]), np.array([0, 0, -0.5])
    spheres = js.Spheres([0, 0, 0], axes=axes, quaternion=TILTED.as_quat(scalar_first=True), force=force)
    run = js.simulate(*apart(spheres, flow=js.Shear(0)), periods=1, steps_per_period=20)
    expected = PERIOD * TILTED.apply(TILTED.inv().apply(force) / drags(axes)[:3])
    np.testing.assert_allclose(run.body_position[-1, 0], expected, atol=0.02 * np.linalg.norm(expected))
    np.testing.assert_allclose(run.body_load[-1, 0], [*force, 0, 0, 0], atol=1e-8)
    # Jeffery's orbit, in the plane of the shear, takes it half round in π(r + 1/r)/γ̇.
    level = spheres.replace(quaternion=[1, 0, 0, 0], force=[0, 0, 0])
    run = js.simulate(
        *apart(level, flow=js.Shear(np.pi * (3 + 1 / 3))),
        periods=1,
        steps_per_period=200,
        frames_per_period=200,
    )
    axis = frame(run).apply([1, 0, 0])
    angle = np.unwrap(np.arctan2(-axis[:, 1], axis[:, 0]))
    assert np.interp(np.pi / 2, angle, run.time) == pytest.approx(0.5, rel=0.02)


@pytest.mark.slow
def test_an_obstacle_stops_the_flow_at_its_surface_in_iterations_that_do_not_grow_with_its_blobs():
    points, products = np.array([-45, 0, 0]) + 18 * spiral(400), []

    def past(**settings):
        spheres = js.Spheres([-45, 0, 0], 18, fixed=True, **settings) if settings else None
        return js.simulate(
            *js.alone(js.Swimmer(), spheres=spheres, mobility=js.RPY()), periods=0.3, steps_per_period=100
        )

    free = np.linalg.norm(js.flow(past(), points), axis=1)
    for blobs in (96, None):
        run = past(blobs=blobs)
        products.append(run.health.products.sum())
    held = np.linalg.norm(js.flow(run, points), axis=1)
    assert held.max() < 0.15 * free.max() and np.linalg.norm(held) < 0.15 * np.linalg.norm(free)
    assert run.system.places.blobs == 400 and not np.ptp(run.body_position, axis=0).any()
    assert products[1] <= 1.05 * products[0]


@pytest.mark.slow
def test_a_shell_in_a_sheared_box_has_hasimotos_drag_and_einsteins_stress():
    side, radius = 100, 10
    spheres = js.Spheres([50, 50, 50], radius, force=[0, 0, 0.1])
    system, start = apart(spheres, far=(0, 0, 0), box=side, mobility=js.FCM(), flow=js.Shear(0.01))
    run = js.simulate(system, start, periods=1, steps_per_period=10)
    ratio, fraction = radius / side, 4 / 3 * np.pi * (radius / side) ** 3
    speed = 0.1 / (6 * np.pi * radius) * (1 - 2.8373 * ratio + 4.19 * ratio**3)
    assert run.body_position[-1, 0, 2] - 50 == pytest.approx(speed * PERIOD, rel=0.01)
    stress = run.stress.total[-1, 0, 1] * system.units.stress
    assert stress == pytest.approx(2.5 * fraction * 0.01 / PERIOD, rel=0.03)


@pytest.mark.slow
def test_contacts_follow_the_true_shape():
    """A tilted spheroid settles flat on the wall, and beads come to rest against a spheroid and a brick."""
    settling = {"position": [0, 0, 9], "axes": [10, 4, 4], "force": [0, 0, -3], "quaternion": [1, 0, 0.15, 0]}
    each = [
        settling,
        {"position": [0, 300, 50], "axes": [10, 4, 4], "fixed": True},
        {"position": [0, 300, 58], "radius": 2, "force": [0, 0, -0.3]},
        {"position": [0, 600, 50], "surface": js.Surface(BRICK), "fixed": True},
        {"position": [3, 600, 56], "radius": 2, "force": [0, 0, -0.3]},
    ]
    usual = {
        "radius": 1,
        "axes": [0, 0, 0],
        "force": [0, 0, 0],
        "quaternion": [1, 0, 0, 0],
        "fixed": False,
        "surface": None,
    }
    each[3]["radius"] = each[3]["surface"].radius
    spheres = js.Spheres(
        **{name: [(usual | one)[name] for one in each] for name in (*usual, "position")},
        blobs=[48, 48, 0, 48, 0],
    )
    run = js.simulate(*apart(spheres, wall=True), periods=1.5, error=1e-2)
    # The first bead rolls off in the end.
    gaps = run.body_position[[-1, 2, -1], [0, 2, 4], 2] - np.array([4, 56, 54])
    assert (gaps > 0).all() and (gaps < 0.2).all()
    assert abs(frame(run)[-1].apply([1, 0, 0])[2]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("radius", [5, 12])
def test_a_bottom_heavy_body_turns_upwards_at_the_closed_form_rate(radius):
    weight, arm = radius**2 / 30, 0.1 * radius
    heavy = js.Weight([0, 0, -weight], centre_of_mass=[0, 0, -arm], buoyancy=0.9)
    spheres = js.Spheres([0, 0, 0], radius, quaternion=[np.cos(1.0), np.sin(1.0), 0, 0])
    run = js.simulate(*apart(spheres, forces=[heavy]), periods=1)
    rate = PERIOD * weight * arm / (8 * np.pi * radius**3)
    tilt = np.arccos(frame(run).apply([0, 0, 1])[:, 2])
    np.testing.assert_allclose(np.tan(tilt / 2), np.tan(1.0) * np.exp(-rate * run.time), rtol=0.01)
    assert run.body_position[-1, 0, 2] == pytest.approx(
        -0.1 * weight * PERIOD / (6 * np.pi * radius), rel=0.01
    )


class Tweezers(js.BodyForce):
    stiffness: jax.Array

    def __call__(self, position, quaternion, time):
        return jnp.zeros((6, 4)).at[:3, 3].set(self.stiffness * (np.array([0, 0, 3e6]) - position[:, 3]))


@pytest.mark.slow
@pytest.mark.brief
def test_springs_anchors_and_users_forces_balance_a_pull():
    places = [[0, 0, 0], [20, 0, 0], [0, 0, 1e6], [0, 0, 3e6]]
    forces = [
        js.Tether(2, 0, at=[0, 3, 0], to=[-5, 0, 0], rest_length=4),
        js.Tether(4, 1, other=0, rest_length=10),
        js.BodyLoad([6, 0, 0], body=1),
        js.BodyLoad([6, 0, 0], [0, 5, 0], body=2),
        js.BodyLoad([6, 0, 0], body=3),
        Tweezers(jnp.array(1e3)),
    ]
    system, start = apart(js.Spheres(places, 3), forces=forces)
    run = js.simulate(js.clamp(system, start, body=2), start, periods=1, steps_per_period=100)
    expected = [[-5 + 4 + 3 + 3, 0, 0], [5 + 10 + 1.5, 0, 0], [0, 0, 1e6], [0.006, 0, 3e6]]
    np.testing.assert_allclose(run.body_position[-1], expected, atol=1e-3, rtol=0)
    np.testing.assert_allclose(frame(run)[-1].apply([0, 1, 0]), [-1, 0, 0], atol=1e-3)
    assert frame(run, 2)[-1].magnitude() < 1e-3
    assert run.health.products[20:].mean() < 8


@pytest.mark.slow
def test_a_warm_shell_diffuses_as_its_drag_says():
    axes, energy, steps = np.array([8, 4, 4]), 2e-3, 1500
    system, start = apart(js.Spheres([0, 0, 0], axes=axes, blobs=24))
    system = system.replace(thermal=js.Thermal(energy / system.units.torque, key=1))
    run = js.simulate(system, start, periods=1, steps_per_period=steps, frames_per_period=steps)
    frames = frame(run)
    moves = np.c_[
        frames[:-1].inv().apply(np.diff(run.body_position[:, 0], axis=0)),
        (frames[:-1].inv() * frames[1:]).as_rotvec(),
    ]
    # Each variance has a standard error of 3.7%, and so coarse a shell has drags that are a few percent off.
    np.testing.assert_allclose(moves.var(axis=0), 2 * energy * PERIOD / steps / drags(axes), rtol=0.15)


@pytest.mark.slow
@pytest.mark.brief
def test_a_traced_radius_that_outgrows_a_single_sphere_stops_the_run():
    def status(radius):
        return js.simulate(*js.alone(js.Swimmer(head_radius=radius), mobility=js.RPY()), periods=0.02).status

    small, large = (js.jit(status)(jnp.array(radius)) for radius in (6.0, 14.0))
    assert small.ok and "head_blobs" in large.message


def test_a_radius_that_is_edited_past_its_form_is_refused():
    system, start = js.alone(js.Swimmer(head_radius=3))
    with pytest.raises(js.InputError, match="set them with replace"):
        js.simulate(
            eqx.tree_at(lambda one: one.swimmers[0].head_radius, system, jnp.array(14.0)), start, periods=1
        )


def test_a_start_within_a_spheroid_is_refused():
    with pytest.raises(js.InputError, match=r"sphere 0 and segment .* overlap"):
        js.simulate(*js.alone(js.Swimmer(), spheres=js.Spheres([0, 15, 0], axes=[3, 20, 3])), periods=1)
    with pytest.raises(js.InputError, match="clear of the wall from z = 12"):
        js.simulate(*apart(js.Spheres([0, 0, 5], axes=[3, 3, 12]), wall=True), periods=1)
