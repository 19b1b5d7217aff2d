"""The check of a user's device, and tuning that other versions of JAX may lack."""

import json
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswim as js
from jaxswim import cli
from jaxswim.geometry import fusion, platforms
from jaxswim.simulation import compiler, device_check, memory


@pytest.mark.slow
def test_the_check_passes_on_this_cpu(capsys, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: memory.PROGRAM + 1e9)
    assert cli.main(["check-device", "--precision", "float32", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert 0 < found["lone_error"] < 2e-3 and 0 < found["batch_error"] < 2e-3
    assert found["repeats_exactly"] and found["steps_per_second"] > 0
    assert (found["members"], found["segments"]) == (2, 570)
    assert 1 < found["megabytes_per_member"] < 50
    assert found["largest_batch"] == int(700 / found["megabytes_per_member"])


@pytest.mark.slow
def test_the_check_s_reference_is_what_tight_settings_give():
    found = device_check.travel(*device_check.member(0, mobility=js.FCM(accuracy=1e-7)), tolerance=1e-9)
    np.testing.assert_allclose(found, device_check.CROWDED, rtol=1e-5)


@pytest.mark.parametrize(("lone", "crowded"), [(0.01, 0.0), (0.0, 0.01), (0.0, np.nan)])
def test_a_wrong_answer_fails_the_check(lone, crowded, capsys, monkeypatch):
    monkeypatch.setattr(device_check, "lone_error", lambda: lone)
    monkeypatch.setattr(
        device_check, "run_batch", lambda n: device_check.Batch(n, 570, crowded, 1, 1, True, 1e6)
    )
    assert cli.main(["check-device"]) == 1
    out, error = capsys.readouterr()
    assert "batch_error" in out and "results are wrong" in error


def test_an_accelerator_is_tried_in_the_precision_that_scenarios_have(capsys, monkeypatch):
    def single_only():
        if jax.config.jax_enable_x64:
            raise jax.errors.JaxRuntimeError("UNIMPLEMENTED: only F32 is supported")
        return 0.0

    monkeypatch.setattr(platforms, "devices", lambda: [SimpleNamespace(platform="tpu")])
    monkeypatch.setattr(device_check, "lone_error", single_only)
    assert cli.main(["check-device"]) == 1
    assert "can't run jaxswim in float64" in capsys.readouterr().err


def test_the_check_needs_a_member(capsys):
    assert cli.main(["check-device", "--members", "0"]) == 2
    assert "--members must be" in capsys.readouterr().err


def test_options_that_xla_lacks_are_left_out(monkeypatch):
    known = {"xla_backend_optimization_level": 2}
    monkeypatch.setattr(compiler, "_OPTIONS", {"xla_of_another_series": True, **known})
    monkeypatch.setenv("XLA_FLAGS", "")
    assert compiler.options() == known


@pytest.mark.parametrize("is_small", [False, True])
def test_this_xla_has_every_option_that_is_meant_for_it(monkeypatch, is_small):
    monkeypatch.setenv("XLA_FLAGS", "")
    assert compiler.options(is_small) == compiler._OPTIONS | (compiler._FOR_SMALL if is_small else {})


def test_the_users_flags_and_a_devices_own_passes_are_left_alone(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert "xla_backend_optimization_level" not in compiler.options(is_small=True)
    assert set(compiler.options(True, "gpu")) <= {"xla_gpu_ftz"}


def test_a_jax_that_hides_its_traces_gets_no_options(monkeypatch):
    assert compiler._may_have_options()
    monkeypatch.delattr("jax.extend.core.find_top_trace")
    assert not compiler._may_have_options()
    assert js.jit(lambda x: 2 * x)(jnp.ones(())) == 2


def test_a_jax_without_metadata_fuses_as_it_likes(monkeypatch):
    def program():
        return jax.jit(lambda x: fusion.unfused(jnp.sin)(2 * x)).lower(jnp.ones(50_000)).as_text()

    assert "inlineable" in program()
    monkeypatch.setattr(fusion, "set_xla_metadata", None)
    assert "inlineable" not in program()
