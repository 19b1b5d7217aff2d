"""Sums over all pairs, in each of the forms that sizes, devices and versions of JAX choose."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxswim.geometry import platforms
from jaxswim.mobility import sums


def kernel(target, source, load):
    gap = target[0] - source[0]
    return load[0] / (1 + gap**2), load[1] * gap


def dense(targets, sources, load):
    return jnp.stack([term.sum(axis=1) for term in kernel(targets[..., None], sources, load)])


@pytest.mark.parametrize(("platform", "reduces"), [("cpu", True), ("cpu", False), ("gpu", False)])
@pytest.mark.parametrize("sizes", [(3, 5), (13, 17), (101, 7), (1, 97)])
def test_blocks_give_the_whole_sum_and_its_gradient(monkeypatch, platform, reduces, sizes):
    monkeypatch.setitem(sums._BLOCK, platform, 64)
    monkeypatch.setattr(sums, "_REDUCES_WELL", reduces)
    random = np.random.default_rng(0)
    given = [random.normal(size=shape) for shape in ((1, sizes[0]), (1, sizes[1]), (2, sizes[1]))]
    weights = random.normal(size=(2, sizes[0]))

    def with_gradient(function):
        return jax.jit(jax.value_and_grad(lambda given: jnp.sum(weights * function(*given))))(given)

    with platforms.assume(platform):
        found = with_gradient(lambda *given: sums.over_all(kernel, *given))
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(with_gradient(dense))):
        np.testing.assert_allclose(one, other, atol=1e-12)
