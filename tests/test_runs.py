"""`jaxswim run`: what it writes, and that nothing that happens to it changes the result."""

import errno
import json
import random
import shutil
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
import xarray
import zarr.storage
from running import arguments, assert_same_run, command, launch, summary, tiny, wait_for

import jaxswim as js
from jaxswim.formats import checkpoints, locks, state_schema
from jaxswim.runs import driver
from jaxswim.scenarios import build
from jaxswim.scenarios.scenario import read_scenario
from jaxswim.simulation.stopwatch import Stopwatch

EAGER = {"output__checkpoint_seconds": 0}


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return tiny(tmp_path_factory.mktemp("scenario"))


@pytest.fixture(scope="module")
def unbroken(scenario):
    assert command("run", scenario, "--out", scenario.parent / "unbroken") == 0
    return scenario.parent / "unbroken"


@pytest.fixture(scope="module")
def shorter(scenario):
    """Its end is not one of the regular frames, and its checkpoints are at steps 20 and 27."""
    out = scenario.parent / "shorter"
    for periods in (0.5, 0.675):
        assert command("run", scenario, "--out", out, time__periods=periods) == 0
    return out


@pytest.fixture
def out(shorter, tmp_path):
    return shutil.copytree(shorter, tmp_path / "out")


def test_the_folder_holds_what_the_library_computes(scenario, unbroken):
    settings = read_scenario(scenario)
    direct, loaded = js.simulate(*build.seed(settings), **build.stepping(settings)), js.load(unbroken)
    stored = xarray.open_zarr(unbroken / "trajectory.zarr")
    assert stored.position.dims == ("time", "segment", "xyz")
    assert stored.quaternion.dims == ("time", "segment", "wxyz")
    np.testing.assert_allclose(stored.time, np.arange(9) / 4)
    xarray.testing.assert_equal(js.to_xarray(direct), stored)
    xarray.testing.assert_equal(js.to_xarray(loaded), stored)
    np.testing.assert_array_equal(loaded.load, direct.load)
    np.testing.assert_array_equal(loaded.swimmer.spin, direct.swimmer.spin)
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded.system, direct.system))

    numbers = summary(unbroken)
    lone = js.swim_speed(js.simulate(*build.lone(settings), **build.stepping(settings)))
    assert numbers["relative_speed"] == pytest.approx(js.swim_speed(direct) / lone)
    assert abs(numbers["swim_force"]) > 1e-3
    assert (numbers["filaments"], numbers["segments"], numbers["springs"], numbers["steps"]) == (8, 48, 0, 80)
    assert numbers["volume_fraction"] == pytest.approx(42 * 4 / 3 * np.pi / 14**3)
    assert 0 < numbers["largest_residual"] <= 1e-6
    assert None not in numbers.values()


def test_only_speed_force_and_amplitude_need_two_periods(shorter):
    missing = {name for name, value in summary(shorter).items() if value is None}
    speeds = {"swim_speed", "relative_speed", "speed_fluctuation", "speed_from_gait"}
    assert missing == speeds | {"swim_force", "amplitude", "amplitude_out_of_plane"}
    np.testing.assert_allclose(js.load(shorter).time, [0, 0.25, 0.5, 0.675])


LONE = {"environment__kind": "empty", "environment__volume_fraction": "", "environment__stiffness": ""}


@pytest.mark.parametrize(
    "settings",
    [
        {"fluid__parallel": 0.08208},
        {"swimmer__curvature": 0},
        pytest.param({"fluid__model": "drag"}, marks=pytest.mark.slow),
        pytest.param({"swimmer__segments": 2, "time__periods": 3, **LONE}, marks=pytest.mark.slow),
    ],
    ids=["isotropic", "no beat", "drag", "scallop"],
)
def test_nothing_is_relative_to_a_swimmer_that_stays_put(settings, scenario, tmp_path, capsys):
    assert command("run", scenario, "--out", tmp_path, **settings) == 0
    numbers = summary(tmp_path)
    assert (numbers["relative_speed"], numbers["speed_fluctuation"]) == (None, None)
    assert numbers["swim_speed"] is not None
    assert "stays put" in capsys.readouterr().err
    assert command("gradient", scenario, "--of", "relative_speed", "--wrt", "swimmer.waves", **settings) == 2
    assert "--of swim_speed" in capsys.readouterr().err


def test_a_slow_swimmer_is_not_taken_for_one_that_stays_put(scenario, tmp_path):
    assert command("run", scenario, "--out", tmp_path, swimmer__curvature=0.01, **LONE) == 0
    assert command("run", scenario, "--out", tmp_path / "faster", swimmer__curvature=0.1, **LONE) == 0
    # A weak beat's speed goes as the square of its amplitude.
    faster = summary(tmp_path / "faster")["swim_speed"]
    assert faster > 0 and summary(tmp_path)["swim_speed"] == pytest.approx(faster / 100, rel=0.01)
    assert summary(tmp_path)["relative_speed"] == 1


