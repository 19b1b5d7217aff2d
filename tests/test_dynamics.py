import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxswim as js
from jaxswim.dynamics import forest, preconditioner
from jaxswim.geometry import platforms
from jaxswim.mechanics.substep import TICKS
from jaxswim.simulation.chunks import join, stream
from jaxswim.simulation.setup import set_up
from jaxswim.status import Cause
from jaxswim.system.states import initial_state

FLUIDS = {"unbounded": {}, "box": {"box": 87.309}, "rft": {"mobility": js.RFT()}}


def crowd(**settings):
    return js.suspension(js.Swimmer(segments=8), volume_fraction=0.12, key=3, box=(24, 19, 21), **settings)


def periods_per_length(run):
    centre = run.swimmer.position.mean(axis=1)
    return 33 / np.linalg.norm(centre[-1] - centre[-1 - run.steps_per_period])


@pytest.mark.parametrize(
    ("convention", "fluid", "expected"),
    [
        ("as-run", "unbounded", 12.403),
        ("as-run", "box", 12.376),
        ("as-run", "rft", 12.376),
        pytest.param("as-printed", "unbounded", 13.538, marks=pytest.mark.slow),
        pytest.param("as-printed", "box", 13.509, marks=pytest.mark.slow),
        pytest.param("as-printed", "rft", 12.914, marks=pytest.mark.slow),
    ],
)
def test_the_lone_swimmers_speed(convention, fluid, expected):
    """The figures are from an independent solver. The fluids differ by 0.2%, so the test is tighter."""
    system, start = js.alone(js.Swimmer(convention=convention), **FLUIDS[fluid])
    run = js.simulate(system, start, periods=4, steps_per_period=100)
    assert periods_per_length(run) == pytest.approx(expected, rel=5e-4)
    assert run.health.residual.max() <= 1e-6
    # The swimmer starts along x with its head at the low end.
    assert np.dot(*(run.position[-1, 0] - run.position[0, 0], run.position[0, 0] - run.position[0, -1])) > 0


