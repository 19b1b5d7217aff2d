"""Heads with several flagella."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from running import assert_same_run, command, unpack
from scipy.spatial.transform import Rotation

import jaxswim as js
from jaxswim.geometry import rotations
from jaxswim.scenarios.scenario import read_scenario
from jaxswim.system.clearance import check_clear
from jaxswim.system.states import initial_state

PAIR = [[40, 0], [40, 180]]
SMALL = """
[swimmer]
segments = 6
sperm_number = 2
curvature = 3
head_axes = [6, 5, 5]
head_blobs = 24
flagella = [[50, 0], [50, 180]]
phases = [0, 1]

[fluid]
model = "rpy"
wall = true

[[weights]]
weight = [0, 0, -3]
centre_of_mass = [1, 0, 0]

[[tethers]]
to = [0, 0, 20]

[time]
periods = 2
error = 1e-2
"""


def cell(radius, polar, **settings):
    flagella = [[polar, 0], [polar, 180]]
    return js.Swimmer(sperm_number=1, curvature=5, waves=1, head_radius=radius, flagella=flagella, **settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("radius", "polar", "blobs", "expected"),
    [(6, 50, None, 0.08752), (14, 40, 0, 0.04103), (6, 50, 96, 0.08807), (14, 40, None, 0.04278)],
)
def test_a_mirror_image_pair_swims_straight_and_as_an_independent_solver_has_it(
    radius, polar, blobs, expected
):
    run = js.simulate(
        *js.alone(cell(radius, polar, head_blobs=blobs), mobility=js.RPY()), periods=2, frames_per_period=1
    )
    travel = (run.body_position[2, 0] - run.body_position[1, 0]) / 33
    assert -travel[0] == pytest.approx(expected, rel=0.01)
    # What the iteration leaves is not symmetric, so only a tight one is straight to rounding.
    tight = js.simulate(run.system, js.alone(run.system.swimmer)[1], periods=1, error=1e-3, tolerance=1e-12)
    assert abs(travel[1:]).max() < 1e-3 * expected and abs(tight.body_position[:, 0, 1:]).max() < 1e-11
    assert float(js.swim_speed(run)) == pytest.approx(-travel[0], rel=1e-3)
    assert (
        run.swimmer.position.shape[1] == 30 and run.health.products.sum() < 6 * run.health.steps_taken.sum()
    )


@given(st.lists(st.tuples(st.floats(0, 180), st.floats(-360, 360)), min_size=1, max_size=1), st.booleans())
def test_flagella_start_where_their_angles_say(rows, wall):
    axes, rows = np.array([9.0, 7, 5]), [*rows, (180 - rows[0][0], rows[0][1] + 180)]
    system, start = js.alone(js.Swimmer(head_axes=axes, flagella=rows), wall=wall)
    check_clear(system, state := initial_state(system, start))
    centre, head = (
        system.places.bodies(field)[:, 0] for field in (state.motion.position, state.motion.quaternion)
    )
    head = Rotation.from_quat(head, scalar_first=True)
    assert head.approx_equal(Rotation.from_euler("X", 90 * wall, degrees=True))
    for row, first, frames in zip(rows, np.asarray(start.head), np.asarray(start.quaternion)):
        mount = Rotation.from_euler("XY", row[::-1], degrees=True)
        assert Rotation.from_quat(frames[0], scalar_first=True).approx_equal(head * mount)
        on_surface = head.inv().apply(first - centre) - 1.2 * mount.apply([1, 0, 0])
        assert np.linalg.norm(on_surface / axes) == pytest.approx(1)


def test_other_angles_move_the_flagella_of_an_old_start_to_their_mounts():
    system, start = js.alone(cell(6, 50))
    pose = initial_state(system.replace(flagella=[[20, 0], [90, 180]]), start).motion
    tangent = rotations.tangent(system.places.segments(pose.quaternion)[:, -1])
    assert np.degrees(np.arccos(tangent[:, 0] @ tangent[:, 1])) == pytest.approx(110)


def test_each_flagellum_has_its_own_gait_and_phase():
    gaits = [js.TravellingWave(curvature=3), js.HelicalWave()]
    mixed = js.Swimmer(head_radius=6, flagella=PAIR, gait=gaits, phases=[0.7, 0]).preferred_strains(0.2)
    np.testing.assert_allclose(
        mixed[..., 0], js.Swimmer(curvature=3, phase=0.7).preferred_strain(0.2), atol=1e-14
    )
    np.testing.assert_allclose(mixed[..., 1], js.Swimmer(gait=gaits[1]).preferred_strain(0.2), atol=1e-14)


@pytest.mark.slow
@pytest.mark.brief
def test_each_flagellum_has_its_own_motor_and_like_swimmers_their_own_beats():
    motors = [js.Motor(speed=1), None, js.Motor(speed=-2)]
    flagella = [[60, azimuth] for azimuth in (0, 120, 240)]
    spinning = js.Swimmer(
        segments=4, sperm_number=1, curvature=0, head_radius=4, flagella=flagella, motor=motors
    )
    others = [js.Swimmer(segments=6, sperm_number=0.5, curvature=2, phase=phase) for phase in (0, 1, 2)]
    system, start = js.alone(
        [spinning, *(one.replace(sperm_number=1.5) for one in others)], mobility=js.RPY()
    )
    run = js.simulate(system, start, periods=0.1, steps_per_period=200)
    head, *bases = (
        Rotation.from_quat(q, scalar_first=True)
        for q in np.asarray(run.swimmer.joined().quaternion)[-1, [0, 1, 5, 9]]
    )
    for row, base, turns in zip(flagella, bases, (0.1, 0, -0.2)):
        twist = ((head * Rotation.from_euler("XY", row[::-1], degrees=True)).inv() * base).as_rotvec()[0]
        assert twist == pytest.approx(2 * np.pi * turns, abs=1e-3)
    for track, one in zip(run.swimmers[1:], others):
        bend = js.mechanics.filament.strain(np.asarray(track.quaternion)[-1].T[..., None])[1, :, 0]
        np.testing.assert_allclose(bend, one.preferred_strain(0.1)[1], atol=0.1 * 2 / 13.2)


@pytest.mark.slow
def test_derivatives_for_a_flagellums_place_and_a_bodys_axes_match_differences():
    alga = js.Swimmer(
        segments=6, sperm_number=2, curvature=3, head_axes=[6, 5, 4], head_blobs=24, flagella=PAIR
    )

    def travel(by):
        changed = alga.replace(
            flagella=alga.flagella.at[1].add(10 * by[0]),
            head_axes=alga.head_axes + by[1] * np.array([1, 0.5, -1]),
        )
        pair = js.alone(changed, mobility=js.RPY(), wall=True, height=12)
        run = js.simulate(*pair, periods=0.5, steps_per_period=40, tolerance=1e-10)
        return run.swimmer.body.position[-1].sum() - run.swimmer.body.position[0].sum()

    values = js.jit(jax.vmap(travel))(1e-4 * jnp.array([[1, 0], [0, 1], [-1, 0], [0, -1]]))
    np.testing.assert_allclose(
        js.jit(jax.grad(travel))(jnp.zeros(2)), (values[:2] - values[2:]) / 2e-4, rtol=1e-4
    )


@pytest.mark.slow
def test_a_cell_swims_through_a_network_alone_and_in_an_ensemble():
    alga = js.Swimmer(segments=8, sperm_number=3, curvature=4, head_axes=[6, 4, 4], flagella=PAIR)
    members = [js.network(alga, volume_fraction=0.03, stiffness=0.01, box=40, key=key) for key in (1, 2)]
    stepping = {"periods": 0.3, "steps_per_period": 100}
    run = js.simulate(*members[1], **stepping)
    together, status = js.ensemble(members, measure=lambda run: run.body_position[-1], **stepping)
    assert status.ok.all() and run.system.places.blobs == 48
    np.testing.assert_allclose(together[1], run.body_position[-1], atol=5e-3)
    assert np.linalg.norm(run.body_position[-1] - run.body_position[0]) > 0.1


@pytest.mark.slow
def test_a_replay_and_the_flow_count_every_flagellum_and_blob():
    alga = js.Swimmer(
        segments=6, sperm_number=2, curvature=3, head_axes=[6, 5, 5], head_blobs=24, flagella=PAIR
    )
    run = js.simulate(*js.alone(alga, mobility=js.RPY()), periods=2, steps_per_period=60)
    assert float(js.speed_from_gait(run)) == pytest.approx(float(js.swim_speed(run)), rel=2e-3)
    near, far = (np.linalg.norm(js.flow(run, np.array([0.3, 0.5, 0.8]) * r)) for r in (1e5, 2e5))
    assert near / far == pytest.approx(4, rel=0.01)  # free of force
    assert js.amplitude(run) > 0.05 > js.amplitude_out_of_plane(run)


@pytest.mark.slow
def test_a_scenario_resumes_reports_and_exports(tmp_path):
    (scenario := tmp_path / "cell.toml").write_text(SMALL)
    for name, periods in (("whole", 2), ("parts", 0.77), ("parts", 2)):
        assert (
            command(
                "run",
                scenario,
                "--out",
                tmp_path / name,
                time__periods=periods,
                output__frames_per_period=100,
            )
            == 0
        )
    assert_same_run(tmp_path / "whole", tmp_path / "parts")
    assert (
        command("report", tmp_path / "whole")
        == command("export", tmp_path / "whole", "--out", tmp_path / "vtk")
        == 0
    )
    assert (tmp_path / "vtk/blobs/000200.vtp").exists()
    stored = js.to_xarray(run := js.load(tmp_path / "whole"))
    assert stored.sizes["swimmer_segment"] == 12 and stored.sizes["blob"] == 25
    summary = json.loads((tmp_path / "whole/summary.json").read_text())
    assert (
        summary["swim_speed"] == pytest.approx(float(js.swim_speed(run)))
        and summary["speed_from_gait"] is None
    )
    js.plot.flow(run, points=8)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "blobs"), [("large-spheres-1", 0), ("shells-2", 192)])
def test_a_stored_run_goes_on_with_the_bodies_that_it_had(name, blobs, tmp_path):
    unpack(name, tmp_path)
    assert command("run", tmp_path / "scenario.toml", "--out", tmp_path / "run", time__periods=0.2) == 0
    run = js.load(tmp_path / "run")
    assert run.system.places.blobs == blobs
    np.testing.assert_allclose(run.position, np.load(tmp_path / "run.npz")["position"], rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"flagella": PAIR}, "need a head"),
        ({"head_radius": 5, "flagella": [40, 0]}, "rows of"),
        ({"head_radius": 5, "flagella": [[0, 0], [0, 90]]}, "within one another"),
        ({"head_radius": 5, "flagella": PAIR, "phases": [1]}, "phases must list one for each"),
        ({"head_radius": 5, "flagella": PAIR, "motor": [js.Motor()]}, "motor must list one for each"),
    ],
)
def test_bad_flagella_are_refused(settings, message):
    with pytest.raises(js.InputError, match=message):
        js.Swimmer(**settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["swimmer.flagella=[[40, 0], [40, 180]]"], "need a head"),
        (["swimmer.flagella=[40, 0]"], "swimmer.flagella must be"),
        (["swimmer.head_radius=4", "swimmer.head_axes=[5, 4, 4]"], "a head has one of"),
        (["swimmer.head_axes=[5, 4, 4]", "fluid.model=rft"], "use FCM or RPY"),
        (["swimmer.head_points=[[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]]"], "must lie inside"),
        (["weights=[{weight = [0, 0, -1]}]"], r"weights\[0\].body must be under 0"),
    ],
)
def test_a_bad_scenario_is_refused(settings, message):
    with pytest.raises(js.InputError, match=message):
        read_scenario("lone", settings)


def test_a_gradient_keeps_a_cells_structure():
    alga = js.Swimmer(head_axes=[6, 5, 5], flagella=PAIR)
    slope = eqx.filter_grad(lambda one: one.mounts()[1].sum())(alga)
    assert slope.flagella[0, 0] < 0 < slope.head_axes[0] and slope.form == alga.form
