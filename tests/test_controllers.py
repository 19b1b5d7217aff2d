"""Users' controllers, and motors that follow a torque–speed curve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswim as js
from jaxswim.formats import checkpoints
from jaxswim.mechanics.torque_speed import lengthened

STEPPING = {"periods": 1, "steps_per_period": 100, "tolerance": 1e-10}
BACTERIUM = js.Swimmer(
    segments=12, sperm_number=2, head_radius=4, gait=js.Helix(), motor=js.Motor(torque=0.05)
)


class Waving(js.Controller):
    """The published wave, from a phase that it integrates. It also integrates what it senses."""

    wave: js.TravellingWave
    braking: jax.Array

    def initial(self):
        return jnp.array([0.0, 0, 0, 0, 1])

    def derivative(self, state, senses):
        drag = senses.load[2, 4]
        pace = 1 / (1 + self.braking * jnp.mean(senses.load**2))
        slip = senses.velocity[:, 4] - (senses.velocity[:, 4] @ senses.tangent[:, 4]) * senses.tangent[
            :, 4
        ] * (1 - 0.08208 / 0.1177)
        return jnp.array([pace, senses.velocity[0, 0], drag**2, -drag * slip[2], -(state[4] ** 2)])

    def bend(self, state, senses):
        return self.wave(senses.s, state[0])


def waving(braking=0.0, curvature=8.25):
    controller = Waving(js.TravellingWave(curvature), jnp.asarray(braking, float))
    return js.alone(js.Swimmer(curvature=0, controller=controller), mobility=js.RFT())


@functools.cache
def waved():
    return js.simulate(*waving(), **STEPPING)


@pytest.mark.slow
class TestACurvature:
    def test_it_does_what_the_same_gait_does(self):
        gait = js.simulate(*js.alone(js.Swimmer(), mobility=js.RFT()), **STEPPING)
        np.testing.assert_allclose(waved().position, gait.position, atol=1e-7)
        assert waved().health.products.sum() < 1.1 * gait.health.products.sum()

    def test_it_senses_the_true_velocity_and_the_drag(self):
        run, scales = waved(), js.Swimmer().scales
        _, travel, square, work, _ = run.controller_state[-1]
        assert travel == pytest.approx(run.position[-1, 0, 0] - run.position[0, 0, 0], abs=1e-8)
        assert work == pytest.approx(float(square * scales.force * 0.08208 * scales.period), rel=1e-7)

    def test_its_state_is_of_second_order(self):
        runs = waved(), js.simulate(*waving(), **STEPPING | {"steps_per_period": 200})
        coarse, fine = (abs(run.controller_state[-1, 4] - 1 / 2) for run in runs)
        assert coarse < 1e-4 and coarse / fine == pytest.approx(4, rel=0.1)

    def test_it_goes_on_from_a_checkpoint_bit_for_bit(self, tmp_path):
        system, start = waving(0.01)
        whole, first = (js.simulate(system, start, **STEPPING | {"periods": n}) for n in (1, 0.4))
        checkpoints.save(tmp_path, first.final, 40, 0.0)
        rest = js.simulate(
            system, checkpoints.restore(tmp_path, system, 40)[0], **STEPPING | {"periods": 0.6}
        )
        assert whole.controller_state[-1, 0] < 0.99
        np.testing.assert_array_equal(rest.controller_state[-1], whole.controller_state[-1])

    def test_gradients_reach_its_parameters_in_a_batch(self):
        def travel(values):
            return js.simulate(*waving(*values), **STEPPING).swimmer.position[-1, 0, 0]

        batch = np.array([[0.01, 8], [0.003, 5]])
        for values, gradient in zip(batch, js.jit(jax.vmap(jax.grad(travel)))(batch)):
            nudges = np.diag(1e-5 * values)
            differences = [(travel(values + one) - travel(values - one)) / (2 * one.sum()) for one in nudges]
            np.testing.assert_allclose(gradient, differences, rtol=1e-4)


class Governor(js.Controller):
    """Integral feedback on the motor's speed."""

    wanted: jax.Array

    def initial(self):
        return jnp.zeros(1)

    def derivative(self, state, senses):
        return 0.2 * (self.wanted - senses.motor_speed)

    def drive(self, state, senses):
        return state[0]


def motor_speed(swimmer):
    run = js.simulate(*js.alone(swimmer, mobility=js.RFT()), periods=4)
    head, flagellum = js.spin_rates(run)
    return float(flagellum - head), run


@pytest.mark.slow
class TestAMotor:
    def test_a_controller_holds_its_speed_with_the_torque_that_takes(self):
        speed, run = motor_speed(BACTERIUM.replace(controller=Governor(jnp.array(1.5))))
        assert speed == pytest.approx(1.5, rel=2e-3)
        torque = 0.05 + run.controller_state[-300:].mean()
        assert motor_speed(BACTERIUM.replace(motor=js.Motor(torque=torque)))[0] == pytest.approx(
            1.5, rel=5e-3
        )

    @pytest.mark.parametrize("curve", [[[0, 0.06], [9, 0.05], [10, 0]], [[0, 1], [0.9, 0.9], [1, 0]]])
    def test_it_runs_where_its_curve_meets_its_load(self, curve):
        speed, run = motor_speed(BACTERIUM.replace(motor=js.Motor(curve=curve)))
        steady, plain = motor_speed(BACTERIUM)
        assert np.interp(speed, *np.transpose(curve)) == pytest.approx(0.05 * speed / steady, rel=0.02)
        each = [one.health.products.sum() / one.health.steps_taken.sum() for one in (run, plain)]
        assert each[0] < 1.5 * each[1]


def test_a_curve_with_more_points_is_the_same():
    np.testing.assert_allclose(
        lengthened(np.array([[0.0, 2], [1, 1.5]]), 4), [[0, 2], [1, 1.5], [2, 1], [3, 0.5]]
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"curve": [[0, 1]]}, "two or more rows"),
        ({"curve": [0, 1]}, "two or more rows"),
        ({"curve": [[1, 1], [1, 0]]}, "speeds rise"),
        ({"curve": [[0, 1], [1, 0]], "torque": 1}, "or else a curve"),
    ],
)
def test_a_curve_that_is_none_is_refused(given, message):
    with pytest.raises(js.InputError, match=message):
        js.Motor(**given)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"initial": lambda self: np.zeros((2, 2))}, "Wrong.initial must return a vector"),
        (
            {"initial": lambda self: [1, 2], "derivative": lambda *_: [1]},
            r"Wrong.derivative .* \(2,\), not \(1,\)",
        ),
        ({"bend": lambda *_: np.zeros(15)}, r"Wrong.bend .* not \(15,\)"),
        ({"drive": lambda *_: 1}, r"motor=js.Motor\(torque=0\)"),
    ],
)
def test_a_controllers_mistakes_are_named(methods, message):
    controller = type("Wrong", (js.Controller,), methods)()
    with pytest.raises(js.InputError, match=message):
        js.simulate(*js.alone(js.Swimmer(controller=controller), mobility=js.RFT()), periods=1)


def test_a_function_is_no_controller():
    with pytest.raises(js.InputError, match=r"subclass of js\.Controller"):
        js.Swimmer(controller=lambda state, senses: 0)