def final_position(steps, halve):
    system, start = js.alone(js.Swimmer())
    state = initial_state(system, start)
    settings = {"steps_per_period": steps, "tolerance": 1e-11, "frames_per_period": 1}
    for step in range(0, steps // 2, 5):
        if halve:
            state = dataclasses.replace(state, span=jnp.int32(TICKS // 4))
        *_, piece = stream(system, state, step + 5, **settings)
        state = piece.final
    return piece.position[-1]


@pytest.mark.parametrize("halve", [False, True], ids=["whole steps", "every fifth step subdivided"])
def test_second_order_in_time(halve):
    coarse, medium, fine = (final_position(steps, halve) for steps in (200, 400, 800))
    order = np.log2(np.abs(coarse - medium).max() / np.abs(medium - fine).max())
    assert order == pytest.approx(2, abs=0.15)


@pytest.mark.slow
@pytest.mark.brief
def test_a_free_rod_relaxes_at_the_rate_of_its_first_bending_mode():
    count, root = 40, 4.730041
    length, x = 2.2 * count, root * (np.arange(count) + 0.5) / count
    ratio = (np.cosh(root) - np.cos(root)) / (np.sinh(root) - np.sin(root))
    shape = np.cosh(x) + np.cos(x) - ratio * (np.sinh(x) + np.sin(x))
    slope = root / length * (np.sinh(x) - np.sin(x) - ratio * (np.cosh(x) + np.cos(x)))
    frames = Rotation.from_rotvec(0.01 * slope[:, None] * [0, 0, 1]).as_quat(scalar_first=True)
    rod = js.Swimmer(segments=count, curvature=0, sperm_number=5.5)
    system = js.System(rod, mobility=js.Drag())
    run = js.simulate(system, js.Start(np.zeros((1, 3)), frames[None]), periods=0.3, tolerance=1e-11)
    amplitude = (run.position[:, :, 1] - run.position[:, :, 1].mean(axis=1, keepdims=True)) @ shape
    rate = np.log(amplitude[1] / amplitude[3]) / (0.2 * rod.period)
    # Each sphere resists turning as well as moving.
    drag = (6 * np.pi + 8 * np.pi * (slope @ slope) / (shape @ shape)) / 2.2
    assert rate == pytest.approx(1000 * (root / length) ** 4 / drag, rel=5e-3)


class Steady(js.Gait):
    strain: jax.Array

    def __call__(self, s, time):
        return self.strain[:, None] * jnp.ones_like(s)


@pytest.mark.slow
@pytest.mark.brief
def test_a_rod_takes_its_preferred_twist_and_curvatures():
    strain = np.array([1.5, 2.0, -1.0])
    rod = js.Swimmer(gait=Steady(jnp.asarray(strain)), sperm_number=1.5, twisting=300)
    run = js.simulate(*js.alone(rod, mobility=js.Drag()), periods=1, steps_per_period=30)
    frames = Rotation.from_quat(run.quaternion[-1], scalar_first=True)
    np.testing.assert_allclose((frames[:-1].inv() * frames[1:]).as_rotvec() * 15, [strain] * 14, rtol=1e-3)
    tangent = frames.apply([1, 0, 0])
    np.testing.assert_allclose(
        np.diff(run.position[-1], axis=0), 1.1 * (tangent[1:] + tangent[:-1]), atol=1e-13
    )


@pytest.mark.slow
def test_a_shift_across_the_edge_of_the_box_changes_nothing():
    system, start = crowd(mobility=js.FCM(1e-7))
    laps = np.random.default_rng(0).integers(-2, 3, start.head.shape) * np.array(system.box)
    shift = laps + np.array([13.37, -7.7, 20.1])
    here, there = (
        js.simulate(system, js.Start(start.head + by, start.quaternion), periods=0.05, tolerance=1e-9)
        for by in (0, shift)
    )
    assert np.abs(here.swimmer.barrier_force).max() > 0.1
    np.testing.assert_allclose(there.position - shift[there.filament], here.position, atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("error", [None, 1e-3])
def test_a_run_is_the_same_however_it_is_cut_and_however_its_lists_grew(error):
    system, start = crowd()
    stepping = {"steps_per_period": 300, "error": error}
    whole = js.simulate(system, start, periods=0.1, **stepping)
    first = js.simulate(system, start, periods=0.03, **stepping)
    np.testing.assert_array_equal(
        js.simulate(system, first.final, periods=0.07, **stepping).position[-1], whole.position[-1]
    )

    state = initial_state(system, start)
    setup = set_up(system, state, 300, None, spare=True, error=error)
    contacts, near = setup.stepper.searches
    cramped = setup._replace(stepper=setup.stepper._replace(searches=(contacts._replace(rows=64), near)))
    grown = join(
        stream(system, state, 30, steps_per_period=300, tolerance=None, frames_per_period=10, setup=cramped)
    )
    np.testing.assert_allclose(grown.position, whole.position, atol=1e-9)


def test_a_compiled_run_equals_one_from_the_host_and_a_full_list_makes_it_nan():
    system, start = crowd()
    run = js.jit(lambda start: js.simulate(system, start, periods=0.05, frames_per_period=70))
    compiled, host = run(start), js.simulate(system, start, periods=0.05, frames_per_period=70)
    np.testing.assert_allclose(compiled.time, host.time, rtol=1e-14)
    np.testing.assert_allclose(compiled.position, host.position, atol=1e-5)
    heaped = run(js.Start(start.head * 0.05, start.quaternion))
    assert heaped.status.cause == Cause.LIST_FULL
    assert "headroom" in heaped.status.message
    assert np.isnan(heaped.position).all()
    assert np.isnan(heaped.swimmer.position).all()


def test_the_compiled_program_does_not_grow_with_the_number_of_steps():
    def size(periods):
        return str(
            jax.make_jaxpr(lambda: js.simulate(*js.alone(js.Swimmer()), periods=periods).position)()
        ).count(" = ")

    assert size(400) == size(100)


class Breaks(js.Gait):
    def __call__(self, s, time):
        return js.TravellingWave()(s, time) * jnp.where(time > 0.205, jnp.nan, 1)


@pytest.mark.brief
def test_a_nan_stops_the_run_with_its_step_and_keeps_the_frames():
    with pytest.raises(js.SimulationError, match=r"step 21, at filament 0.*not finite") as caught:
        js.simulate(*js.alone(js.Swimmer(gait=Breaks()), mobility=js.Drag()), periods=1, steps_per_period=100)
    kept = caught.value.trajectory
    np.testing.assert_allclose(kept.time, [0, 0.1, 0.2])
    assert np.isfinite(kept.position).all()


def crossed_rods(weight):
    """One rod above another and across it, pressed together between their segments."""
    line = 2.2 * (np.arange(4) - 1.5)[:, None]
    push = [js.Gravity(weight=[0, 0, sign * weight], filaments=[k]) for k, sign in enumerate((-1, 1))]
    lines = [line * [1, 0, 0] + [0, 0, 3], line * [0, 1, 0]]
    return js.from_positions(js.Swimmer(segments=4, curvature=0), lines, forces=push, mobility=js.Drag())


@pytest.mark.slow
@pytest.mark.brief
def test_filaments_do_not_pass_through_one_another_unnoticed():
    # Unhindered, the rods would swap places within the first step.
    held = js.simulate(*crossed_rods(300), periods=1, steps_per_period=1)
    heights = held.position[-1, :, 2]
    assert heights[1:3].min() > heights[5:7].max()
    assert held.health.subdivisions.sum() > 0
    np.testing.assert_allclose(held.step_time, [0, 1])
    with pytest.raises(js.SimulationError, match=r"passing through.*barrier\.strength"):
        js.simulate(*crossed_rods(3000), periods=1, steps_per_period=1)


@pytest.mark.slow
@pytest.mark.brief
def test_a_contact_in_a_thin_box_is_counted_once():
    def push(others):
        """On a swimmer with a bead on top of it, among rods that are well away."""
        system = js.System(js.Swimmer(curvature=0), [15, 1, *others], mobility=js.Drag(), box=[60, 60, 4.4])
        head = [[10, 10, 1], [10, 10, 3.15], *([10, 20 + 9 * k, 1] for k in range(len(others)))]
        start = js.Start(head, np.tile([1.0, 0, 0, 0], (len(head), 15, 1)))
        return js.simulate(system, start, periods=1 / 300).swimmer.barrier_force[-1, 2]

    assert push([]) < -0.01
    assert push([15, 15]) == pytest.approx(push([]), rel=1e-4)


@pytest.mark.slow
@pytest.mark.brief
def test_the_single_precision_preconditioner_changes_neither_the_result_nor_the_work(monkeypatch):
    def run(many):
        class Again(js.RFT):
            """A class of its own, so that the step is traced afresh."""

        monkeypatch.setattr(preconditioner, "_MANY", many)
        factorise, kinds = forest.Tridiagonal, []
        with monkeypatch.context() as patch:
            patch.setattr(
                forest,
                "Tridiagonal",
                lambda *blocks: kinds.append(blocks[0].dtype) or factorise(*blocks),
            )
            return js.simulate(*crowd(mobility=Again(), stiffness=10), periods=0.1, tolerance=1e-10), set(
                kinds
            )

    (single, narrow), (double, wide) = run(1), run(10**9)
    assert (narrow, wide) == ({np.dtype("float32")}, {np.dtype("float64")})
    np.testing.assert_allclose(single.position, double.position, atol=1e-8)
    assert single.health.products.sum() <= 1.1 * double.health.products.sum()


@pytest.mark.slow
@pytest.mark.brief
def test_a_subclass_of_fcm_is_run_with_its_own_product():
    class Thick(js.FCM):
        def __call__(self, segments, load):
            return super().__call__(segments, load) / 16

    # Sixteen times the viscosity, at the same period, is twice the sperm number.
    thick, plain = (
        js.simulate(*js.alone(js.Swimmer(sperm_number=number), mobility=fluid), periods=0.2, tolerance=1e-9)
        for number, fluid in ((3, Thick()), (6, js.FCM()))
    )
    np.testing.assert_allclose(thick.position, plain.position, atol=1e-6)


@pytest.mark.brief
def test_padding_and_a_start_that_is_not_finite():
    # Padding lies along +x, so this filament meets its own back to back.
    backwards = np.tile([0.0, 0, 0, 1], (2, 4, 1))
    system = js.System(js.Swimmer(segments=4), [4, 2], mobility=js.Drag())
    run = js.simulate(system, js.Start([[0, 0, 0], [0, 9, 0]], backwards), periods=0.01)
    np.testing.assert_allclose(run.position[-1, 4:], [[0, 9, 0], [-2.2, 9, 0]], atol=1e-12)
    with pytest.raises(js.InputError, match=r"start\.head is not finite"):
        js.simulate(system, js.Start([[0, 0, 0], [0, np.nan, 0]], backwards), periods=0.01)


def test_single_precision_gives_the_lone_swimmers_speed():
    with jax.enable_x64(False):
        run = js.simulate(*js.alone(js.Swimmer()), periods=4, steps_per_period=100)
        with pytest.raises(js.InputError, match="jax_enable_x64"):
            js.simulate(*js.alone(js.Swimmer()), periods=1, tolerance=1e-6)
    assert run.position.dtype == np.float32
    double = js.simulate(*js.alone(js.Swimmer()), periods=4, steps_per_period=100)
    assert periods_per_length(run) == pytest.approx(periods_per_length(double), rel=5e-3)


@pytest.mark.slow
def test_a_suspension_runs_three_periods_in_single_precision():
    with jax.enable_x64(False):
        single = js.simulate(*crowd(), periods=3, steps_per_period=100)
    double = js.simulate(*crowd(), periods=0.5, steps_per_period=100)
    assert single.position.dtype == np.float32
    assert single.health.residual.max() <= 1e-4
    assert np.isfinite(single.position).all()
    np.testing.assert_allclose(single.position[5], double.position[5], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_step_and_its_gradient_lower_for_accelerators(platform):
    with jax.enable_x64(False), platforms.assume("tpu" if platform == "tpu" else "gpu"):
        system, start = crowd()

        def advance(curvature):
            beating = eqx.tree_at(lambda system: system.swimmers[0].gait.curvature, system, curvature)
            return js.simulate(beating, start, periods=0.1).position[-1, 0, 0]

        # As the manual says to. Any other call that JAX can't store is still refused.
        allowed = [jax.export.DisabledSafetyCheck.custom_call("LayoutConstraint")] * (platform == "cuda")
        for function in (advance, jax.grad(advance)):
            export = jax.export.export(jax.jit(function), platforms=[platform], disabled_checks=allowed)
            text = export(jnp.float32(8)).mlir_module()
            assert "stablehlo.while" in text
            assert "callback" not in text
            assert "f64" not in "".join(line.split("dense<")[0] for line in text.splitlines())
