"""What compiles again, and what is said meanwhile."""

import contextlib
import io
import math
import re
import time

import equinox as eqx
import jax
import jax.monitoring
import jax.numpy as jnp
import numpy as np
import pytest
from running import wait_for

import jaxswim as js
from jaxswim import progress
from jaxswim.runs import sweep
from jaxswim.scenarios.scenario import read_scenario
from jaxswim.simulation import simulate


@contextlib.contextmanager
def compilations():
    """Those that the disk cache answers are counted too."""
    names = []

    def note(event, seconds, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def cell(key=1, volume_fraction=0.04, stiffness=0.01, **stepping):
    """The README's."""
    system, start = js.suspension(
        js.Swimmer(), volume_fraction=volume_fraction, stiffness=stiffness, box=38.8, key=key
    )
    return js.simulate(system, start, **{"periods": 0.03, "steps_per_period": 100} | stepping)


@pytest.mark.slow
def test_exploring_a_suspension_compiles_once():
    first = cell()
    changes = [{"key": key} for key in range(2, 8)] + [
        {"volume_fraction": phi} for phi in (0.037, 0.041, 0.042)
    ]
    changes += [{"stiffness": 1}, {"tolerance": 1e-4}, {"periods": 0.05}, {"steps_per_period": 70}]
    with compilations() as names:
        runs = [cell(**change) for change in changes]
    assert names == []
    assert not any(np.array_equal(run.position[-1], first.position[-1]) for run in runs)
    with compilations() as names:
        jax.jit(lambda x: x + 1)(1)
    assert len(names) == 1


def test_measuring_a_run_of_another_length_compiles_nothing():
    def measured(**stepping):
        run = js.simulate(*js.alone(js.Swimmer()), **stepping)
        measures = (js.swim_speed, js.speed_fluctuation, js.swim_force, js.amplitude, js.efficiency)
        return [float(measure(run)) for measure in measures]

    first = measured(periods=2, steps_per_period=40)
    with compilations() as names:
        second = measured(periods=2.5, steps_per_period=46)
    assert names == []
    assert second[0] == pytest.approx(first[0], rel=0.02)


class Wave(js.Gait):
    size: float

    def __call__(self, s, time):
        return self.size * js.TravellingWave(1)(s, time)


class Fussy(Wave):
    def __call__(self, s, time):
        return math.sqrt(self.size**2) * js.TravellingWave(1)(s, time) if self.size > 0 else 0 * s


def end(system):
    return js.simulate(system, js.alone(js.Swimmer(segments=4))[1], periods=0.1).position[-1]


@pytest.mark.slow
@pytest.mark.brief
def test_python_floats_do_not_compile_again():
    system = js.System(js.Swimmer(segments=4, gait=Wave(3.0)), mobility=js.Drag())
    first, stiffer = end(system), system.replace(sperm_number=3)
    with compilations() as names:
        larger = end(system.replace(gait=Wave(4.0)))
        for number in (3.0, 3, np.float32(3), np.array(3.0)):
            np.testing.assert_array_equal(
                end(eqx.tree_at(lambda s: s.swimmer.sperm_number, system, number)), end(stiffer)
            )
    assert names == []
    assert np.abs(larger - first).max() > 0.01
    # A module that needs its floats as they are still gets them.
    np.testing.assert_allclose(end(system.replace(gait=Fussy(4.0))), larger, atol=1e-9)


def test_long_work_says_what_it_is_and_short_work_nothing(monkeypatch):
    heard = io.StringIO()  # capsys can lose what a thread writes while it is read
    monkeypatch.setattr("sys.stderr", heard)
    with progress.activity("Seeding"):
        pass
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(progress, "_GLANCE", 0.001)

    def until(word):
        wait_for(lambda: word in heard.getvalue())

    with progress.activity("Stepping") as stepping:
        until("Stepping")
        js.jit(lambda x: (until("Compiling"), x + 1)[1])(jnp.ones(()))
        stepping.label, stepping.detail = "Stepping on", "3 of 4 steps"
        until("3 of 4")
    # At this pace it may catch the moments between the stages of a compilation.
    said = heard.getvalue()
    assert re.fullmatch(
        r"Stepping\.{3}\n(Compiling\.{3}\n(Stepping\.{3}\n)?)+Stepping on: 3 of 4 steps\n", said
    )
    monkeypatch.setenv("JAXSWIM_QUIET", "1")
    with progress.activity("Seeding"):
        time.sleep(0.05)
    assert heard.getvalue() == said


def test_a_sweeps_workers_leave_the_talking_to_the_sweep(monkeypatch, tmp_path):
    heard = io.StringIO()
    monkeypatch.setattr("sys.stderr", heard)
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.delenv("JAXSWIM_QUIET", raising=False)

    def run(*_, **__):
        with progress.activity("Seeding"):
            time.sleep(0.1)
        return {}

    monkeypatch.setattr(sweep.driver, "run", run)
    assert sweep.attempt(read_scenario("lone"), tmp_path) == {}
    assert heard.getvalue() == ""
    with progress.activity("Seeding"):
        wait_for(heard.getvalue)


def test_the_time_left_leaves_out_compiling_and_the_steps_before_a_resume():
    count, said = progress.Count("steps"), []
    for now, done in [(0, 1000), (500, 1010), (600, 1020), (700, 1030), (9999, 1100)]:
        count.clock.get_time = lambda now=now: now
        said.append(count(done, 1100).removeprefix(f"{done:,} of 1,100 steps"))
    assert said == ["", "", ", 0:13:20 left", ", 0:11:40 left", ""]


def test_an_interrupted_run_keeps_its_steps_and_can_go_on(monkeypatch):
    system, start = js.alone(js.Swimmer())
    whole, stream = js.simulate(system, start, periods=1), simulate.stream

    def interrupted(*args, **kwargs):
        for piece in stream(*args, **kwargs):
            yield piece
            if piece.step_time[-1] >= 0.4:
                raise KeyboardInterrupt

    monkeypatch.setattr(simulate, "stream", interrupted)
    with pytest.raises(KeyboardInterrupt, match=r"0\.4 periods is sys\.last_value\.trajectory") as caught:
        js.simulate(system, start, periods=1)
    monkeypatch.undo()
    np.testing.assert_array_equal(caught.value.trajectory.position, whole.position[:5])
    rest = js.simulate(system, caught.value.trajectory.final, periods=0.6)
    np.testing.assert_array_equal(rest.position, whole.position[5:])
