"""One look for every figure, and each measure's name and unit."""

import functools
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
from cycler import cycler
from matplotlib.axes import Axes

from jaxswim.errors import InputError

# Okabe and Ito's colours, which stay distinct with every common kind of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
SWIMMER, HEAD, GREY = COLOURS[1], "#7A2E00", "#808890"

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    "figure.constrained_layout.use": True,
    "figure.figsize": (5.2, 3.3),
    "font.size": 10,
    "legend.fontsize": "small",
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    "lines.markersize": 5,
    "lines.solid_capstyle": "round",
}

_LABELS = {
    "time": "time $t/T$",
    "swim_speed": r"$\langle V_\mathrm{swim}\rangle$ ($L/T$)",
    "relative_speed": r"$\langle V_\mathrm{swim}\rangle\,/\,V_\mathrm{lone}$",
    "speed_fluctuation": r"fluctuation $\sigma\,/\,V_\mathrm{lone}$",
    "speed": "speed ($L/T$)",
    "parallel": r"$\alpha_\parallel$ ($1/a\eta$)",
    "perpendicular": r"$\alpha_\perp$ ($1/a\eta$)",
    "speed_from_gait": "speed from gait ($L/T$)",
    "swim_force": r"$\langle F_\mathrm{swim}\rangle$ ($K_B/L^2$)",
    "amplitude": "amplitude ($L$)",
    "amplitude_out_of_plane": "amplitude out of plane ($L$)",
    "dissipated_power": "dissipated power ($K_B/LT$)",
    "shear_stress": r"shear stress $\sigma_{xy}$ ($K_B/L^4$)",
    "beat_period": "period of the beat ($T$)",
    "bound_share": "share of the links that are bound",
    "volume_fraction": r"volume fraction $\phi$",
    "products_per_step": "mobility products per step",
    "environment.stiffness": "$K'_B$",
    "environment.spring_stiffness": "$k'_s$",
    "swimmer.sperm_number": "Sp",
    "swimmer.curvature": "$K_0L$",
}

P = ParamSpec("P")
R = TypeVar("R")


def styled(draw: Callable[P, R]) -> Callable[P, R]:
    """Draw in STYLE, and leave the user's own settings as they were."""

    @functools.wraps(draw)
    def in_style(*args: P.args, **kwargs: P.kwargs) -> R:
        # Unlike rc_context, this keeps what a notebook's backend sets when the first figure loads it.
        before = {key: mpl.rcParams[key] for key in STYLE}
        mpl.rcParams.update(STYLE)
        try:
            return draw(*args, **kwargs)
        finally:
            mpl.rcParams.update(before)

    return in_style


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots()[1]
    if not ax.has_data():
        ax.set_prop_cycle(STYLE["axes.prop_cycle"])
        ax.spines[["right", "top"]].set_visible(False)
    return ax


def label_for(name: str) -> str:
    return _LABELS.get(name, plain(name.replace("_", " ")))


def plain(text: object) -> str:
    """Text that matplotlib won't take for a formula."""
    return str(text).replace("$", r"\$")


def legend(ax: Axes, **place: object) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**place)


def check_choice(name: str, value: object, allowed: Collection[str]) -> None:
    if value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
