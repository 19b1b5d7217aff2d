"""The fluid's velocity, in radii per period, from the loads saved with each frame and any imposed flow."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxswim import edits
from jaxswim.analysis.windows import Windows
from jaxswim.arrays import namespace, real
from jaxswim.checks import FINITE, POSITIVE, Range, has_tracers, whole
from jaxswim.errors import InputError
from jaxswim.geometry.segments import Segments
from jaxswim.geometry.tiles import in_order
from jaxswim.mobility import ambient
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.fcm import FCM
from jaxswim.progress import activity
from jaxswim.system.trajectory import Trajectory

FEWEST_FRAMES = 4
MOST_POINTS = 4096  # along the side of a plane
MOST_PAIRS = 1e12  # points × spheres × frames

Points = ArrayLike | Sequence[float] | Sequence[Sequence[float]]


def plane(
    centre: ArrayLike | Sequence[float], size: float, normal: Literal["x", "y", "z"] = "y", points: int = 40
) -> Float[Array, "points points 3"]:
    """A square grid of points, for `flow`.

    Parameters
    ----------
    centre, size
        Its middle and its side, in radii.
    normal
        The axis across it. Its indices run along the other two, in alphabetical order.
    points
        How many along each side, up to 4,096.

    Example
    -------
    >>> js.plane([0, 0, 5], size=20, normal="z", points=3)[0, 2].tolist()
    [-10.0, 10.0, 5.0]
    """
    if normal not in ("x", "y", "z"):
        raise InputError(f"normal must be 'x', 'y' or 'z', not {normal!r}")
    FINITE.check("centre", centre)
    POSITIVE.check("size", size)
    side = jnp.linspace(-size / 2, size / 2, whole("points", points, 1, MOST_POINTS))
    grid = jnp.stack(jnp.meshgrid(side, side, indexing="ij"), axis=-1)
    return real(centre) + jnp.insert(grid, "xyz".index(normal), 0, axis=-1)


def flow(
    run: Trajectory, points: Points, frame: int = -1, mobility: Mobility | None = None
) -> Float[Array, "... 3"]:
    """The fluid's velocity at some points in one frame, in radii per period.

    Parameters
    ----------
    run
        A `Trajectory`.
    points
        `[..., 3]` in radii, as from `plane`. The result has the same shape.
    frame
        Which of the run's frames. Frame 0 comes before any load.
    mobility
        Stands in for a run's own, if that has no flow field.

    Example
    -------
    >>> run = js.simulate(*js.alone(js.Swimmer()), periods=3)
    >>> js.flow(run, js.plane(centre=[0, 0, 0], size=80)).shape
    (40, 40, 3)
    """
    return _weighted_flow(run, points, mobility, frame_number(run, frame), jnp.ones(1))


def frame_number(run: Trajectory, frame: int) -> int:
    """From the first, for one that may count back from the last."""
    frame = Range(whole=True).one("frame", frame)
    if not -len(run.time) <= frame < len(run.time):
        raise InputError(f"there is no frame {frame}: the run has {len(run.time)}")
    return frame % len(run.time)


def mean_flow(run: Trajectory, points: Points, mobility: Mobility | None = None) -> Float[Array, "... 3"]:
    """The velocity at fixed points in radii per period, averaged over the frames of the run's last period.

    Parameters
    ----------
    run
        A `Trajectory` of a period or more, with at least four frames a period.
    points, mobility
        As in `flow`.

    Example
    -------
    >>> run = js.simulate(*js.alone(js.Swimmer()), periods=3)
    >>> js.mean_flow(run, js.plane(centre=[0, 0, 0], size=80)).shape
    (40, 40, 3)
    """
    return _weighted_flow(run, points, mobility, *last_period(run))


def last_period(run: Trajectory) -> tuple[int, Float[Array, " frame"]]:
    """The first frame that a mean over it takes, and the weights from there on."""
    if len(run.step_time) <= run.steps_per_period or len(run.time) < FEWEST_FRAMES:
        raise InputError(f"a mean flow needs a run of a period or more, with {FEWEST_FRAMES} frames in it")
    beat = Windows.of(run).length
    age = (run.time[-1] - jnp.asarray(run.time)) * (run.steps_per_period / beat)
    used = age < 1 - 0.5 / beat
    # The trapezoid rule for a periodic function: the last frame also stands for the period's start.
    interval = jnp.diff(-jnp.where(used, age, 1), prepend=-1)
    weight = used * (interval + jnp.append(interval[1:], interval[jnp.argmax(used)])) / 2
    if isinstance(used, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        return 0, jnp.where(used.sum() < FEWEST_FRAMES, jnp.nan, weight)
    if used.sum() < FEWEST_FRAMES:
        raise InputError(f"a mean flow needs frames_per_period of {FEWEST_FRAMES} or more, not {used.sum()}")
    return int(jnp.argmax(used)), weight[used]


@activity("Summing the flow")
def _weighted_flow(
    run: Trajectory, points: Points, mobility: Mobility | None, first: int, weight: Float[Array, " frame"]
) -> Float[Array, "... 3"]:
    FINITE.check("points", points)
    mobility, points = mobility or run.system.mobility, real(points)
    if not hasattr(mobility, "flow"):
        raise InputError(f"{type(mobility).__name__} has no flow field: pass mobility=FCM() to use its")
    if points.shape[-1:] != (3,):
        raise InputError(f"points must have the shape [..., 3], not {points.shape}")
    spheres = len(run.filament) + run.system.places.total + run.system.places.blobs
    if (pairs := points.size // 3 * spheres * len(weight)) > MOST_PAIRS:
        raise InputError(
            f"that comes to {pairs:.3g} points × segments × frames, and the limit is {MOST_PAIRS:.3g}: "
            "ask for fewer points"
        )
    frames = [
        saved_frames(run, name, slice(first, first + len(weight)))
        for name in ("position", "quaternion", "load")
    ]
    frames.append(run.domain(slice(first, first + len(weight))).slide)
    system, places = run.system, points.reshape(-1, 3).T
    if not mobility.feels_walls_of(system.domain):
        raise InputError(f"{type(mobility).__name__} doesn't feel the run's wall: leave out the mobility")
    if system.places.total and not mobility.feels_radius:
        raise InputError(f"{type(mobility).__name__} takes every radius to be 1: leave out the mobility")
    if frames[-1] is not None and not mobility.feels_slide:
        raise InputError(f"{type(mobility).__name__} doesn't feel the box's shear: leave out the mobility")
    if isinstance(mobility, FCM) and (ceiling := mobility.highest(system.domain)) and not has_tracers(points):
        # By doubling, so that other points find the program compiled.
        ceiling *= 2 ** math.ceil(math.log2(np.max(np.asarray(points)[..., 2], initial=ceiling) / ceiling))
        mobility = mobility.replace(ceiling=ceiling)
    total = system.units.period * _sum(mobility, spheres_of(run), frames, weight, places)
    if (imposed := ambient.suited(system.flow, system.domain)) is not None:
        places, times = (
            system.domain.confined(places),
            real(run.time[first : first + len(weight)]),
        )
        each = jax.vmap(lambda time: ambient.velocities(imposed, places, time))(times)
        total += jnp.tensordot(weight, each, 1, precision="highest")
    return total.T.reshape(points.shape)


def saved_frames(run: Trajectory, name: str, chosen: slice) -> Float[Array, "frame sphere k"]:
    """Of the bodies that are single spheres, then of any shells' blobs, and then of the segments."""
    parts, bodies = [getattr(run, name)[chosen]], run.system.bodies
    if (own := getattr(run, f"body_{name}")) is not None:
        parts.insert(0, own[chosen][:, bodies.counts == 0])
    if own is not None and run.blob_load is not None:
        blobs = own[:, bodies.shelled()[0]] if name == "quaternion" else getattr(run, f"blob_{name}")
        parts.insert(1, blobs[chosen])
    return real(namespace(*parts).concatenate(parts, axis=1))


