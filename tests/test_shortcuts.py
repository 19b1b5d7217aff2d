"""What large systems do to save work: a rough grid for small changes, kept lists, and sweeps over links."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxswim as js
from jaxswim.formats import checkpoints
from jaxswim.geometry import neighbours, platforms, sizing
from jaxswim.geometry.lanes import Lanes

BOX = 38.8


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(platforms, "is_bound_by_work", lambda slots: True)


@functools.cache
def suspension():
    return js.suspension(js.Swimmer(), volume_fraction=0.05, key=1, box=BOX)


def test_the_rough_product_is_within_the_accuracy_for_the_change_that_it_may_carry(as_if_large):
    start = suspension()[1]
    segments = js.Segments(
        start.position.T, start.quaternion.T, np.ones(start.position.T.shape[1:], bool), (BOX,) * 3
    )
    mobility = js.FCM().specialise(segments.box, segments.present.size, 1e-6)
    search = sizing.sized(mobility.search, segments.position, Lanes.padded(segments.present), segments.box)

    @eqx.filter_jit
    def misses(segments, load):
        frozen = mobility.freeze(segments, neighbours.find(segments, search))
        rough, share = mobility.roughly(segments, frozen)
        assert rough.mobility.plan.shape < mobility.plan.shape
        return share * (rough(load) - frozen(load))

    miss = np.asarray(misses(segments, np.random.default_rng(0).normal(size=(6, *segments.present.shape))))
    errors = np.sqrt([np.mean(miss[:3] ** 2), np.mean(miss[3:] ** 2)]) * [6 * np.pi, 8 * np.pi]
    assert 0.05e-3 < errors.max() < 0.4e-3


@pytest.mark.slow
def test_a_run_with_them_keeps_its_accuracy_and_resumes_exactly(as_if_large, monkeypatch, tmp_path):
    system, start = suspension()
    whole = js.simulate(system, start, periods=0.2, steps_per_period=300)
    part = js.simulate(system, start, periods=37 / 300, steps_per_period=300).final
    assert 0 < abs(part.listed_at - part.motion.position).max() < 0.6
    checkpoints.save(tmp_path, jax.device_get(eqx.tree_at(lambda state: state.pace, part, None)), 37, 0.0)
    rest = js.simulate(
        system, checkpoints.restore(tmp_path, system, 37)[0], periods=23 / 300, steps_per_period=300
    )
    np.testing.assert_array_equal(rest.position[-1], whole.position[-1])

    monkeypatch.undo()
    exact = js.simulate(system.replace(accuracy=2e-5), start, periods=0.2, steps_per_period=300).position
    assert np.linalg.norm(whole.position[-1] - exact[-1]) < 1e-3 * np.linalg.norm(exact[-1] - exact[0])


@pytest.mark.slow
@pytest.mark.brief
def test_derivatives_from_kept_solutions_match_differences(as_if_large):
    """The first block is subdivided, and so solved again. The others are looked up."""
    system, start = js.alone(js.Swimmer(segments=5, sperm_number=2), mobility=js.RFT())

    def run(curvature):
        stepping = {"steps_per_period": 40, "tolerance": 1e-11, "largest_turn": 0.4}
        return js.simulate(system.replace(curvature=curvature), start, periods=0.75, **stepping)

    def travel(curvature):
        return run(curvature).position[-1, 0, 0]

    halvings = run(8.0).health.subdivisions
    assert halvings[1] and not halvings[13:].any()
    expected = pytest.approx((travel(8 + 1e-5) - travel(8 - 1e-5)) / 2e-5, rel=1e-5)
    assert float(js.jit(jax.grad(travel))(np.array(8.0))) == expected
    assert float(js.jit(jax.jacfwd(travel))(np.array(8.0))) == expected
