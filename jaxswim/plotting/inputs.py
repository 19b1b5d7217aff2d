"""What may be drawn."""

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxswim.analysis.correlations import Runs
from jaxswim.errors import InputError
from jaxswim.geometry import rotations
from jaxswim.mechanics.filament import SPACING
from jaxswim.mechanics.shapes import Shape
from jaxswim.system.trajectory import Trajectory


def single(run: Trajectory) -> Trajectory:
    """Refuse a batch, and a failed run, whose NaNs would give an empty picture."""
    if not isinstance(run, Trajectory):
        raise InputError(f"give a run, from js.simulate or js.load, not a {type(run).__name__}")
    if run.time.ndim > 1:
        raise InputError("this is an ensemble: take one member, as jax.tree.map(lambda x: x[0], runs)")
    if not np.isfinite(np.asarray(run.position)).all():
        raise InputError(f"this run failed, so there is nothing to draw. {run.status.message}")
    return run


def members(runs: Runs) -> list[Trajectory]:
    """Each run of one, of a list, or of a batch."""
    if isinstance(runs, Trajectory) and runs.time.ndim > 1:
        batch = jax.device_get(runs)
        runs = [jax.tree.map(lambda leaf, n=n: leaf[n], batch) for n in range(len(runs.time))]
    listed = list(runs) if isinstance(runs, list | tuple) else [runs]
    if not listed:
        raise InputError("there are no runs to draw")
    return [single(run) for run in listed]  # pyright: ignore[reportArgumentType]


def focus_length(run: Trajectory) -> float:
    """What a close view has to hold: the swimmer, or else the longer of L and the first filament."""
    if run.system.swimmers:
        swimmer = run.system.swimmer
        head = 2 * float(swimmer.head_sizes.max()) if swimmer.has_head else 0
        return swimmer.length + head
    return max(float(run.system.units.length), SPACING * int(run.system.lengths[0]))


def drawn_spheres(
    run: Trajectory,
) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "frame n 3"], np.ndarray]:
    """Their bodies, centres and radii: each round body, and the largest spheres that fit in any other."""
    bodies, parts = run.system.bodies, []
    for number, (form, axes) in enumerate(zip(bodies.forms, np.asarray(bodies.axes))):
        centre, offset, radius = np.asarray(run.body_position)[:, number, None], 0, axes[:1]
        if not form.is_round:
            own, radius = _inscribed(Shape(form, axes[:, None]))
            offset = rotations.rotate(np.asarray(run.body_quaternion).T[:, None, number], own[..., None]).T  # pyright: ignore[reportArgumentType]
        parts.append((np.full(len(radius), number), centre + offset, radius))
    body, centres, radius = zip(*parts)
    return np.concatenate(body), np.concatenate(centres, axis=1), np.concatenate(radius)


def _inscribed(shape: Shape) -> tuple[Float[np.ndarray, "3 n"], Float[np.ndarray, " n"]]:
    """Each touches the surface at one of its outline's points, and shrinks until no other is inside it."""
    points = np.asarray(shape.outline())
    touching, normal = points[:, ::2, 0], np.asarray(shape.nearest(points[:, ::2])[1])[..., 0]  # pyright: ignore[reportArgumentType]
    apart = touching[:, None] - points
    depth = (apart * normal[:, None]).sum(axis=0)
    radius = np.where(
        depth > 0.01 * shape.radius, (apart**2).sum(axis=0) / np.maximum(2 * depth, 1e-9), np.inf
    ).min(axis=0)
    return touching - radius * normal, radius


def check_steps(run: Trajectory) -> None:
    if len(run.step_time) < 2:
        raise InputError("this figure needs time steps, and this run has only frames")
