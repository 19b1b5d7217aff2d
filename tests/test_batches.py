"""The members of a batch take turns, so that none waits long for the slowest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.custom_batching import sequential_vmap

import jaxswim as js
from jaxswim.dynamics import batch
from jaxswim.mobility import split


def test_sums_go_across_every_level_of_a_batch():
    def across(value):
        return batch.total(value), batch.largest(value), batch.size(value > 2)

    values = jnp.arange(6).reshape(2, 3)
    assert [set(np.ravel(found)) for found in jax.vmap(jax.vmap(across))(values)] == [{15}, {5}, {6}]
    assert across(jnp.array(4)) == (4, 4, 1)


def test_a_member_far_behind_is_waited_for_and_a_finished_one_is_not():
    def goes_on(wanted, left):
        return jax.vmap(lambda w, n: batch.has_quorum(w, batch.urgency(n)))(
            jnp.array(wanted), jnp.array(left)
        )[0]

    assert not goes_on([True, False, False], [9, 9, 9])
    assert goes_on([True, False, False], [99, 9, 9])
    assert goes_on([True, False, False], [1, 0, 0])
    assert not goes_on([False, True, True], [1, 0, 0])


@pytest.mark.slow
def test_a_members_bits_do_not_depend_on_the_others():
    def run(sperm_number):
        member = js.alone(js.Swimmer(segments=6, sperm_number=sperm_number), mobility=js.RPY())
        found = js.simulate(*member, periods=1, steps_per_period=20, largest_turn=0.3)
        return found.position, found.swimmer.velocity, found.health

    program = js.jit(jax.vmap(run))
    among_like, among_unlike = (program(jnp.array([3.0, *others])) for others in ([3, 3, 3], [1, 9, 12]))
    assert len(set(np.asarray(among_unlike[2].products).sum(axis=1))) == 4
    assert np.isfinite(among_unlike[0]).all()
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[0], b[0]), among_like, among_unlike)


@pytest.mark.slow
def test_sixteen_stiff_suspensions_waste_under_a_quarter_of_their_products(monkeypatch):
    product, calls = split.FrozenSplit.__call__, []

    def counted(frozen, load):
        jax.debug.callback(lambda: calls.append(1))
        return sequential_vmap(product)(frozen, load)  # which a CPU does sooner

    monkeypatch.setattr(split.FrozenSplit, "__call__", counted)
    with jax.enable_x64(False):
        members = [
            js.suspension(js.Swimmer(), volume_fraction=0.0755, key=key, box=38.8) for key in range(1, 17)
        ]
        products, status = js.ensemble(
            members, measure=lambda run: run.health.products.sum(), batch=16, periods=1, steps_per_period=300
        )
    waste = 1 - products.mean() / len(calls)
    print(f"{waste:.1%} of {len(calls)} products are wasted")
    assert status.ok.all() and 0 < waste < 0.25
