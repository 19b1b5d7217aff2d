"""Every fluid model with spheres of other radii."""

import jax
import numpy as np
import pytest
from ewald import unequal_sum
from scipy.integrate import lebedev_rule

import jaxswim as js

pytestmark = pytest.mark.brief

BOX = (20.0, 24.0, 21.0)


def spheres(position, radius, box=None):
    radius, upright = np.asarray(radius, float), np.eye(4)[:, :1, None] * np.ones(len(radius))
    present = np.ones((1, len(radius)), bool)
    return js.Segments(
        np.asarray(position, float)[:, None], upright, present, box, radius=radius[None]
    ).with_bodies()


def matrix(mobility, segments):
    """Rows and columns go by component, then by sphere."""
    size = 6 * segments.present.size
    product = js.jit(jax.vmap(lambda segments, load: mobility(segments, load), (None, 0)))
    return np.asarray(product(segments, np.eye(size).reshape(size, 6, 1, -1))).reshape(size, size).T


def crowd(large=(5.0, 2.2), count=30):
    random = np.random.default_rng(1)
    radius = np.r_[np.ones(3), large, np.ones(count - 3 - len(large))]
    # Loads that would move each sphere alike, were it alone.
    load = random.normal(size=(6, count)) * np.repeat([6 * np.pi * radius, 8 * np.pi * radius**2], 3, axis=0)
    return random.uniform(-30, 30, (3, count)), radius, load


@pytest.mark.parametrize("apart", [0.7, 2.6, 3.9, 6.0])
def test_rpy_is_the_mean_over_one_sphere_of_the_flow_around_the_other(apart):
    """Within, overlapping and apart."""
    normal, weight = lebedev_rule(131)
    centre, radius, weight = (
        apart * np.array([[0, 0.6], [0, 0], [0, 0.8]]),
        np.array([3.0, 1.3]),
        weight / weight.sum(),
    )
    load = np.random.default_rng(0).normal(size=(6, 1, 2))
    for target in (0, 1):
        pair, own = spheres(centre, radius), load * (np.arange(2) != target)
        flow = np.asarray(js.RPY().flow(pair, own, centre[:, target, None] + radius[target] * normal))
        mean = np.r_[flow @ weight, 1.5 / radius[target] * np.cross(normal, flow, axis=0) @ weight]
        motion = js.RPY()(pair, own)[:, 0, target]
        np.testing.assert_allclose(motion[:3], mean[:3], atol=2e-4 * abs(mean[:3]).max())
        np.testing.assert_allclose(motion[3:], mean[3:], atol=5e-4 * abs(mean[3:]).max())


@pytest.mark.parametrize(
    "mobility", [js.RPY(), js.FCM(), js.RFT(), js.Drag()], ids=lambda m: type(m).__name__
)
def test_open_fluid_is_symmetric_and_positive_and_gives_stokes_drag(mobility):
    radius = np.array([6, 1, 1, 0.5, 2.5])
    whole = matrix(mobility, spheres(np.random.default_rng(2).uniform(-4, 4, (3, 5)), radius))
    np.testing.assert_allclose(whole, whole.T, atol=1e-15)
    assert np.linalg.eigvalsh(whole).min() > 0
    stokes = np.repeat([6 * np.pi * radius, 8 * np.pi * radius**3], 3, axis=0)
    np.testing.assert_allclose((whole.diagonal().reshape(6, -1) * stokes)[:, radius != 1], 1, rtol=1e-12)


def test_a_rigid_helix_has_the_resistances_of_an_independent_solver():
    turn = 0.3
    for _ in range(20):  # to chords of 2.2 between the centres
        turn *= 2.2 / np.hypot(8 * np.sin(turn / 2), 30 * turn / (2 * np.pi))
    angle = turn * np.arange(40)
    position = np.array([30 * angle / (2 * np.pi), 4 * np.cos(angle), 4 * np.sin(angle)])
    arm, x = position - position.mean(axis=1, keepdims=True), np.eye(3)[:, :1] * np.ones(40)
    rigid = np.array([np.r_[x, 0 * x].ravel(), np.r_[np.cross(x, arm, axis=0), x].ravel()])
    found = rigid @ np.linalg.solve(matrix(js.RPY(), spheres(position, np.ones(40))), rigid.T)
    np.testing.assert_allclose(found, [[158.058, -142.712], [-142.712, 6374.98]], rtol=5e-6)


@pytest.fixture(scope="module")
def exact():
    position, radius, load = crowd()
    return unequal_sum(position, load, BOX, radius)


@pytest.mark.parametrize(
    "mobility",
    [
        js.FCM(1e-3),
        *(pytest.param(m, marks=pytest.mark.slow) for m in (js.FCM(1e-5), js.FCM(1e-8), js.PlainFCM())),
    ],
    ids=lambda mobility: f"{mobility.accuracy:g}",
)
def test_a_box_keeps_its_accuracy(mobility, exact):
    position, radius, load = crowd()
    error = js.jit(lambda load: mobility(spheres(position, radius, BOX), load))(load[:, None])[:, 0] - exact
    allowed = 1e-6 if isinstance(mobility, js.PlainFCM) else mobility.accuracy
    for chosen in (radius == 1, radius > 1):
        for part in (slice(0, 3), slice(3, 6)):
            assert np.linalg.norm(error[part, chosen]) < allowed * np.linalg.norm(exact[part, chosen])


@pytest.mark.slow
def test_the_flow_in_a_large_box_is_that_of_open_fluid_close_by():
    position, radius, load = crowd(count=5)
    load[:3] -= load[:3].mean(axis=1, keepdims=True)
    points = np.random.default_rng(3).uniform(-8, 8, (3, 20))
    boxed, unbounded = (
        js.jit(lambda box: js.FCM(1e-4).flow(spheres(position / 4, radius, box), load[:, None], points))(box)
        for box in ((300.0,) * 3, None)
    )
    assert np.linalg.norm(boxed - unbounded) < 5e-4 * np.linalg.norm(unbounded)


def test_radii_that_a_model_can_not_take_are_refused():
    class Own(js.RPY):
        def coefficients(self, square):
            return super().coefficients(2 * square)

    with pytest.raises(js.InputError, match="feels_radius"):
        js.alone(js.Swimmer(head_radius=3), mobility=Own())
    for radius in (0.5, 16):
        with pytest.raises(js.InputError, match="quarter of the shortest side, 15"):
            js.simulate(*js.alone(js.Swimmer(head_radius=radius, head_blobs=0), box=[90, 60, 60]), periods=1)
