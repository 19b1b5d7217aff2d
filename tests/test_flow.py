"""Flow fields, and the RPY mobility against averages of its own flow over a sphere."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from synthetic import prescribed

from jaxswim.analysis.flow import flow, mean_flow, plane
from jaxswim.errors import InputError
from jaxswim.geometry.segments import Segments
from jaxswim.mobility.fcm import FCM
from jaxswim.mobility.local import RFT
from jaxswim.mobility.rpy import RPY

pytestmark = pytest.mark.brief

FORCE, TORQUE = np.array([1.0, -2, 0.5]), np.array([0.3, 1, -2])
POINTS = plane((0, 70, 0), 200, points=4)


def forced(load, mobility=None):
    """One segment at the origin, for 1.5 periods."""
    run = prescribed(lambda t: (jnp.zeros((1, 3)), jnp.eye(4)[:1]), 1.5, mobility=mobility)
    return replace(run, load=jnp.broadcast_to(load, run.load.shape))


def spheres(position, box=None):
    count = len(position)
    return Segments(
        jnp.asarray(position).T[..., None], jnp.ones((4, count, 1)) / 2, jnp.ones((count, 1), bool), box
    )


@pytest.mark.parametrize("mobility", [FCM(), RPY()])
def test_far_from_one_segment_are_the_stokeslet_and_the_rotlet(mobility):
    r = np.linalg.norm(POINTS, axis=-1, keepdims=True)
    stokeslet = FORCE / r + POINTS * (POINTS @ FORCE)[..., None] / r**3
    for load, exact in [
        ([*FORCE, 0, 0, 0], stokeslet),
        ([0, 0, 0, *TORQUE], np.cross(TORQUE, POINTS) / r**3),
    ]:
        run = forced(np.array(load), mobility)
        exact = exact * run.system.swimmer.period / (8 * np.pi)
        np.testing.assert_allclose(flow(run, POINTS), exact, atol=2e-4 * np.abs(exact).max())


def test_the_mean_over_a_beat_drops_the_oscillation():
    steady = forced(np.r_[FORCE, TORQUE])
    run = replace(steady, load=steady.load * (1 + 5 * jnp.cos(2 * jnp.pi * steady.time))[:, None, None])
    expected = flow(steady, POINTS)
    np.testing.assert_allclose(flow(run, POINTS, frame=20), 6 * expected)
    np.testing.assert_allclose(mean_flow(run, POINTS), expected)
    np.testing.assert_allclose(jax.jit(mean_flow)(run, POINTS), expected)
    # The last step is always a frame, so the frames need not be even.
    kept = np.r_[0:28:3, 28]
    uneven = replace(
        steady, **{name: getattr(steady, name)[kept] for name in ("time", "position", "quaternion", "load")}
    )
    np.testing.assert_allclose(mean_flow(uneven, POINTS), expected)


def test_what_has_no_flow_is_refused():
    run = forced(np.r_[FORCE, TORQUE], RFT())
    with pytest.raises(InputError, match="RFT has no flow"):
        flow(run, POINTS)
    with pytest.raises(InputError, match="no frame 31"):
        flow(run, POINTS, 31, FCM())
    with pytest.raises(InputError, match="frames_per_period"):
        mean_flow(replace(run, time=run.time * 10), POINTS, FCM())
    with pytest.raises(InputError, match="unbounded"):
        RPY()(spheres(np.eye(3), (9.0, 9.0, 9.0)), jnp.ones((6, 3, 1)))


@pytest.mark.parametrize("distance", [0, 0.5, 1.5, 2, 2.2, 6])
def test_rpy_is_the_mean_of_one_spheres_flow_over_anothers_surface(distance):
    height, weight = np.polynomial.legendre.leggauss(200)
    turn = np.linspace(0, 2 * np.pi, 8, endpoint=False)[:, None]
    ring = np.sqrt(1 - height**2)
    normal = np.stack(np.broadcast_arrays(ring * np.cos(turn), ring * np.sin(turn), height), -1).reshape(
        -1, 3
    )
    weight = np.tile(weight, 8) / 16
    pair = spheres(np.array([[0, 0, 0], [0, 0, distance]], float))
    load = jnp.zeros((6, 2, 1)).at[:, 0, 0].set(np.r_[FORCE, TORQUE])
    velocity = RPY().flow(pair, load, jnp.asarray(normal + np.array([0, 0, distance])).T).T
    expected = np.r_[weight @ velocity, 1.5 * weight @ np.cross(normal, velocity)]
    np.testing.assert_allclose(RPY()(pair, load)[:, 1, 0], expected, atol=1e-5)


@jax.jit
def rpy_matrix(position):
    return jax.jacfwd(lambda load: RPY()(spheres(position), load))(jnp.zeros((6, 6, 1))).reshape(36, 36)


@given(st.integers(0, 2**32 - 1), st.floats(0.2, 5))
def test_rpy_is_symmetric_and_positive_definite_with_overlaps(seed, spread):
    matrix = rpy_matrix(np.random.default_rng(seed).normal(0, spread, (6, 3)))
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-15)
    assert np.linalg.eigvalsh(matrix).min() > 0


def test_rpy_has_the_derivative_of_differences():
    position, direction = np.random.default_rng(1).normal(size=(2, 6, 3))
    difference = (rpy_matrix(position + 1e-6 * direction) - rpy_matrix(position - 1e-6 * direction)) / 2e-6
    slope = jax.jit(jax.grad(lambda position: jnp.sum(rpy_matrix(position))))(position)
    assert np.sum(slope * direction) == pytest.approx(float(difference.sum()), rel=1e-6)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_points_must_be_finite(bad):
    with pytest.raises(InputError, match=r"points\[1, 2\] must be"):
        flow(forced(np.ones(6)), [[0, 0, 0], [0, 0, bad]])


def test_too_many_points_for_the_segments_are_refused(monkeypatch):
    monkeypatch.setattr("jaxswim.analysis.flow.MOST_PAIRS", 100)
    flow(forced(np.ones(6)), POINTS)
    with pytest.raises(InputError, match="320 points × segments × frames"):
        mean_flow(forced(np.ones(6)), POINTS)
