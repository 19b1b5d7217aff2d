"""Checkpoints of an earlier release go on as they did under it, and nothing physical is ever made up."""

import dataclasses

import jax
import numpy as np
import pytest
from release_checkpoints import CASES, extended
from running import command, unpack

import jaxswim as js
from jaxswim.formats import checkpoints, state_schema

WARM = "head-sheared-box-noise"
PHYSICAL = [f"motion.{name}" for name in ("position", "quaternion", "increment", "shear", "kick")]
PHYSICAL += ["step", "tick", "last_span"]


@pytest.fixture
def samples(tmp_path):
    return unpack("checkpoints-1", tmp_path)


@pytest.fixture
def warm(samples):
    named = checkpoints.latest_arrays(samples / WARM / "checkpoints")
    return named, js.load(samples / WARM).system


@pytest.mark.slow
@pytest.mark.brief
@pytest.mark.filterwarnings("error:the checkpoint")
@pytest.mark.parametrize("name", CASES)
def test_a_stored_run_goes_on_to_where_its_release_took_it(name, samples):
    found, expected = extended(samples / name, CASES[name][2]), np.load(samples / f"{name}.npz")
    assert (
        set(found) == set(expected) and abs(expected["position"][-1] - expected["position"][-2]).max() > 0.1
    )
    for array in expected:
        # The last case's own tolerance is about 1e-3, but the same iterations are taken.
        np.testing.assert_allclose(found[array], expected[array], rtol=0, atol=1e-7, err_msg=array)


@pytest.mark.slow
@pytest.mark.brief
@pytest.mark.parametrize(("name", "is_fixed"), [("no-step-given-1", True), ("controlled-2", False)])
def test_a_scenario_that_gives_no_step_goes_on_with_the_steps_that_its_run_had(name, is_fixed, tmp_path):
    unpack(name, tmp_path)
    assert command("run", tmp_path / "scenario.toml", "--out", tmp_path / "run", time__periods=0.2) == 0
    run = js.load(tmp_path / "run")
    assert (run.health.steps_taken[1:] == 1).all() == is_fixed
    # Rounding may tip a later version into other substeps, which then agree to the error.
    expected = np.load(tmp_path / "run.npz")["position"]
    np.testing.assert_allclose(run.position, expected, rtol=0, atol=1e-6 if is_fixed else 1e-3)


def test_the_schema_has_every_part_of_the_state_and_writes_what_it_read(warm):
    named, system = warm
    state = state_schema.restored(named, system)
    assert (
        state.motion.internal["shear"].value == pytest.approx(0.125)
        and state.motion.internal["bath"].change.any()
    )
    again = state_schema.stored(state)
    assert (again.pop("earlier_spans") == named["last_span"]).all() and set(again) == set(named) - {"seconds"}
    for name, array in again.items():
        np.testing.assert_array_equal(array, named[name], strict=True)
    whole = dataclasses.replace(state, listed_at=state.motion.position)
    assert sum(map(np.size, state_schema.stored(whole).values())) == sum(map(np.size, jax.tree.leaves(whole)))


@pytest.mark.parametrize("name", PHYSICAL)
def test_a_checkpoint_that_lacks_something_physical_is_refused(name, warm):
    del warm[0][name]
    with pytest.raises(js.InputError, match=f"lacks {name} "):
        state_schema.restored(*warm)


@pytest.mark.parametrize("name", ["differences", "streak", "span", "motion.load"])
def test_one_that_lacks_a_guide_for_the_solver_keeps_its_strain_and_its_noise(name, warm):
    del warm[0][name]
    with pytest.warns(UserWarning, match="another version"):
        found = state_schema.stored(state_schema.restored(*warm))
    for physical in PHYSICAL:
        np.testing.assert_array_equal(found[physical], warm[0][physical])
    assert found["streak"] == 0
