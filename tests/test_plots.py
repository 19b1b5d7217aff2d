import dataclasses
import itertools
import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import BEND, SPEED, among, batch, padded, swimming

pytest.importorskip("matplotlib", reason="figures need the plot extra")

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

import jaxswim as js
from jaxswim.plotting.rendering import camera, render
from jaxswim.plotting.scene import Scene, Sticks


@pytest.fixture
def ax():
    figure, before = Figure(), matplotlib.rcParams.copy()
    yield figure.subplots()
    figure.draw_without_rendering()  # a bad formula in a label only fails here
    assert all(matplotlib.rcParams[key] == before[key] for key in js.plot.STYLE)


def test_matplotlib_loads_late_and_its_absence_is_explained():
    code = (
        "import sys, jaxswim as js; assert 'matplotlib' not in sys.modules\n"
        "sys.modules['matplotlib'] = None\n"
        "try: js.plot\n"
        "except js.InputError as error: print(error)"
    )
    assert ".[plot]" in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_speed_and_force_show_the_prescribed_motion(ax):
    run = swimming()
    heading = np.asarray(js.force_series(run)) / 2  # the cosine to −x
    assert js.plot.speed(run, relative_to=SPEED, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.linspace(1, 2, 21))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), heading, rtol=1e-6)
    ax.clear()
    np.testing.assert_allclose(js.plot.force(run, ax=ax).lines[0].get_ydata(), 2, rtol=0.05)


@pytest.mark.parametrize("collect", [lambda *runs: list(runs), batch], ids=["list", "batch"])
def test_several_runs_are_drawn_about_their_mean(ax, collect):
    run = swimming()
    fast = dataclasses.replace(
        run, swimmers=(dataclasses.replace(run.swimmer, velocity=3 * run.swimmer.velocity),)
    )
    mean, slow, quick = (line.get_ydata() for line in js.plot.speed(collect(run, fast), ax=ax).lines)
    np.testing.assert_allclose([mean, quick], [2 * slow, 3 * slow])


def test_a_planar_gait_swims_to_the_right_and_is_flat_from_above(ax):
    side = js.plot.gait(swimming(), ax=ax).lines[0].get_xydata()
    assert side[0, 0] > 0 > side[-1, 0] and np.ptp(side[:, 1]) > 0.1
    np.testing.assert_allclose(np.linalg.norm(np.diff(side, axis=0), axis=1), 1 / 15, rtol=0.02)
    ax.clear()
    assert (
        max(np.abs(line.get_ydata()).max() for line in js.plot.gait(swimming(), "above", ax=ax).lines) < 1e-12
    )


def test_the_kymograph_is_the_prescribed_curvature(ax):
    wave = BEND * 15 * np.sin(2 * np.pi * (np.arange(1, 15)[:, None] / 15 - swimming().step_time))
    np.testing.assert_allclose(js.plot.kymograph(swimming(), ax=ax).images[0].get_array(), wave, atol=0.01)
    assert np.abs(js.plot.kymograph(swimming(), "twist", ax=ax).images[1].get_array()).max() < 1e-12


def test_the_flow_of_a_point_force_is_a_stokeslet_the_right_way_round(ax):
    run, load = among([], box=None), np.zeros((5, 15, 6))
    load[:, 0, 0] = 1
    run = dataclasses.replace(run, position=0 * run.position, load=load)
    speed = js.plot.flow(run, size=200, points=21, ax=ax).collections[0].get_array()
    across = run.system.swimmer.period / 33 / (8 * np.pi * 100)
    np.testing.assert_allclose([speed[10, -1], speed[-1, 10]], [2 * across, across], rtol=1e-3)


def test_health_marks_recoveries(ax):
    run, steps = swimming(), np.arange(41)
    health = dataclasses.replace(run.health, products=steps, subdivisions=steps == 10)
    halved = js.plot.health(dataclasses.replace(run, health=health), ax=ax).lines[1]
    assert halved.get_label() == "step halved" and halved.get_xydata().tolist() == [[0.5, 10]]


