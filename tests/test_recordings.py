"""Reading recordings, and turning them into a smooth beat."""

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from jaxswim.errors import InputError
from jaxswim.formats.recordings import Recording, read_recording
from jaxswim.recordings.beat import smooth, smooth_beat

FREQUENCY, LENGTH = 7.0, 50.0
TIME = np.arange(48) / 112


def heading(s, time):
    return 0.8 * np.sin(2 * np.pi * (s - FREQUENCY * time)) + 0.5 * s


def centrelines(time=TIME, points=21):
    angle = heading((np.arange(50 * (points - 1)) + 0.5) / (50 * (points - 1)), time[:, None])
    steps = np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=-1) * LENGTH / angle.shape[1]
    return np.cumsum(np.pad(steps, [(0, 0), (1, 0), (0, 0)]), axis=1)[:, ::50]


def shape_error(beat):
    """The largest error in the angle of a joint, in radians, up to a half turn of the whole body."""
    beats = np.linspace(0.2, beat.beats - 0.2, 50)
    s = (np.arange(150) + 0.5) / 150
    chords = np.exp(1j * heading(s, beat.time[0] + beats[:, None] / FREQUENCY)).reshape(50, 15, 10).sum(-1)
    exact = np.diff(np.angle(chords))[..., None] * [1, 0]
    return min(np.abs(side * beat.angles(beats) - exact).max() for side in (1, -1))


POINTS = centrelines(TIME[:6], 9).round(4)
ROWS = [[f"{t:.5f}", str(n), *map(str, p)] for t, line in zip(TIME, POINTS) for n, p in enumerate(line)]
HEADER = ["time", "point", "x", "y", "z"]


def text(rows=ROWS, header=HEADER, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in [header, *rows])


def read(tmp_path, content, **options):
    path = tmp_path / "recording.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_recording(path, **options)


