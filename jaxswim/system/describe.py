"""How systems, runs and statuses print. Traced values are left out, and those of a batch are ranges."""

import math

import numpy as np
from jaxtyping import Array

from jaxswim import printing
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.printing import is_numbers, is_traced, span
from jaxswim.status import Cause, Status
from jaxswim.system import thumbnail
from jaxswim.system.system import System
from jaxswim.system.trajectory import Trajectory

Rows = dict[str, str]

_MOST_SWIMMERS = 4  # that get a row each


def system_rows(system: System) -> Rows:
    swimmers, lengths = system.swimmers, _host(system.lengths)[..., len(system.swimmer_of) :]

    def line(module: object) -> str:
        return printing.as_line(module, span if lengths.ndim > 1 else None)

    rows = {"batch": " × ".join(map(str, lengths.shape[:-1]))}
    for number, swimmer in enumerate(swimmers[:_MOST_SWIMMERS]):
        name = "swimmer" + f" {number}" * (len(swimmers) > 1)
        rows[name] = (
            f"{swimmer.segments} segments, Sp {span(swimmer.sperm_number)}, bending {span(swimmer.bending)}"
        )
        rows[name] += _thickness(swimmer)
        if (count := swimmer.flagellum_count) > 1:
            rows[name] = f"{count} flagella of {rows[name]}"
        rows[name.replace("swimmer", "gait")] = line(swimmer.gait)
        if swimmer.controller is not None:
            rows[name.replace("swimmer", "controller")] = line(swimmer.controller)
        if swimmer.has_head:
            motor = "" if swimmer.motor is None else f", {line(swimmer.motor)}"
            size = (
                f"radius {span(swimmer.head_radius)}"
                if swimmer.head_axes is None
                else f"axes {line(swimmer.head_axes)}"
            )
            rows[name.replace("swimmer", "head")] = size + motor
    if len(swimmers) > _MOST_SWIMMERS:
        rows["other swimmers"] = f"{len(swimmers) - _MOST_SWIMMERS:,}"
    if not swimmers:
        units = system.units
        rows["scales"] = f"L {span(units.length)}, K_B {span(units.bending)}, T {span(units.period)}"
    if lengths.shape[-1]:
        counts = f"{span((lengths > 0).sum(axis=-1))}, of {span(lengths.sum(axis=-1))} segments in all"
        rows["passive filaments"] = f"{counts}, stiffness {span(system.stiffness)}{_thickness(system)}"
        for name in ("twist_stiffness", "preferred_strain"):
            if (values := getattr(system, name)) is not None:
                rows[name.replace("_", " ")] = span(values)
        if math.isfinite(system.domain.volume):
            rows["volume fraction"] = span(lengths.sum(axis=-1) * (4 / 3 * math.pi / system.domain.volume))
    if system.springs is not None:
        count = (_host(system.springs.ends)[..., 0] >= 0).sum(axis=-1)
        rows["springs"] = f"{span(count)}, stiffness {span(system.springs.stiffness)}"
        rows["links"] = "" if system.binding is None else line(system.binding)
    if (spheres := system.spheres) is not None:
        fixed = np.broadcast_to(spheres.fixed, spheres.count).sum()
        rows["spheres"] = (
            f"{spheres.count:,}, of radius {span(spheres.radius if spheres.axes is None else spheres.sizes)}"
            + f", {fixed:,} fixed" * bool(fixed)
        )
    if system.places.blobs:
        rows["shells"] = (
            f"{np.count_nonzero(system.bodies.counts):,}, of {system.places.blobs:,} blobs in all"
        )
    periods, gap = system.domain.periods, system.domain.gap
    bounds = [f"periodic in {' × '.join(map(span, periods))} radii"] * bool(periods)
    bounds += ["above a wall" if gap is None else f"between walls {span(gap)} apart"] * system.wall
    return rows | {
        "contacts": line(system.barrier) if system.lengths.shape[-1] > 1 or spheres else "",
        "forces": ", ".join(map(line, system.forces)),
        "fluid": f"{line(system.mobility)}, {', '.join(bounds) or 'unbounded'}",
        "imposed flow": "" if system.flow is None else line(system.flow),
        "temperature": "" if system.thermal is None else span(system.thermal.temperature),
    }


def _thickness(owner: System | Swimmer) -> str:
    return "" if owner.thickness is None else f", thickness {span(owner.thickness)}"


def trajectory_rows(run: Trajectory) -> Rows:
    clock = run.step_time if run.step_time.shape[-1] else run.time
    steps = max(run.step_time.shape[-1] - 1, 0)
    rows = {"time": f"{span(clock)} periods: {run.time.shape[-1]:,} frames, {steps:,} steps"}
    if steps and run.swimmers:
        ends = _host(run.swimmer.position)[..., ::steps, :, :].mean(axis=-2)
        distance = ((ends[..., 1, :] - ends[..., 0, :]) ** 2).sum(axis=-1) ** 0.5
        rows["travel"] = f"{span(distance / run.system.swimmer.length)} swimmer lengths from the start"
    if steps:
        products = span(_host(run.health.products)[..., 1:].mean(axis=-1))
        rows["solver"] = (
            f"{products} products a step, residual up to {span(_host(run.health.residual).max())}"
        )
        rows["status"] = _outcome(run.status)
    return system_rows(run.system) | rows


@printing.summary.register
def _status(status: Status) -> str | None:
    outcome = _outcome(status)
    return f"<Status: {outcome}>" if outcome else None


def _outcome(status: Status) -> str:
    """Empty if the causes are not known."""
    cause = status.cause
    if isinstance(cause, int) or not is_numbers(cause) or not np.isin(cause, list(Cause)).all():
        return ""
    cause = np.asarray(cause)
    if not cause.ndim:
        return status.message
    failed = np.argwhere(cause)
    text = f"{len(failed)} failed of {cause.size}"
    if len(failed):
        first = Status(*(np.asarray(n)[*failed[0]] for n in (cause, status.step, status.filament)))
        text += f". The first is {failed[0].tolist()}. {first.message}"
    return text


@printing.rows.register
def _rows(value: System | Trajectory) -> Rows:
    """Empty for a tree whose leaves are not those of a run, such as a gradient."""
    system = value if isinstance(value, System) else value.system
    try:
        if not np.issubdtype(system.lengths.dtype, np.integer):
            return {}
        rows = system_rows(value) if isinstance(value, System) else trajectory_rows(value)
    except (AttributeError, TypeError, IndexError, ValueError):
        return {}
    return {name: text for name, text in rows.items() if text}


printing.picture.register(Trajectory, thumbnail.draw)


def _host(array: Array) -> Array | np.ndarray:
    """In NumPy where it can be, as each of JAX's operations would be compiled."""
    return array if is_traced(array) else np.asarray(array)
