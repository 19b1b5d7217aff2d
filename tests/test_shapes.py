"""The geometry of bodies, and the drag of the shells of blobs that stand for them."""

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.spatial import ConvexHull

import jaxswim as js
from jaxswim.geometry.covering import spiral
from jaxswim.mobility.shells import response

BRICK = [[x, y, z] for x in (-6, 6) for y in (-4, 4) for z in (-2, 2)]


def drags(axes):
    """Oberbeck's and Edwardes's, for moving along each axis and then for turning about it."""
    square = np.array(axes, float) ** 2

    def integral(weight):
        unit = square.mean()
        return quad(
            lambda t: unit * weight(unit * t) / np.sqrt(np.prod(square + unit * t)), 0, np.inf, epsabs=0
        )[0]

    each = square * [integral(lambda t, a=a: 1 / (a + t)) for a in square]
    return (
        16
        * np.pi
        * np.r_[1 / (integral(lambda t: 1) + each), (square.sum() - square) / (each.sum() - each) / 3]
    )


def shell_drags(fluid, **head):
    return np.diag(response(fluid.unbounded(), *js.Swimmer(**head).head.blobs(), False).drag)


def test_the_closed_forms_are_a_prolate_spheroids():
    e = np.sqrt(1 - 1 / 9)
    log = np.log((1 + e) / (1 - e))
    expected = (
        np.array([16 / ((1 + e**2) * log - 2 * e), 32 / (2 * e + (3 * e**2 - 1) * log)]) * np.pi * 3 * e**3
    )
    np.testing.assert_allclose(drags([3, 1, 1])[:2], expected)


@pytest.mark.parametrize("fluid", [js.RPY(), js.FCM()], ids=["rpy", "fcm"])
@pytest.mark.parametrize(
    "axes", [[14, 14, 14], [10, 12, 12], [12, 6, 6], [30, 10, 10], [25, 5, 5], [12, 8, 4], [4, 12, 12]]
)
def test_an_ellipsoids_drags(fluid, axes):
    np.testing.assert_allclose(shell_drags(fluid, head_axes=axes), drags(axes), rtol=0.02)


@pytest.mark.parametrize("blobs", [48, None, 400])
def test_a_spheres_drags(blobs):
    np.testing.assert_allclose(
        shell_drags(js.RPY(), head_radius=200, head_blobs=blobs), drags([200] * 3), rtol=0.005
    )


@pytest.mark.parametrize("is_mesh", [False, True])
def test_a_surfaces_drags(is_mesh):
    points, faces = spiral(3000) * [12, 6, 6], None
    if is_mesh:  # inside out, and with each triangle on its own
        corners = points[ConvexHull(points).simplices]
        corners = np.where(np.linalg.det(corners)[:, None, None] > 0, corners[:, ::-1], corners)
        points, faces = corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3)
    found = shell_drags(js.RPY(), head_surface=js.Surface(points, faces))
    np.testing.assert_allclose(found, drags([12, 6, 6]), rtol=0.02)


@given(st.tuples(*[st.floats(3, 30)] * 3), st.floats(-0.3, 40))
def test_the_distance_from_an_ellipsoid_is_along_its_normal(axes, distance):
    shape, on_sphere = js.Swimmer(head_axes=axes).head, spiral(50).T[..., None]
    normal = on_sphere / shape.axes[:, None]
    normal /= np.linalg.norm(normal, axis=0)
    distance = max(distance, -0.3 * min(axes) ** 2 / max(axes))
    found, direction = shape.nearest(on_sphere * shape.axes[:, None] + distance * normal)
    np.testing.assert_allclose(found, distance, atol=1e-3)
    np.testing.assert_allclose(direction, normal, atol=1e-3)


def test_the_slopes_of_that_distance_and_normal():
    head, points = js.Swimmer(head_axes=[12, 5, 3]).head, 13 * spiral(9).T[..., None]

    def nearest(by):
        return eqx.tree_at(lambda shape: shape.axes, head, head.axes + by).nearest(points * (1 - by / 7))

    for slope, ahead, behind in zip(jax.jit(jax.jacfwd(nearest))(0.0), nearest(1e-5), nearest(-1e-5)):
        np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, atol=1e-6)


