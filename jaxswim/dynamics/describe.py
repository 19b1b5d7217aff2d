"""How systems and trajectories print. Traced values are left out, and those of a batch are ranges."""

import html
import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    from jaxswim.dynamics.system import System
    from jaxswim.dynamics.trajectory import Trajectory

Rows = dict[str, str]


def system_rows(system: "System") -> Rows:
    swimmers, lengths = system.swimmers, system.lengths[..., len(system.swimmers) :]
    rows = {"batch": " × ".join(map(str, lengths.shape[:-1]))}
    for number, swimmer in enumerate(swimmers):
        rows["swimmer" + f" {number}" * (len(swimmers) > 1)] = (
            f"{swimmer.segments} segments, Sp {_span(swimmer.sperm_number)}, {_module(swimmer.gait)}"
        )
    if lengths.shape[-1]:
        counts = f"{_span((lengths > 0).sum(axis=-1))}, of {_span(lengths.sum(axis=-1))} segments in all"
        rows["passive filaments"] = f"{counts}, stiffness {_span(system.stiffness)}"
        if system.box is not None:
            rows["volume fraction"] = _span(lengths.sum(axis=-1) * (4 / 3 * math.pi / math.prod(system.box)))
    if system.springs is not None:
        count = (system.springs.ends[..., 0] >= 0).sum(axis=-1)
        rows["springs"] = f"{_span(count)}, stiffness {_span(system.springs.stiffness)}"
    box = "unbounded" if system.box is None else f"periodic in {' × '.join(map(_span, system.box))} radii"
    return rows | {
        "forces": ", ".join(map(_module, system.forces)),
        "fluid": f"{_module(system.mobility)}, {box}",
    }


def trajectory_rows(run: "Trajectory") -> Rows:
    clock = run.step_time if run.step_time.shape[-1] else run.time
    steps = max(run.step_time.shape[-1] - 1, 0)
    rows = {"time": f"{_span(clock)} periods: {run.time.shape[-1]:,} frames, {steps:,} steps"}
    if steps:
        products = _span(run.health.products[..., 1:].mean(axis=-1))
        rows["solver"] = f"{products} products a step, residual up to {_span(run.health.residual.max())}"
    if steps and not _is_traced(run.status.cause):
        failed = f"{np.count_nonzero(run.status.cause)} failed"
        rows["status"] = failed if np.ndim(run.status.cause) else run.status.message
    return system_rows(run.system) | rows


def as_text(value: Any) -> str | None:
    """None for a tree whose leaves are not those of a run, such as a gradient or `vmap`'s axes."""
    rows = _rows(value)
    lines = (f"  {name:<18} {text}" for name, text in rows.items())
    return "\n".join([type(value).__name__, *lines]) if rows else None


def as_html(value: Any) -> str | None:
    rows, left = _rows(value), 'style="text-align:left"'
    lines = (
        f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>" for name, text in rows.items()
    )
    return f"<b>{type(value).__name__}</b><table>{''.join(lines)}</table>" if rows else None


def _rows(value: Any) -> Rows:
    system = getattr(value, "system", value)
    try:
        if not np.issubdtype(system.lengths.dtype, np.integer):
            return {}
        rows = system_rows(value) if system is value else trajectory_rows(value)
    except (AttributeError, TypeError, IndexError, ValueError):
        return {}
    return {name: text for name, text in rows.items() if text}


def _module(module: Any) -> str:
    """Its class, and those of its fields that are numbers."""
    numbers = {n: v for n, v in vars(module).items() if isinstance(v, float | np.ndarray | jax.Array)}
    return f"{type(module).__name__}({', '.join(f'{n}={_span(v)}' for n, v in numbers.items())})"


def _span(values: Any) -> str:
    if _is_traced(values):
        return "(traced)"
    values = np.asarray(values)
    form = "," if values.dtype.kind in "iu" else ".4g"
    ends = (values.min().item(), values.max().item()) if values.size else ()
    return " to ".join(dict.fromkeys(format(end, form) for end in ends))


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)  # pyright: ignore[reportAttributeAccessIssue]