def test_the_saved_scenario_gives_the_same_run_after_seeding(unbroken, tmp_path, capsys):
    assert command("seed", unbroken / "scenario.toml", "--out", tmp_path, "--json") == 0
    assert json.loads(capsys.readouterr().out)["steps"] == 0
    assert len(js.load(tmp_path).time) == 1
    assert command("run", tmp_path / "scenario.toml", "--out", tmp_path) == 0
    assert "relative_speed" in capsys.readouterr().out
    assert_same_run(tmp_path, unbroken)


def test_an_extended_run_equals_an_unbroken_one(scenario, unbroken, out):
    assert command("run", scenario, "--out", out) == 0
    assert_same_run(out, unbroken)
    assert read_scenario(out / "scenario.toml").time.periods == 2


def test_other_changes_are_refused_by_name(scenario, shorter, out, capsys):
    assert command("run", scenario, "--out", out, seed=4, fluid__parallel=0.2, time__periods=0.25) == 2
    message = capsys.readouterr().err
    assert all(key in message for key in ("seed: 3", "fluid.parallel: 0.1177", "time.periods: 0.675"))
    edited = (out / "scenario.toml").read_text().replace("stiffness = 0.1", "stiffness = 0.2")
    (out / "scenario.toml").write_text(edited)
    assert command("run", out / "scenario.toml", "--out", out) == 2
    assert_same_run(out, shorter)


def test_the_users_own_scenario_file_is_kept(scenario, tmp_path):
    shutil.copy(scenario, tmp_path / "scenario.toml")
    assert command("seed", tmp_path / "scenario.toml", "--out", tmp_path) == 0
    assert (tmp_path / "scenario.old1.toml").read_text() == scenario.read_text()


@pytest.mark.slow
def test_two_processes_cannot_write_one_folder(scenario, out):
    with locks.writing(out):
        second = launch("run", scenario, "--out", out)
        assert "another process is writing" in second.communicate()[1]
    assert second.returncode == 2


def flip_a_byte(checkpoint):
    for path in checkpoint.rglob("*"):
        if path.is_file() and path.stat().st_size > 10_000:
            content = bytearray(path.read_bytes())
            content[len(content) // 3] ^= 1
            path.write_bytes(content)


def empty_the_files(checkpoint):
    for path in checkpoint.rglob("*"):
        if path.is_file():
            path.write_bytes(b"")


@pytest.mark.parametrize("damage", [flip_a_byte, empty_the_files])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(damage, scenario, unbroken, out):
    damage(out / "checkpoints" / "27")
    seen = []
    with pytest.warns(UserWarning, match="27 is damaged"):
        driver.run(read_scenario(scenario), out, watch=lambda done, total: seen.append(done))
    assert seen[0] == 20
    assert_same_run(out, unbroken)


def test_without_checkpoints_a_run_starts_again_and_keeps_its_frames(scenario, unbroken, out):
    shutil.rmtree(out / "checkpoints")
    with pytest.warns(UserWarning, match="starts again"):
        assert command("run", scenario, "--out", out) == 0
    assert_same_run(out, unbroken)
    assert len(js.load(out / "trajectory.old1.zarr").time) == 4


def test_a_checkpoint_of_another_solver_goes_on_from_the_same_state(scenario, unbroken, out, monkeypatch):
    state, done, seconds = checkpoints.restore(out / "checkpoints", js.load(out).system, 27)
    arrays = {name: array for name, array in state_schema.stored(state).items() if name != "differences"}
    with monkeypatch.context() as patch:
        patch.setattr(state_schema, "stored", lambda state: arrays | {"unknown": np.ones(3)})
        checkpoints.save(out / "checkpoints", state, done, seconds)
    with pytest.warns(UserWarning, match="another version"):
        assert command("run", scenario, "--out", out) == 0
    np.testing.assert_allclose(js.load(out).position, js.load(unbroken).position, atol=1e-3)


@pytest.mark.parametrize("writes", [3, 25, 40])
def test_a_full_disk_leaves_a_run_that_resumes(writes, scenario, unbroken, out, monkeypatch, capsys):
    put, left = zarr.storage.LocalStore.set, iter(range(writes))

    async def until_full(*args):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        await put(*args)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.storage.LocalStore, "set", until_full)
        assert command("run", scenario, "--out", out) == 1
    assert "No space left on device" in capsys.readouterr().err
    assert len(js.load(out).step_time) >= 28
    assert command("run", scenario, "--out", out) == 0
    assert_same_run(out, unbroken)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_checkpoint_that_cannot_be_written_is_reported(scenario, unbroken, out):
    # The system refuses the write, and Orbax's writer is compiled code that no patch would reach.
    script = """if True:
        import resource, sys
        from jaxswim.cli import main
        from jaxswim.formats import checkpoints
        save = checkpoints.save
        limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
        checkpoints.save = lambda *args: (limit(), save(*args))
        sys.exit(main(sys.argv[1:]))
    """
    line = [sys.executable, "-c", script, *arguments("run", scenario, "--out", out)]
    limited = subprocess.run(line, capture_output=True, text=True)
    assert limited.returncode == 1
    assert "can't write" in limited.stderr and "too large" in limited.stderr
    assert "Traceback" not in limited.stderr
    assert command("run", scenario, "--out", out) == 0
    assert_same_run(out, unbroken)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_writes_that_outlast_a_failed_one_are_quiet(tmp_path):
    script = """if True:
        import pathlib, resource, sys, numpy, orbax.checkpoint
        from jaxswim.formats import checkpoints
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
        arrays = {f"a{k}": numpy.random.default_rng(k).random(20000) for k in range(20)}
        for attempt in range(30):
            try:
                checkpoints.save_arrays(pathlib.Path(sys.argv[1], str(attempt)), 1, arrays)
            except OSError:
                print("refused")
    """
    limited = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert limited.stdout.split() == ["refused"] * 30
    assert "Traceback" not in limited.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_stops(number, scenario, unbroken, out):
    seen = []

    def watch(done, total):
        seen.append(done)
        if len(seen) == 2:
            signal.raise_signal(number)

    with pytest.raises(KeyboardInterrupt, match="saved at step"):
        driver.run(read_scenario(scenario), out, watch=watch)
    assert 27 < seen[-1] < 80
    assert checkpoints.steps(out / "checkpoints")[0] == seen[-1] == len(js.load(out).step_time) - 1
    assert not (out / "summary.json").exists()
    assert command("run", scenario, "--out", out) == 0
    assert_same_run(out, unbroken)