def spheres_of(run: Trajectory) -> Segments:
    """Those in one column, with no place yet."""
    system, bodies = run.system, run.system.bodies
    xp = namespace(run.filament, bodies.axes)
    count = len(radius := xp.concatenate([bodies.radius[bodies.counts == 0], bodies.shelled()[1]]))
    present = xp.pad(run.filament >= 0, (count, 0), constant_values=True)[:, None]
    sizes = (xp.pad(radius, (0, len(run.filament)), constant_values=1)[:, None], np.arange(count))
    return Segments(None, None, present, system.box, system.wall, *(sizes if count else ()))  # pyright: ignore


@edits.filter_jit
def _sum(mobility: Any, spheres: Segments, frames: list, weight: Array, points: Array) -> Array:
    if not points.size:
        return points
    order = in_order(points, spheres.domain)
    points = points[:, order]

    def add(total: Array, frame: tuple[list[Array], Array]) -> tuple[Array, None]:
        position, quaternion, load = (part.T[..., None] for part in frame[0][:3])
        segments = replace(spheres.moved(position, quaternion), slide=frame[0][3])
        load = frame[1] * load * segments.present
        return lax.cond(
            frame[1] == 0, lambda: total, lambda: total + mobility.flow(segments, load, points)
        ), None

    return points.at[:, order].set(lax.scan(add, jnp.zeros_like(points), (frames, weight))[0])