def test_a_trend_has_bars_of_one_sample_deviation(ax):
    line, _, (bars,) = js.plot.trend([0.02, 0.04], [[1, 2, 3], [5]], ax=ax).containers[0]
    assert line.get_ydata().tolist() == [2, 5]
    assert [bar.tolist() for bar in bars.get_segments()] == [[[0.02, 1], [0.02, 3]], []]


def test_network_bars_count_every_filament_and_end(ax):
    seeded = js.network(js.Swimmer(), nodes=20, connection_probability=0.5, key=0, box=50, relax=False)
    found = js.network_statistics(*seeded)
    assert sum(js.plot.network(found, ax=ax).containers[0].datavalues) == found.filaments
    bars = js.plot.network(found, "connectivity", ax=ax).containers[1]
    assert sum(bar.get_center()[0] * bar.get_height() for bar in bars) == pytest.approx(2 * found.filaments)
    assert js.plot.network(found, "pair_distribution", ax=ax).get_ylabel() == "$g(r)$"


def test_a_history_shows_the_loss_a_measure_or_a_parameter(ax):
    from jaxswim.fitting.fit import Fit, History

    past = History(np.array([1, 1e-3]), {"parallel": np.array([3, 4])}, {"speed": np.array([5, 6])})
    fit = Fit(None, 1e-3, {}, True, past)
    lines = [js.plot.history(fit, show, ax=ax).lines[-1] for show in (None, "parallel", "speed")]
    assert [line.get_ydata().tolist() for line in lines] == [[1, 1e-3], [3, 4], [5, 6]]
    with pytest.raises(js.InputError, match="'loss', 'speed', 'parallel'"):
        js.plot.history(fit, "sped")


scenes = st.builds(
    among,
    st.lists(st.integers(1, 16), min_size=1, max_size=20),
    st.tuples(*[st.floats(34, 90)] * 3),
    seed=st.integers(0, 1000),
)


@given(scenes)
def test_wrapped_sticks_lie_in_the_box_and_keep_their_length(run):
    count, box = len(run.filament), np.array(run.system.box)
    start, end = (points[:count] for points in Scene(padded(run)).sticks(-1)[:2])
    assert np.all(np.abs(start + end) <= box)
    shift = (start + box / 2 - run.position[-1]) / box
    np.testing.assert_allclose(shift, shift.round(), atol=1e-9)
    joined = np.diff(run.filament, append=-1) == 0
    np.testing.assert_allclose(np.linalg.norm(end - start, axis=1), 2.2 * joined, rtol=0.02)


@given(scenes, st.floats(0, 15))
def test_a_cut_away_has_just_the_filaments_that_some_image_brings_near(run, near):
    def distance(points, body):
        return np.linalg.norm(points[..., None, :] - body, axis=-1).min()

    box, position = np.array(run.system.box), run.position[-1]
    images = box * np.array(list(itertools.product(range(-2, 3), repeat=3)))[:, None]
    rods = [position[run.filament == n] for n in range(1, run.filament.max() + 1)]
    close = [(len(rod), distance(rod % box + images, position[:15])) for rod in rods]
    close = [(length, gap) for length, gap in close if gap <= near]
    body, *shown, rest = np.split(Scene(run, near).sticks(-1).start, np.cumsum([15, *(n for n, _ in close)]))
    assert not len(rest)
    np.testing.assert_allclose([distance(rod, body) for rod in shown], [gap for _, gap in close], atol=1e-9)


@given(st.floats(-180, 180), st.floats(-90, 90))
def test_a_stick_covers_its_projected_area(azimuth, elevation):
    end, turn = np.array([[1.0, 0.5, 0.7]]), camera(azimuth, elevation)
    image = render(
        Sticks(-end, end, np.ones(1), np.zeros((1, 3)), np.zeros(1, bool)), turn, 30, (150, 160), 5
    )
    area = np.pi + 4 * np.linalg.norm(turn[:2] @ end[0])
    assert (image[..., 0] < 255).sum() / 30**2 == pytest.approx(area, rel=0.02)


