"""Sums over all pairs, in each of the forms that sizes, devices and versions of JAX choose."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxswim.geometry import platforms
from jaxswim.geometry.domain import Domain
from jaxswim.geometry.tiles import in_order
from jaxswim.mobility import sums
from jaxswim.mobility.tiles import over_near


def kernel(target, source, load):
    gap = target[0] - source[0]
    return load[0] / (1 + gap**2), load[1] * gap


def dense(targets, sources, load):
    return jnp.stack([term.sum(axis=1) for term in kernel(targets[..., None], sources, load)])


@pytest.mark.parametrize(("platform", "reduces"), [("cpu", True), ("cpu", False), ("gpu", False)])
@pytest.mark.parametrize("sizes", [(3, 5), (13, 17), (101, 7), (1, 97)])
def test_blocks_give_the_whole_sum_and_its_gradient(monkeypatch, platform, reduces, sizes):
    monkeypatch.setitem(sums.BLOCK, platform, 64)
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


@pytest.mark.parametrize(
    "domain", [Domain(), Domain((50.0, 60.0, 70.0)), Domain((50.0, 60.0, 70.0), slide=17.0)]
)
def test_tiles_out_of_reach_are_the_only_ones_left_out(domain):
    random = np.random.default_rng(0)
    targets, sources = (jnp.asarray(random.uniform(-40, 40, (3, count))) for count in (3000, 1500))
    targets, load = targets[:, in_order(targets, domain)], random.normal(size=(1, 1500))

    def short(target, source, load):
        gap = domain.nearest(jnp.stack([here - there for here, there in zip(target, source)]))
        return (load[0] * jnp.maximum(16 - (gap**2).sum(axis=0), 0),)

    def counted(target, source, load):
        return (load[0] + 0 * target[0],)

    near = jax.jit(partial(over_near, domain=domain, reach=4), static_argnums=0)
    np.testing.assert_allclose(
        near(short, targets, sources, load), sums.over_all(short, targets, sources, load), atol=1e-10
    )
    assert near(counted, targets, sources, np.ones((1, 1500))).mean() < 1000
