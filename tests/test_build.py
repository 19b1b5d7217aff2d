"""Scenarios with other gaits, loads, anchors and starts make the objects that the library would."""

import jax
import numpy as np
import pytest
from running import command

import jaxswim as js
from jaxswim.formats.swimmer_file import save_swimmer
from jaxswim.scenarios import build
from jaxswim.scenarios.scenario import read_scenario

LINE = np.c_[2.2 * np.arange(15), np.zeros((15, 2))]


def seeded(folder, *settings):
    """Through the command line and back from the folder."""
    changes = [word for setting in settings for word in ("--set", setting)]
    assert command("seed", "lone", "--out", folder / "out", *changes) == 0
    return js.load(folder / "out")


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), found, expected)


def write_lines(path, lines):
    rows = [f"{x};{y};{z};{number}" for number, line in enumerate(lines) for x, y, z in line]
    path.write_text("\n".join(["X;Y;Z;Filament", *rows]))
    return f"start.positions={path}"


def test_several_helical_swimmers_with_rpy(tmp_path):
    run = seeded(
        tmp_path, "swimmer.gait=helical", "swimmer.chirality=-1", "swimmer.count=2", "fluid.model=RPY"
    )
    swimmer = js.Swimmer(gait=js.HelicalWave(chirality=-1))
    system, start = js.alone([swimmer] * 2, mobility=js.RPY())
    assert_same(run.system, system)
    np.testing.assert_allclose(run.swimmers[1].position[0], start.position[1], atol=1e-12)


def test_the_seeding_can_be_chosen(tmp_path):
    medium = ("environment.kind=suspension", "environment.volume_fraction=0.06", "fluid.box=[35, 16, 16]")
    run = seeded(tmp_path, *medium, "environment.seeding=Drag")
    _, start = js.suspension(js.Swimmer(), volume_fraction=0.06, box=(35, 16, 16), key=0, seeding="drag")
    np.testing.assert_allclose(run.position[0], start.position.reshape(-1, 3), atol=1e-9)


@pytest.mark.parametrize("kind", ["suspension", "network"])
def test_a_seed_has_one_start_in_either_precision(kind):
    medium = [
        f"environment.kind={kind}",
        "environment.volume_fraction=0.17",
        "swimmer.segments=8",
        "fluid.box=19",
    ]
    double = build.seed(read_scenario("lone", medium))[1]
    with jax.enable_x64(False):
        single = build.seed(read_scenario("lone", [*medium, "precision=float32"]))[1]
    np.testing.assert_array_equal(single.head, np.float32(double.head), strict=True)


def test_a_gait_file_becomes_part_of_the_saved_scenario(tmp_path):
    swimmer = js.Swimmer(segments=9, sperm_number=4, gait=js.FourierGait([[0, 0], [1, 2], [3, 4]]))
    save_swimmer(tmp_path / "gait.json", swimmer)
    assert_same(seeded(tmp_path, f"swimmer.gait_file={tmp_path / 'gait.json'}").system.swimmer, swimmer)
    (tmp_path / "gait.json").unlink()
    assert_same(build.swimmer(read_scenario(tmp_path / "out" / "scenario.toml")), swimmer)


def test_loads_are_in_the_swimmers_units(tmp_path):
    load = "loads=[{force = [0, 2, 0], torque = [1, 0, 0], segment = -1}]"
    run = seeded(tmp_path, load, "gravity.weight=[0, 0, -3]", 'anchors=[{kind = "hinge", end = "tail"}]')
    forces = [
        js.PointLoad([0, 2000 / 33**2, 0], [1000 / 33, 0, 0], segment=-1),
        js.Gravity([0, 0, -3000 / 33**2]),
    ]
    assert_same(
        run.system, js.hinge(*js.alone(js.Swimmer(), forces=forces, mobility=js.FCM(1e-3)), end="tail")
    )


def test_a_start_from_the_users_positions_travels_with_the_run(tmp_path):
    lines = [LINE, np.add(LINE[:4, ::-1], [5, 5, 0]), [[5, 8, 0]]]
    (tmp_path / "springs.csv").write_text("filament_a,segment_a,filament_b,segment_b\n1,0,2,0\n")
    files = write_lines(tmp_path / "lines.csv", lines), f"start.springs={tmp_path / 'springs.csv'}"
    run = seeded(tmp_path, *files)
    np.testing.assert_allclose(run.position[0], np.concatenate(lines), atol=1e-6)
    assert run.system.springs.ends.tolist() == [[1, 0, 2, 0]]

    write_lines(tmp_path / "lines.csv", [*lines[:2], [[5, 9, 0]]])
    assert command("seed", "lone", "--out", tmp_path / "out", "--set", files[0], "--set", files[1]) == 2
    moved = (tmp_path / "out").rename(tmp_path / "moved")
    assert command("seed", moved / "scenario.toml", "--out", tmp_path / "again") == 0
    np.testing.assert_array_equal(js.load(tmp_path / "again").position, run.position)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("loads=[{filament = 1}]", "loads[0].filament must be from 0 to 0"),
        ("loads=[{segment = 15}]", "loads[0].segment must be from -1 (the tail) to 14"),
        ("anchors=[{}, {filament = 3}]", "anchors[1].filament"),
    ],
)
def test_a_load_on_nothing_is_refused(setting, words, tmp_path, capsys):
    assert command("run", "lone", "--out", tmp_path, "--set", setting) == 2
    assert words in capsys.readouterr().err


def test_a_start_that_does_not_fit_is_refused(tmp_path):
    with pytest.raises(js.InputError, match=r"swimmer\.segments = 15"):
        build.seed(read_scenario("lone", [write_lines(tmp_path / "lines.csv", [LINE[:9]])]))
    rows = [f"0,0,{x},0,1,0,0,0" for x in LINE[:, 0]]
    (tmp_path / "lines.csv").write_text("\n".join(["filament,x,y,z,qw,qx,qy,qz", *rows]))
    with pytest.raises(js.InputError, match="where its quaternions put them"):
        build.seed(read_scenario("lone", [f"start.positions={tmp_path / 'lines.csv'}"]))


@pytest.mark.parametrize("frames", ["", ",1,0,0,0"], ids=["centres", "with quaternions"])
def test_a_start_whose_filaments_overlap_is_refused(frames, tmp_path):
    rows = [f"{number},{x},{0.5 * number},0{frames}" for number in (0, 1) for x in LINE[:, 0]]
    (tmp_path / "lines.csv").write_text("\n".join(["filament,x,y,z" + ",qw,qx,qy,qz" * bool(frames), *rows]))
    with pytest.raises(js.InputError, match=r"0\.50a apart.*move them apart"):
        build.seed(read_scenario("lone", [f"start.positions={tmp_path / 'lines.csv'}"]))