@pytest.mark.parametrize(("azimuth", "front"), [(0, 0), (180, 2)])
def test_the_nearer_stick_hides_the_other_and_z_is_up(azimuth, front):
    centre = np.array([[0, 2, 2.0], [0, -2, 2]])
    sticks = Sticks(centre, centre, np.ones(2), np.eye(3)[[0, 2]], np.zeros(2, bool))
    image = render(sticks, camera(azimuth, 0), 10, (80, 80), 50)
    assert image[20, 40].argmax() == front and image[40:].min() == 255


def test_a_gif_and_an_mp4_hold_every_frame(tmp_path, monkeypatch):
    monkeypatch.setenv("IMAGEIO_FFMPEG_NO_PREVENT_SIGINT", "1")  # or its reader forks, and JAX warns
    run = among([15] * 10, frames=4)
    with Image.open(js.plot.film(run, tmp_path / "a.GIF", size=(120, 90))) as gif:
        assert (gif.n_frames, gif.size) == (4, (120, 90))
    about, *frames = pytest.importorskip("imageio_ffmpeg").read_frames(
        str(js.plot.film(run, tmp_path / "a.mp4", size=(120, 90), near=5))
    )
    assert (len(set(frames)), about["size"]) == (4, (120, 90))
    with pytest.raises(js.InputError, match="overwrite=True"):
        js.plot.film(run, tmp_path / "a.mp4")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.GIF", "a.mp4"]


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda run: js.plot.gait(run, "top"), "'side', 'above'"),
        (lambda run: js.plot.gait(batch(run, run)), "ensemble"),
        (lambda run: js.plot.speed(dataclasses.replace(run, position=run.position * np.nan)), "failed"),
        (lambda run: js.plot.speed(run.system), "not a System"),
        (lambda run: js.plot.snapshot(run, 5), "no frame 5"),
        (lambda run: js.plot.snapshot(run, size=(100_000, 10)), "size"),
        (lambda run: js.plot.view(run, near=-1), "near"),
        (lambda run: js.plot.film(run, "film.avi"), "'.gif', '.mp4'"),
        (lambda run: js.plot.trend([1, 2], [[1]]), "one sample for each"),
    ],
)
def test_mistakes_are_named(draw, cause):
    with pytest.raises(js.InputError, match=cause):
        draw(among([3]))


def test_a_sweep_has_a_line_for_each_other_setting_against_the_seeded_fraction(ax, tmp_path):
    vary = {"environment.volume_fraction": [0.1, 0.02], "fluid.model": ["fcm", "rft"]}
    runs = list(itertools.product(*vary.values(), range(2)))
    plan = {"format": 1, "vary": vary, "runs": 2, "folders": [str(n) for n in range(len(runs))]}
    (tmp_path / "sweep.json").write_text(json.dumps(plan))
    for n, (fraction, model, seed) in enumerate(runs[:-1]):  # the last has not finished
        (tmp_path / str(n)).mkdir()
        summary = {"volume_fraction": fraction / 2, "relative_speed": fraction + seed + 10 * (model == "rft")}
        (tmp_path / str(n) / "summary.json").write_text(json.dumps(summary))
    fcm, rft = js.plot.sweep(tmp_path, ax=ax).containers
    assert (fcm.get_label(), rft.get_label()) == ("fluid.model = fcm", "fluid.model = rft")
    np.testing.assert_allclose(fcm[0].get_xydata(), [[0.01, 0.52], [0.05, 0.6]])
    np.testing.assert_allclose(rft[0].get_xydata(), [[0.01, 10.02], [0.05, 10.6]])
    by_model = js.plot.sweep(tmp_path, against="fluid.model", ax=Figure().subplots())
    assert [label.get_text() for label in by_model.get_xticklabels()] == ["fcm", "rft"]
    with pytest.raises(js.InputError, match="no run of this sweep has"):
        js.plot.sweep(tmp_path, "amplitude")
