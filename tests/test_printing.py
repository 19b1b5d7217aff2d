import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenes import among, batch

import jaxswim as js
from jaxswim.fitting.fit import History
from jaxswim.simulation.ensemble import Ensemble
from jaxswim.status import Cause, Status


class Mine(js.Gait):
    value: object

    def __call__(self, s, time):
        return jnp.zeros((3, len(s)))


@pytest.mark.parametrize(
    ("module", "part"),
    [
        (lambda: js.Swimmer(curvature=6.5), "curvature=6.5, waves=0.75"),
        (lambda: js.RFT(0.2), "RFT(parallel=0.2, perpendicular=0.08208)"),
        (lambda: js.FCM(1e-3), "accuracy=0.001"),
        (lambda: js.Gravity((0, 0, -2)), "weight=[0, 0, -2]"),
        (lambda: js.FourierGait(np.arange(60).reshape(3, 20)), "<3 × 3 × 20 values: 0 to 59>"),
        (lambda: batch(js.Swimmer(curvature=4), js.Swimmer(curvature=6)), "curvature=[4, 6]"),
        (lambda: among([10]).swimmer, "position=<41 × 15 × 3 values: -"),
        (lambda: among([10]).health, "products=<41 values: "),
    ],
)
def test_modules_print_their_values(module, part):
    text = repr(module())
    assert part in text and not re.search(r"[fi](32|64)\[", text)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (lambda: 1 / 3, "0.3333"),
        (lambda: -jnp.zeros(()), "0"),
        (lambda: jnp.array([True, False]), "[True, False]"),
        (lambda: jnp.full(20, 1.5, jnp.bfloat16), "<20 values: 1.5>"),
        (lambda: np.array([np.nan, *range(20)]), "<21 values: 0 to 19 and nan>"),
        (lambda: np.full(20, np.nan), "<20 values: nan>"),
        (lambda: np.empty((0, 4)), "<0 × 4 values>"),
        (lambda: np.array([1 + 2j]), "[1+2j]"),
        (lambda: {"a": (np.float32(2), None, "text")}, "{'a': (2, None, 'text')}"),
    ],
)
def test_a_users_class_prints_any_field(value, text):
    assert repr(Mine(value())) == f"Mine(value={text})"


def test_a_users_own_repr_is_kept():
    class Named(Mine):
        def __repr__(self):
            return "my " + super().__repr__()

    assert re.search(r"gait=my .*Named\(value=2\)", repr(js.Swimmer(gait=Named(2.0))))


def test_gradients_print_their_values():
    def loss(system):
        return 3 * system.swimmer.gait.curvature + 5 * system.stiffness

    system = js.System(js.Swimmer(), [15, 4])
    filtered, whole = repr(eqx.filter_grad(loss)(system)), repr(jax.grad(loss, allow_int=True)(system))
    assert all("curvature=3, waves=0" in text and "stiffness=5" in text for text in (filtered, whole))
    assert "lengths=None" in filtered and "lengths=(no derivative)" in whole


def test_leaves_without_numbers_print():
    seen = []
    jax.eval_shape(lambda tree: seen.append(repr(tree)), (js.Swimmer(), Status()))
    assert "curvature=(traced)" in seen[0] and "cause=(traced)" in seen[0]
    for axis in (0, None):
        axes = jax.tree.map(lambda leaf, axis=axis: axis, among([10]))
        assert f"curvature={axis}" in repr(axes) and f"cause={axis}" in repr(axes)
    assert "key<fry>" in repr(Mine(jax.random.key(0)))


def test_statuses_say_what_happened():
    crossed = Status(Cause.CROSSING, 7, 2)
    assert crossed.message in repr(crossed)
    result = Ensemble({"speed": jnp.array([0.25, jnp.nan])}, batch(Status(), crossed))
    for part in ("'speed': [0.25, nan]", "1 failed of 2", "[1]", crossed.message):
        assert part in repr(result)
    runs = batch(among([10]), among([10]))
    assert "5 frames, 40 steps" in repr(Ensemble(runs, runs.status))


def test_a_fit_prints_its_result_and_not_its_history():
    history = History(np.linspace(9, 1, 4), batch(*[js.RFT(0.777)] * 4), {})
    text = repr(js.Fit(js.RFT(0.125), 1 / 3, {"speed": 2 / 3}, True, history))
    for part in ("parallel=0.125", "loss=0.3333,", "'speed': 0.6667", "converged=True", "<3 iterations>"):
        assert part in text
    assert "0.777" not in text
