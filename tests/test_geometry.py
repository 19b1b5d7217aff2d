import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from jaxswim.geometry import neighbours, rotations, sizing
from jaxswim.geometry.lanes import Lanes
from jaxswim.geometry.segments import Segments, unflatten
from jaxswim.geometry.sizing import Search

seeds = st.integers(0, 2**31)
angles = st.sampled_from([0, 1e-9, 1e-3, 0.031, 0.032, 0.5, 3.0, 5.0])


def vector(seed, length):
    v = np.random.default_rng(seed).normal(size=3)
    return v * length / np.linalg.norm(v)


@given(seeds, angles)
def test_rotations_agree_with_scipy(seed, angle):
    u, v = vector(seed, angle), vector(seed + 1, 2.0)
    q, expected = rotations.exp(jnp.asarray(u)), Rotation.from_rotvec(u)
    np.testing.assert_allclose(q, expected.as_quat(scalar_first=True), atol=1e-15)
    np.testing.assert_allclose(rotations.rotate(q, v), expected.apply(v), atol=1e-14)
    np.testing.assert_allclose(rotations.tangent(q), expected.apply([1, 0, 0]), atol=1e-14)


@jax.jit
def spin_three_ways(u, rate):
    q, change = jax.jvp(rotations.exp, (u,), (rate,))
    spin = 2 * rotations.multiply(change, q * jnp.array([1, -1, -1, -1]))[1:]
    return spin, rotations.dexp(u, rate), rotations.dexpinv(u, spin)


@given(seeds, angles)
def test_dexp_is_the_derivative_of_exp_and_dexpinv_undoes_it(seed, angle):
    rate = vector(seed + 1, 1.0)
    spin, by_dexp, recovered = spin_three_ways(vector(seed, angle), rate)
    np.testing.assert_allclose(by_dexp, spin, atol=1e-13)
    np.testing.assert_allclose(recovered, rate, atol=1e-13)


@functools.partial(jax.jit, static_argnums=(1, 2))
def find(segments, search, in_cells=True):
    with mock.patch.dict(sizing.ONE_CELL, cpu=0 if in_cells else 10**6):
        return neighbours.find(segments, search)


def filaments(position, present, box):
    """The points, taken five at a time."""
    return Segments(unflatten(position, 5), None, unflatten(present, 5), box)


@pytest.mark.parametrize(
    ("box", "search"),
    [
        ((30.0, 9.0, 5.2), Search(2.5, 1, True, 48, 4096)),
        ((20.0, 13.0, 31.0), Search(6.0, 32, False, 72, 2048)),
        (None, Search(2.5, 1, True, 24, 4096)),
    ],
)
@pytest.mark.parametrize("in_cells", [True, False])
@given(seed=seeds)
def test_the_search_lists_every_close_pair_exactly_once(box, search, in_cells, seed):
    rng = np.random.default_rng(seed)
    position = rng.uniform(-1, 2, (3, 300)) * np.array(box or (7, 7, 20))[:, None]
    present = rng.random(300) < 0.9
    found = find(filaments(position, present, box), search, in_cells)
    assert search.holds(found.demand)
    listed = np.asarray(found.listed)
    owner = np.broadcast_to(found.owner, listed.shape)
    pairs = list(zip(owner[listed].tolist(), np.asarray(found.other)[listed].tolist()))
    close = KDTree(position.T % box if box else position.T, boxsize=box).query_pairs(search.radius)
    close = {pair for pair in close if present[list(pair)].all()}
    if search.once:
        pairs = [tuple(sorted(pair)) for pair in pairs]
        close -= {(i, i + 1) for i in range(300) if i % 5 != 4}
    else:
        close |= {(j, i) for i, j in close} | {(i, i) for i in np.flatnonzero(present)}
    assert len(set(pairs)) == len(pairs)
    assert close <= set(pairs)
    assert all(present[i] and present[j] for i, j in pairs)
    if box:
        assert len(pairs) <= len(close) + 4


@pytest.mark.slow
@pytest.mark.parametrize("case", range(8))
def test_the_search_agrees_with_brute_force_in_thin_and_oblong_boxes(case):
    rng = np.random.default_rng(case)
    sides = rng.permutation([rng.choice([4.4, rng.uniform(4.4, 5)]), *(4.4 * 12 ** rng.random(2))])
    search = Search(2.5, 1, True, 64, 4096) if case % 4 else Search(sides.min() / 2, 32, False, 64, 256)
    position = rng.uniform(-1, 2, (3, 60)) * sides[:, None]
    # Some pairs are half the thinnest side apart, and so as near by one image as by the other.
    position[:, 30:50] = position[:, :20] + np.outer(
        np.eye(3)[sides.argmin()], rng.choice([0.5, 0.48], 20) * sides.min()
    )
    found = find(filaments(position, np.ones(60, bool), tuple(sides.tolist())), search, case < 6)
    assert search.holds(found.demand)
    counts, listed = np.zeros((60, 60), int), np.asarray(found.listed)
    np.add.at(counts, (np.asarray(found.owner)[np.nonzero(listed)[1]], np.asarray(found.other)[listed]), 1)
    gap = position.T[:, None] - position.T
    distance = np.linalg.norm(gap - sides * np.round(gap / sides), axis=-1)
    if search.once:
        serial = np.arange(60) + np.arange(60) // 5
        counts, distance = counts + counts.T, np.where(abs(serial[:, None] - serial) > 1, distance, np.inf)
    assert (counts[distance < search.radius] == 1).all()
    assert (counts[distance > search.radius + 1e-3] == 0).all()
    assert counts.max() == 1


def test_a_full_list_reports_its_demand():
    position = np.random.default_rng(0).uniform(0, 3, (3, 300))
    search = Search(2.5, 1, True, 24, 4096)
    found = find(filaments(position, np.ones(300, bool), None), search)
    assert not search.holds(found.demand)
    assert found.demand[0] > 24


@pytest.mark.parametrize(("count", "side"), [(300, 20.0), (4000, 45.0)])
def test_contacts_read_off_a_wider_list_are_those_of_a_tree(count, side):
    """The longer list goes cell by cell."""
    rng = np.random.default_rng(count)
    position, present = rng.uniform(-side, 2 * side, (3, count)), rng.random(count) < 0.9
    segments = filaments(position, present, (side,) * 3)
    lanes = Lanes.padded(segments.present)
    close, wide = (
        sizing.sized(search, segments.position, lanes, segments.box, headroom=3)
        for search in (Search(2.5, 1, True), Search(4.0, 8, False, lasts=0.5))
    )
    assert wide.covers(close) and not wide._replace(lasts=0.8).covers(close)

    @jax.jit
    def lists(segments):
        return (near := neighbours.find(segments, wide)), neighbours.among(near, segments, close, lanes)

    near, found = jax.device_get(lists(segments))
    assert wide.holds(near.demand) and close.holds(found.demand)
    assert near.order is None if count < 4000 else sorted(near.order) == list(range(count))
    pairs = KDTree(position.T % side, boxsize=side).query_pairs(2.5)
    expected = [(i, j) for i, j in pairs if present[i] and present[j] and (j > i + 1 or j % 5 == 0)]
    listed = found.listed[0]
    assert sorted(zip(found.owner[listed].tolist(), found.other[0, listed].tolist())) == sorted(expected)
