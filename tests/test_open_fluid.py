"""FCM for a large cloud in open fluid, against the sum over all pairs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswim as js
from jaxswim.geometry import neighbours, sizing
from jaxswim.geometry.lanes import Lanes
from jaxswim.mobility.fcm import UnboundedFCM
from jaxswim.mobility.open import OpenFCM

COUNT = 1200


def cloud(sides, head=None):
    """Rods of ten slots, of which the last rod is padding."""
    random = np.random.default_rng(0)
    tangent = random.normal(size=(3, 1, COUNT // 10)) * (np.array(sides) > 0)[:, None, None]
    position = 2.2 * np.arange(10)[:, None] * tangent / np.linalg.norm(tangent, axis=0)
    position += 500 + np.array(sides)[:, None, None] * random.random((3, 1, COUNT // 10))
    present, radius = np.ones(position.shape[1:], bool), np.ones(position.shape[1:])
    position[..., -1], present[:, -1], radius[0, 0] = 0, False, head or 1
    segments = js.Segments(position, np.zeros((4, *present.shape)), present, radius=radius).with_bodies()
    return segments, random.normal(size=(6, *present.shape)) * present


def products(fluid, segments, loads):
    search = sizing.suited(fluid.search, segments, Lanes.padded(segments.present))

    @js.jit
    def both(segments, loads):
        pairs = neighbours.find(segments, search)
        frozen = fluid.freeze(segments, pairs)
        found = jax.lax.map(lambda load: jnp.stack([frozen(load), UnboundedFCM()(segments, load)]), loads)
        return found * segments.present, search.holds(pairs.demand)

    found, fits = both(segments, jnp.asarray(loads))
    assert fits
    return np.asarray(found).swapaxes(0, 1)


@pytest.mark.parametrize(
    ("accuracy", "sides", "head"),
    [
        (1e-3, (30, 30, 30), None),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(1e-3, (900, 700, 0), None), (1e-2, (40, 60, 300), 5), (2e-5, (60, 60, 60), None)]
        ),
    ],
)
def test_the_split_meets_its_accuracy_and_is_symmetric(accuracy, sides, head):
    segments, load = cloud(sides, head)
    fluid = js.FCM(accuracy).specialise(None, COUNT, 1e-6)
    weight = np.eye(6)[2, :, None, None] * segments.present  # a coherent load, which any image would feel
    found, exact = products(fluid, segments, [load, weight])
    for part in np.s_[:3, 3:]:
        assert np.linalg.norm((found - exact)[0, part]) < accuracy * np.linalg.norm(exact[0, part])
    assert np.linalg.norm((found - exact)[1]) < accuracy * np.linalg.norm(exact[1])
    assert abs(np.vdot(weight, found[0]) - np.vdot(load, found[1])) < 1e-6 * np.linalg.norm(
        found[1]
    ) * np.linalg.norm(load)


def test_few_segments_and_fine_accuracies_are_summed_exactly():
    forms = [
        js.FCM(accuracy).specialise(None, count, 1e-6)
        for accuracy, count in [(1e-3, 499), (1e-5, 5000), (1e-3, 500)]
    ]
    assert [type(form) for form in forms] == [UnboundedFCM, UnboundedFCM, OpenFCM]


@pytest.mark.brief
def test_the_flow_far_from_a_tile_is_exact_too():
    segments, load = cloud((200, 200, 200), head=4)
    points = np.linspace([450, 500, 500], [750, 700, 700], 600).T
    whole = js.jit(js.FCM().flow)(segments, load, points)
    np.testing.assert_allclose(
        whole[:, ::6], js.jit(js.FCM().flow)(segments, load, points[:, ::6]), atol=1e-13
    )


@pytest.mark.slow
def test_a_run_and_its_gradient_are_those_of_the_exact_sum():
    system, start = js.suspension(js.Swimmer(), volume_fraction=0.04, box=40, key=3)

    def travel(curvature, accuracy):
        free = system.replace(box=None, mobility=js.FCM(accuracy), curvature=curvature)
        return js.simulate(free, start, periods=0.04, steps_per_period=100).position[-1, :15, 2].std()

    split, exact = (
        js.jit(jax.value_and_grad(travel))(jnp.asarray(8.0), accuracy) for accuracy in (1e-3, 1e-6)
    )
    np.testing.assert_allclose(split, exact, rtol=2e-3)
