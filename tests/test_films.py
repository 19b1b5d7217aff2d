"""Films of thin flagella: their radius, the path from one to a prediction, and the limits of each number."""

import dataclasses
import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from running import DATA, command

import jaxswim as js
from jaxswim.analysis.replay import replay_track
from jaxswim.fitting import drag_ratio, recorded_gait
from jaxswim.geometry import rotations
from jaxswim.recordings.classical import rigid_motion
from jaxswim.recordings.replay import bending_track
from jaxswim.scenarios import build, profiles
from jaxswim.scenarios.scenario import read_scenario

LENGTH, HERTZ = 49.5, 10  # so 90 spheres have a radius of 0.25
# Lengths a period of those 90 spheres, from an independent dense solver with the RPY mobility.
OF_NINETY = 0.0964


def angle(s, beats, xp=np):
    return 0.8 * xp.cos(2 * np.pi * (1.25 * s - beats))


def film(links=90, **fields):
    """Three beats, which drift along x so that they count as tracked."""
    time = np.arange(76) / (25 * HERTZ)
    steps = LENGTH / links * np.exp(1j * angle((np.arange(links) + 0.5) / links, HERTZ * time[:, None]))
    line = np.cumsum(np.pad(steps, [(0, 0), (1, 0)]), axis=1) - 50 * time[:, None]
    return js.Recording(time, np.stack([line.real, line.imag], axis=-1), **fields)


def saved(recording, path, header="time,point,x,y"):
    rows = [
        [t, k, *xy] for t, line in zip(recording.time, recording.centrelines) for k, xy in enumerate(line)
    ]
    np.savetxt(path, rows, "%.9g", ",", header=header, comments="", encoding="utf-8")
    return path


@pytest.fixture
def printed(capsys):
    def numbers(*words, **settings):
        capsys.readouterr()
        assert command(*words, "--json", **settings) == 0
        return json.loads(capsys.readouterr().out)

    return numbers


class TestRadius:
    def test_ninety_spheres_replay_with_their_radius_and_without(self):
        given, typical = (js.replay_recording(film(), js.RPY(), radius=radius) for radius in (0.25, None))
        assert given.speed == pytest.approx(OF_NINETY * LENGTH * HERTZ, rel=0.05)
        assert typical.speed == pytest.approx(OF_NINETY * LENGTH * HERTZ, rel=0.05)
        assert (given.radius, given.radius_from) == (pytest.approx(0.25), "given")
        assert typical.radius == pytest.approx(typical.length / 200) and "typical" in typical.radius_from

    @pytest.mark.slow
    def test_so_do_twice_as_many(self):
        def joints(beats):
            turns = jnp.diff(angle((jnp.arange(180) + 0.5) / 180, beats[:, None], jnp))
            return jnp.stack([turns, 0 * turns], axis=-1)

        beats = jnp.arange(33) / 32
        swum = replay_track(bending_track(*jax.jvp(joints, (beats,), (1 + 0 * beats,))), 1 / 32, js.RPY())
        # The first segment's turning is integrated by its Fourier series, so few steps will do.
        own = rotations.rotate(rotations.conjugate(swum.quaternion[:, 0].T), swum.velocity.mean(axis=1).T)
        spin = np.asarray(swum.spin[:32, 0, 1])
        waves = np.fft.rfft(spin)[1:] / (2j * np.pi * np.arange(1, 17))
        turned = np.exp(-1j * np.fft.irfft(np.r_[0, waves]))
        speed = abs(np.mean(turned * np.asarray(own[0] + 1j * own[2])[:32])) / (180 * 2.2) * LENGTH * HERTZ
        assert js.replay_recording(film(180), js.RPY(), radius=0.125).speed == pytest.approx(speed, rel=0.05)
        assert js.replay_recording(film(180), js.RPY()).speed == pytest.approx(speed, rel=0.1)

    def test_the_recordings_own_is_used_unless_one_is_given(self):
        wide = film(radius=1.0)
        own, given = js.replay_recording(wide, js.RPY()), js.replay_recording(film(), js.RPY(), radius=1.0)
        assert (own.speed, own.radius, own.radius_from) == (given.speed, pytest.approx(1), "the recording")
        assert js.replay_recording(wide, js.RPY(), radius=0.25).speed > 1.1 * own.speed
        with pytest.raises(js.InputError, match="the recording's radius, which `radius` replaces, must be"):
            js.replay_recording(film(radius=1000.0))

    @pytest.mark.slow
    def test_a_stout_body_gets_the_segments_that_fit(self):
        found = js.replay_recording(film(), js.RFT(), radius=2)
        assert (found.position.shape[1], found.radius) == (11, pytest.approx(2))

    @pytest.mark.slow
    @pytest.mark.brief
    def test_the_speed_has_a_derivative_for_it(self):
        both = jax.jit(
            jax.value_and_grad(lambda r: js.replay_recording(film(), js.RFT(), segments=8, radius=r).speed)
        )
        np.testing.assert_allclose(
            both(0.3)[1], (both(0.3 + 1e-6)[0] - both(0.3 - 1e-6)[0]) / 2e-6, 1e-5, equal_nan=False
        )
        assert np.isnan(both(5.0)[0])

    def test_classical_rft_has_none(self):
        with pytest.raises(js.InputError, match="takes no radius"):
            js.replay_recording(film(), js.ClassicalRFT(), radius=0.25)


