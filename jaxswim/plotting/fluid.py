"""The flow in a plane through the swimmer, or through the first filament."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patches import Circle

from jaxswim.analysis import flow as fields
from jaxswim.checks import POSITIVE, whole
from jaxswim.errors import InputError
from jaxswim.mobility.base import Mobility
from jaxswim.plotting.inputs import drawn_spheres, focus_length, single
from jaxswim.plotting.style import GREY, SWIMMER, axes, styled
from jaxswim.system.trajectory import Trajectory


@styled
def flow(
    run: Trajectory,
    frame: int | Literal["mean"] = -1,
    *,
    normal: Literal["x", "y", "z"] = "y",
    size: float | None = None,
    points: int = 60,
    mobility: Mobility | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Streamlines and speed in a plane through the swimmer or, with no swimmer, through filament 0.

    Parameters
    ----------
    run
        A `Trajectory`.
    frame
        Which one, or "mean" for the mean over the last period.
    normal
        The axis across the plane. A swimmer starts out beating normal to y.
    size
        The plane's side, in radii. By default two swimmers.
    points
        Along each side.
    mobility
        Stands in for a run's own, if that has no flow field.
    ax
        The axes to draw on and return. By default, a new figure's.

    Example
    -------
    >>> run = js.simulate(*js.alone(js.Swimmer()), periods=3)
    >>> ax = js.plot.flow(run, "mean", points=40)
    """
    shown = fields.frame_number(single(run), -1 if frame == "mean" else frame)
    length = float(run.system.units.length)
    size = 2 * focus_length(run) if size is None else size
    size, points = float(POSITIVE.one("size", size)), whole("points", points, 2, fields.MOST_POINTS)
    if not np.isfinite(np.asarray(run.load[shown])).all():
        raise InputError("a flow needs the forces on the fluid, which converted frames don't have")
    flagella = max(run.system.swimmer_of.count(0), 1)
    body = np.asarray(run.position[shown])[np.isin(run.filament, range(flagella))]
    grid = fields.plane(body.mean(axis=0), size, normal, points)
    velocity = (
        fields.mean_flow(run, grid, mobility) if frame == "mean" else fields.flow(run, grid, shown, mobility)
    )
    velocity, kept = np.asarray(velocity).T / length, [n for n in range(3) if "xyz"[n] != normal]
    side, speed = np.linspace(-size / 2, size / 2, points) / length, np.linalg.norm(velocity, axis=0)
    fastest = speed.max() or 1.0

    ax = axes(ax)
    scale = LogNorm(fastest / 300, fastest, clip=True)
    image = ax.pcolormesh(side, side, speed, norm=scale, cmap="Blues", shading="gouraud", rasterized=True)
    ax.figure.colorbar(image, ax=ax, label=f"{'mean ' * (frame == 'mean')}flow speed ($L/T$)")
    ax.streamplot(side, side, *velocity[kept], color="#1b2733", linewidth=0.5, arrowsize=0.6, density=0.9)
    outline = (body - body.mean(axis=0)).T[kept] / length
    colour = SWIMMER if run.swimmers else GREY
    first = [] if 0 in run.system.places.heads else [0]
    for line in np.split(outline, flagella, axis=1):
        ax.plot(*line, color=colour, linewidth=3.5, marker="o", markevery=first, markersize=7, zorder=3)
    _draw_bodies(ax, run, shown, body.mean(axis=0), kept)
    across, up = (f"${'xyz'[n]}/L$" for n in kept)
    ax.set(xlabel=across, ylabel=up, aspect="equal", xlim=side[[0, -1]], ylim=side[[0, -1]])
    if run.system.wall and normal != "z":
        wall = -body[:, 2].mean() / length
        ax.axhspan(wall - side[-1] / 10, wall, color=GREY, linewidth=0, zorder=3)
        ax.set_ylim(bottom=max(side[0], wall - side[-1] / 10))
        if (gap := run.system.domain.gap) is not None:
            upper = wall + gap / length
            ax.axhspan(upper, upper + side[-1] / 10, color=GREY, linewidth=0, zorder=3)
            ax.set_ylim(top=min(side[-1], upper + side[-1] / 10))
    return ax


def _draw_bodies(ax: Axes, run: Trajectory, frame: int, middle: np.ndarray, kept: list[int]) -> None:
    """Where the plane cuts them. The first swimmer's head is drawn whole."""
    system, length = run.system, float(run.system.units.length)
    if run.body_position is None:
        return
    body, centres, radii = drawn_spheres(run)
    offsets = run.domain(frame).nearest((centres[frame] - middle).T).T
    for owner, offset, radius in zip(system.places.columns(len(system.lengths))[body], offsets, radii):
        if (square := radius**2 - bool(owner) * np.delete(offset, kept).item() ** 2) > 0:
            colour = SWIMMER if owner < len(system.swimmer_of) else GREY
            ax.add_patch(Circle(offset[kept] / length, square**0.5 / length, color=colour, zorder=3))
