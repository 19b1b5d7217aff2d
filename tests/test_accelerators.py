"""The branches for GPUs and TPUs, run on the CPU."""

import functools
import importlib
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ewald import fourier_sum
from scipy.spatial import KDTree

import jaxswim as js
from jaxswim.dynamics import broyden, tape
from jaxswim.dynamics.tridiagonal import Tridiagonal
from jaxswim.geometry import band, neighbours, platforms, sizing
from jaxswim.geometry.lanes import Lanes, arrange
from jaxswim.geometry.segments import Segments, flatten, unflatten
from jaxswim.geometry.sizing import Search
from jaxswim.mechanics.links import Pairs
from jaxswim.mobility import grid
from jaxswim.system.assembly import packing_for

ACCELERATORS = ["gpu", "tpu"]
EVERY = ["cpu", *ACCELERATORS]
each_accelerator = pytest.mark.parametrize("platform", ACCELERATORS)
LONG_BOX = (14.0, 110.0, 15.0)


@pytest.fixture(params=["float32", "float64"])
def rounding(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.finfo(request.param).eps


def on(platform, function, *args):
    with platforms.assume(platform):
        return jax.device_get(jax.jit(function)(*args))


def assert_close(found, expected, share):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=share * np.abs(b).max(), equal_nan=False)


def points(count, box, seed=0):
    """In filaments of five, with a tenth absent and all at one place."""
    rng = np.random.default_rng(seed)
    present = rng.random(count) < 0.9
    position = rng.uniform(-1, 2, (3, count)) * np.array(box)[:, None] * present
    return Segments(unflatten(position, 5), None, unflatten(present, 5), box)


def test_a_trace_is_not_reused_for_another_platform(monkeypatch):
    def letter():
        return ord(platforms.current()[0])

    assert [chr(on(platform, letter)) for platform in ("gpu", "tpu", "cpu")] == ["g", "t", "c"]
    cpu = jax.devices("cpu")[0]
    for backend, expected in {"cpu": "cpu", "gpu": "gpu", "tpu": "tpu", "METAL": "gpu"}.items():
        monkeypatch.setattr(
            jax, "local_devices", lambda backend, kind=backend: [SimpleNamespace(platform=kind)]
        )
        assert platforms.current() == expected
        with jax.default_device(cpu):
            assert platforms.current() == "cpu"


@pytest.mark.brief
@pytest.mark.parametrize("rows", [1, 2, 6, 9])
def test_cyclic_reduction_solves_a_chain_with_constraints(rows, rounding):
    rng = np.random.default_rng(rows)
    diagonal, upper = rng.normal(size=(2, 3, 3, rows, 2)) / 3
    # Two unknowns that are held by springs, and a multiplier with nothing on the diagonal.
    diagonal += diagonal.swapaxes(0, 1) + np.array([[5, 0, 3], [0, 5, 0], [3, 0, 0]])[..., None, None]
    diagonal[2, 2] = upper[2] = upper[:, :, -1] = 0
    b = rng.normal(size=(3, rows, 2))
    above = np.einsum("ijnm,nk->mnikj", upper, np.eye(rows, k=1)).reshape(2, 3 * rows, -1)
    matrix = np.einsum("ijnm,nk->mnikj", diagonal, np.eye(rows)).reshape(above.shape) + above + above.mT
    expected = np.linalg.solve(matrix, b.T.reshape(2, -1, 1)).reshape(2, rows, 3).T
    for platform in EVERY:
        found = on(platform, lambda d, u, b: Tridiagonal(d, u).solve(b), diagonal, upper, b)
        assert_close(found, expected, 100 * rounding)


@pytest.mark.brief
def test_the_iteration_takes_the_same_path_after_its_secants_have_wrapped_round(rounding):
    rng = np.random.default_rng(0)
    matrix = jnp.asarray(np.eye(60) + rng.normal(size=(60, 60)) / 12)

    def solve(b, most):
        def function(x, _):
            return matrix @ x + 0.1 * jnp.sin(x) - b, None

        return broyden.iterate(function, lambda r: r, broyden.begin(0 * b), lambda at: at.evaluations < most)

    given = rng.normal(size=(2, 60)), np.array([14, 17])
    expected, *others = (on(platform, jax.vmap(solve), *given) for platform in EVERY)
    assert (expected.secants > broyden.SECANTS).all()
    for found in others:
        assert_close(found.x, expected.x, 1e-5)
        assert_close(found.gram, expected.gram, 1e-2)
        np.testing.assert_allclose(found.norm, expected.norm, rtol=1e-2)