@pytest.mark.slow
def test_one_command_turns_a_film_into_a_swimmer_that_runs_in_its_units(tmp_path, printed):
    """The film is of a thin swimmer with a head, in pixels of half a micron and in milliseconds."""
    lab = js.Laboratory(length=22, frequency=20, bending=4000, segments=6, radius=0.2)
    true = lab.swimmer(head_radius=3, curvature=4)

    def swum(**wall):
        return js.simulate(*js.alone(true, mobility=js.RPY(), **wall), periods=3, steps_per_period=100)

    run = swum()
    half = 1.1 * rotations.tangent(run.swimmer.quaternion.T).T
    nodes = np.concatenate([(run.swimmer.position - half)[:, :1], run.swimmer.position + half], axis=1)
    recording = js.Recording(50 * np.asarray(run.step_time[100::4]), nodes[100::4] * 2 * float(lab.radius))
    source, out = saved(recording, tmp_path / "film.csv", "time (ms),point,x,y,z"), tmp_path / "cell.json"
    sizes = ("--radius", 0.4, "--head-radius", 6, "--length-unit", "0.5*um", "--bending", 4000)
    found = printed("fit-gait", source, "--out", out, *sizes, "--segments", 6, "--model", "rpy")
    measured = {
        "length_um": 22,
        "frequency_Hz": 20,
        "radius_um": 0.2,
        "bending_pN_um2": 4000,
        "viscosity_Pa_s": 1e-3,
    }
    assert found["laboratory"] == pytest.approx(measured, rel=0.01)
    assert found["beat_speed"] == pytest.approx(float(js.swim_speed(run)), rel=0.03)

    above = {"fluid__wall": "true", "laboratory__height": 4, "time__periods": 3, "swimmer__gait_file": out}
    predicted = printed("run", "lone", "--out", tmp_path / "wall", **above)
    near = swum(wall=True, height=4 / lab.radius)
    assert abs(js.swim_speed(near) / js.swim_speed(run) - 1) > 0.05
    assert predicted["swim_speed_um_per_s"] == pytest.approx(float(js.swim_speed(near) * lab.speed), rel=0.03)
    assert predicted["dissipated_power_fW"] == pytest.approx(
        float(js.dissipated_power(near) * lab.power), rel=0.05
    )


@pytest.mark.slow
def test_the_first_guess_bears_the_heads_load():
    """Beating slowly, the elastic moments are small, and in proportion to the fluid's load on the target."""
    series = np.zeros((3, 5, 2))
    series[1:, :, 0] = 0.3 * np.stack([np.cos(np.arange(5)), np.sin(np.arange(5))])
    target = recorded_gait._bending(series)
    swimmer = js.Swimmer(segments=6, sperm_number=3, head_radius=3, thickness=0.2)
    system = js.System(swimmer, mobility=js.RFT())
    guess = recorded_gait._balancing_gait(system, target, 3)
    assert recorded_gait._misfit(system, target, guess, js.simulate)[0] ** 0.5 < 0.01


class TestSwimmerFile:
    SAMPLE = DATA / "swimmer-v2.json"

    def scenario(self, *settings):
        return read_scenario("lone", [f"swimmer.gait_file={self.SAMPLE}", *settings])

    def test_the_sample_opens_whole_and_is_written_again(self, tmp_path):
        swimmer, lab = js.load_swimmer(self.SAMPLE), js.load_laboratory(self.SAMPLE)
        assert (swimmer.segments, swimmer.thickness, swimmer.head_radius) == pytest.approx((10, 0.11, 1.1))
        assert (lab.length, lab.frequency, lab.bending, lab.true_radius) == pytest.approx(
            (50, 10, 4000, 0.25)
        )
        js.save_swimmer(tmp_path / "copy.json", swimmer, lab)
        assert (tmp_path / "copy.json").read_text() == self.SAMPLE.read_text()
        with pytest.raises(js.InputError, match="another swimmer's: its sperm_number"):
            js.save_swimmer(tmp_path / "other.json", swimmer, lab.replace(frequency=20))
        with pytest.raises(js.InputError, match="without laboratory units"):
            js.load_laboratory(DATA / "swimmer-v1.json")

    def test_a_subclass_is_not_saved_without_its_law(self, tmp_path):
        class Mine(js.FourierGait):
            pass

        with pytest.raises(js.InputError, match="not a Mine"):
            js.save_swimmer(tmp_path / "mine.json", js.Swimmer(gait=Mine([[0, 0], [8, 0], [0, 8]])))

    def test_a_scenario_takes_all_of_it(self):
        scenario, stored = self.scenario("laboratory.box=100"), js.load_swimmer(self.SAMPLE)
        for found, wanted in zip(*map(jax.tree.leaves, (build.swimmer(scenario), stored)), strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-12)
        assert scenario.fluid.box == pytest.approx([44] * 3)

    def test_the_cell_stays_itself_when_a_scenario_changes_the_rest(self):
        plain, syrup = self.scenario().swimmer, self.scenario("laboratory.viscosity=0.016").swimmer
        assert syrup.sperm_number == pytest.approx(2 * plain.sperm_number)
        finer = self.scenario("swimmer.segments=20").swimmer
        assert (finer.thickness, finer.head_radius) == pytest.approx((0.22, 2.2))
        assert self.scenario("swimmer.sperm_number=3").swimmer.sperm_number == 3
        assert self.scenario("laboratory.radius=0.5").swimmer.thickness == pytest.approx(0.22)

    def test_version_1_gives_no_more_than_it_did(self):
        found = read_scenario("lone", [f"swimmer.gait_file={DATA / 'swimmer-v1.json'}"])
        assert (found.swimmer.thickness, found.swimmer.head_radius, found.laboratory.length) == (1, 0, None)


