"""The swimmer's shape: overlaid through a beat, and as curvature along its body over time."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from jaxswim.analysis.measures import beat_offsets
from jaxswim.checks import whole
from jaxswim.errors import InputError
from jaxswim.mechanics.filament import strain
from jaxswim.plotting.inputs import check_steps, single
from jaxswim.plotting.style import axes, check_choice, label_for, legend, styled
from jaxswim.system.trajectory import Trajectory

_VIEWS = {"side": (1, "sideways ($L$)"), "above": (2, "out of plane ($L$)")}
_STRAINS = {
    "twist": "twist × $L$",
    "bend": r"curvature $\kappa L$",
    "out-of-plane": r"curvature $\kappa_2 L$",
}


@styled
def gait(
    run: Trajectory,
    view: Literal["side", "above"] = "side",
    *,
    shapes: int = 10,
    swimmer: int = 0,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The last beat about the centre of mass, in L, swimming to the right. Earlier shapes are fainter.

    Parameters
    ----------
    run
        A `Trajectory` of two periods or more.
    view
        From the "side" the beating plane is the page; from "above" it is edge-on.
    shapes
        How many to draw.
    swimmer
        Which of several, from 0.
    label, ax
        A name for the legend, and the axes to draw on and return. By default, a new figure's.

    Example
    -------
    >>> run = js.simulate(*js.alone(js.Swimmer()), periods=3)
    >>> ax = js.plot.gait(run, shapes=6)
    """
    check_choice("view", view, _VIEWS)
    shapes = whole("shapes", shapes, 1, 1000)
    beat, (across, name) = np.asarray(beat_offsets(single(run), swimmer))[-1], _VIEWS[view]
    ax = axes(ax)
    (last,) = ax.plot(*beat[-1, :, [0, across]], marker="o", markevery=[0], label=label, zorder=3)
    for age in np.arange(1, shapes) / shapes:
        shape = beat[-1 - int(age * len(beat))]
        ax.plot(*shape[:, [0, across]].T, color=last.get_color(), alpha=0.6 - 0.5 * age, linewidth=1.3)
    # Both views get one scale, so that a flat beat looks flat.
    ax.update_datalim([(-0.5, -0.22), (0.5, 0.22)])
    ax.autoscale_view()
    ax.set(xlabel="forwards ($L$)", ylabel=name, aspect="equal")
    legend(ax)
    return ax


@styled
def kymograph(
    run: Trajectory,
    show: Literal["bend", "out-of-plane", "twist"] = "bend",
    *,
    swimmer: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The curvature at each joint over time. A wave that runs from head to tail gives rising stripes.

    Parameters
    ----------
    run
        A `Trajectory`.
    show
        "bend", "out-of-plane" or "twist", each in 1/L.
    swimmer
        Which of several, from 0.
    ax
        The axes to draw on and return. By default, a new figure's.

    Example
    -------
    >>> run = js.simulate(*js.alone(js.Swimmer()), periods=3)
    >>> ax = js.plot.kymograph(run)
    """
    check_choice("show", show, _STRAINS)
    check_steps(single(run))
    quaternion, length = run.flagellum(swimmer).quaternion, run.system.swimmer.length
    segments = quaternion.shape[1]
    if segments < 2:
        raise InputError("a swimmer of one segment has no curvature")
    values = np.asarray(strain(quaternion.T))[list(_STRAINS).index(show)] * length
    # The floor keeps rounding error from filling the colour scale.
    largest, half = max(np.abs(values).max(), 1e-3), 0.5 / run.steps_per_period
    ends = np.array([0.5, segments - 0.5]) / run.system.swimmer.segments
    extent = (float(run.step_time[0]) - half, float(run.step_time[-1]) + half, ends[0], ends[1])
    ax = axes(ax)
    image = ax.imshow(values, "RdBu_r", vmin=-largest, vmax=largest, origin="lower", extent=extent)
    ax.figure.colorbar(image, ax=ax, label=_STRAINS[show])
    ax.set(xlabel=label_for("time"), ylabel="from the head, $s/L$", aspect="auto")
    return ax
