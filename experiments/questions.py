"""One function for each question. Each returns its figure."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxswim as js
from experiments.study import Case, Study


def suspension_speed(study: Study) -> Figure:
    """How do the speed and its fluctuations change in suspensions?"""
    return _trends([{"": study.suspensions}], "relative_speed", "speed_fluctuation")


def network_speed(study: Study) -> Figure:
    """And in networks, for each stiffness of the springs?"""
    return _trends(_by_springs(study), "relative_speed", "speed_fluctuation")


def network_statistics(study: Study) -> Figure:
    """How are the networks' nodes spaced, and how many filaments meet at each?"""
    size = study.size
    figure, ((spacing, meeting),) = _panels(1, 2)
    for settings in size.networks:
        swimmer = js.Swimmer(segments=size.segments)
        drawn = [
            js.network_statistics(*js.network(swimmer, box=size.box, key=key, relax=False, **settings))
            for key in range(size.network_draws)
        ]
        pooled = drawn[0]._replace(
            connectivity=np.concatenate([network.connectivity for network in drawn]),
            pair_distribution=np.mean([network.pair_distribution for network in drawn], axis=0),
        )
        label = f"φ = {np.mean([network.volume_fraction for network in drawn]):.1%}"
        js.plot.network(pooled, "pair_distribution", label=label, ax=spacing)
        js.plot.network(pooled, "connectivity", label=label, ax=meeting)
    return figure


def barrier_force(study: Study) -> Figure:
    """Do contacts push the swimmer forwards or backwards, and does its speed follow them?"""
    correlation = _of_runs(js.force_speed_correlation)
    return _trends([{"": study.suspensions}, *_by_springs(study)], "swim_force", correlation=correlation)


def gait(study: Study) -> Figure:
    """How much do the filaments spoil the beat?"""
    return _trends([{"": study.suspensions}, *_by_springs(study)], "amplitude", "speed_from_gait")


def rft_control(study: Study) -> Figure:
    """Is there any gain without hydrodynamic interactions?"""
    return _trends([{"FCM, ": study.suspensions, "RFT, ": study.rft}], "relative_speed", "swim_force")


def waveforms(study: Study) -> Figure:
    """How alike are the lone swimmer's beats under FCM and RFT?"""
    figure, (panels,) = _panels(1, 2)
    for ax, (name, mobility) in zip(panels, {"FCM": js.FCM(), "RFT": js.RFT()}.items()):
        lone = js.alone(js.Swimmer(segments=study.size.segments), mobility=mobility)
        js.plot.gait(js.simulate(*lone, periods=4, steps_per_period=study.size.steps_per_period), ax=ax)
        ax.set_title(name)
    return figure


def correlation_time(study: Study) -> Figure:
    """For how long does the swimmer keep its direction?"""
    figure = _trends(
        [{"": study.suspensions}],
        **{"correlation time (periods)": _of_runs(lambda runs: js.correlation_time(runs)[0])},
    )
    figure.axes[0].set_yscale("log")
    return figure


def helical_wave(study: Study) -> Figure:
    """Does a helical wave gain or lose more than a planar one?"""
    groups = {"planar, ": study.suspensions, "helical, ": study.helical}
    return _trends([groups], "relative_speed", "speed_fluctuation")


QUESTIONS = {
    question.__name__: question
    for question in (
        *(suspension_speed, network_speed, network_statistics, barrier_force, gait),
        *(rft_control, waveforms, correlation_time, helical_wave),
    )
}


def _panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    return plt.subplots(
        rows, columns, figsize=(5.5 * columns, 3.8 * rows), layout="constrained", squeeze=False
    )


def _by_springs(study: Study) -> list[dict[str, list[Case]]]:
    return [
        {f"$k'_s$ = {springs:g}, ": [case for case in study.networks if case.spring_stiffness == springs]}
        for springs in study.size.spring_stiffnesses
    ]


def _of_runs(measure: Callable) -> Callable[[Case], np.ndarray]:
    """A measure of all a case's trajectories together."""

    def sample(case: Case) -> np.ndarray:
        if any(row["failure"] for row in case.rows):
            return np.array([np.nan])
        return np.ravel(measure([js.load(folder, frames=False) for folder in case.folders]))

    return sample


def _trends(
    rows: Sequence[dict[str, list[Case]]], *columns: str, **computed: Callable[[Case], np.ndarray]
) -> Figure:
    """Measures against the volume fraction: a row of panels for each set of named groups of cases."""
    samplers = {name: lambda case, name=name: case.sample(name) for name in columns} | computed
    figure, panels = _panels(len(rows), len(samplers))
    for groups, row in zip(rows, panels):
        for ax, (measure, sample) in zip(row, samplers.items()):
            for prefix, cases in groups.items():
                _lines(ax, cases, measure, sample, prefix)
            ax.set_xlim(left=0)
    return figure


def _lines(
    ax: Axes, cases: list[Case], measure: str, sample: Callable[[Case], np.ndarray], prefix: str
) -> None:
    lines = defaultdict(list)
    for case in cases:
        lines[case.stiffness].append(case)
    for stiffness, line in lines.items():
        fractions = [np.nanmean(case.sample("volume_fraction")) for case in line]
        label = f"{prefix}$K'_B$ = {stiffness:g}"
        js.plot.trend(fractions, [sample(case) for case in line], measure, label=label, ax=ax)