@pytest.mark.parametrize("index", [np.int32(1), np.array([2, 0], np.int32)])
def test_rows_are_set_and_read_for_a_batch_or_for_each_member(index):
    table, row = np.arange(24.0).reshape(2, 3, 4), -np.arange(8.0).reshape(2, 4)
    expected = table.copy()
    expected[[0, 1], index] = row

    def swap(table, index, row):
        return tape.set_row(table, index, row), tape.get_row(table, index)

    found = on("tpu", jax.vmap(swap, (0, 0 if index.ndim else None, 0)), table, index, row)
    assert_close(found, (expected, table[[0, 1], index]), 0)


def test_sums_along_shared_lanes(rounding):
    rng = np.random.default_rng(0)
    lanes = arrange(np.array([30, *rng.integers(0, 9, 40), 3]), 30, 1, spare=True).lanes
    values = rng.normal(size=(2, *lanes.present.shape))

    def sums(lanes, values):
        return lanes.accumulate(values), lanes.totals(values)

    assert lanes.shared and not lanes.present.all()
    assert_close(on("gpu", sums, lanes, values), on("cpu", sums, lanes, values), 10 * rounding)


@pytest.mark.brief
def test_the_gaps_across_pairs_and_the_sums_on_their_ends(rounding):
    rng, segments = np.random.default_rng(0), points(60, (9.0, 8.0, 7.0))
    first = rng.integers(0, 60, 100, np.int32)
    pairs = Pairs(first, (first + rng.integers(1, 60, 100, np.int32)) % 60, rng.random(100) < 0.8)

    def loads(segments, pairs, displacement):
        gaps = pairs.across(displacement)
        return gaps, pairs.on_ends(gaps, -2 * gaps, segments.present.shape)

    displacement = rng.normal(size=(3, 5, 12))
    expected, *others = (on(p, loads, segments, pairs, displacement) for p in EVERY)
    for found in others:
        assert_close(found, expected, 20 * rounding)


@pytest.mark.brief
@each_accelerator
def test_spreading_and_interpolating_go_window_by_window(platform, rounding):
    rng, shape = np.random.default_rng(4), (5, 7, 6)
    first, weights = rng.integers(0, shape, (50, 3), np.int32), rng.normal(size=(3, 50, 4))
    values, field = rng.normal(size=(50, 2)), rng.normal(size=(9, 10, 9, 2))
    spread, read = np.zeros((8, 10, 9, 2)), np.zeros((50, 2))
    for n, (x, y, z) in enumerate(first):
        window = np.einsum("i,j,k->ijk", *weights[:, n])[..., None]
        spread[x : x + 4, y : y + 4, z : z + 4] += window * values[n]
        read[n] = (window * field[x : x + 4, y : y + 4, z : z + 4]).sum(axis=(0, 1, 2))
    found = on(platform, lambda *args: grid.spread_separable(shape, *args), first, weights, values)
    assert_close(found.reshape(spread.shape), spread, 20 * rounding)
    assert_close(on(platform, grid.interpolate, field, first, weights), read, 20 * rounding)


@pytest.mark.brief
@pytest.mark.parametrize("points", [4, 5, 7, 8])
def test_a_crowd_is_spread_as_its_parts_are(points):
    # A CPU pads a crowd's windows, which must add nothing, even at the grid's far faces.
    rng, shape, count = np.random.default_rng(5), (5, 7, 6), 4000
    first, weights = rng.integers(0, shape, (count, 3), np.int32), rng.normal(size=(3, count, points))
    values = rng.normal(size=(count, 6))
    spread = jax.jit(lambda *args: grid.spread_separable(shape, *args))
    parts = (spread(first[half], weights[:, half], values[half]) for half in np.split(np.arange(count), 2))
    assert_close(spread(first, weights, values), sum(parts), 1e-12)


def listed_pairs(pairs):
    return pairs.listed, pairs.demand, *(np.where(pairs.listed, end, 0) for end in (pairs.owner, pairs.other))


