"""What the motors and the links do over time."""

import numpy as np
from matplotlib.axes import Axes

from jaxswim.checks import Range
from jaxswim.errors import InputError
from jaxswim.plotting.inputs import check_steps, single
from jaxswim.plotting.style import GREY, axes, label_for, legend, styled
from jaxswim.system import drives
from jaxswim.system.trajectory import Trajectory


@styled
def motors(run: Trajectory, *, flagellum: int = 0, ax: Axes | None = None) -> Axes:
    """Dynein's activity along a flagellum over time: n₋ − n₊, which has the sign of the shear force.

    Parameters
    ----------
    run
        A `Trajectory` with a `Dynein` gait.
    flagellum
        Which of those that have one, from 0.
    ax
        The axes to draw on and return. By default, a new figure's.

    Example
    -------
    >>> run = js.simulate(*js.alone(js.Swimmer(sperm_number=4, gait=js.Dynein())), periods=20)
    >>> ax = js.plot.motors(run)
    """
    check_steps(single(run))
    edges = np.cumsum([0, *(one.swimmer.segments for one in drives.with_dynein(run.system))])
    flagellum = Range(0, max(len(edges) - 2, 0), whole=True).one("flagellum", flagellum)
    if run.bound_motors is None:
        raise InputError("this run has no dynein: give a swimmer gait=js.Dynein()")
    plus, minus = np.asarray(run.bound_motors)[:, edges[flagellum] : edges[flagellum + 1]].T
    largest, half = max(np.abs(minus - plus).max(), 1e-9), 0.5 / run.steps_per_period
    ax, extent = axes(ax), (float(run.step_time[0]) - half, float(run.step_time[-1]) + half, 0, 1)
    image = ax.imshow(minus - plus, "PuOr_r", vmin=-largest, vmax=largest, origin="lower", extent=extent)
    ax.figure.colorbar(image, ax=ax, label="bound motors, $n_- - n_+$")
    ax.set(xlabel=label_for("time"), ylabel="from the base, $s/L$", aspect="auto")
    return ax


@styled
def links(run: Trajectory, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The share of the links that are bound, over time. The grey line is that of unloaded links within reach.

    Parameters
    ----------
    run
        A `Trajectory` whose springs have a `Binding`.
    label, ax
        A name for the legend, and the axes to draw on and return. By default, a new figure's.

    Example
    -------
    >>> line = np.outer(2.2 * np.arange(15), [1, 0, 0])
    >>> binding = js.Binding(on_rate=3, off_rate=1)
    >>> rungs = js.Springs([[0, n, 1, n] for n in range(15)], 3.6, binding=binding)
    >>> pair = js.from_positions(js.Swimmer(), [line, line + [0, 2.2, 0]], springs=rungs, mobility=js.RFT())
    >>> ax = js.plot.links(js.simulate(*pair, periods=1))
    """
    check_steps(single(run))
    if run.bound_share is None or (binding := run.system.binding) is None:
        raise InputError("this run has no links that come and go: give its springs a js.Binding")
    ax, (on, off) = axes(ax), map(float, (binding.on_rate, binding.off_rate))
    ax.plot(run.step_time, run.bound_share, label=label)
    if on + off:
        ax.axhline(on / (on + off), color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel=label_for("time"), ylabel="share of the links that are bound", ylim=(0, 1.03))
    legend(ax)
    return ax
