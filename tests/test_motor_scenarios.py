"""Dynein, torque–speed curves and links in scenarios, folders, reports and exports."""

import base64
import json
import re

import numpy as np
import pytest
from running import assert_same_run, command, summary, unpack

import jaxswim as js
from jaxswim.formats import checkpoints
from jaxswim.plotting.scene import SPRING_RADIUS, Scene
from jaxswim.scenarios import build
from jaxswim.scenarios.scenario import read_scenario

LINKS = ["links.on_rate=2", "links.off_rate=0.5"]


def test_the_keys_reach_the_swimmer():
    gait = build.swimmer(read_scenario("cilium", ["dynein.duty=0.14", "dynein.friction=0.3"])).gait
    assert [gait.activity, gait.resistance, gait.duty, gait.friction, gait.sensitivity] == [
        1570,
        10,
        0.14,
        0.3,
        2,
    ]
    curved = read_scenario("bacterium", ["swimmer.motor_speed=", "swimmer.motor_curve=[[0, 1], [3, 0]]"])
    assert build.swimmer(curved).motor.curve.tolist() == [[0, 1], [3, 0]]


def test_links_fix_the_step():
    assert read_scenario("network", LINKS).time.error is None


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        ("network", LINKS[:1], "both links.on_rate and links.off_rate"),
        ("network", ["links.bell_force=1"], "both links.on_rate and links.off_rate"),
        ("small", LINKS, "is for springs"),
        ("network", [*LINKS, "time.error=1e-2"], "choose the steps a period"),
        (
            "bacterium",
            ["swimmer.motor_curve=[[0, 1], [3, 0]]"],
            "either swimmer.motor_speed or swimmer.motor_curve",
        ),
        ("lone", ["swimmer.motor_curve=[[0, 1], [3, 0]]"], "swimmer.motor_curve needs a head"),
        ("sperm", ["swimmer.motor_curve=[[3, 1], [0, 0]]"], "swimmer.motor_curve must .* speeds rise"),
    ],
)
def test_keys_that_conflict_are_refused(source, settings, message):
    with pytest.raises(js.InputError, match=message):
        read_scenario(source, settings)


def test_motors_without_their_gait_are_pointed_out():
    with pytest.warns(UserWarning, match='dynein.activity has no effect, as swimmer.gait is "wave"'):
        read_scenario("lone", ["dynein.activity=900"])


def test_a_gradient_among_links_is_refused(capsys):
    asked = ("gradient", "network", "--of", "swim_speed", "--wrt", "links.off_rate")
    assert command(*asked, links__on_rate=2, links__off_rate=1) == 2
    assert "no derivative that can be trusted" in capsys.readouterr().err


def test_a_swimmer_file_doesnt_drop_a_controller(tmp_path):
    swimmer = js.Swimmer(gait=js.FourierGait([[1]]), controller=js.Controller())
    with pytest.raises(js.InputError, match="no place for a controller"):
        js.save_swimmer(tmp_path / "swimmer.json", swimmer)


@pytest.fixture
def sample(tmp_path):
    """A flagellum with dynein, in a small network whose links come and go."""
    return unpack("motors-1", tmp_path) / "run"


def test_the_sample_opens(sample):
    run = js.load(sample)
    assert js.beat_period(run) == pytest.approx(summary(sample)["beat_period"])
    assert run.bound_share[len(run.step_time) // 2 :].mean() == pytest.approx(summary(sample)["bound_share"])
    np.testing.assert_allclose((run.rest_length > 0).mean(axis=1), run.bound_share[:: run.steps_per_period])
    state, *_ = checkpoints.restore(sample / "checkpoints", run.system, up_to=len(run.step_time))
    np.testing.assert_array_equal(state.motion.internal["dynein"].value[..., 0].T, run.bound_motors[-1])
    assert js.to_xarray(run).bound_motors.dims == ("step_time", "motor_segment", "side")


def test_only_the_bound_links_are_drawn_and_exported(sample, tmp_path):
    run = js.load(sample)
    bound = run.rest_length[-1] > 0
    assert 0 < bound.sum() < len(bound)
    assert (Scene(run).sticks(-1).radius == SPRING_RADIUS).sum() == bound.sum()
    (bits,) = re.findall(r'"bound":(\[.*?\])', js.plot.view(run).page)
    last = np.frombuffer(base64.b64decode(json.loads(bits)[-1]), np.uint8)
    np.testing.assert_array_equal(np.unpackbits(last, count=len(bound), bitorder="little"), bound)
    js.export_vtk(run, tmp_path / "vtk")
    assert f'NumberOfLines="{bound.sum()}"' in max((tmp_path / "vtk" / "springs").iterdir()).read_text()


def test_the_report_shows_the_motors_and_the_links(sample):
    assert command("report", sample) == 0
    page = (sample / "report.html").read_text()
    assert all(
        part in page for part in ("activity along the flagellum", "links that are bound", "beat_period")
    )
    assert "has no beat" not in page


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the swimmer has no beat", "ignore:steps_per_period = 6")
def test_a_run_that_is_extended_is_the_same_as_an_unbroken_one(sample, tmp_path):
    for name, ends in {"whole": [3], "parts": [2, 3]}.items():
        for periods in ends:
            assert (
                command("run", sample / "scenario.toml", "--out", tmp_path / name, time__periods=periods) == 0
            )
    assert_same_run(tmp_path / "whole", tmp_path / "parts")
    assert summary(tmp_path / "whole")["beat_period"] is None
    assert command("report", tmp_path / "whole") == 0
    assert "has no beat" in (tmp_path / "whole" / "report.html").read_text()
