"""Files written by the first version of each format still open, and later versions are refused."""

import json

import numpy as np
import pytest
from running import command, summary, tiny, unpack

import jaxswim as js
from jaxswim.formats import checkpoints
from jaxswim.formats.zarr_store import Store
from jaxswim.scenarios.scenario import read_scenario

GRID = ("--vary", "environment.stiffness=0.1")


@pytest.fixture
def sweep(tmp_path):
    return unpack("sweep-1", tmp_path) / "sweep"


@pytest.fixture
def run(sweep):
    return sweep / "runs" / "environment.stiffness=0.1" / "seed=3"


def test_the_sample_run_opens(run):
    loaded = js.load(run)
    np.testing.assert_allclose(loaded.time, [0, 0.25, 0.5])
    np.testing.assert_array_equal(loaded.swimmer.position[::10], loaded.position[:, :6])
    assert loaded.position.shape == (3, 48, 3)
    assert summary(run)["products_per_step"] == loaded.health.products.sum() / 20
    assert read_scenario(run / "scenario.toml").fluid.box == loaded.system.box == (14, 14, 14)


def test_the_sample_sweep_is_finished(sweep, tmp_path):
    before = (sweep / "results.csv").read_text()
    assert command("sweep", tiny(tmp_path), "--out", sweep, *GRID, time__periods=0.5) == 0
    assert (sweep / "results.csv").read_text() == before


@pytest.mark.filterwarnings("ignore:the checkpoint is from another version")
def test_the_sample_checkpoint_goes_on_as_a_fresh_run_would(run):
    sample = js.load(run)
    state, *_ = checkpoints.restore(run / "checkpoints", sample.system, up_to=20)
    start = js.Start(sample.position[0, ::6], sample.quaternion[0].reshape(8, 6, 4))
    fresh = js.simulate(sample.system, start, periods=0.75, steps_per_period=40)
    resumed = js.simulate(sample.system, state, periods=0.25, steps_per_period=40)
    np.testing.assert_allclose(resumed.position[-1], fresh.position[-1], atol=1e-3)


def test_newer_formats_are_refused(sweep, run, tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "FORMAT", checkpoints.FORMAT + 1)
        checkpoints.save_arrays(run / "checkpoints", 20, {"unknown": np.ones(3)})
    assert command("run", run / "scenario.toml", "--out", run, time__periods=1) == 2
    assert "newer jaxswim" in capsys.readouterr().err

    plan = json.loads((sweep / "sweep.json").read_text())
    (sweep / "sweep.json").write_text(json.dumps(plan | {"format": 1000}))
    assert command("sweep", tiny(tmp_path), "--out", sweep, *GRID, time__periods=0.5) == 2
    assert "newer jaxswim" in capsys.readouterr().err

    Store(run / "trajectory.zarr", writable=True).append([], jaxswim_format=1000)
    with pytest.raises(js.InputError, match="newer jaxswim"):
        js.load(run)


def test_a_sheared_run_with_a_temperature_opens(tmp_path):
    unpack("sheared-warm-1", tmp_path)
    loaded = js.load(tmp_path / "run")
    np.testing.assert_allclose(loaded.shear_strain, 0.5 * loaded.step_time, atol=1e-12)
    assert loaded.stress.total[5:, 0, 1].mean() == pytest.approx(summary(tmp_path / "run")["shear_stress"])
    state, *_ = checkpoints.restore(tmp_path / "run" / "checkpoints", loaded.system, up_to=10)
    assert float(state.motion.internal["shear"].value) == pytest.approx(0.125)
    assert state.motion.internal["bath"].change.any()
    assert loaded.system.thermal.key.tolist() == [0, 3]


@pytest.mark.slow
def test_a_summary_whose_speed_includes_the_drift_is_made_again(tmp_path):
    def speed(name, **settings):
        lone = {"time__periods": 2, "time__steps_per_period": 40, "fluid__wall": "true", "start__height": 30}
        assert command("run", "lone", "--out", tmp_path / name, **lone, **settings) == 0
        return summary(tmp_path / name)["swim_speed"]

    sheared, path = speed("sheared", fluid__shear_rate=0.02), tmp_path / "sheared" / "summary.json"
    assert sheared == pytest.approx(speed("still"), rel=0.01)
    path.write_text(json.dumps(summary(path.parent) | {"format": 1, "swim_speed": sheared - 0.6 / 33}))
    assert command("report", path.parent) == 0
    assert "include being carried" in (path.parent / "report.html").read_text()
    assert speed("sheared", fluid__shear_rate=0.02) == sheared
    assert command("report", path.parent) == 0
    assert "include being carried" not in (path.parent / "report.html").read_text()
