"""Asking for an error, in place of a step and a tolerance."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswim as js
from jaxswim.runs import driver, folder, sweep
from jaxswim.scenarios.scenario import checked, read_scenario
from jaxswim.simulation import resolution


def travel(run):
    position = np.asarray(run.swimmer.position).mean(axis=1)
    return position[2 * run.steps_per_period] - position[0]


def miss(run, exact):
    return np.linalg.norm(travel(run) - travel(exact)) / np.linalg.norm(travel(exact))


@pytest.mark.slow
@pytest.mark.parametrize("sperm_number", [1.5, 5.87, 12])
@pytest.mark.parametrize("error", [1e-2, 1e-3])
def test_a_lone_swimmers_travel_is_within_the_error_and_its_estimate_is_fair(sperm_number, error):
    case = js.alone(js.Swimmer(sperm_number=sperm_number))
    run = js.simulate(*case, periods=2, error=error)
    found = miss(
        run,
        js.simulate(
            *case,
            periods=2,
            steps_per_period=4 * run.steps_per_period,
            tolerance=1e-9,
            largest_turn=run.chosen.largest_turn / 4,
        ),
    )
    assert found < error
    assert found / 3 < run.chosen.error < 10 * found


def test_the_step_follows_the_run():
    usual, stiff = (
        js.simulate(*js.alone(js.Swimmer(sperm_number=n)), periods=0, error=1e-3) for n in (5.87, 1.5)
    )
    assert usual.steps_per_period < stiff.steps_per_period


@pytest.mark.parametrize("periods", [0.5, 2, 3])
def test_the_choices_give_the_same_run(periods):
    run = js.simulate(*js.alone(js.Swimmer()), periods=periods, error=1e-2, steps_per_period=7)
    chosen = {name: value for name, value in vars(run.chosen).items() if name != "error"}
    again = js.simulate(run.system, js.alone(js.Swimmer())[1], periods=periods, **chosen)
    for name in ("time", "position", "step_time", "power"):
        np.testing.assert_array_equal(getattr(run, name), getattr(again, name))
    assert js.simulate(run.system, run.final, periods=2, error=1e-3).time[-1] == periods + 2


def test_an_error_that_shorter_steps_do_not_reach_stops_the_run(monkeypatch):
    monkeypatch.setattr(resolution, "_MOST_HALVINGS", 0)
    with pytest.raises(js.SimulationError, match=r"larger time\.error"):
        js.simulate(*js.alone(js.Swimmer(sperm_number=1.5)), periods=1, error=1e-3)


@pytest.mark.slow
def test_a_scenario_records_its_choices_and_is_extended_with_them(tmp_path):
    settings = {"time.error": 1e-2, "time.steps_per_period": 7}
    driver.run(checked(settings | {"time.periods": 0.5}), tmp_path / "parts")
    summary = driver.run(checked(settings | {"time.periods": 2.5}), tmp_path / "parts")
    stored = read_scenario(tmp_path / "parts" / "scenario.toml")
    assert (stored.time.error, stored.fluid.accuracy) == (1e-2, 5e-3)
    assert summary["steps"] == 2.5 * stored.time.steps_per_period > 100
    driver.run(stored, tmp_path / "whole")
    parts, whole = (folder.load(tmp_path / name) for name in ("parts", "whole"))
    for name in ("time", "position", "power"):
        np.testing.assert_array_equal(getattr(parts, name), getattr(whole, name))
    assert driver.finished(checked(settings | {"time.periods": 2.5}), tmp_path / "parts") == summary
    with pytest.raises(js.InputError, match=r"time\.error"):
        driver.run(checked({"time.error": 1e-3, "time.periods": 3}), tmp_path / "parts")


@pytest.mark.slow
def test_a_sweep_goes_on_from_runs_that_made_their_choices(tmp_path):
    settings = {"time.error": 1e-2, "time.periods": 0.5}
    summary = driver.run(checked(settings), tmp_path / "runs" / "seed=0")
    _, (row,) = sweep.sweep(settings, tmp_path)
    assert row["steps"] == summary["steps"] < 150


@pytest.mark.slow
def test_under_vmap_and_grad_each_member_gets_the_steps_that_it_needs():
    def distance(sperm_number):
        run = js.simulate(*js.alone(js.Swimmer(sperm_number=sperm_number)), periods=2, error=1e-3)
        return run.swimmer.position[-1, :, 0].mean(), run.chosen

    numbers = jnp.array([5.87, 1.5])
    (values, chosen), slopes = js.jit(eqx.filter_vmap(eqx.filter_value_and_grad(distance, has_aux=True)))(
        numbers
    )
    for n, number in enumerate(numbers.tolist()):
        value, alone = distance(number)
        assert chosen.steps_per_period[n] == alone.steps_per_period
        assert float(values[n]) == pytest.approx(value, rel=1e-3)
    fixed = {name: float(value[0]) for name, value in vars(chosen).items() if name != "error"} | {
        "tolerance": 1e-10
    }
    ends = [
        js.simulate(*js.alone(js.Swimmer(sperm_number=5.87 + h)), periods=2, **fixed) for h in (1e-5, -1e-5)
    ]
    assert float(slopes[0]) == pytest.approx((travel(ends[0]) - travel(ends[1]))[0] / 2e-5, rel=1e-3)
