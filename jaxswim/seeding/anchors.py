"""Holding the ends of filaments where they start."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxswim.arrays import namespace, on_host, real
from jaxswim.checks import whole
from jaxswim.errors import InputError
from jaxswim.geometry import rotations
from jaxswim.mechanics.anchors import Anchors
from jaxswim.mechanics.body_forces import BodyAnchor
from jaxswim.mechanics.filament import SPACING
from jaxswim.system import materials
from jaxswim.system.states import initial_state
from jaxswim.system.system import Start, System

End = Literal["head", "tail"]

# The tie's stiffness in K_B/ΔL³. It gives 0.03/N³ of what a cantilever does under a load at its tip.
# In single precision, rounding the positions would put so stiff a tie's force above the solver's tolerance.
TIE = {"float64": 100.0, "float32": 3.0}


def hinge(
    system: System,
    start: Start,
    filament: int | Sequence[int] = 0,
    end: End = "head",
    *,
    body: int | None = None,
) -> System:
    """The system with one end of these filaments, or a body, held in place, and free to turn.

    Parameters
    ----------
    system, start, filament, end, body
        As in `clamp`.

    Example
    -------
    >>> system, start = js.alone(js.Swimmer())
    >>> system = js.hinge(system, start, end="tail")
    """
    return _anchor(system, start, filament, end, False) if body is None else _hold(system, start, body, False)


def clamp(
    system: System,
    start: Start,
    filament: int | Sequence[int] = 0,
    end: End = "head",
    *,
    body: int | None = None,
) -> System:
    """The system with one end of these filaments, or a body, held in place and in orientation.

    Parameters
    ----------
    system, start
        From seeding. The ends are held where they start.
    filament
        Its number, or a list of them.
    end
        "head" or "tail".
    body
        In place of a filament, the body to hold by its centre, from 0 with the swimmers' heads first.

    Example
    -------
    >>> system, start = js.alone(js.Swimmer())
    >>> system = js.clamp(system, start)
    """
    return _anchor(system, start, filament, end, True) if body is None else _hold(system, start, body, True)


def _anchor(system: System, start: Start, filament: int | Sequence[int], end: End, clamped: bool) -> System:
    if end not in ("head", "tail"):
        raise InputError(f"an anchor's end must be 'head' or 'tail', not {end!r}")
    count, side = len(system.lengths), -1 if end == "head" else 1
    held = jnp.array(sorted({whole("filament", n, 0, count - 1) for n in np.ravel(filament).tolist()}), int)
    segment = jnp.zeros_like(held) if end == "head" else system.lengths[held] - 1
    quaternion = rotations.normalise(start.quaternion[held, segment].T)
    point = start.position[held, segment].T + side * SPACING / 2 * rotations.tangent(quaternion)
    anchors = Anchors(filament=held, point=point, quaternion=quaternion, side=side, clamped=clamped)
    return eqx.tree_at(lambda system: system.forces, system, (*system.forces, anchors))


def _hold(system: System, start: Start, body: int, clamped: bool) -> System:
    if not (count := system.places.total):
        raise InputError("there is no body to hold: the system has no head and no sphere")
    body, motion = whole("body", body, 0, count - 1), initial_state(system, start).motion
    point, frame = (
        real(system.places.bodies(field)[:, body]) for field in (motion.position, motion.quaternion)
    )
    tie = TIE[point.dtype.name] * on_host(system.units).bending / SPACING**3
    anchor = BodyAnchor(point, frame, real(tie), real(clamped * tie * system.body_radius[body] ** 2), body)
    return eqx.tree_at(lambda system: system.forces, system, (*system.forces, anchor))


def with_sized_anchors(system: System, longest: int) -> System:
    """With its anchors as stiff as its filaments' moduli ask for, as they are now."""
    if not any(isinstance(force, Anchors) for force in system.forces):
        return system
    # A filament of one segment has no joint, but is held as if it had.
    joints, known = materials.moduli(system, max(longest, 2)), on_host(system)

    def sized(anchors: Anchors) -> Anchors:
        held = on_host(anchors.filament)
        xp = namespace(joints, known.lengths, held)
        segment = (xp.asarray(known.lengths)[held] - 1) * (anchors.side > 0)
        moduli = xp.asarray(joints)[:, xp.maximum(segment - 1, 0), held]
        # However soft the filament, its anchor has to stand up to the swimmer.
        firmest = xp.maximum(moduli[1], on_host(known.units).bending)
        tie = TIE[jax.dtypes.canonicalize_dtype(float).name] * firmest / SPACING**3
        return replace(anchors, segment=segment, tie=real(tie), moduli=real(moduli))

    forces = tuple(sized(force) if isinstance(force, Anchors) else force for force in system.forces)
    return eqx.tree_at(lambda system: system.forces, system, forces)