def test_a_bricks_distances_and_its_reach():
    brick = js.Swimmer(head_surface=js.Surface(BRICK)).head
    points = np.array([[7, 0, 0], [1, 1, -3], [0, 4.1, 0], [7, 5, 0], [0, 0, 40], [5.7, 0, 0]]).T[..., None]
    distance, normal = brick.nearest(points)
    np.testing.assert_allclose(distance[:, 0], [1, 1, 0.1, 2**0.5, 38, -0.3], atol=0.06)
    np.testing.assert_allclose(normal[:, :3, 0].T, [[1, 0, 0], [0, 0, -1], [0, 1, 0]], atol=1e-6)
    rays = np.array([[1, 0, 0], [0.6, 0.8, 0], [0, 0, -1]]).T[..., None]
    np.testing.assert_allclose(brick.reach(rays)[:, 0], [6, 5, 2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([np.add(BRICK, [7, 0, 0])], "must lie inside"),
        ([[*BRICK, [0, 0, 1]]], "not all on a convex surface"),
        ([np.multiply(BRICK, [1, 1, 0])], "one plane"),
        ([BRICK, [[0, 1, 2], [1, 2, 3], [4, 5, 6], [5, 6, 7]]], "must close up"),
        ([BRICK, [[0, 1, 8]] * 4], "Surface.faces"),
        ([BRICK[:3]], "rows of three"),
        ([[*BRICK, [np.nan, 0, 0]]], "Surface.points"),
    ],
)
def test_a_bad_surface_is_refused(arguments, message):
    with pytest.raises(js.InputError, match=message):
        js.Surface(*arguments)


def blobs(swimmer=None, **surroundings):
    return js.System(swimmer or js.Swimmer(), **surroundings).bodies.counts.tolist()


def test_what_is_a_shell_by_default():
    assert [blobs(js.Swimmer(head_radius=radius)) for radius in (3, 8, 9, 200)] == [[0], [0], [96], [96]]
    spheres = js.Spheres(60 * np.eye(4, 3), [1.5, 3, 4, 4], fixed=[True, True, True, False])
    assert blobs(spheres=spheres) == [0, 96, 96, 0]
    assert blobs(spheres=spheres, box=200) == [0, 0, 24, 0]
    assert blobs(spheres=spheres, mobility=js.RFT()) == [0] * 4
    assert blobs(js.Swimmer(head_radius=14, head_blobs=0)) == [0]


def test_the_choice_follows_replace_and_outlasts_tracing():
    small, seen = js.Swimmer(head_radius=3), []
    large = small.replace(head_radius=14)
    assert blobs(large) == [96] and blobs(large.replace(head_radius=4)) == [0]
    jax.eval_shape(lambda radius: seen.extend(blobs(large.replace(head_radius=radius))), 14.0)
    assert seen == [96]
    systems, _ = js.stack([js.alone(small), js.alone(large)])
    assert systems.places.blobs == 96


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.Swimmer(head_radius=3, head_axes=[3, 2, 2]), "in place of"),
        (lambda: js.Swimmer(head_axes=[3, 2]), "three numbers"),
        (lambda: js.Swimmer(head_axes=[50, 2, 2]), "at most 20 times"),
        (lambda: js.Swimmer(head_axes=[3, 2, 2], head_blobs=0), "multiple of 8"),
        (lambda: js.Swimmer(head_radius=3, head_blobs=100), "multiple of 8"),
        (lambda: js.System(js.Swimmer(head_axes=[3, 2, 2]), mobility=js.RFT()), "use FCM or RPY"),
        (lambda: js.System(js.Swimmer(head_radius=5, head_blobs=400), box=80), "has room for 56"),
        (lambda: js.Spheres([0, 0, 0], axes=[3, 0, 2]), "all zeros for a sphere"),
        (lambda: js.Spheres([0, 0, 0]), "need a radius"),
    ],
)
def test_a_bad_body_is_refused(make, message):
    with pytest.raises(js.InputError, match=message):
        make()