VARIANTS = {
    "clean": text(),
    "semicolons and decimal commas": text(separator=";", end="\r\n").replace(".", ","),
    "quoted decimal commas": text([[f'"{cell}"'.replace(".", ",") for cell in row] for row in ROWS]),
    "tabs in UTF-16": text(separator="\t").encode("utf-16"),
    "spaces, as savetxt writes": "# " + text(separator=" "),
    "byte-order mark": text().encode("utf-8-sig"),
    "title": "Sperm 3, 2024, 90\n\n" + text() + ",,,,\n",
    "row of units": text([["s", "", "µm", "µm", "µm"], *ROWS]),
    "case and units": text(header=["Time (s)", " POINT", "X [µm]", "Y [µm]", "Z [µm]"]),
    "column order": text([row[::-1] for row in ROWS], HEADER[::-1]),
    "index and notes": text([[str(n), *row, "ok"] for n, row in enumerate(ROWS)], ["", *HEADER, "note"]),
    "shuffled rows": text(np.random.default_rng(0).permutation(ROWS)),
    "joined twice": text() + text(),
    "no point column": text([[row[0], *row[2:]] for row in ROWS], ["t", "x", "y", "z"]),
    "a row a frame": text(
        [[f"{t:.5f}", *map(str, line.ravel())] for t, line in zip(TIME, POINTS)],
        ["time", *(f"{axis}{n}" for n in range(9) for axis in "xyz")],
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_like_the_clean_file(tmp_path, name):
    recording = read(tmp_path, VARIANTS[name])
    np.testing.assert_array_equal(recording.centrelines, POINTS)
    np.testing.assert_allclose(recording.time, TIME[:6], atol=1e-5)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows of numbers"),
        (text().replace(".", ","), "decimal marks"),
        (text()[:-12], "line 55.*cut off"),
        (text([*ROWS, ["1", "0", "2 um", "1", "1"]]), "line 56: '2 um'"),
        (text([*ROWS, ["1", "0", '"1,024"', "1", "1"]]), "thousands"),
        (text([["#DIV/0!", *ROWS[0][1:]], *ROWS[1:]]), "line 2: '#DIV/0!'"),
        (text([*ROWS, ["", "0", "1", "1", "1"]]), "line 56: time is blank"),
        (text([*ROWS, [*ROWS[0][:2], "9", "9", "9"]]), "different rows for time 0 and point 0"),
        (text(header=["time", "point", "x", "height", "z"]), "column named y"),
        (text(header=["when", "point", "x", "y", "z"]), "time or frame"),
        (text(header=["time", "point", "x (mm)", "y (mm)", "z (um)"]), "one unit"),
        (text(ROWS[1:], ROWS[0]), "no header"),
        ("a1,a2\n10,20\n30,-40\n", "degrees"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_bad_files_name_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_kymograms_agree_with_centrelines(tmp_path):
    angles = np.diff(heading((np.arange(24) + 0.5) / 24, TIME[:, None]))
    np.save(tmp_path / "angles.npy", angles)
    recording = read_recording(tmp_path / "angles.npy", frame_rate=112, length=LENGTH)
    beat = smooth_beat(recording, 15)
    assert shape_error(beat) < 0.015
    assert beat.length == pytest.approx(LENGTH, rel=3e-3)
    rows = [[str(n), *map(str, np.degrees(row))] for n, row in enumerate(angles)]
    for header in (["Frame", *(f"angle_{n}" for n in range(23))], ["", *map(str, range(23))]):
        table = read(tmp_path, text(rows, header), frame_rate=112, length=LENGTH, degrees=True)
        np.testing.assert_allclose(table.centrelines, recording.centrelines, atol=1e-12)
        np.testing.assert_allclose(table.time, TIME)


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    with pytest.raises(InputError, match="plain numbers"):
        read_recording(tmp_path / "objects.npy")


@given(st.integers(0, 2**32 - 1))
def test_the_beat_survives_rigid_motion_uneven_times_and_varying_length(seed):
    random = np.random.default_rng(seed)
    time = TIME + random.uniform(-0.3, 0.3, len(TIME)) / 112
    turns = Rotation.from_rotvec(np.outer(time, random.normal(0, 20, 3))) * Rotation.random(None, random)
    lines = np.einsum("fij,fpj->fpi", turns.as_matrix(), centrelines(time)) + random.normal(0, 9, (48, 1, 3))
    beat = smooth_beat(Recording(time, lines * random.uniform(0.95, 1.05, (48, 1, 1))), 15)
    assert beat.frequency == pytest.approx(FREQUENCY, rel=1e-3)
    assert shape_error(beat) < 0.005


def test_a_standing_wave_keeps_its_side_as_it_passes_through_straight():
    angle = np.outer(np.sin(2 * np.pi * FREQUENCY * TIME), np.linspace(0, 1, 15))
    lines = np.cumsum(np.pad(np.stack([np.cos(angle), np.sin(angle)], -1), [(0, 0), (1, 0), (0, 0)]), 1)
    beat = smooth_beat(Recording(TIME, lines), 15)
    assert beat.frequency == pytest.approx(FREQUENCY, rel=1e-3)
    np.testing.assert_allclose(beat.angles(1.25), -beat.angles(1.75), atol=1e-4)


@pytest.mark.parametrize(
    ("frames", "damage", "named"),
    [
        ([9, 20], lambda lines: lines * np.nan, "2 of the frames have missing points"),
        ([9], lambda lines: lines / 2, "off the median length"),
        ([0, 1, 30], lambda lines: lines[:, ::-1], "3 of the frames run from the other end"),
        (range(8, 17), lambda lines: lines * np.nan, "longest stretch"),
    ],
)
def test_damaged_frames_are_named_and_do_no_harm(frames, damage, named):
    lines = centrelines()
    lines[frames] = damage(lines[frames])
    with pytest.warns(UserWarning) as caught:
        beat = smooth_beat(Recording(TIME, lines), 15)
    assert any(named in str(warning.message) for warning in caught)
    assert shape_error(beat) < 0.01


def test_noise_is_smoothed():
    time = np.arange(200) / 700
    lines = centrelines(time, 61) + np.random.default_rng(0).normal(0, 0.05, (200, 61, 3))
    raw, smooth = (smooth_beat(Recording(time, lines), 15, smoothing) for smoothing in (0, None))
    assert shape_error(smooth) < shape_error(raw) / 2
    assert smooth.length == pytest.approx(LENGTH, rel=3e-3)


def test_what_shows_no_gait_is_refused():
    with pytest.raises(InputError, match="keeps one shape"):
        smooth_beat(Recording(TIME, centrelines(0 * TIME)), 15)
    with pytest.raises(InputError, match="number its points"):
        smooth_beat(Recording(TIME, np.random.default_rng(0).permutation(centrelines(), axis=1)), 15)
    with pytest.raises(InputError, match="3 usable frames"):
        smooth_beat(Recording(TIME[:3], centrelines(TIME[:3])), 15)


def bent(time, angle):
    angles = angle((np.arange(40) + 0.5) / 40, time[:, None])
    links = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    return Recording(time, np.cumsum(np.pad(links, [(0, 0), (1, 0), (0, 0)]), axis=1))


@pytest.mark.parametrize(
    "turn", [np.sin, lambda x: np.sin(3.4 * x), lambda x: x / 4, lambda x: np.tanh(x - 3)]
)
def test_a_beat_is_found_on_top_of_a_slow_turn(turn):
    recording = bent(
        np.arange(400) / 200, lambda s, t: 0.3 * np.cos(2 * np.pi * (s - 10 * t)) + 3 * s * turn(np.pi * t)
    )
    with pytest.warns(UserWarning, match="slower bend"):
        assert smooth_beat(recording, 15).frequency == pytest.approx(10, rel=1e-3)


@given(st.sampled_from([20, 21, 27, 40]), st.floats(0, 1), st.floats(0, 0.6), st.floats(0, 6))
def test_a_short_recording_of_a_lopsided_beat_has_its_frequency(frames, start, second, lag):
    def stroke(s, t):
        return s * (np.cos(2 * np.pi * t - s) + second * np.cos(4 * np.pi * t + lag) + 1)

    beat = smooth_beat(bent(start + np.arange(frames) / 20, stroke), 15)
    assert beat.frequency == pytest.approx(1, rel=0.01)
    assert beat.beats > 0.99


def test_an_organism_that_may_have_turned_in_a_gap_is_not_turned_round():
    time = np.r_[TIME[:20], TIME[:20] + 2]
    lines = centrelines(time)
    lines[20:] = lines[20:, ::-1]
    with pytest.warns(UserWarning) as caught:
        smooth_beat(Recording(time, lines), 15, frequency=FREQUENCY)
    said = " ".join(str(warning.message) for warning in caught)
    assert "may have head and tail swapped" in said and "turned round" not in said


def test_smoothing_is_scipys_spline_for_each_column():
    random = np.random.default_rng(0)
    time, values = np.sort(random.uniform(0, 3, 80)), random.normal(size=(80, 2, 3))
    spline = scipy.interpolate.make_smoothing_spline(
        time, values[:, 1, 2], np.gradient(time), (0.2 / 2 / np.pi) ** 4
    )
    np.testing.assert_allclose(smooth(time, values, 0.2)[:, 1, 2], spline(time), atol=1e-9)