@pytest.mark.brief
@pytest.mark.parametrize("in_cells", [True, False])
@pytest.mark.parametrize("search", [Search(2.5, 1, True, 24, 1024), Search(4.0, 32, False, 40, 512)])
def test_the_search_lists_the_cpus_pairs(search, in_cells):
    segments, limit = points(300, (20.0, 9.0, 17.0)), 0 if in_cells else 10**6
    with mock.patch.dict(sizing.ONE_CELL, cpu=limit, gpu=limit, tpu=limit):
        expected, *others = (on(p, lambda s: neighbours.find(s, search), segments) for p in EVERY)
    assert search.holds(expected.demand) and expected.listed.sum() > 500
    for found in others:
        jax.tree.map(np.testing.assert_array_equal, listed_pairs(found), listed_pairs(expected))


@pytest.mark.brief
def test_a_gpus_empty_rows_do_not_all_sum_into_one_point():
    segments, search = points(300, (20.0, 9.0, 17.0)), Search(2.5, 1, True, 24, 4096)
    found = on("gpu", lambda s: neighbours.find(s, search), segments)
    empty = ~np.asarray(found.listed[0])
    assert empty.sum() > 3000
    for ends in (found.owner, found.other[0]):
        assert ends.max() < 300 and np.bincount(ends[empty]).max() <= 12


@pytest.mark.brief
@pytest.mark.parametrize("seed", range(4))
def test_a_band_that_holds_has_every_close_pair_once(seed):
    segments = points(1500, LONG_BOX, seed)
    # Crowded towards one plane, so that the guess for even points falls short.
    position = segments.position % np.array(LONG_BOX)[:, None, None]
    position[1] = (position[1] ** 2 / LONG_BOX[1] - 8 * seed) * segments.present
    segments, search = (
        eqx.tree_at(lambda s: s.position, segments, position),
        Search(6.0, 32, False, banded=True),
    )

    def paired(search):
        found = neighbours.find(segments, search)
        tiles = found.tiled(1 + jnp.arange(1500)[None])
        return found.demand, tiles[0], found.around(tiles)[0], found.untiled(tiles)[0]

    tight = search.with_room(0, band.TILE)
    demand = jax.jit(paired, static_argnums=0)(tight)[0]
    assert not tight.holds(demand)
    assert sizing.sized(search, position, Lanes.padded(segments.present), LONG_BOX).holds(demand)

    _, own, around, back = jax.jit(paired, static_argnums=0)(search.with_room(0, int(demand[1])))
    present, counts = flatten(segments.present), np.zeros((1501, 1501), int)
    np.add.at(counts, (np.asarray(own)[:, :, None], np.asarray(around)[:, None]), 1)
    close = KDTree(flatten(position).T % LONG_BOX, boxsize=LONG_BOX).query_pairs(6.0, output_type="ndarray")
    i, j = 1 + close[present[close].all(axis=1)].T
    assert (counts[i, j] == 1).all() and (counts[j, i] == 1).all()
    assert counts[1:, 1:].max() == 1 and counts[1:, 1:].mean() < 0.7
    np.testing.assert_array_equal(back, np.arange(1, 1501) * present)


@pytest.mark.slow
@pytest.mark.brief
def test_the_periodic_product_and_its_derivatives(rounding):
    segments, single = points(700, LONG_BOX), rounding > 1e-10
    mobility = js.FCM().specialise(LONG_BOX, 700, 1e-4 if single else 1e-9)
    load, cotangent = np.random.default_rng(1).normal(size=(2, 6, 5, 140)) * segments.present

    def both(segments, load, cotangent):
        lanes = Lanes.padded(segments.present)
        search = sizing.sized(mobility.search, segments.position, lanes, LONG_BOX)
        found = neighbours.find(segments, search)
        assert search.banded == (platforms.current() == "tpu") == (getattr(found, "order", None) is not None)
        frozen = mobility.freeze(segments, found)
        pulled = mobility.pullback(segments, found, frozen, load)(cotangent)
        motion, pushed = jax.jvp(
            lambda x: mobility.freeze(eqx.tree_at(lambda s: s.position, segments, x), found)(load),
            (segments.position,),
            (cotangent[:3],),
        )
        return [result * segments.present for result in (motion, pushed, *pulled)]

    expected = on("cpu", both, segments, load, cotangent)
    for platform in ACCELERATORS:
        assert_close(on(platform, both, segments, load, cotangent), expected, 300 * rounding)