@pytest.mark.slow
def test_killed_at_random_moments_and_read_meanwhile(scenario, tmp_path):
    settings, out, chance = {"time__periods": 12, **EAGER}, tmp_path / "killed", random.Random(5)
    assert command("run", scenario, "--out", tmp_path / "whole", **settings) == 0
    whole = js.load(tmp_path / "whole")

    def latest():
        return max(checkpoints.steps(out / "checkpoints"), default=-1)

    def read_until(end):
        while True:
            part = xarray.open_zarr(out / "trajectory.zarr", chunks=None)
            np.testing.assert_array_equal(part.position, whole.position[: len(part.time)])
            if time.monotonic() > end:
                return

    # While the store is created, while a checkpoint is written, then anywhere in a loop of mostly writing.
    moments = [
        lambda: any(out.glob("*trajectory.zarr*")),  # its draft, unless a busy machine has missed that
        lambda: latest() > 0 and any(out.glob("checkpoints/.*")),
    ]
    for moment in [*moments, None, None, None]:
        step, process = latest(), launch("run", scenario, "--out", out, **settings)
        try:
            wait_for(moment or (lambda step=step: latest() > step), process)
            if moment is None:
                read_until(time.monotonic() + chance.uniform(0, 0.3))
        finally:
            process.kill()
            process.communicate()
        assert process.returncode == -signal.SIGKILL
    assert 0 < latest() < 480
    assert command("run", scenario, "--out", out, **settings) == 0
    assert_same_run(out, tmp_path / "whole")


def test_a_failed_run_keeps_its_frames_and_says_why(scenario, tmp_path, capsys):
    assert (
        command("run", scenario, "--out", tmp_path, swimmer__curvature=1000, swimmer__sperm_number=0.01) == 1
    )
    assert "Stopped in step" in capsys.readouterr().err
    run = js.load(tmp_path)
    assert not run.status.ok
    assert np.isfinite(run.position).all()
    assert not (tmp_path / "summary.json").exists()


def test_a_missing_chunk_is_not_read_as_zeros(out):
    (out / "trajectory.zarr" / "position" / "0.0.0").unlink()
    with pytest.raises(js.InputError, match="damaged"):
        js.load(out)


def test_the_stopwatch_leaves_out_compiling(monkeypatch):
    now = [100.0]
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: now[0])
        with Stopwatch(5.0) as clock:
            for span in [(102, 103), (101, 104), (104, 107)]:
                jax.monitoring.record_event_time_span("/jax/core/compile/jaxpr_trace_duration", *span)
            now[0] = 110.0
            assert clock.seconds == 5 + 10 - 6
