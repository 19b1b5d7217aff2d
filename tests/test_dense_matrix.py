"""The matrix that a replay factorises is the fluid's own product."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswim as js
from jaxswim.mobility.dense import matrix
from jaxswim.mobility.thin import thinned

pytestmark = pytest.mark.brief


class Halved(js.RPY):
    def __call__(self, segments, load):
        return super().__call__(segments, load) / 2


@pytest.mark.parametrize(
    ("fluid", "wall", "head"),
    [
        (js.FCM(), False, 3.0),
        (js.RPY(), False, None),
        (js.RPY(), True, 3.0),
        (js.RFT(), False, None),
        (Halved(), True, None),
    ],
)
def test_the_matrix_gives_the_product(fluid, wall, head):
    random = np.random.default_rng(0)
    position, frames = random.uniform(0.5, 6, (3, 4, 1)), random.normal(size=(4, 4, 1))
    sizes = () if head is None else (jnp.ones((4, 1)).at[0].set(head), np.zeros(1, int))
    frames /= np.linalg.norm(frames, axis=0)
    segments = js.Segments(
        jnp.asarray(position), jnp.asarray(frames), np.ones((4, 1), bool), None, wall, *sizes
    )
    fluid, load = thinned(fluid, 0.3).unbounded(), random.normal(size=(6, 4, 1))
    dense, motion = jax.jit(lambda load: (matrix(fluid, segments), fluid(segments, load)))(load)
    np.testing.assert_allclose(np.tensordot(dense, load, 2), motion, atol=1e-13)