@pytest.mark.brief
@each_accelerator
def test_the_periodic_product_is_the_fourier_sum(platform):
    box = (17.0, 21.0, 14.0)
    segments = points(60, box)
    present = flatten(segments.present)
    load = np.random.default_rng(2).normal(size=(6, 60)) * present
    found = flatten(on(platform, js.FCM(1e-6).__call__, segments, unflatten(load, 5)))
    exact = fourier_sum(flatten(segments.position)[:, present], load[:, present], box)
    assert_close(found[:, present], exact, 2e-6)


@functools.cache
def crowd():
    """In shared lanes, with springs, and in a box long enough for a band to leave pairs out."""
    full, start = js.suspension(js.Swimmer(segments=10), volume_fraction=0.14, key=2, box=(23, 140, 14))
    lengths = np.array([10, *np.random.default_rng(1).integers(2, 11, len(full.lengths) - 1)])
    head = np.asarray(start.head)
    nearest = 1 + np.linalg.norm(head[1:] - head[0], axis=1).argmin()
    return jax.device_get(start), lengths, [[0, 0, nearest, 0]], full.box


def swum(curvature):
    start, lengths, ends, box = crowd()
    system = js.System(js.Swimmer(segments=10), lengths, springs=js.Springs(ends, 3.6), box=box)
    assert packing_for(system, 10).shared
    system = eqx.tree_at(lambda system: system.swimmers[0].gait.curvature, system, curvature)
    start = js.Start(start.head, start.quaternion)
    run = js.simulate(system, start, periods=0.06, steps_per_period=100)
    return run.swimmer.position[-1, 0].sum(), (run.position[-1], run.health.products.sum())


@functools.cache
def swum_on_a_cpu():
    """At curvatures of 8 and 5, with the slope of the head's position by differences."""
    crowd()
    head, (position, products) = js.jit(jax.vmap(swum))(jnp.array([8, 5, 8.1, 5.1, 7.9, 4.9]))
    return jax.device_get((position[:2], products[:2], (head[2:4] - head[4:]) / 0.2))


@pytest.mark.slow
def test_a_gpus_batch_in_double_precision_takes_the_cpus_path_and_no_more_work():
    expected, work, _ = swum_on_a_cpu()
    with platforms.assume("gpu"):
        _, (position, products) = js.jit(jax.vmap(swum))(jnp.array([8.0, 5.0]))
    np.testing.assert_allclose(position, expected, rtol=0, atol=2e-5, equal_nan=False)
    assert (products <= 1.1 * work).all()


@pytest.mark.slow
@each_accelerator
def test_a_batch_and_its_gradient_in_single_precision(platform):
    expected, _, slope = swum_on_a_cpu()
    with jax.enable_x64(False), platforms.assume(platform):
        found, (position, _) = js.jit(jax.vmap(jax.grad(swum, has_aux=True)))(jnp.array([8.0, 5.0]))
    assert position.dtype == found.dtype == np.float32
    np.testing.assert_allclose(position, expected, rtol=0, atol=2e-3, equal_nan=False)
    np.testing.assert_allclose(found, slope, rtol=1e-2, equal_nan=False)


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module


def test_the_benchmark_counts_the_loops_and_products_of_a_step(benchmark_module):
    def step(_, x):
        with jax.named_scope("iterate"):
            x = jax.lax.while_loop(lambda x: x[0, 0] < 9, lambda x: x @ x, x)
        return jax.lax.fori_loop(0, 777, lambda _, x: jnp.sin(x), x)

    text = jax.jit(lambda x: jax.lax.fori_loop(0, 50, step, x)).lower(np.eye(4)).compile().as_text()
    counts, loops = benchmark_module("hlo").Program(text).step()
    assert [loop.trips for loop in loops] == [None, 777]
    assert counts["matrix"] == 6 * 2 * 4**3
    assert counts["kernels"] > 777 and counts["vector"] >= 777 * 16 and counts["bytes"] >= 777 * 2 * 128


@pytest.mark.parametrize(("network", "skip"), [(True, "1"), (False, "0")])
def test_the_benchmark_starts_no_compiler_that_could_look_for_a_host(
    benchmark_module, monkeypatch, network, skip
):
    accelerators = benchmark_module("accelerators")
    monkeypatch.setattr("psutil.net_if_stats", lambda: {"eth0": SimpleNamespace(isup=network)})
    monkeypatch.setenv("TPU_SKIP_MDS_QUERY", skip)
    with mock.patch("jax.experimental.topologies.get_topology_desc") as compiler, pytest.raises(SystemExit):
        accelerators.described("v5e")
    compiler.assert_not_called()
