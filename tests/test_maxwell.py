"""The worked example of a term with a state: it is solved with the step, saved, and differentiated."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxswim as js
from jaxswim.formats import checkpoints

PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
(SOURCE,) = (code for code in re.findall(r"```python\n(.*?)```", PAGE, re.S) if "class Maxwell" in code)
exec(SOURCE.partition("\n\n\nbeads = ")[0], EXAMPLE := {"__name__": __name__})

STIFFNESS, APART = 0.3, 6.0
SCALES = js.Scales(period=100.0)
RATE = 2 / (6 * np.pi) * STIFFNESS * 100  # at which the spring alone would close the gap, in a period

pytestmark = [pytest.mark.slow, pytest.mark.brief]


def beads(relaxation):
    spring = EXAMPLE["Maxwell"](np.array([[0, 0, 1, 0]]), STIFFNESS, relaxation)
    system = js.System([], [1, 1], forces=[spring], mobility=js.Drag(), scales=SCALES)
    return system, js.Start([[0, 0, 0], [APART, 0, 0]], np.tile([1.0, 0, 0, 0], (2, 1, 1)))


def closed(relaxation, steps=50):
    run = js.simulate(*beads(relaxation), periods=1, steps_per_period=steps, tolerance=1e-12)
    return 2 * run.position[-1, 0, 0]


def exact(relaxation):
    """The stretch decays as the beads close in and as the rest length gives way."""
    decay = RATE + 1 / relaxation
    return (APART - 2.2) * RATE / decay * -np.expm1(-decay)


def test_it_converges_at_second_order_and_is_stable_when_its_state_is_stiff():
    errors = [abs(closed(2.0, steps) - exact(2.0)) for steps in (50, 100)]
    assert errors[0] < 1e-3 and errors[0] / errors[1] == pytest.approx(4, rel=0.1)
    assert closed(1e-6) == pytest.approx(
        exact(1e-6), abs=2 * 50 * 1e-12
    )  # the tolerance, for each bead and step


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_its_derivative_goes_through_its_state(mode):
    differences = (closed(0.5 + 1e-4) - closed(0.5 - 1e-4)) / 2e-4
    assert differences == pytest.approx((exact(0.5 + 1e-4) - exact(0.5 - 1e-4)) / 2e-4, rel=2e-3)
    assert float(js.jit(mode(closed))(np.array(0.5))) == pytest.approx(float(differences), rel=1e-6)


def test_its_state_is_saved_and_a_checkpoint_without_it_is_refused(tmp_path):
    (system, start), stepping = beads(0.5), {"steps_per_period": 50, "tolerance": 1e-12}
    checkpoints.save(tmp_path, js.simulate(system, start, periods=0.4, **stepping).final, 20, 0.0)
    rest = js.simulate(system, checkpoints.restore(tmp_path, system, 20)[0], periods=0.6, **stepping)
    assert 2 * rest.position[-1, 0, 0] == closed(0.5)
    with pytest.raises(js.InputError, match=r"lacks internal\.Maxwell 1\.value"):
        checkpoints.restore(tmp_path, system.replace(forces=system.forces * 2), 20)
