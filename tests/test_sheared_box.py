"""The sliding lattice: images, neighbours and the mobility."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ewald import unequal_sum

import jaxswim as js
from jaxswim.geometry import neighbours, platforms, sizing
from jaxswim.geometry.domain import Domain
from jaxswim.geometry.lanes import Lanes

BOX = (20.0, 17.0, 15.0)
REMAP = BOX[0] / BOX[1] / 2
STRAINS = (0, 0.21, REMAP - 1e-9, REMAP + 1e-9, -0.4, 7.3)


def column(position, box, strain, **bodies):
    count = position.shape[1]
    upright = jnp.zeros((4, count, 1)).at[0].set(1)
    present = np.ones((count, 1), bool)
    return js.Segments(position[..., None], upright, present, box, slide=strain * box[1], **bodies)


def relative_error(found, exact):
    return max(np.linalg.norm((found - exact)[part]) / np.linalg.norm(exact[part]) for part in np.s_[:3, 3:])


@pytest.fixture(scope="module")
def cloud():
    random = np.random.default_rng(0)
    return random.uniform(-30, 50, (3, 36)), random.normal(size=(6, 36))


@pytest.mark.parametrize(
    ("mobility", "accuracy", "largest"),
    [
        (js.FCM(), 1e-3, 1),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(js.FCM(1e-6), 1e-6, 1), (js.FCM(), 1e-3, 3.5), (js.PlainFCM(), 1e-6, 1)]
        ),
    ],
)
def test_the_mobility_meets_its_accuracy_at_every_strain_and_so_across_a_remap(
    cloud, mobility, accuracy, largest
):
    (position, load), radius = cloud, np.r_[largest, largest**0.5, np.ones(34)]
    bodies = {"radius": radius[:, None], "bodies": np.arange(2)} if largest > 1 else {}
    product = js.jit(
        lambda strain: mobility(column(position, BOX, strain, **bodies), load[..., None])[..., 0]
    )
    for strain in STRAINS:
        exact = unequal_sum(position, load, BOX, radius, strain)
        assert relative_error(product(jnp.asarray(float(strain))), exact) < accuracy
    assert relative_error(unequal_sum(position, load, BOX, radius), exact) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_so_do_the_branches_for_devices(platform):
    random, box = np.random.default_rng(1), (60.0, 20.0, 18.0)
    position, load = random.uniform(-30, 50, (3, 200)), random.normal(size=(6, 200))
    with platforms.assume(platform):
        found = js.FCM()(column(position, box, jnp.asarray(1.3)), load[..., None])[..., 0]
    assert relative_error(found, unequal_sum(position, load, box, np.ones(200), 1.3)) < 1e-3


def test_the_nearest_image_is_the_nearest_of_the_lattice():
    random = np.random.default_rng(2)
    for strain in random.uniform(-9, 9, 20):
        lattice = np.array([[BOX[0], strain * BOX[1], 0], [0, BOX[1], 0], [0, 0, BOX[2]]])
        short = random.uniform(-4, 4, (3, 50))
        found = Domain(BOX).sheared(strain).nearest(short + lattice @ random.integers(-5, 6, (3, 50)))
        np.testing.assert_allclose(found, short, atol=1e-11)


@pytest.mark.parametrize(
    ("count", "box", "once"),
    [
        (300, (20.0, 17.0, 15.0), True),
        (1200, (30.0, 25.0, 28.0), True),
        pytest.param(1200, (30.0, 25.0, 28.0), False, marks=pytest.mark.slow),
        pytest.param(1200, (60.0, 7.0, 40.0), True, marks=pytest.mark.slow),
        pytest.param(1200, (7.0, 60.0, 40.0), False, marks=pytest.mark.slow),
    ],
)
def test_the_search_finds_what_brute_force_does(count, box, once):
    random = np.random.default_rng(count)
    position = random.uniform(-80, 80, (3, 1, count))
    present, search = np.ones((1, count), bool), sizing.Search(3.0, 1 if once else 8, once)
    search = sizing.sized(search, position, Lanes.padded(present), box, 3, slide=1.0)
    find = jax.jit(
        lambda slide: neighbours.find(js.Segments(position, None, present, box, slide=slide), search)
    )
    for slide in (0.0, *random.uniform(-100, 100, 4)):
        gap = position[:, 0, :, None] - position[:, 0, None]
        laps = np.round(gap[1] / box[1])
        gap[0] -= laps * slide
        gap -= np.reshape(box, (3, 1, 1)) * np.round(gap / np.reshape(box, (3, 1, 1)))
        close = np.sum(gap**2, axis=0) < 9
        found = jax.device_get(find(slide))
        assert search.holds(found.demand)
        listed = np.zeros((count, count), int)
        np.add.at(listed, (found.owner, found.other), found.listed)
        listed = listed + listed.T + np.eye(count, dtype=int) if once else listed
        assert (listed[close] == 1).all() and listed.max() == 1
        assert listed.sum() < 1.01 * close.sum()


def test_a_fluid_model_that_ignores_the_slide_is_refused():
    class Own(js.Mobility):
        def __call__(self, segments, load):
            return load

    with pytest.raises(js.InputError, match="feels_slide"):
        js.simulate(*js.alone(js.Swimmer(), box=40, mobility=Own(), flow=js.Shear(1)), periods=1)
