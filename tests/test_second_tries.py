"""A GPU's sums don't repeat bit for bit, so nothing may count on a second try going as the first did."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswim as js
from jaxswim.dynamics import derivatives, failures, tape
from jaxswim.geometry import neighbours
from jaxswim.simulation import chunks
from jaxswim.status import Cause, Status

SWIMMER = {"segments": 5, "sperm_number": 3}
STEPPING = {"periods": 0.36, "steps_per_period": 100, "tolerance": 1e-10}
RANDOM = np.random.default_rng(0)


def anew(like):
    """Numbers from 0 to 1 that differ at every call of a compiled program."""

    def draw(like):
        return np.asarray(RANDOM.random(like.shape))

    return jax.pure_callback(draw, like, jax.lax.stop_gradient(like), vmap_method="expand_dims")


class Restless(js.Mobility):
    def __call__(self, segments, load):
        motion = js.RFT()(segments, load)
        return motion * (1 + 1e-15 * anew(motion))


class Fickle(Restless):
    """Of its own kind, so that no program is shared with runs that are judged as usual."""


class Astray(js.RFT):
    """Likewise."""


def travel(mobility, curvature, step=-1):
    run = js.simulate(*js.alone(js.Swimmer(curvature=curvature, **SWIMMER), mobility=mobility), **STEPPING)
    return run.swimmer.position[step, 0, 2], run.health.subdivisions.sum()


@pytest.fixture(scope="module")
def slope():
    """By differences: after the last step but one, and after the last."""
    more, less = (travel(js.RFT(), 6 + change, slice(-2, None))[0] for change in (1e-4, -1e-4))
    return (more - less) / 2e-4


@pytest.mark.slow
@pytest.mark.brief
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_derivatives_where_every_replay_is_judged_otherwise(mode, slope, monkeypatch):
    """As when last bits decide whether a hard substep converges. Here a third of them are refused by lot."""
    judge = failures.judge

    def by_lot(balance, at, **rest):
        step, (cause, filament) = balance.step, judge(balance, at, **rest)
        refused = (anew(at.norm) < 1 / 3) & (step.interval > step.period / 300)
        refused &= step.time > 0.1  # the first bend is sudden, and its outcome depends on its substeps
        return jnp.where(refused, int(Cause.NOT_CONVERGED), cause), filament

    monkeypatch.setattr(failures, "judge", by_lot)
    monkeypatch.setattr(tape, "_FOR_SMALL", 0)  # so that the replay has to solve
    program = js.jit(mode(lambda curvature: travel(Fickle(), curvature), has_aux=True))
    found, halvings = np.array([program(np.array(6.0)) for _ in range(20)]).T
    assert halvings.min() > 0 and len(set(halvings)) > 1
    # To lose or repeat the shortest substep would change the slope by a quarter of what a step adds to it.
    np.testing.assert_allclose(found, slope[1], rtol=0, atol=abs(slope[1] - slope[0]) / 16)


@pytest.mark.slow
@pytest.mark.brief
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_replay_that_ends_at_another_place_gives_no_derivative(mode, monkeypatch):
    latest = tape.Tape.latest

    def moved(self, count):
        count, state = latest(self, count)
        return count, eqx.tree_at(lambda one: one.motion.position, state, state.motion.position + count)

    monkeypatch.setattr(tape.Tape, "latest", moved)
    assert np.isnan(js.jit(mode(lambda curvature: travel(Astray(), curvature)[0]))(np.array(6.0)))


@pytest.mark.slow
@pytest.mark.brief
def test_a_replay_has_room_for_a_few_more_pairs_than_a_run_that_only_just_fitted(monkeypatch):
    find, begin, room, in_replay = neighbours.find, derivatives._Sweep.__init__, [], []

    def brimful(segments, search, lanes):
        room.append(search.rows)
        found = find(segments, search, lanes)
        demand = jnp.array([0, room[0] + 5 * bool(in_replay)], jnp.int32)
        return neighbours.Neighbours(found.owner, found.other, found.listed, demand)

    monkeypatch.setattr(neighbours, "find", brimful)
    monkeypatch.setattr(derivatives._Sweep, "__init__", lambda *given: in_replay.append(begin(*given)))

    def tip(curvature):
        system, start = js.alone(js.Swimmer(segments=41, curvature=curvature), mobility=Restless())
        return js.simulate(system, start, periods=0.03, steps_per_period=100).position[-1, 0, 2]

    value, found = js.jit(jax.value_and_grad(tip))(np.array(0.1))
    assert in_replay and float(found) == pytest.approx(
        float(value) / 0.1, rel=1e-3
    )  # a weak beat's effect is linear


@pytest.mark.parametrize("first", [Cause.LIST_FULL, Cause.CROSSING])
def test_no_step_is_lost_when_a_failed_chunk_fails_sooner_the_second_time(first, monkeypatch):
    member, stepping = (
        js.alone(js.Swimmer()),
        {"periods": 0.2, "steps_per_period": 100, "frames_per_period": 1},
    )
    whole, chunk = js.simulate(*member, **stepping), chunks._compiled[True]
    stops = [(first, 8), (Cause.LIST_FULL, 7)]

    def failing(model, state, stepper, steps):
        if not stops or state.step + steps < stops[0][1]:
            return chunk(model, state, stepper, steps)
        cause, step = stops.pop(0)
        rollout = chunk(model, state, stepper, np.int32(step - 1 - state.step))
        return rollout._replace(end=rollout.end._replace(status=Status(cause, step)))

    monkeypatch.setitem(chunks._compiled, True, failing)
    run = js.simulate(*member, **stepping)
    assert not stops and run.final.step == 20
    np.testing.assert_array_equal(run.swimmer.position, whole.swimmer.position)
