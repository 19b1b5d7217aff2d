"""The optimiser, its bounds and its checkpoints, on losses with known minima that need no simulation."""

import shutil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from running import unpack
from scipy.optimize import lsq_linear

import jaxswim as js
from jaxswim.fitting import saved

pytestmark = pytest.mark.brief

START = {"x": -1.2, "y": 1}


@eqx.Partial
def valley(p, simulate):
    return (1 - p["x"]) ** 2 + 100 * (p["y"] - p["x"] ** 2) ** 2, {"sum": p["x"] + p["y"]}


def squares(matrix, vector, x, simulate):
    return jnp.sum((matrix @ x - vector) ** 2)


def assert_same_history(fit, other):
    jax.tree.map(np.testing.assert_array_equal, fit.history, other.history)


def test_follows_rosenbrocks_valley_downhill_to_its_minimum(capsys):
    fit = js.fit(valley, START, iterations=100, progress=True)
    assert fit.converged
    np.testing.assert_allclose([fit.parameters["x"], fit.parameters["y"]], 1, atol=1e-5)
    loss, path, measures = fit.history
    assert loss[0] == pytest.approx(24.2) and (np.diff(loss) < 0).all() and fit.loss == loss[-1]
    np.testing.assert_allclose(loss, valley(path, None)[0], atol=1e-12)
    np.testing.assert_allclose(measures["sum"], path["x"] + path["y"])
    printed = capsys.readouterr()
    assert f"{len(loss) - 1} iterations" in printed.err and not printed.out


@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1, 1e4]))
def test_bounded_least_squares_agree_with_scipy_at_any_scale_of_loss(seed, scale):
    random = np.random.default_rng(seed)
    matrix, vector = scale * random.normal(size=(6, 4)), scale * 2 * random.normal(size=6)
    lower, upper = -random.uniform(0.1, 2, 4), random.uniform(0.1, 2, 4)
    start = np.where(random.random(4) < 0.3, lower, 0)
    fit = js.fit(eqx.Partial(squares, matrix, vector), start, bounds=(lower, upper), tolerance=1e-6)
    best = lsq_linear(matrix / scale, vector / scale, (lower, upper), method="bvls").x
    assert fit.converged
    np.testing.assert_allclose(fit.parameters, best, atol=1e-4)
    assert (fit.history.parameters >= lower).all() and (fit.history.parameters <= upper).all()


def test_fits_a_module_in_logarithms_and_leaves_its_other_leaves_alone():
    def loss(p, simulate):
        return jnp.log(p["rft"].parallel / 30) ** 2 + jnp.log(p["rft"].perpendicular / 1e-4) ** 2

    start = {"rft": js.RFT(), "count": jnp.arange(3), "name": "mine"}
    found = js.fit(loss, start, log=True, bounds=(1e-3, None)).parameters
    np.testing.assert_allclose([found["rft"].parallel, found["rft"].perpendicular], [30, 1e-3], rtol=1e-4)
    assert found["name"] == "mine" and found["count"].tolist() == [0, 1, 2]


def test_equal_bounds_pin_a_parameter():
    fit = js.fit(valley, START, bounds=({"x": -1.2, "y": None}, {"x": -1.2, "y": None}))
    np.testing.assert_allclose([fit.parameters["x"], fit.parameters["y"]], [-1.2, 1.44], rtol=1e-5)


def test_another_optimiser_takes_its_own_steps_and_the_best_is_kept():
    fit = js.fit(lambda x, _: (x - 3) ** 2, 1.0, optimiser=optax.sgd(1.25), iterations=3)
    np.testing.assert_allclose(fit.history.parameters, [1, 6, -1.5, 9.75])
    assert fit.parameters == 1 and not fit.converged


def test_a_loss_sees_its_variables_as_they_are_now():
    def loss(x, simulate):
        return (x - target) ** 2

    for target in (2.0, 3.0):
        assert js.fit(loss, 1.0).parameters == pytest.approx(target, rel=1e-4)


def test_running_out_of_iterations_is_said():
    with pytest.warns(UserWarning, match="not converged after 3"):
        assert not js.fit(valley, START, iterations=3).converged


def test_steps_back_from_a_failure_and_says_so():
    with pytest.warns(UserWarning, match="shortening a step that failed.*nan"):
        fit = js.fit(lambda x, _: jnp.where(x > 1.05, jnp.nan, (x - 1.04) ** 2), 1.0)
    assert fit.converged and fit.parameters == pytest.approx(1.04, rel=1e-5)


def test_a_minimum_beyond_the_failures_is_an_error_that_keeps_the_history():
    with pytest.warns(UserWarning), pytest.raises(js.SimulationError, match="in iteration") as caught:
        js.fit(lambda x, _: jnp.where(x > 1.5, jnp.nan, -x), 1.0)
    assert 1.4 < caught.value.fit.parameters <= 1.5 and np.isfinite(caught.value.fit.history.loss).all()


