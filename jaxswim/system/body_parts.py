"""The solver's joints and terms for a system's bodies."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswim.arrays import namespace
from jaxswim.checks import has_tracers
from jaxswim.errors import InputError
from jaxswim.geometry.around import FEW_BODIES, Around
from jaxswim.geometry.segments import flatten
from jaxswim.mechanics.body_forces import BodyForce, OnBodies, of_body
from jaxswim.mechanics.contacts import BodyContacts
from jaxswim.mechanics.filament import SPACING
from jaxswim.mechanics.forms import USUAL
from jaxswim.mechanics.joints import Joint, Mounts, Obstacles
from jaxswim.mechanics.motor import Motor
from jaxswim.mechanics.shape_contacts import ShapeContacts
from jaxswim.mechanics.shells import Shells
from jaxswim.mechanics.substep import Substep, Trial
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.mechanics.term import Failures, Steady, Term
from jaxswim.mechanics.tether import Tether, Tethers
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.local import drag
from jaxswim.mobility.shells import response
from jaxswim.status import Cause
from jaxswim.system.drives import with_curves
from jaxswim.system.layout import Layout
from jaxswim.system.records import BARRIERS
from jaxswim.system.system import System


def joints(layout: Layout, fluid: Mobility) -> Iterator[Joint]:
    """Shells come last, as they follow bodies that the others may hold still."""
    system, bodies = layout.system, layout.system.bodies
    if system.places.heads:
        drives = [(one, motor) for one in system.swimmers if one.has_head for motor in one.motors]
        hook, speed, torque = (
            namespace(*each).stack(each) for each in zip(*(_drive(*one) for one in drives))
        )
        rigid = tuple(motor is None for _, motor in drives)
        paced = tuple(motor is not None and motor.speed is not None for _, motor in drives)
        mounts = Mounts(*layout.mounts, *layout.mounting[2:], hook, speed, torque, rigid, paced)
        yield with_curves(mounts, system)
    if any(bodies.fixed) and layout.radius is not None:
        yield Obstacles(layout.on_bodies(np.array(bodies.fixed)), drag(layout.radius))
    for group in (group for group in bodies.groups() if group.shape.form.blobs):
        (offset, radius), size = group.shape.blobs(bodies.least), group.shape.radius
        core, blobs = map(
            layout.rows_and_lanes, (layout.bodies[group.numbers][None], layout.blobs[bodies.blobs_of(group)])
        )
        alone = response(fluid, offset[..., :1], radius[:, :1], group.fixed)
        yield Shells(core, blobs, offset[:, 1:], radius[1:], alone, size / size[0], group.fixed)


def terms(layout: Layout, given: System) -> dict[str, Term]:
    """`given` has what users may have written, with JAX's arrays."""
    system, bodies, found = layout.system, layout.system.bodies, {}
    law, spared = (
        (system.barrier, system.units.force),
        np.stack([lane * layout.rows + row for row, lane in layout.mounts]),
    )
    if bodies.is_round.any():
        found[BARRIERS[1]] = BodyContacts(*law, layout.bodies[bodies.is_round], layout.outline, spared)  # pyright: ignore
    if others := [group for group in bodies.groups() if not group.shape.form.is_round]:
        shapes, slots = (
            tuple(one.shape for one in others),
            tuple(layout.bodies[one.numbers] for one in others),
        )
        found[BARRIERS[2]] = ShapeContacts(*law, shapes, slots, layout.outline, spared)  # pyright: ignore
    if system.spheres is not None:
        xp = namespace(force := system.spheres.force)
        pull = xp.broadcast_to(force, (system.spheres.count, 3)).T
        found["beads"] = Steady(layout.on_bodies(xp.pad(pull, [(0, 3), (len(system.places.heads), 0)])))
    if forces := tuple(force for force in given.forces if isinstance(force, BodyForce)):
        found["body forces"] = OnBodies(forces, layout.bodies)
    if tethers := [force for force in system.forces if isinstance(force, Tether)]:
        found["tethers"] = _tethers(layout, tethers)
    return found | _guard(layout)


def search(layout: Layout, gap: float) -> Around | None:
    """For the slots within a gap of each round body, unless those are few. A shell is twice its core."""
    bodies = layout.system.bodies
    if bodies.is_round.sum() < FEW_BODIES:
        return None
    return Around(gap, 0, 8 if bodies.counts[bodies.is_round].any() else 2)


class _Guard(Term):
    """Stops a run in which a traced size does not suit its body's form."""

    misfits: Bool[Array, "R W"]
    couples: ClassVar = "nothing"

    def check(self, step: Substep, work: None, trial: Trial) -> Failures:
        return {Cause.UNRESOLVED: flatten(self.misfits)}


def _guard(layout: Layout) -> dict[str, Term]:
    groups = layout.system.bodies.groups()
    each = [group.shape.form.misfits(group.shape.axes, group.fixed) for group in groups]
    misfits = namespace(*each).concatenate(each)[
        np.concatenate([group.numbers for group in groups]).argsort()
    ]
    if has_tracers(misfits):
        return {"sizes": _Guard(layout.on_bodies(misfits))}
    for body in np.flatnonzero(misfits)[:1]:
        raise InputError(
            f"body {body} has sizes that its blobs were not chosen for: set them with replace(), or "
            f"give it blobs={USUAL}"
        )
    return {}


def _drive(
    swimmer: Swimmer, motor: Motor | None
) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, ""]]:
    """A mount's hook, speed and torque, with a = η = 1."""
    zero, bending = 0 * swimmer.sperm_number, swimmer._first_bending
    if motor is None:
        return zero, zero, zero
    return (
        motor.hook * bending / SPACING,
        zero if motor.speed is None else 2 * np.pi * motor.speed / swimmer.period,
        zero if motor.torque is None else motor.torque * bending / swimmer.length,
    )


def _tethers(layout: Layout, tethers: list[Tether]) -> Tethers:
    def other(tether: Tether) -> Int[Array, ""]:
        if tether.segment is None:
            return of_body(layout.bodies, tether.other or 0)
        (filament, segment), lengths = tether.segment, layout.system.lengths
        if filament >= len(lengths) or segment >= (
            layout.longest if has_tracers(lengths) else lengths[filament]
        ):
            raise InputError(
                f"a tether is tied to segment {segment} of filament {filament}, and there is none"
            )
        return layout.slots(filament, segment)

    def stacked(parts: list[Array]) -> Array:
        return namespace(*parts).stack(parts, axis=-1)

    return Tethers(
        slots=stacked([stacked([of_body(layout.bodies, one.body), other(one)]) for one in tethers]),
        points=stacked([stacked([one.at, one.to]) for one in tethers]),
        is_free=np.array([[True, one.segment is not None or one.other is not None] for one in tethers]).T,  # pyright: ignore
        modulus=stacked([one.stiffness for one in tethers]),
        rest_length=stacked([one.rest_length for one in tethers]),
    )