@pytest.mark.parametrize(
    ("units", "options", "words"),
    [
        ({}, {"bending": 4000}, "need `length_unit` .* and `time_unit`"),
        ({"time_unit": "frame"}, {"length_unit": "um"}, "need `frame_rate`"),
        ({"length_unit": "mm"}, {"length_unit": "um"}, "says that it is in mm"),
        ({}, {"length_unit": "s"}, "length_unit must be a unit"),
        ({}, {"length_unit": "1e305*m", "time_unit": "s"}, "length_unit"),
        ({}, {"length_unit": "um", "time_unit": "ns"}, "time_unit"),
        ({}, {"length_unit": "um", "time_unit": "s", "bending": 0.1}, "the sperm number must be"),
        ({}, {"bending": 4000, "sperm_number": 3}, "either bending or sperm_number"),
    ],
)
def test_units_are_never_guessed(units, options, words):
    with pytest.raises(js.InputError, match=words):
        js.fit_gait(dataclasses.replace(film(15), **units), **options)


SHAPING, SIZES = ("smoothing", "frequency"), ("head-radius", "wall-distance")
COUNTS = ("segments", "harmonics", "iterations")
FLAGS = {
    "replay": (*SHAPING, *SIZES, "radius", "ratio", "segments"),
    "replay --ratio 2": (*SIZES, "drag"),
    "fit-gait": (*SHAPING, *COUNTS, "radius", "head-radius", "bending", "viscosity", "sperm-number"),
    "fit-rft": (*SHAPING, *SIZES, "drag", "iterations"),
}
ABSURD = st.one_of(
    st.sampled_from([math.nan, math.inf, -math.inf, 1e305]),
    st.floats(1e13, 1e308),
    st.floats(max_value=-1),
    st.integers(10**13, 10**400),
    st.integers(max_value=-1),
)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return saved(film(15), tmp_path_factory.mktemp("film") / "film.csv", "time (s),point,x (um),y (um)")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("words", "flag"), [(words, flag) for words in FLAGS for flag in FLAGS[words]])
def test_an_absurd_number_is_refused_by_name(source, words, flag, capsys):
    out = ["--out", source.with_name("out.json")] * (words == "fit-gait")

    @settings(max_examples=6)
    @given(ABSURD)
    def refused(value):
        assert command(*words.split(), source, *out, f"--{flag}={value}") == 2
        assert flag in capsys.readouterr().err.replace("_", "-")

    refused()


@pytest.mark.parametrize("name", ["frequency", "radius", "head_radius"])
def test_so_is_a_vanishing_one_or_a_word(name):
    for value in (1e-300, "large"):
        with pytest.raises(js.InputError, match=f"{name} must be"):
            js.replay_recording(film(15), **{name: value})


def test_no_matrix_product_is_left_for_a_device_to_round():
    nodes, series = jnp.ones((9, 3)), jnp.ones((3, 5, 2))
    system = js.System(js.Swimmer(segments=6), mobility=js.RFT())
    steps = drag_ratio._Steps(None, None, None, 0.1, jnp.ones((4, 3, 3)), 1, jnp.zeros(4, int))
    for function, value in [
        (lambda x: rigid_motion(js.ClassicalRFT(head_radius=1), x, x), nodes),
        (lambda x: drag_ratio._over_windows(steps, x), jnp.ones((4, 6))),
        (lambda x: recorded_gait._balancing_gait.__wrapped__(system, recorded_gait._bending(x), 1), series),
        (lambda x: profiles.at_joints(x, np.array([6]), 6), jnp.ones(3)),
    ]:
        products = [
            line for line in jax.jit(function).lower(value).as_text().splitlines() if "dot_general" in line
        ]
        assert products and [line for line in products if "HIGHEST" not in line] == []