def test_a_derivative_that_is_not_finite_is_named():
    with pytest.raises(js.SimulationError, match="derivative for y is not finite"):
        js.fit(lambda p, _: p["x"] + jnp.sqrt(p["y"] - 1), START)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0, 2)}, "x starts from -1.2, outside"),
        ({"bounds": (2, -2)}, "bounds of x"),
        ({"bounds": (np.nan, 2)}, "bounds of x"),
        ({"bounds": {"x": (-2, 2), "y": (0, 2)}}, "lower, upper"),
        ({"bounds": ({"z": 0}, None)}, "laid out like"),
        ({"log": True}, "x must start from a finite number above 0"),
        ({"iterations": -1}, "iterations"),
        ({"tolerance": 0}, "tolerance"),
        ({"start": {"x": np.inf, "y": 1}}, "x must start"),
        ({"start": {"x": "one"}}, "nothing to fit"),
        ({"loss": lambda p, _: jnp.ones(2) * p["x"]}, "one number"),
        ({"loss": lambda p, simulate: jax.vmap(lambda _: simulate(None, None))(jnp.ones(2))}, "stack"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(js.InputError, match=message):
        js.fit(**{"loss": valley, "start": START} | options)


@pytest.mark.filterwarnings("ignore:the fit had not converged")
class TestCheckpoints:
    @pytest.mark.parametrize("optimiser", [None, optax.adam(0.01)])
    def test_a_resumed_fit_is_an_unbroken_one(self, tmp_path, optimiser):
        options = {"optimiser": optimiser, "checkpoint": tmp_path}
        js.fit(valley, START, iterations=3, **options)
        assert len(js.fit(valley, START, iterations=0, **options).history.loss) == 4
        resumed = js.fit(valley, START, iterations=6, **options)
        assert_same_history(resumed, js.fit(valley, START, iterations=6, optimiser=optimiser))

    def test_a_damaged_one_falls_back_and_the_folders_other_files_stay(self, tmp_path):
        own = [tmp_path / ".git", tmp_path / "1"]
        for path in own:
            path.mkdir()
        js.fit(valley, START, iterations=3, checkpoint=tmp_path)
        shutil.rmtree(tmp_path / "fit-checkpoints" / "3")
        (tmp_path / "fit-checkpoints" / "3").mkdir()
        with pytest.warns(UserWarning, match="damaged"):
            assert len(js.fit(valley, START, iterations=0, checkpoint=tmp_path).history.loss) == 3
        assert all(path.exists() for path in own)

    @pytest.mark.parametrize(
        "change",
        [
            {"start": {"x": 1.2, "y": 1}},
            {"loss": lambda p, _: p["x"] ** 2},
            {"bounds": (-5, 5)},
            {"optimiser": optax.adam(0.01)},
        ],
    )
    def test_another_fits_is_refused(self, stored, change):
        with pytest.raises(js.InputError, match=f"differs in its.*{next(iter(change))}"):
            js.fit(**{"loss": valley, "start": START} | change, checkpoint=stored)

    def test_format_1_opens_and_a_newer_one_is_refused(self, stored, monkeypatch):
        assert len(js.fit(valley, START, iterations=0, checkpoint=stored).history.loss) == 4
        resumed = js.fit(valley, START, iterations=4, checkpoint=stored)
        np.testing.assert_allclose(resumed.loss, js.fit(valley, START, iterations=4).loss, rtol=1e-9)
        monkeypatch.setattr(saved, "FORMAT", 0)
        with pytest.raises(js.InputError, match="newer"):
            js.fit(valley, START, checkpoint=stored)

    @pytest.fixture(params=["fit-v1", "fit-v2"])
    def stored(self, tmp_path, request):
        """Three iterations down the valley."""
        return unpack(request.param, tmp_path)


@given(st.integers(0, 10**6))
def test_standard_errors_are_those_of_linear_regression(seed):
    random = np.random.default_rng(seed)
    matrix, vector = random.normal(size=(30, 4)), random.normal(size=30)
    fit = js.fit(eqx.Partial(squares, matrix, vector), np.ones(4), observations=30)
    variance = np.linalg.lstsq(matrix, vector)[1] / 26 * np.diag(np.linalg.inv(matrix.T @ matrix))
    np.testing.assert_allclose(fit.uncertainty, np.sqrt(variance), rtol=1e-4)


def test_parameters_that_the_loss_cannot_tell_are_named():
    def loss(p, simulate):
        return 1 + (p["a"] * p["b"] - 6) ** 2 + 4 * (p["own"] - 3) ** 2 + p["pressed"]

    start = {"a": 1.0, "b": 2.0, "own": 1.0, "idle": 1.0, "pressed": 2.0}
    with pytest.warns(UserWarning) as caught:
        found = js.fit(loss, start, log=True, bounds=(0.5, None), tolerance=1e-7).uncertainty
    said = " ".join(str(warning.message) for warning in caught)
    assert "can't separate a, b:" in said and "can't tell idle:" in said
    assert np.isinf([found["a"], found["b"], found["idle"]]).all() and np.isnan(found["pressed"])
    assert found["own"] == pytest.approx((1.5 / 4) ** 0.5, rel=1e-3)  # which doubles the loss of 1.5
